"""Utterances: audio, and what is said in it."""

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

from ctxam.runtime.errors import require, require_type, wrong_type
from ctxam.text.files import clean
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import AS_WRITTEN, Normaliser, Span, spoken_words

Audio = str | Path | Tensor | np.ndarray
MAX_CHANNELS = 64


class Cue(NamedTuple):
    """A part of a transcript for which its file gives times or a speaker, such as a subtitle."""

    span: Span  # its characters in the utterance's text
    start: float | None  # in seconds into the audio. Such times are only hints
    end: float | None
    speaker: str = ""
    # If a recogniser wrote it: the first character of each part, counted in the cue, with that part's probability.
    probabilities: tuple[tuple[int, float], ...] = ()


class Member(NamedTuple):
    """An audio file inside a shard."""

    position: tuple[int, int]  # its row group and its row in Parquet, or its first byte and its size in a tar file
    suffix: str
    checksum: str  # of its bytes
    rank: int = 0  # of the process that reads this shard
    rate: int = 0  # these two are from its header, and are 0 until that has been read
    seconds: float = 0.0
    data: bytes | None = None  # its bytes, while the shard is streamed


@dataclass(frozen=True, slots=True)
class Utterance:
    """A recording, or a part of one.

    Args:
        id: a name that no other utterance of the same call has.
        audio: a file; or a tensor or array [N], [channels, N] or [N, channels], of floats in ±1 or of 16-bit integers.
        speaker: features are normalised and adapted over each speaker's utterances. Unset, it is the id.
        text: the transcript, if there is one.
        recording: the name of its output files, with / between folders. Unset, it is the id.
        start: seconds into the audio.
        end: likewise; unset, the end of the audio.
        channel: counted from 0; unset, all that are not silent are mixed.
        sample_rate: in Hz, for a tensor or an array.

    ctxam's readers fill the rest: the `speed` of playing, the stored `features`, the `place` in a list, a `problem`
    with that line, the utterance that it is a `piece_of`, the file of its `transcript`, that file's `cues`, and
    which `member` of a shard its audio is.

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
    speed: float = 1.0  # at which it is played, which changes its pitch and formants too
    features: tuple[Path, int] | None = None  # a file of features computed elsewhere, and where in it they begin
    place: str = ""  # the file and line that list it
    problem: str = ""  # what is wrong with that line, if anything
    piece_of: str = ""  # the id of the long utterance that it was cut from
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
            require(self.sample_rate is None, f"{self.audio} has its own sample rate. Drop sample_rate.")
            if not isinstance(self.audio, Path):
                object.__setattr__(self, "audio", Path(self.audio))
        ordered = self.start >= 0 and (self.end is None or self.end > self.start)
        require(ordered and (self.channel or 0) >= 0, "start and channel must not be negative, and end must be later.")
        object.__setattr__(self, "speaker", self.speaker or self.id)

    @property
    def words(self) -> tuple[str, ...] | None:
        """The transcript, split at its spaces; None if there is none."""
        return None if self.text is None else tuple(clean(self.text).split())

    @property
    def name(self) -> str:
        """Safe as a path below the output folder."""
        parts = re.split(r"[/\\]", self.recording or self.id)
        return "/".join(re.sub(r'^\.|[:*?"<>|\x00-\x1f]', "_", part) for part in parts if part) or "_"

    @property
    def whole(self) -> str:
        """The id of the utterance that this is a piece of, or its own."""
        return self.piece_of or self.id

    def at_speed(self, speed: float) -> "Utterance":
        """Played `speed` times as fast, as if another speaker had said it."""
        return replace(self, id=played_at(speed, self.id), speaker=played_at(speed, self.speaker), speed=speed)

    @property
    def is_stray(self) -> bool:
        """Whether it is only a transcript, for which there is no audio."""
        return self.transcript is not None and self.audio is self.transcript

    @property
    def where(self) -> str:
        """How messages name it."""
        source = str(self.audio) if isinstance(self.audio, Path) else f'utterance "{self.id}"'
        return f"{self.place}: {source}" if self.place else source


def _check_samples(samples: Tensor | np.ndarray, rate: int | None) -> None:
    require(
        isinstance(rate, int | np.integer) and rate >= 1000,
        f"A tensor or an array needs its sample_rate as a whole number of Hz, such as 16000, not {rate}.",
    )
    require(
        samples.ndim == 1 or (samples.ndim == 2 and 0 < min(samples.shape) <= MAX_CHANNELS),
        f"audio must be [N], [channels, N] or [N, channels], not {list(samples.shape)}.",
    )
    floating = samples.is_floating_point() if isinstance(samples, Tensor) else samples.dtype.kind == "f"
    require(
        floating or samples.dtype in (torch.int16, "int16"),
        f"audio must hold floats in ±1 or 16-bit integers, not {samples.dtype}.",
    )


def checked_utterances(utterances: Iterable[Utterance], name: str = "utterances") -> list[Utterance]:
    """A user's argument of that `name` as a list, if it is one of utterances with distinct ids."""
    accepted = "a list of ctxam.Utterance"
    require(
        isinstance(utterances, Iterable) and not isinstance(utterances, str), wrong_type(name, utterances, accepted)
    )
    listed = list(utterances)
    for utterance in listed:
        require_type(f"Each of {name}", utterance, Utterance, "a ctxam.Utterance")
    for repeated, count in Counter(utterance.id for utterance in listed).most_common(1):
        require(count == 1, f'{count} of {name} have the id "{repeated}". Give each its own.')
    return listed


def words_of(
    utterances: Iterable[Utterance], lexicon: Lexicon | None = None, normaliser: Normaliser = AS_WRITTEN
) -> Iterator[str]:
    """The words of each token's usual reading, as `lexicon` divides the text."""
    lexicon = Lexicon([]) if lexicon is None else lexicon
    tokens = (token for utterance in utterances for token in normaliser.tokens(utterance.text or "", lexicon))
    return (word for token in tokens for word in token.readings[0])


def possible_words(
    utterances: Iterable[Utterance], lexicon: Lexicon, normaliser: Normaliser = AS_WRITTEN
) -> Iterator[str]:
    """Those of all readings."""
    return spoken_words(token for utterance in utterances for token in normaliser.tokens(utterance.text or "", lexicon))


def played_at(speed: float, name: str) -> str:
    """The name of an utterance or a speaker at another speed."""
    return f"{name}@{speed:g}"


def identifier(name: str) -> str:
    """`name` as an id, which ends at the first space in every file that lists it."""
    return re.sub(r"\s", "_", name)


def unique(utterances: list[Utterance]) -> list[Utterance]:
    """The first of each id, and the others with new ids and that problem."""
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
