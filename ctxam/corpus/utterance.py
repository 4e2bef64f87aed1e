"""Utterances, and the record of those that could not be used."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from ctxam.runtime.errors import CtxamError

MAX_LOST_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Utterance:
    id: str  # has no spaces, but for a piece of a long recording, which is `ID NUMBER`
    audio: Path
    speaker: str
    words: tuple[str, ...] | None = None  # None when there is no transcript
    recording: str = ""  # the name of its output files, with / between folders; the id if empty
    start: float = 0.0  # seconds into the audio
    end: float | None = None
    channel: int | None = None  # from 0; unset, all that are not silent
    speed: float = 1.0  # at which it is played, which changes its pitch and formants too
    features: tuple[Path, int] | None = None  # a file of features computed elsewhere, and where in it they begin
    place: str = ""  # the file and line that list it
    problem: str = ""  # why it cannot be used, if its layout already shows that

    @property
    def name(self) -> str:
        """Safe as a path below the output folder."""
        parts = re.split(r"[/\\]", self.recording or self.id)
        return "/".join(re.sub(r'^\.|[:*?"<>|\x00-\x1f]', "_", part) for part in parts if part) or "_"

    @property
    def whole(self) -> str:
        """The id of the utterance that this is a piece of, or its own."""
        return whole_of(self.id)

    def at_speed(self, speed: float) -> "Utterance":
        """As if another speaker had said it."""
        return replace(self, id=played_at(speed, self.id), speaker=played_at(speed, self.speaker), speed=speed)

    @property
    def where(self) -> str:
        """How messages name it."""
        return f"{self.place}: {self.audio}" if self.place else str(self.audio)


def words_of(utterances: Iterable[Utterance]) -> Iterator[str]:
    return (word for utterance in utterances for word in utterance.words or ())


def whole_of(name: str) -> str:
    """The id of the utterance that the piece `name` is part of. Any other id is its own whole."""
    return name.partition(" ")[0]


def played_at(speed: float, name: str) -> str:
    """The name of an utterance or a speaker at another speed."""
    return f"{name}@{speed:g}"


def identifier(name: str) -> str:
    """`name` as an id, which ends at the first space in every file that lists it."""
    return re.sub(r"\s", "_", name)


@dataclass
class Skips:
    """Why each unused utterance was left out."""

    reasons: dict[str, str] = field(default_factory=dict)

    def add(self, utterance: str, reason: str) -> None:
        self.reasons.setdefault(utterance, " ".join(reason.splitlines()).replace("\t", " "))

    def update(self, reasons: Iterable[tuple[str, str]]) -> None:
        for utterance, reason in reasons:
            self.add(utterance, reason)

    def __len__(self) -> int:
        return len(self.reasons)

    def __str__(self) -> str:
        return "".join(f"{utterance}\t{reason}\n" for utterance, reason in sorted(self.reasons.items()))

    def refuse_if_most(self, lost: int, total: int) -> None:
        """Stop when so much is lost that the cause must be the set-up, not single files."""
        if total == 0 or lost > MAX_LOST_SHARE * total:
            examples = "".join(f"\n  {name}: {reason}" for name, reason in list(self.reasons.items())[:5])
            raise CtxamError(f"{lost} of {total} utterances cannot be used. Fix these and their like:{examples}")


def unique(utterances: list[Utterance]) -> list[Utterance]:
    """The first of each id, and the others with new ids and that problem."""
    firsts: dict[str, Utterance] = {}
    counts, found = Counter[str](), []
    for one in utterances:
        first = firsts.setdefault(one.id, one)
        counts[one.id] += 1
        problem = f'{one.where}: "{one.id}" is already the name of {first.place or first.audio}. Rename or remove one.'
        found.append(one if counts[one.id] == 1 else replace(one, id=f"{one.id}#{counts[one.id]}", problem=problem))
    return found
