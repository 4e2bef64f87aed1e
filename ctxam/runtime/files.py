"""File writing that is safe against a killed process or a full disk, locks on output folders, and checksums."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ctxam.runtime.errors import CtxamError, require, require_setting

PACKAGE = Path(__file__).resolve().parent.parent
# The configs are inside the package in a wheel, and beside the package in a checkout.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
MARKER = ".ctxam"  # a subfolder that marks an `out=` as written by ctxam
EARLIER = "earlier"  # the folder of an `out=` that keeps the files which later runs replaced
CLIPS = "segments"  # the folder of an `out=` that holds cut audio
PARTIAL = ".partial-"
STAGED = f"{PARTIAL}results"  # the folder of an `out=` that holds a run's results until they are published
LARGE_BYTES = 1 << 27


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def once_published(path: Path) -> Path:
    """Return the path that a result in the scratch folder will have once it is moved into the output folder.

    This is the path to show in a message.
    """
    return Path(*(part for part in path.parts if part != STAGED))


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
    except OSError as error:
        if error.filename and PARTIAL not in str(error.filename):
            raise
        # The error of a failed write names no file or only the scratch file, so it is given the target's path.
        raise OSError(error.errno, error.strerror or str(error), str(once_published(path))) from error
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        remove(scratch)
        remove(old)


def write_text(path: Path, text: str | Iterable[str]) -> None:
    """Write a string, or the strings of an iterable, atomically to a UTF-8 file."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
        file.writelines([text] if isinstance(text, str) else text)


def html_path(out: str | Path) -> Path:
    """Return a command's `out=` as the path of an HTML page.

    A name that does not end in `.html` or `.htm` is refused, so that a file of another kind is never overwritten.
    """
    require_setting(Path(out).suffix.lower() in (".html", ".htm"), "out", str(out), "a file whose name ends in .html")
    return Path(out)


def write_json(path: Path, value: Any) -> None:
    """Write `value` atomically as indented JSON. NaN and infinity raise a `ValueError`."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def sync(folder: Path) -> None:
    """Force the files in `folder` to disk, so that a power cut cannot leave a renamed but empty checkpoint."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def _owners(folder: Path) -> set[str]:
    return {path.stem for path in (folder / MARKER).glob("*.owner")}


def is_output_of(command: str, folder: Path) -> bool:
    """Return whether `folder` is the `out=` of a run of `command`."""
    return command in _owners(folder)


@contextmanager
def claim(folder: Path, command: str) -> Iterator[None]:
    """Lock `folder` as the output of `command` for the duration of the block.

    Raises:
        CtxamError: If the folder holds another command's output or files that ctxam did not write, or if another run
            has locked it.
    """
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file. Give out= a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / MARKER
    if others := _owners(folder) - {command}:
        raise CtxamError(f"{folder} holds the output of `ctxam {min(others)}`. Choose another out=.")
    require(
        marker.is_dir() or all(path.name.startswith(".") for path in folder.iterdir()),
        f"{folder} has files that ctxam did not write. Give out= a new or empty folder.",
    )
    marker.mkdir(exist_ok=True)
    lock = FileLock(marker / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise CtxamError(f"Another run is writing to {folder}. Wait for it, or choose another out=.") from None
    try:
        if not is_output_of(command, folder):
            (marker / f"{command}.owner").touch()
        yield
    finally:
        lock.release()


def rename_as_earlier(path: Path) -> Path:
    """Rename `path` to `PATH.earlier-NUMBER` with the first free number, and return the new path."""
    return path.rename(next(kept for number in count(1) if not (kept := Path(f"{path}.{EARLIER}-{number}")).exists()))


def remove_partial_files(folder: Path) -> None:
    """Delete the half-written files that a killed run left in `folder`. The caller must hold the lock of `claim`."""
    for path in list(folder.glob(f"{PARTIAL}*")):
        remove(path)


def digest(*parts: Any) -> str:
    """Return a 24-digit hexadecimal hash of `parts`, each of which is bytes or has a stable `repr`."""
    hasher = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else repr(part).encode()
        hasher.update(len(data).to_bytes(8, "little") + data)
    return hasher.hexdigest()[:24]


def file_signature(path: Path) -> tuple[str, int, int]:
    """Return a file's path, size and modification time, by which ctxam 0.1 and 0.2 identified an audio file."""
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def file_state(path: Path) -> tuple[int, int, int, int]:
    """Return a file's inode, size, modification time and change time, which show whether the file has changed.

    Two changes within one tick of the file system's clock may give the same values.
    """
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


@cache
def _large_digest(path: Path, state: tuple[int, ...]) -> str:
    return _content_digest(path)


def file_digest(path: Path) -> str:
    """Return a 24-digit hash of a file's content. The hash of a large file is cached until the file changes."""
    try:
        large = path.stat().st_size > LARGE_BYTES
        return _large_digest(path.absolute(), file_state(path)) if large else _content_digest(path)
    except OSError as error:
        raise CtxamError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
