"""Word error rates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ctxam.corpus.text import fold, strip_punctuation


@dataclass(frozen=True)
class Errors:
    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def total(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def rate(self) -> float:
        """In percent."""
        return 100 * self.total / max(self.words, 1)

    def __str__(self) -> str:
        counts = f"{self.substitutions} substituted, {self.deletions} deleted, {self.insertions} inserted"
        return f"WER {self.rate:.2f} % ({self.words} words: {counts})"


def normalise(words: Iterable[str]) -> list[str]:
    """Words as they are scored: no case, and no punctuation at their ends but for apostrophes, as in `'tis`."""
    spelled = (fold(word).replace("'", "\0") for word in words)
    return [bare.replace("\0", "'") for word in spelled if (bare := strip_punctuation(word)).strip("\0")]


def count_edits(said: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    """The fewest edits between the two; among equals, those with the fewest substitutions, as sclite prefers."""
    heard = np.array(hypothesis, dtype=str)
    # A cost is edits · step + substitutions, so the last cell tells both and no back-trace is needed.
    step = len(said) + 1
    ramp = np.arange(len(heard) + 1) * step
    costs = ramp
    for word in said:
        diagonal, costs = costs[:-1] + (heard != word) * (step + 1), costs + step
        costs[1:] = np.minimum(costs[1:], diagonal)
        costs = np.minimum.accumulate(costs - ramp) + ramp
    edits, substitutions = divmod(int(costs[-1]), step)
    deletions = (edits - substitutions + len(said) - len(heard)) // 2
    return Errors(len(said), substitutions, deletions, edits - substitutions - deletions)


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    return count_edits(normalise(reference), normalise(hypothesis))


def errors_by_utterance(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> list[Errors]:
    """The errors on each of `references`. An utterance with no hypothesis is all deletions."""
    return [count_errors(words, hypotheses.get(name, ())) for name, words in references.items()]


def score(references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]) -> Errors:
    return sum(errors_by_utterance(references, hypotheses), Errors())
