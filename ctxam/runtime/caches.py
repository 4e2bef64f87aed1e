"""Cache files, which only save time and are rebuilt when they are missing or damaged."""

import json
import os
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ctxam.runtime.files import atomic, remove
from ctxam.runtime.progress import log

CHECKSUM = "checksum"
# This stack of cache folders is global, since the pool's threads would not see a context variable.
_chosen_folders: list[Path] = []


def user_cache() -> Path:
    """Return the cache folder that all runs share. Its path begins with `~` if the user has no home folder.

    The folder is the first of these that is set: the folder given to an enclosing `caching_in` block, `$CTXAM_CACHE`,
    `$XDG_CACHE_HOME/ctxam` and `~/.cache/ctxam`.
    """
    if _chosen_folders:
        return _chosen_folders[-1]
    if folder := os.environ.get("CTXAM_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "ctxam")


@contextmanager
def caching_in(folder: Path) -> Iterator[None]:
    """Use `folder` as the cache folder that `user_cache` returns, for the duration of the block."""
    _chosen_folders.append(folder)
    try:
        yield
    finally:
        _chosen_folders.pop()


def why_unwritable(folder: Path) -> str | None:
    """Make `folder` if it is absent. Return why no file can be written there, or None if one can."""
    if folder.parts[:1] == ("~",):
        return "there is no home folder"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


@cache
def _temporary_cache(folder: Path, cause: str) -> tempfile.TemporaryDirectory:
    """Warn that the cache `folder` is unwritable, and return a substitute that lasts until the process exits."""
    log.warning(
        "The cache %s cannot be written (%s), so a temporary one is used, and the next run repeats this work. "
        "Set cache= or the environment variable CTXAM_CACHE to a writable folder.",
        *(folder, cause),
    )
    return tempfile.TemporaryDirectory(prefix="ctxam-", ignore_cleanup_errors=True)


def writable_cache(folder: Path, kind: str) -> Path:
    """Return the subfolder `kind` of the cache `folder`, or a temporary folder if the subfolder is not writable."""
    if cause := why_unwritable(folder / kind):
        folder = Path(_temporary_cache(folder, cause).name)
        (folder / kind).mkdir(exist_ok=True)
    return folder / kind


def cache_entry(folder: Path, kind: str, name: str) -> Path:
    """Return the path at which to read or write the entry `kind/name` of the cache `folder`.

    An existing entry is used even if the cache is read-only, as it may be in a container.
    """
    return folder / kind / name if os.path.exists(folder / kind / name) else writable_cache(folder, kind) / name


def keep_newest(entry: Path, count: int) -> None:
    """Delete all but the newest `count` cache entries of the same kind as `entry`.

    These are the files or folders in the same folder as `entry` whose names have the same length and suffix as its own.
    """
    entries = entry.parent.glob("[!.]" + "?" * (len(entry.stem) - 1) + entry.suffix)
    with suppress(FileNotFoundError):  # Another run may be deleting the same files.
        for old in sorted(entries, key=lambda path: -path.stat().st_mtime)[count:]:
            remove(old)


@contextmanager
def optional_write(entry: Path, kept: int) -> Iterator[None]:
    """Guard a block that writes the cache file `entry`, so that a failed write gives a warning and no error.

    After a successful write, older cache files of the same kind are deleted, so that at most `kept` files remain.
    """
    try:
        yield
        keep_newest(entry, kept)
    except OSError as error:
        log.warning("%s could not be cached (%s). Set cache= to another folder.", entry, error.strerror or error)


def report_damage(entry: Path) -> None:
    """Warn that the cached `entry` cannot be used."""
    log.warning("%s is damaged. It is only a cache, so it is made again.", entry)


def write_array(path: Path, array: np.ndarray) -> None:
    """Write a `.npy` file atomically. A failed write reports the system's reason, which `np.save` does not."""
    array = np.ascontiguousarray(array)
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.reshape(-1).view(np.uint8).data)


def checksum_of(*arrays: np.ndarray) -> int:
    """Return the CRC-32 checksum of the bytes of `arrays`."""
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _checksum(arrays: Mapping[str, np.ndarray], notes: Mapping[str, str]) -> str:
    layout = json.dumps(
        [sorted((name, array.dtype.str, array.shape) for name, array in arrays.items()), dict(notes)], sort_keys=True
    )
    return str(checksum_of(np.frombuffer(layout.encode(), np.uint8), *(arrays[name] for name in sorted(arrays))))


def save_arrays(entry: Path, arrays: Mapping[str, np.ndarray], **notes: str) -> None:
    """Write `arrays` and some text `notes` as one safetensors file with a checksum."""
    plain = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    with atomic(entry) as scratch:
        scratch.write_bytes(save(plain, notes | {CHECKSUM: _checksum(plain, notes)}))


def load_arrays(entry: Path) -> tuple[dict[str, np.ndarray], dict[str, str]] | None:
    """Return the arrays and notes that `save_arrays` wrote, or None if `entry` is missing or damaged.

    A damaged entry also gives a warning.
    """
    if not os.path.exists(entry):
        return None
    with suppress(OSError, ValueError, TypeError, SafetensorError), safe_open(entry, "numpy") as file:
        arrays, notes = {name: file.get_tensor(name) for name in file.keys()}, file.metadata() or {}  # noqa: SIM118
        checksum = notes.pop(CHECKSUM, None)  # Versions 0.1 and 0.2 wrote no checksum.
        if checksum in (None, _checksum(arrays, notes)):
            return arrays, notes
    report_damage(entry)
    return None
