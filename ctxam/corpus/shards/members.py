"""Random access to one audio file in a shard, for work such as refining phone boundaries or exporting a clip."""

import os
import tempfile
import threading
from functools import cache
from pathlib import Path

from ctxam.corpus.shards.streams import shard_samples
from ctxam.corpus.utterance import Member
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import digest


class _UnpackedAudio:
    """A temporary file that caches the audio of Parquet row groups and compressed tar shards.

    Each row group or compressed shard is therefore read only once, and not once per utterance.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}  # maps an audio checksum to (offset, size)
        self._lock = threading.Lock()

    def read(self, path: Path, member: Member) -> bytes:
        with self._lock:
            if member.checksum not in self._places:
                for audio in filter(None, (entry.audio for entry in shard_samples(path, member.position[0]))):
                    self._places[digest(audio)] = self._file.seek(0, os.SEEK_END), self._file.write(audio)
            start, size = self._places.get(member.checksum, (0, 0))
            self._file.seek(start)
            return self._file.read(size)


@cache
def _unpacked(process: int) -> _UnpackedAudio:
    return _UnpackedAudio()


def changed_shard(path: Path) -> CtxamError:
    """Return the error for a shard that no longer has an audio file which it had when it was listed."""
    return CtxamError(f"{path}: the shard has changed since it was listed. Run the command again.")


def member_bytes(path: Path, member: Member) -> bytes:
    """Return the bytes of the audio file `member` in the shard at `path`."""
    if member.data is not None:
        return member.data
    require(path.is_file(), f"{path}: the shard is missing. Restore it.")
    data = b""
    if path.suffix.lower() == ".tar":
        with path.open("rb") as file:
            file.seek(member.position[0])
            data = file.read(member.position[1])
    if digest(data) != member.checksum and not (data := _unpacked(os.getpid()).read(path, member)):
        raise changed_shard(path)
    return data
