"""The `Utterance` type, which pairs audio with its transcript, and functions for lists of utterances."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.runtime.errors import (
    require,
    require_not_negative,
    require_setting,
    require_type,
    unless_none,
    wrong_type,
)
from ctxam.text.files import clean
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser, Span, first_readings, spoken_words

Audio = str | Path | Tensor | np.ndarray
MAX_CHANNELS = 64


class Cue(NamedTuple):
    """A part of a transcript, such as one subtitle, for which the transcript file gives times or a speaker."""

    span: Span  # the cue's range of characters in the utterance's text
    start: float | None  # seconds into the audio; a cue's times are only hints
    end: float | None
    speaker: str = ""
    # For a recogniser's output: each word's character offset within the cue, and the word's probability.
    probabilities: tuple[tuple[int, float], ...] = ()


class Member(NamedTuple):
    """The location of an audio file inside a Parquet or tar shard."""

    position: tuple[int, int]  # (row group, row) in Parquet, or (byte offset, size) in a tar file
    suffix: str
    checksum: str  # checksum of the audio file's bytes
    rank: int = 0  # rank of the process that reads this shard
    rate: int = 0  # `rate` and `seconds` come from the audio header, and are 0 until it has been read
    seconds: float = 0.0
    data: bytes | None = None  # the audio file's bytes, held only while the shard is streamed


@dataclass(frozen=True, slots=True)
class Utterance:
    """An utterance is a recording, or a segment of one, with its speaker and its transcript.

    Creating an utterance does not open its audio file. The arguments from `start` on are keyword-only. Those from
    `speed` on are filled in by ctxam, and are rarely given by hand.

    Args:
        id: Name of the utterance, which must be unique among the utterances that are passed to ctxam together.
        audio: Path of an audio file, or the samples as a tensor or NumPy array of shape [N], [channels, N] or [N,
            channels]. Samples are floats from -1 to 1, or 16-bit integers.
        speaker: Name of the speaker. Features are normalised and adapted over all of a speaker's utterances. By
            default, `id` is also used as the speaker's name.
        text: The transcript, or None if there is none.
        recording: Relative path, with / between folders and no suffix, under which the recording's output files are
            written. By default, `id` is used.
        start: Start of the utterance, in seconds from the start of the audio.
        end: End of the utterance, in seconds from the start of the audio. By default, the end of the audio.
        channel: Index of the channel to read, counted from 0. By default, all channels that are not silent are mixed,
            except in a file of surround sound, of which the centre channel is read.
        sample_rate: Sample rate in Hz, at least 1000. It is required for a tensor or an array, and not allowed for a
            file.
        speed: Speed perturbation factor, where 1 is the original speed. See `at_speed`.
        features: Path of a file of precomputed features, and the byte offset at which this utterance's matrix begins.
        place: The file and line that list the utterance, for use in messages.
        problem: Error message if the utterance's entry in the data set is faulty, and otherwise an empty string.
        piece_of: Id of the long utterance from which this utterance was cut, if any.
        transcript: Path of the transcript file that lies beside the audio, if any.
        cues: The times and speakers that the transcript file gives for parts of the text, such as subtitles.
        member: Location of the audio inside a shard, if `audio` is a Parquet or tar file.

    Raises:
        CtxamError: If an argument has the wrong type or shape, `sample_rate` does not suit `audio`, `start` or
            `channel` is negative, or `end` is not later than `start`.

    Examples:
        >>> ctxam.Utterance(id="a", audio=torch.zeros(16_000), sample_rate=16_000, text="See the moon.").words
        ('See', 'the', 'moon.')
    """

    id: str
    audio: Audio
    speaker: str = ""
    text: str | None = None
    recording: str = ""
    _: KW_ONLY
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    sample_rate: int | None = None
    speed: float = 1.0
    features: tuple[Path, int] | None = None
    place: str = ""
    problem: str = ""
    piece_of: str = ""
    transcript: Path | None = None
    cues: tuple[Cue, ...] = ()
    member: Member | None = None

    def __post_init__(self) -> None:
        require_type("id", self.id, str, "a string")
        require_type("speaker", self.speaker, str, "a string")
        require_type("text", self.text, str | None, "a string or None")
        require_type("audio", self.audio, Audio | os.PathLike, "a path, a tensor or a NumPy array")
        if isinstance(self.audio, Tensor | np.ndarray):
            _check_samples(self.audio, self.sample_rate)
        else:
            require(
                self.sample_rate is None,
                f"{self.audio} is a file, so its sample rate is read from it. Drop sample_rate.",
            )
            if not isinstance(self.audio, Path):
                object.__setattr__(self, "audio", Path(self.audio))
        require_not_negative(start=self.start, **unless_none(channel=self.channel))
        require_setting(self.end is None or self.end > self.start, "end", self.end, "later than start")
        object.__setattr__(self, "speaker", self.speaker or self.id)

    @property
    def words(self) -> tuple[str, ...] | None:
        """The words of the transcript, split at white space, or None if there is no transcript.

        Case and punctuation are kept, and numbers are not expanded. Accents are composed (NFC) and invisible characters
        are removed.
        """
        return None if self.text is None else tuple(clean(self.text).split())

    @property
    def name(self) -> str:
        """The name of the utterance's output files, as a relative path with no suffix.

        The name is `recording`, or `id` if `recording` is empty. Leading dots and characters that file systems refuse
        are replaced by `_`, so the path always stays below the output folder.
        """
        parts = re.split(r"[/\\]", self.recording or self.id)
        return "/".join(re.sub(r'^\.|[:*?"<>|\x00-\x1f]', "_", part) for part in parts if part) or "_"

    @property
    def whole(self) -> str:
        """The id of the uncut utterance to which this utterance belongs.

        This is `piece_of` for a piece of a long utterance, and `id` otherwise.
        """
        return self.piece_of or self.id

    def at_speed(self, speed: float) -> "Utterance":
        """Return a speed-perturbed copy of the utterance, which counts as the speech of another speaker.

        The audio is not read or changed by this call. The change of speed also shifts the pitch and the formants.

        Args:
            speed: Speed factor relative to the original audio, such as 0.9 (slower) or 1.1 (faster).

        Returns:
            A copy with `speed` set, and with a suffix such as `@0.9` on both its id and its speaker.
        """
        return replace(self, id=name_at_speed(speed, self.id), speaker=name_at_speed(speed, self.speaker), speed=speed)

    @property
    def is_stray(self) -> bool:
        """Whether the utterance stands for a text file for which no audio was found.

        Such an utterance exists only so that the file can be reported. It cannot be aligned or trained on.
        """
        return self.transcript is not None and self.audio is self.transcript

    @property
    def where(self) -> str:
        """The location of the utterance, as error messages and warnings give it.

        This is the audio file's path, or `utterance "ID"` for audio in memory. If `place` is set, it comes first, as in
        `list.csv:3: a.wav`.
        """
        source = str(self.audio) if isinstance(self.audio, Path) else f'utterance "{self.id}"'
        return f"{self.place}: {source}" if self.place else source


def _check_samples(samples: Tensor | np.ndarray, rate: int | None) -> None:
    require(
        isinstance(rate, int | np.integer) and rate >= 1000,
        f"A tensor or an array needs its sample_rate as a whole number of Hz, such as 16000, not {rate}.",
    )
    require(
        samples.ndim == 1 or (samples.ndim == 2 and 0 < min(samples.shape) <= MAX_CHANNELS),
        f"audio must have the shape [N], [channels, N] or [N, channels] for N samples, not {list(samples.shape)}.",
    )
    floating = samples.is_floating_point() if isinstance(samples, Tensor) else samples.dtype.kind == "f"
    require(
        floating or samples.dtype in (torch.int16, "int16"),
        f"audio must hold floats in ±1 or 16-bit integers, not {samples.dtype}.",
    )


def checked_utterances(utterances: Iterable[Utterance], name: str = "utterances") -> list[Utterance]:
    """Return `utterances` as a list, after checking that all are `Utterance` objects with distinct ids.

    `name` is the argument's name in error messages.
    """
    accepted = "a list of ctxam.Utterance"
    require(
        isinstance(utterances, Iterable) and not isinstance(utterances, str), wrong_type(name, utterances, accepted)
    )
    listed = list(utterances)
    for utterance in listed:
        require_type(f"Each of {name}", utterance, Utterance, "a ctxam.Utterance")
    for repeated, count in Counter(utterance.id for utterance in listed).most_common(1):
        require(count == 1, f'{count} of {name} have the id "{repeated}". Give each utterance a different id.')
    return listed


def words_of(
    utterances: Iterable[Utterance], lexicon: Lexicon | None = None, normaliser: Normaliser = DEFAULT_NORMALISER
) -> Iterator[str]:
    """Yield the words of the transcripts after text normalisation, using the first spoken form of each token."""
    lexicon = Lexicon([]) if lexicon is None else lexicon
    tokens = (token for utterance in utterances for token in normaliser.tokens(utterance.text or "", lexicon))
    return first_readings(tokens)


def possible_words(
    utterances: Iterable[Utterance], lexicon: Lexicon, normaliser: Normaliser = DEFAULT_NORMALISER
) -> Iterator[str]:
    """Yield the words of the transcripts after text normalisation, using every spoken form of each token."""
    return spoken_words(token for utterance in utterances for token in normaliser.tokens(utterance.text or "", lexicon))


def name_at_speed(speed: float, name: str) -> str:
    """Return the name of a speed-perturbed utterance or speaker, such as `NAME@0.9`."""
    return f"{name}@{speed:g}"


def identifier(name: str) -> str:
    """Return `name` with white space replaced by `_`, because files such as Kaldi's end an id at the first space."""
    return re.sub(r"\s", "_", name)


def with_duplicates_marked(utterances: list[Utterance]) -> list[Utterance]:
    """Return `utterances`, with each utterance that repeats an earlier id renamed and marked as faulty.

    The duplicate gets an id such as `NAME#2`, and an error message in its `problem` field.
    """
    firsts: dict[str, Utterance] = {}
    counts = Counter[str]()
    renamed = []
    for utterance in utterances:
        name = utterance.id
        first = firsts.setdefault(name, utterance)
        counts[name] += 1
        if counts[name] > 1:
            problem = f'"{name}" is already the name of {first.place or first.audio}. Rename or remove one.'
            utterance = replace(utterance, id=f"{name}#{counts[name]}", problem=f"{utterance.where}: {problem}")
        renamed.append(utterance)
    return renamed
