"""Word error rates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ctxam.text.words import fold, strip_punctuation


@dataclass(frozen=True)
class Errors:
    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(getattr(self, count.name) + getattr(other, count.name) for count in fields(Errors)))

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
    folded = (fold(word).replace("'", "\0") for word in words)
    return [bare.replace("\0", "'") for word in folded if (bare := strip_punctuation(word)).strip("\0")]


def _costs(reference: Sequence[str], hypothesis: Sequence[str], step: int) -> np.ndarray:
    """The least cost of turning `reference` into each prefix of `hypothesis`: [len(hypothesis) + 1].

    An edit costs `step`, and a substitution one more. So among equally few edits those with the fewest substitutions
    win, as sclite prefers, and a cost tells both numbers.
    """
    words = np.array(hypothesis, dtype=str)
    ramp = np.arange(len(words) + 1) * step
    costs = ramp
    for word in reference:
        diagonal = costs[:-1] + (words != word) * (step + 1)
        costs = costs + step
        costs[1:] = np.minimum(costs[1:], diagonal)
        costs = np.minimum.accumulate(costs - ramp) + ramp  # insertions
    return costs


def count_edits(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    """The errors of the best alignment of the two."""
    step = len(reference) + 1
    edits, substitutions = divmod(int(_costs(reference, hypothesis, step)[-1]), step)
    deletions = (edits - substitutions + len(reference) - len(hypothesis)) // 2
    return Errors(len(reference), substitutions, deletions, edits - substitutions - deletions)


def align_sentences(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str | None, str | None]]:
    """That alignment, as pairs of words with None for a gap. Halving the reference keeps memory linear (Hirschberg)."""
    if list(reference) == list(hypothesis):
        return [(word, word) for word in reference]
    if not reference or not hypothesis:
        return [*((word, None) for word in reference), *((None, word) for word in hypothesis)]
    if len(reference) == 1:
        place = hypothesis.index(reference[0]) if reference[0] in hypothesis else 0
        return [(reference[0] if index == place else None, word) for index, word in enumerate(hypothesis)]
    step = len(reference) + 1
    middle = len(reference) // 2
    before = _costs(reference[:middle], hypothesis, step)
    after = _costs(reference[middle:][::-1], hypothesis[::-1], step)[::-1]
    split = int((before + after).argmin())
    return align_sentences(reference[:middle], hypothesis[:split]) + align_sentences(
        reference[middle:], hypothesis[split:]
    )


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    return count_edits(normalise(reference), normalise(hypothesis))


def errors_by_utterance(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> list[Errors]:
    """The errors on each of `references`. An utterance with no hypothesis is all deletions."""
    return [count_errors(words, hypotheses.get(name, ())) for name, words in references.items()]


def score(references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]) -> Errors:
    return sum(errors_by_utterance(references, hypotheses), Errors())
