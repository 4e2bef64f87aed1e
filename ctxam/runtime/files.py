"""Writing that survives a kill or a full disk, and never destroys what is not ours."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ctxam.runtime.errors import CtxamError

PACKAGE = Path(__file__).resolve().parent.parent
# In a wheel the configs are inside the package, and in a checkout beside it.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
MARKER = ".ctxam"
PARTIAL = ".partial-"
LARGE_BYTES = 1 << 27


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}{path.suffix}")
    old = scratch.with_name(scratch.name + "-old")
    try:
        yield scratch
        if scratch.is_dir() and path.is_dir():
            path.rename(old)  # a rename cannot replace a folder that has files in it
        scratch.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        _remove(scratch)
        _remove(old)


def write_text(path: Path, text: str | Iterable[str]) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
        file.writelines([text] if isinstance(text, str) else text)


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def sync(folder: Path) -> None:
    """Force the files in `folder` to disk, so that a power cut cannot leave a renamed but empty checkpoint."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())


@contextmanager
def claim(folder: Path, command: str) -> Iterator[None]:
    """Hold `folder` as the output of `command`. It must be new, empty, or that command's own."""
    if folder.exists() and not folder.is_dir():
        raise CtxamError(f"{folder} is a file. Give out= a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / MARKER
    if marker.is_dir():
        owners = {path.stem for path in marker.glob("*.owner")}
        if owners - {command}:
            raise CtxamError(f"{folder} holds the output of `ctxam {min(owners - {command})}`. Choose another out=.")
    elif any(not path.name.startswith(".") for path in folder.iterdir()):
        raise CtxamError(f"{folder} has files that ctxam did not write. Give out= a new or empty folder.")
    marker.mkdir(exist_ok=True)
    lock = FileLock(marker / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise CtxamError(f"Another run is writing to {folder}. Wait for it, or choose another out=.") from None
    try:
        (marker / f"{command}.owner").touch()
        yield
    finally:
        lock.release()


def sweep(folder: Path) -> None:
    """Delete what a killed run left half written in `folder`, which the caller has claimed."""
    for path in list(folder.glob(f"{PARTIAL}*")):
        _remove(path)


def keep_newest(entry: Path, count: int) -> None:
    """Delete all but the newest `count` of a cache's entries that are named as `entry` is."""
    entries = entry.parent.glob("?" * len(entry.stem) + entry.suffix)
    for old in sorted(entries, key=lambda path: -path.stat().st_mtime)[count:]:
        _remove(old)


def digest(*parts: Any) -> str:
    """A short name for the content of `parts`, which are bytes or have a stable repr."""
    hasher = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else repr(part).encode()
        hasher.update(len(data).to_bytes(8, "little") + data)
    return hasher.hexdigest()[:24]


def file_signature(path: Path) -> tuple[str, int, int]:
    """What changes when the file does, unless that is twice within one tick of the clock."""
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def _content_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


@cache
def _large_digest(signature: tuple[str, int, int]) -> str:
    return _content_digest(Path(signature[0]))


def file_digest(path: Path) -> str:
    """A short name for the file's content. A large file is read once, for as long as it stays the same."""
    try:
        return _large_digest(file_signature(path)) if path.stat().st_size > LARGE_BYTES else _content_digest(path)
    except OSError as error:
        raise CtxamError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def user_cache() -> Path:
    """Where things that any run can reuse are kept."""
    if "CTXAM_CACHE" in os.environ:
        return Path(os.environ["CTXAM_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctxam"
