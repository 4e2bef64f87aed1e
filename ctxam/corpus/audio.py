"""Finding and reading audio files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from ctxam.runtime.errors import CtxamError

SUFFIXES = (".wav", ".flac", ".opus", ".ogg", ".mp3", ".sph", ".aiff", ".aif")
MAX_HOURS = 10


def walk(folder: Path) -> Iterator[Path]:
    """Every file below `folder`, in order, but for hidden ones such as `._*`. Links are followed once."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        visible = (name for name in folders if not name.startswith(".") and name != "__MACOSX")
        folders[:] = sorted(name for name in visible if os.path.realpath(os.path.join(parent, name)) not in seen)
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


@contextmanager
def _open(path: Path) -> Iterator[soundfile.SoundFile]:
    if not path.is_file():
        raise CtxamError(f"{path}: the audio file is missing. Restore it, or remove its transcript.")
    try:
        with soundfile.SoundFile(os.fsencode(path)) as file:
            if file.frames > MAX_HOURS * 3600 * file.samplerate:
                raise CtxamError(f"{path}: over {MAX_HOURS} hours long, or of unknown length. Cut or re-encode it.")
            yield file
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
        raise CtxamError(f"{path}: cannot be read as audio ({cause}). Convert it to WAV or FLAC.") from None


def probe(path: Path) -> tuple[float, int]:
    """Seconds and sample rate, from the header alone."""
    with _open(path) as file:
        return file.frames / file.samplerate, file.samplerate


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """Float32 samples [N] in ±1, with the channels averaged, and their rate."""
    with _open(path) as file:
        channels, rate = file.read(dtype="float32", always_2d=True), file.samplerate
    samples = channels[:, 0] if channels.shape[1] == 1 else channels.mean(axis=1)
    if not np.isfinite(samples).all():
        raise CtxamError(f"{path}: some samples are NaN or infinite. Export the recording again.")
    if not samples.any():
        raise CtxamError(f"{path}: the recording is empty or all zeros. Export it again.")
    return samples, rate
