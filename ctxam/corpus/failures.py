"""Records of the utterances that could not be used, with the reasons."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError

MAX_LOST_SHARE = 0.5
EXAMPLES = 5


class FailureKind(StrEnum):
    """The category of fault for which an utterance is skipped."""

    LISTING = "listing"  # the line or file that lists the utterance is faulty
    TRANSCRIPT = "transcript"  # the transcript is missing or empty
    AUDIO = "audio"  # the audio cannot be read, or holds no signal
    STRAY = "stray"  # a text file has no audio, and may not be a transcript at all
    NO_PATH = "no_path"  # the transcript does not fit the audio


@dataclass(frozen=True)
class Failure:
    """A record of why an utterance could not be used.

    It holds the id of the `utterance`, the `kind` of fault, and a `message` that gives the location, the cause and the
    remedy.
    """

    utterance: str
    kind: FailureKind
    message: str

    @classmethod
    def of_listing(cls, utterance: Utterance) -> "Failure":
        """Return a `Failure` for an utterance whose entry in the data set is faulty, as `utterance.problem` records."""
        return cls(utterance.id, FailureKind.STRAY if utterance.is_stray else FailureKind.LISTING, utterance.problem)

    def __str__(self) -> str:
        return " ".join(self.message.splitlines()).replace("\t", " ")


def by_utterance(failures: Iterable[Failure]) -> dict[str, Failure]:
    """Map each utterance id to the first failure of that utterance."""
    firsts: dict[str, Failure] = {}
    for failure in failures:
        firsts.setdefault(failure.utterance, failure)
    return firsts


def refuse_if_most(failures: Sequence[Failure], total: int) -> None:
    """Raise a `CtxamError` if over half of the `total` utterances failed, or if there are no utterances.

    A failure rate that high suggests a wrong configuration rather than a few bad files. Text files that have no
    matching audio count neither as failures nor towards the total.
    """
    strays = sum(failure.kind == FailureKind.STRAY for failure in failures)
    failures, total = [failure for failure in failures if failure.kind != FailureKind.STRAY], total - strays
    if total == 0 or len(failures) > MAX_LOST_SHARE * total:
        examples = "".join(f"\n  {failure.utterance}: {failure}" for failure in failures[:EXAMPLES])
        raise CtxamError(
            f"{len(failures)} of {total} utterances cannot be used. Fix these and any similar faults:{examples}"
        )
