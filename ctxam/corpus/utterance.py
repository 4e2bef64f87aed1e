"""Utterances, and the record of those that could not be used."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ctxam.runtime.errors import CtxamError

MAX_LOST_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Utterance:
    id: str
    audio: Path
    speaker: str
    words: tuple[str, ...] | None = None  # None when there is no transcript
    recording: str = ""  # the name of its output files, with / between folders; the id if empty

    @property
    def name(self) -> str:
        return self.recording or self.id


@dataclass
class Skips:
    """Why each unused utterance was left out."""

    reasons: dict[str, str] = field(default_factory=dict)

    def add(self, utterance: str, reason: str) -> None:
        self.reasons.setdefault(utterance, reason)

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


def check_unique(utterances: list[Utterance]) -> None:
    counts = Counter(utterance.id for utterance in utterances)
    if repeated := [name for name, count in counts.items() if count > 1]:
        files = " and ".join(str(utterance.audio) for utterance in utterances if utterance.id == repeated[0])
        raise CtxamError(f'{files} have the same name, "{repeated[0]}". Rename or remove one.')
