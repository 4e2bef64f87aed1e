"""Audio that libsndfile cannot read, decoded by FFmpeg's libraries.

Few containers can seek to a sample, so a file is decoded once, into a temporary file that serves all its segments.
"""

import tempfile
import threading
from functools import lru_cache
from pathlib import Path

import numpy as np

from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import file_signature

KEPT_FILES = 8
SAMPLE = np.dtype("<f4")


class Decoded:
    """The first audio stream of a file. Threads may share it."""

    def __init__(self, path: Path, max_hours: float) -> None:
        self.path = path
        self.max_hours = max_hours
        self.rate = self.channels = self.samples = 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def _decode(self) -> None:
        import av

        too_long = f"over {self.max_hours:g} hours long. Cut it."
        # A playlist could name other files or hosts, so FFmpeg gets this file alone, and may open nothing.
        options = {"protocol_whitelist": "none", "ignore_length": "1"}
        try:
            with self.path.open("rb") as file, av.open(file, "r", options=options) as container:
                require(container.streams.audio, "there is no sound track. Give a file that has one.")
                require((container.duration or 0) <= self.max_hours * 3600 * av.time_base, too_long)
                resampler = av.AudioResampler("flt")
                for frame in container.decode(audio=0):
                    self.rate, self.channels = frame.sample_rate, frame.layout.nb_channels
                    for part in resampler.resample(frame):
                        self._file.write(part.to_ndarray().astype(SAMPLE).tobytes())
                    require(self._file.tell() <= self.max_hours * 3600 * self.rate * self.channels * 4, too_long)
        except (av.FFmpegError, OSError, ValueError) as error:
            if isinstance(error, CtxamError):
                raise
            cause = getattr(error, "strerror", None) or error
            raise CtxamError(f"cannot be read as audio ({cause}). Convert it to WAV or FLAC.") from None
        require(self._file.tell(), "the recording is empty. Export it again.")
        self.samples = self._file.tell() // (SAMPLE.itemsize * self.channels)

    def ready(self) -> "Decoded":
        with self._lock:
            if not self.samples:
                self._file.seek(0)
                self._decode()
        return self

    def read(self, first: int, count: int) -> np.ndarray:
        """[count, channels]."""
        size = SAMPLE.itemsize * self.channels
        with self._lock:
            self._file.seek(first * size)
            return np.frombuffer(bytearray(self._file.read(count * size)), SAMPLE).reshape(-1, self.channels)


@lru_cache(maxsize=KEPT_FILES)
def _kept(path: Path, signature: tuple[str, int, int], max_hours: float) -> Decoded:
    return Decoded(path, max_hours)


def decoded(path: Path, max_hours: float) -> Decoded:
    return _kept(path.absolute(), file_signature(path), max_hours).ready()
