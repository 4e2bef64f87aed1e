"""Identifying audio files by checksums of their content, which are cached between runs."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ctxam.runtime.caches import keep_newest
from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import digest, file_digest, file_state, write_json
from ctxam.runtime.progress import track
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.threads import parallel_map

KEPT_LISTS = 32
SETTLED_NANOSECONDS = 2 * 10**9  # a file that changed more recently could change again within one tick of the clock


def _known(path: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, AttributeError):
        return {
            state: checksum for state, checksum in json.loads(path.read_bytes()).items() if len(checksum) == len(state)
        }
    return {}


def content_checksums(files: Sequence[Path], store: Path, ranks: Ranks) -> dict[Path, str]:
    """Return a checksum of all the bytes of each of `files`. The ranks share the work, and each gets the whole result.

    Each checksum is cached in the folder `store` with the file's inode, size, modification time and inode change time.
    No program can set the change time, so a cached checksum is reused only for a file that has not been touched.
    """
    path = store / "checksums" / f"{digest([str(file.absolute()) for file in files])}.json"
    known = _known(path)

    def checksum(file: Path) -> tuple[str | None, str]:
        try:
            state = file_state(file)
            name = digest(state) if time.time_ns() - max(state[-2:]) > SETTLED_NANOSECONDS else None
            return name, known.get(name or "") or file_digest(file)
        except (OSError, CtxamError):  # Reading the file's samples will fail too, and that error gives the cause.
            return None, "unreadable"

    share = [files[index] for index in ranks.share([1] * len(files))]
    found = ranks.join(list(track(parallel_map(checksum, share), "Identifying the audio", len(share))))
    if ranks.first and (settled := {name: value for name, value in found if name}) != known:
        with suppress(OSError):  # If the checksums cannot be cached, the next run computes them again.
            write_json(path, settled)
            keep_newest(path, KEPT_LISTS)
    return {file: value for file, (_, value) in zip(files, found, strict=True)}
