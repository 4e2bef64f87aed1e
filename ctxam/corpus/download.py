"""Downloading corpus files and archives."""

import http.client
import tarfile
import urllib.request
import zlib
from pathlib import Path

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import atomic
from ctxam.runtime.progress import log, track

BLOCK = 1 << 20
TIMEOUT = 60


def fetch(url: str, target: Path) -> None:
    """Download `url` to the file `target`, unless `target` already exists."""
    if target.exists():
        return
    log.info("Downloading %s", url)
    try:
        with (
            atomic(target) as scratch,
            urllib.request.urlopen(url, timeout=TIMEOUT) as reply,
            scratch.open("wb") as file,
        ):
            size = int(reply.headers.get("Content-Length", 0))
            for block in track(iter(lambda: reply.read(BLOCK), b""), f"{target.name} (MB)", size // BLOCK + 1):
                file.write(block)
            if file.tell() < size:
                raise OSError(f"the connection closed after {file.tell()} of {size} bytes")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise CtxamError(f"{url}: the download failed ({error}). Try again, or save it as {target}.") from None


def fetch_folder(url: str, inside: str, target: Path) -> None:
    """Download a tar archive and extract its folder named `inside` to `target`, unless `target` already exists."""
    if target.exists():
        return
    archive = target.with_name(url.rsplit("/", 1)[-1])
    ours = not archive.exists()
    fetch(url, archive)
    try:
        with atomic(target) as scratch, tarfile.open(archive) as tar:
            scratch.mkdir()
            for member in tar:
                if member.name.startswith(inside + "/") and member.isfile():
                    tar.extract(member.replace(name=member.name[len(inside) + 1 :]), scratch, filter="data")
            if not any(scratch.iterdir()):
                raise tarfile.TarError(f"it has no folder {inside}")
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise CtxamError(f"{archive}: cannot be unpacked ({error}). Delete it and run again.") from None
    if ours:
        archive.unlink()
