"""Why an utterance could not be used."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError

MAX_LOST_SHARE = 0.5
EXAMPLES = 5


class FailureKind(StrEnum):
    LISTING = "listing"  # the line or the file that lists it is faulty
    TRANSCRIPT = "transcript"  # it has none, or an empty one
    AUDIO = "audio"  # it cannot be read, or holds no signal
    STRAY = "stray"  # it is a text file with no audio, which may be no transcript at all
    NO_PATH = "no_path"  # the transcript does not fit the audio


@dataclass(frozen=True)
class Failure:
    """The id of an `utterance`, the `kind` of fault, and a `message` with the place, the cause and the way out."""

    utterance: str
    kind: FailureKind
    message: str

    @classmethod
    def of_listing(cls, utterance: Utterance) -> "Failure":
        return cls(utterance.id, FailureKind.STRAY if utterance.is_stray else FailureKind.LISTING, utterance.problem)

    def __str__(self) -> str:
        return " ".join(self.message.splitlines()).replace("\t", " ")


def by_utterance(failures: Iterable[Failure]) -> dict[str, Failure]:
    """The first failure of each utterance, by its id."""
    firsts: dict[str, Failure] = {}
    for failure in failures:
        firsts.setdefault(failure.utterance, failure)
    return firsts


def refuse_if_most(failures: Sequence[Failure], total: int) -> None:
    """Stop when so many of `total` utterances are lost that the cause must be the set-up, not single files."""
    strays = sum(failure.kind == FailureKind.STRAY for failure in failures)
    failures, total = [failure for failure in failures if failure.kind != FailureKind.STRAY], total - strays
    if total == 0 or len(failures) > MAX_LOST_SHARE * total:
        examples = "".join(f"\n  {failure.utterance}: {failure}" for failure in failures[:EXAMPLES])
        raise CtxamError(f"{len(failures)} of {total} utterances cannot be used. Fix these and their like:{examples}")
