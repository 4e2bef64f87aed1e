"""Reading audio, from files or from memory."""

import io
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from ctxam.corpus import ffmpeg
from ctxam.corpus.containers import decode_unseekable, decoded_audio
from ctxam.corpus.headers import has_wrong_length, is_cut_short, is_joined, states_length
from ctxam.corpus.sample_cache import cache_samples, cached_samples
from ctxam.corpus.shards.members import member_bytes
from ctxam.corpus.tracks import BASS, CENTRE
from ctxam.corpus.utterance import MAX_CHANNELS, Member, Utterance
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import file_state
from ctxam.runtime.progress import log

MAX_HOURS = 10
LEAST_RATE, MOST_RATE = 1000, 1_000_000  # Hz
OVERSHOOT = 0.5  # seconds by which a segment may overrun the audio, as rounding and lossy formats cause
SILENT_CHANNEL = 0.05  # a channel counts as silent below this fraction of the loudest channel's amplitude
EXCERPTS, EXCERPT_SECONDS = 8, 1.0  # the excerpts that are examined to recognise surround sound
BASS_HERTZ = 300  # a film's low-frequency effects channel has no energy above this frequency


class AudioHeader(NamedTuple):
    """The duration and the sample rate of an utterance, as `probe` finds them."""

    seconds: float  # duration of the utterance
    rate: int
    total: float  # duration of the whole file, in seconds


class _AudioSource(NamedTuple):
    rate: int
    samples: int
    channels: int
    read: Callable[[int, int], np.ndarray]  # maps (first sample, sample count) to float32 [N, channels]
    centre: int | None = None  # the channel that is the front centre, if the file is surround sound
    bass: int = BASS  # the channel that must hold only bass for the file to count as surround sound


def _source_in_memory(audio: Tensor | np.ndarray, rate: int) -> _AudioSource:
    if audio.ndim == 1:
        audio = audio[:, None]
    elif audio.shape[0] < audio.shape[1]:
        audio = audio.T

    def read(first: int, count: int) -> np.ndarray:
        part = audio[first : first + count]
        floats = part.detach().float().cpu().numpy() if isinstance(part, Tensor) else part.astype(np.float32)
        return floats / np.float32(32768) if part.dtype in (torch.int16, "int16") else floats

    return _AudioSource(int(rate), len(audio), audio.shape[1], read)


def no_signal_message(utterance: Utterance) -> str:
    """Return the error message for an utterance whose audio has no samples, or only zeros."""
    return f"{utterance.where}: the recording is empty or all zeros. Export it again."


def _truncation_message(where: str) -> str:
    return f"{where}: the file is cut short. Get a whole copy."


def _source_of_file(file: soundfile.SoundFile, where: str) -> _AudioSource:
    def read(first: int, count: int) -> np.ndarray:
        try:
            if first:
                file.seek(first)
            return file.read(count, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise CtxamError(f"{where}: {ffmpeg.unreadable_message(error.error_string)}") from None

    # Vorbis and Opus use a different channel order for 5.1 and 7.1 from WAV and FLAC.
    surround = ((1, file.channels - 1) if file.format == "OGG" else (CENTRE, BASS)) if 6 <= file.channels <= 8 else ()
    return _AudioSource(file.samplerate, file.frames, file.channels, read, *surround)


@contextmanager
def _open_shard_member(utterance: Utterance, member: Member) -> Iterator[_AudioSource]:
    """Open the audio file `member`, which is stored inside the utterance's Parquet or tar shard.

    WAV, FLAC and Ogg are read from memory. Any other format is written to a temporary file, and is then checked and
    read like an ordinary audio file.
    """
    data = member_bytes(Path(str(utterance.audio)), member)
    with ExitStack() as stack:
        file = None
        with suppress(soundfile.LibsndfileError):
            if data.startswith((b"RIFF", b"fLaC", b"OggS")):
                file = stack.enter_context(soundfile.SoundFile(io.BytesIO(data)))
        if file is not None and file.seekable() and states_length(file):
            require(not is_cut_short(file), _truncation_message(utterance.where))
            source = _source_of_file(file, utterance.where)
        else:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), member.checksum)
            path.write_bytes(data)
            try:
                source = stack.enter_context(_open_audio(Utterance(utterance.id, path)))
            except CtxamError as error:
                raise CtxamError(str(error).replace(str(path), utterance.where)) from None
        yield source._replace(centre=None)


@contextmanager
def _open_audio(utterance: Utterance) -> Iterator[_AudioSource]:
    where = utterance.where
    if isinstance(utterance.audio, Tensor | np.ndarray):
        assert utterance.sample_rate
        yield _source_in_memory(utterance.audio, utterance.sample_rate)
        return
    if utterance.member:
        with _open_shard_member(utterance, utterance.member) as source:
            yield source
        return
    require(
        not has_only_features(utterance), f"{where}: these are features, not audio. Train with features=precomputed."
    )
    require(
        os.path.isfile(utterance.audio), f"{where}: the audio file is missing. Restore it, or remove its transcript."
    )
    with ExitStack() as stack:
        file = None
        with suppress(soundfile.LibsndfileError, OSError):
            if not is_joined(Path(utterance.audio)):
                file = stack.enter_context(soundfile.SoundFile(os.fsencode(utterance.audio)))
        needs_ffmpeg = file is None or has_wrong_length(file)
        require(needs_ffmpeg or not is_cut_short(file), _truncation_message(where))
        if file is not None and not needs_ffmpeg and file.seekable():
            yield _source_of_file(file, where)
            return
        try:
            whole = decoded_audio(
                Path(utterance.audio), ffmpeg.decode if needs_ffmpeg else decode_unseekable, MAX_HOURS
            )
        except CtxamError as error:
            raise CtxamError(f"{where}: {error}") from None
        yield _AudioSource(whole.rate, whole.samples, whole.channels, whole.read, whole.centre)


