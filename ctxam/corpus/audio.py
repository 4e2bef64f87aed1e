"""Reading audio, from files or from memory."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from ctxam.corpus import ffmpeg
from ctxam.corpus.containers import decoded, from_start
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError, require

MAX_HOURS = 10
LEAST_RATE, MOST_RATE = 1000, 1_000_000  # Hz
OVERSHOOT = 0.5  # seconds by which a segment may pass the end, as rounded times and lossy formats make it
SILENT_CHANNEL = 0.05  # of the loudest one's amplitude
STREAMED = 0x7FFF0000  # a program that writes to a pipe cannot know the size, and gives one from here up
MP3_HEADER_BYTES = 1 << 18  # with room for a cover picture
TAG_BYTES = 4096  # that may follow a WAV file's end
UNKNOWN_FRAMES = 1 << 62


class Header(NamedTuple):
    seconds: float  # of the utterance
    rate: int
    total: float  # of the whole file


def _is_cut_short(file: soundfile.SoundFile) -> bool:
    """libsndfile reads what there is of a WAV file, and only notes that its header promised more."""
    sizes = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    return bool(sizes and 1.01 * int(sizes[2]) < int(sizes[1]) < STREAMED)


def _has_wrong_length(file: soundfile.SoundFile) -> bool:
    """A recorder that was cut off leaves too small a size in a WAV's header, and an MP3 may state none."""
    if not 0 < file.frames < UNKNOWN_FRAMES:
        return True
    if file.format not in ("MP3", "WAV", "WAVEX"):
        return False
    with open(file.name, "rb") as raw:
        if file.format == "MP3":
            return not re.search(b"Xing|Info", raw.read(MP3_HEADER_BYTES))
        header = raw.read(8)
        raw.seek(8 + int.from_bytes(header[4:], "little"))
        rest = raw.read(TAG_BYTES)
    return header.startswith(b"RIFF") and len(rest) == TAG_BYTES and not re.match(b"\0?(ID3|id3|LIST|APE)", rest)


class _Source(NamedTuple):
    rate: int
    samples: int
    channels: int
    read: Callable[[int, int], np.ndarray]  # the first sample and their number -> float32 [N, channels]


def _in_memory(audio: Tensor | np.ndarray, rate: int) -> _Source:
    if audio.ndim == 1:
        audio = audio[:, None]
    elif audio.shape[0] < audio.shape[1]:
        audio = audio.T

    def read(first: int, count: int) -> np.ndarray:
        part = audio[first : first + count]
        floats = part.detach().float().cpu().numpy() if isinstance(part, Tensor) else part.astype(np.float32)
        return floats / np.float32(32768) if part.dtype in (torch.int16, "int16") else floats

    return _Source(int(rate), len(audio), audio.shape[1], read)


@contextmanager
def _opened(utterance: Utterance) -> Iterator[_Source]:
    where = utterance.where
    if isinstance(utterance.audio, Tensor | np.ndarray):
        assert utterance.sample_rate
        yield _in_memory(utterance.audio, utterance.sample_rate)
        return
    require(
        not has_only_features(utterance), f"{where}: these are features, not audio. Train with features=precomputed."
    )
    require(
        os.path.isfile(utterance.audio), f"{where}: the audio file is missing. Restore it, or remove its transcript."
    )
    with ExitStack() as stack:
        file = None
        with suppress(soundfile.LibsndfileError):
            file = stack.enter_context(soundfile.SoundFile(os.fsencode(utterance.audio)))
        needs_ffmpeg = file is None or _has_wrong_length(file)
        require(needs_ffmpeg or not _is_cut_short(file), f"{where}: the file is cut short. Get a whole copy.")
        if file is None or needs_ffmpeg or not file.seekable():
            try:
                whole = decoded(Path(utterance.audio), ffmpeg.decode if needs_ffmpeg else from_start, MAX_HOURS)
            except CtxamError as error:
                raise CtxamError(f"{where}: {error}") from None
            yield _Source(whole.rate, whole.samples, whole.channels, whole.read)
            return

        def read(first: int, count: int) -> np.ndarray:
            try:
                if first:
                    file.seek(first)
                return file.read(count, dtype="float32", always_2d=True)
            except soundfile.LibsndfileError as error:
                cause = error.error_string.rstrip(".")
                raise CtxamError(f"{where}: cannot be read as audio ({cause}). Convert it to WAV or FLAC.") from None

        yield _Source(file.samplerate, file.frames, file.channels, read)


def _span(utterance: Utterance, source: _Source) -> tuple[int, int]:
    """The utterance's first sample and end."""
    where = utterance.where
    require(
        LEAST_RATE <= source.rate <= MOST_RATE,
        f"{where}: its sample rate is {source.rate:,} Hz, and must be from {LEAST_RATE:,} to {MOST_RATE:,}. "
        "Export it again.",
    )
    total = source.samples / source.rate
    end = total if utterance.end is None else utterance.end
    require(
        total <= MAX_HOURS * 3600, f"{where}: over {MAX_HOURS} hours long, or of unknown length. Cut or re-encode it."
    )
    require(
        end <= total + OVERSHOOT and (utterance.start < total or not utterance.start),
        f"{where}: {utterance.start:g} to {end:g} s is past the end, at {total:g} s. Correct the times.",
    )
    require((utterance.channel or 0) < source.channels, f"{where}: there is no such channel. Correct it.")
    return round(utterance.start * source.rate), min(round(end * source.rate), source.samples)


def has_only_features(utterance: Utterance) -> bool:
    """Whether a file of features stands in the place of its audio."""
    return utterance.features is not None and utterance.features[0] == utterance.audio


def channel_count(utterance: Utterance) -> int:
    with _opened(utterance) as source:
        return source.channels


def probe(utterance: Utterance) -> Header:
    with _opened(utterance) as source:
        first, end = _span(utterance, source)
    return Header((end - first) / source.rate, source.rate, source.samples / source.rate)


def read_audio(utterance: Utterance, start: float = 0.0, seconds: float | None = None) -> tuple[np.ndarray, int]:
    """Float32 samples [N] in ±1 and their rate, of all of an utterance or of some `seconds` from `start` into it."""
    with _opened(utterance) as source:
        rate = source.rate
        first, end = _span(utterance, source)
        first = min(first + round(start * rate), end)
        count = end - first if seconds is None else min(end - first, round(seconds * rate))
        channels = source.read(first, count)
    require(len(channels) >= count - OVERSHOOT * rate, f"{utterance.where}: the file is cut short. Get a whole copy.")
    require(np.isfinite(channels).all(), f"{utterance.where}: some samples are NaN or infinite. Export it again.")
    if utterance.channel is not None or channels.shape[1] == 1 or len(channels) == 0:
        return np.ascontiguousarray(channels[:, utterance.channel or 0]), rate
    levels = channels.std(0)
    mixed = channels[:, levels >= SILENT_CHANNEL * levels.max()].mean(1)
    # Channels in opposite phase would cancel.
    return mixed if mixed.std() >= SILENT_CHANNEL * levels.max() else channels[:, levels.argmax()].copy(), rate
