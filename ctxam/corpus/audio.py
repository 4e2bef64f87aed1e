"""Finding and reading audio files."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError, require

SUFFIXES = (".wav", ".flac", ".opus", ".ogg", ".mp3", ".sph", ".aiff", ".aif")
MAX_HOURS = 10
OVERSHOOT = 0.5  # seconds by which a segment may pass the end, as rounded times and lossy formats make it
SILENT_CHANNEL = 0.05  # of the loudest one's amplitude
STREAMED = 0x7FFF0000  # a program that writes to a pipe cannot know the size, and gives one from here up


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


class Header(NamedTuple):
    seconds: float  # of the utterance
    rate: int
    total: float  # of the whole file


def _is_cut_short(file: soundfile.SoundFile) -> bool:
    """libsndfile reads what there is of a WAV file, and only notes that its header promised more."""
    sizes = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    return bool(sizes and 1.01 * int(sizes[2]) < int(sizes[1]) < STREAMED)


@contextmanager
def _open(utterance: Utterance) -> Iterator[tuple[soundfile.SoundFile, int, int]]:
    """The file, with the utterance's first sample and end."""
    where = utterance.where
    if utterance.features and utterance.features[0] == utterance.audio:
        raise CtxamError(f"{where}: these are features, not audio. Train with features=precomputed.")
    if not os.path.isfile(utterance.audio):
        raise CtxamError(f"{where}: the audio file is missing. Restore it, or remove its transcript.")
    try:
        with soundfile.SoundFile(os.fsencode(utterance.audio)) as file:
            rate, total = file.samplerate, file.frames / file.samplerate
            end = total if utterance.end is None else utterance.end
            require(
                total <= MAX_HOURS * 3600,
                f"{where}: over {MAX_HOURS} hours long, or of unknown length. Cut or re-encode it.",
            )
            require(not _is_cut_short(file), f"{where}: the file is cut short. Get a whole copy.")
            require(
                end <= total + OVERSHOOT and (utterance.start < total or not utterance.start),
                f"{where}: {utterance.start:g} to {end:g} s is past the end, at {total:g} s. Correct the times.",
            )
            require((utterance.channel or 0) < file.channels, f"{where}: there is no such channel. Correct it.")
            yield file, round(utterance.start * rate), min(round(end * rate), file.frames)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
        raise CtxamError(f"{where}: cannot be read as audio ({cause}). Convert it to WAV or FLAC.") from None


def probe(utterance: Utterance) -> Header:
    with _open(utterance) as (file, first, end):
        return Header((end - first) / file.samplerate, file.samplerate, file.frames / file.samplerate)


def read_audio(utterance: Utterance, start: float = 0.0, seconds: float | None = None) -> tuple[np.ndarray, int]:
    """Float32 samples [N] in ±1 and their rate, of all of an utterance or of some `seconds` from `start` into it."""
    with _open(utterance) as (file, first, end):
        rate, first = file.samplerate, min(first + round(start * file.samplerate), end)
        count = end - first if seconds is None else min(end - first, round(seconds * rate))
        if first:
            file.seek(first)
        channels = file.read(count, dtype="float32", always_2d=True)
    require(len(channels) >= count - OVERSHOOT * rate, f"{utterance.where}: the file is cut short. Get a whole copy.")
    require(np.isfinite(channels).all(), f"{utterance.where}: some samples are NaN or infinite. Export it again.")
    if utterance.channel is not None or channels.shape[1] == 1 or len(channels) == 0:
        return np.ascontiguousarray(channels[:, utterance.channel or 0]), rate
    levels = channels.std(0)
    mixed = channels[:, levels >= SILENT_CHANNEL * levels.max()].mean(1)
    # Channels in opposite phase would cancel.
    return mixed if mixed.std() >= SILENT_CHANNEL * levels.max() else channels[:, levels.argmax()].copy(), rate