@lru_cache(maxsize=1024)
def _dialogue_channel(path: Path, state: tuple[int, ...]) -> int | None:
    """Return the index of the centre channel if the file `path` is surround sound, and otherwise None.

    The result is also None if the centre channel is silent, or if the low-frequency effects channel holds more than
    bass, which suggests separate microphones. `state` is only a cache key, so that a changed file is examined again.
    """
    with _open_audio(Utterance(path.name, path)) as source:
        count = round(EXCERPT_SECONDS * source.rate)
        firsts = range(0, source.samples, max(count, source.samples // EXCERPTS))
        channels = np.concatenate([source.read(first, count) for first in firsts])
    if source.centre is None or channels[:, source.centre].std() <= SILENT_CHANNEL * channels.std(0).max():
        return None
    powers = np.abs(np.fft.rfft(channels[:, [source.bass, source.centre]], axis=0)) ** 2
    bass, centre = powers[round(BASS_HERTZ * len(channels) / source.rate) :].sum(0)
    if bass > SILENT_CHANNEL**2 * centre:
        return None
    log.info("%s has surround sound, so only its centre channel is read. Films put the dialogue there.", path)
    return source.centre


def _sample_range(utterance: Utterance, rate: int, samples: int, channels: int) -> tuple[int, int]:
    """Return the indices of the utterance's first sample and one past its last, in a file of `samples` samples."""
    where = utterance.where
    require(
        LEAST_RATE <= rate <= MOST_RATE,
        f"{where}: its sample rate is {rate:,} Hz, and must be from {LEAST_RATE:,} to {MOST_RATE:,}. Export it again.",
    )
    total = samples / rate
    end = total if utterance.end is None else utterance.end
    require(
        total <= MAX_HOURS * 3600,
        f"{where}: the audio is over {MAX_HOURS} hours long, or of unknown length. Cut or re-encode it.",
    )
    require(
        end <= total + OVERSHOOT and (utterance.start < total or not utterance.start),
        f"{where}: the segment from {utterance.start:g} to {end:g} s is past the end of the audio, which lasts "
        f"{total:g} s. Correct the times.",
    )
    require(
        (utterance.channel or 0) < channels,
        f"{where}: there is no such channel (channel={utterance.channel}). Give one from 0 to {channels - 1}.",
    )
    return round(utterance.start * rate), min(round(end * rate), samples)


def has_only_features(utterance: Utterance) -> bool:
    """Return whether the utterance has a file of precomputed features and no audio."""
    return utterance.features is not None and utterance.features[0] == utterance.audio


def channel_count(utterance: Utterance) -> int:
    """Return the number of channels in the utterance's audio."""
    with _open_audio(utterance) as source:
        return source.channels


def probe(utterance: Utterance) -> AudioHeader:
    """Return the utterance's duration and sample rate, after checking that its times lie within the audio."""
    member = utterance.member
    if member and member.rate:  # avoids opening the shard, which only one rank may do
        rate, samples, channels = member.rate, round(member.seconds * member.rate), MAX_CHANNELS
    else:
        with _open_audio(utterance) as source:
            rate, samples, channels = source.rate, source.samples, source.channels
    first, end = _sample_range(utterance, rate, samples, channels)
    return AudioHeader((end - first) / rate, rate, samples / rate)


def _read_mono(utterance: Utterance, start: float, seconds: float | None) -> tuple[np.ndarray, int]:
    """Return the utterance's mono samples [N] and their rate in Hz. `start` and `seconds` are as in `read_audio`.

    The samples come from `utterance.channel` if that is set, or from the centre channel of surround sound. Otherwise
    the non-silent channels are averaged, and the loudest channel is used alone if they cancel each other.
    """
    with _open_audio(utterance) as source:
        rate = source.rate
        first, end = _sample_range(utterance, rate, source.samples, source.channels)
        first = min(first + round(start * rate), end)
        count = end - first if seconds is None else min(end - first, round(seconds * rate))
        channels = source.read(first, count)
    require(len(channels) >= count - OVERSHOOT * rate, _truncation_message(utterance.where))
    require(
        np.isfinite(channels).all(), f"{utterance.where}: some samples are NaN or infinite. Export the audio again."
    )
    channel = utterance.channel
    if channel is None and source.centre is not None and isinstance(utterance.audio, Path):
        channel = _dialogue_channel(utterance.audio, file_state(utterance.audio))
    if channel is not None or channels.shape[1] == 1 or len(channels) == 0:
        return np.ascontiguousarray(channels[:, channel or 0]), rate
    levels = channels.std(0)
    mixed = channels[:, levels >= SILENT_CHANNEL * levels.max()].mean(1)
    # Channels in opposite phase would cancel.
    return mixed if mixed.std() >= SILENT_CHANNEL * levels.max() else channels[:, levels.argmax()].copy(), rate


def read_audio(utterance: Utterance, start: float = 0.0, seconds: float | None = None) -> tuple[np.ndarray, int]:
    """Return an utterance's mono float32 samples, shape [N] and nominally from -1 to 1, and their rate in Hz.

    Reading begins `start` seconds into the utterance, and covers at most `seconds`, or the rest if that is None.
    """
    if kept := cached_samples(utterance):
        samples, rate = kept
        return samples[round(start * rate) :][: None if seconds is None else round(seconds * rate)].copy(), rate
    samples, rate = _read_mono(utterance, start, seconds)
    if start == 0 and seconds is None:
        cache_samples(utterance, samples, rate)
    return samples, rate
