"""Word error rates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ctxam.text.words import fold, strip_punctuation


@dataclass(frozen=True)
class Errors:
    """The number of reference words, and the numbers of substitutions, deletions and insertions."""

    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(getattr(self, count.name) + getattr(other, count.name) for count in fields(Errors)))

    @property
    def total(self) -> int:
        """The sum of the substitutions, deletions and insertions."""
        return self.substitutions + self.deletions + self.insertions

    @property
    def rate(self) -> float:
        """The word error rate, in percent."""
        return 100 * self.total / max(self.words, 1)

    def __str__(self) -> str:
        counts = f"{self.substitutions} substituted, {self.deletions} deleted, {self.insertions} inserted"
        return f"WER {self.rate:.2f} % ({self.words} words: {counts})"


def normalise(words: Iterable[str]) -> list[str]:
    """Fold the case of `words` and strip their outer punctuation for scoring. Apostrophes stay, as in `'tis`."""
    folded = (fold(word).replace("'", "\0") for word in words)
    return [bare.replace("\0", "'") for word in folded if (bare := strip_punctuation(word)).strip("\0")]


def _costs(reference: Sequence[str], hypothesis: Sequence[str], step: int) -> np.ndarray:
    """Return the least cost of editing `reference` into each prefix of `hypothesis`, shape [len(hypothesis) + 1].

    An insertion or a deletion costs `step`, and a substitution `step + 1`. Among alignments with equally few edits, the
    one with the fewest substitutions therefore wins, as in sclite, and both counts can be recovered from the cost.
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
    """Count the errors in the minimum-edit alignment of two word sequences, without normalising the words."""
    step = len(reference) + 1
    edits, substitutions = divmod(int(_costs(reference, hypothesis, step)[-1]), step)
    deletions = (edits - substitutions + len(reference) - len(hypothesis)) // 2
    return Errors(len(reference), substitutions, deletions, edits - substitutions - deletions)


def align_sentences(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str | None, str | None]]:
    """Return a minimum-edit alignment as pairs of words, with None for a gap.

    Hirschberg's algorithm, which halves the reference recursively, keeps the memory linear.
    """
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
    """Normalise the words of `reference` and `hypothesis`, and count the errors."""
    return count_edits(normalise(reference), normalise(hypothesis))


def errors_by_utterance(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> list[Errors]:
    """Count each utterance's word errors. If a hypothesis is missing, all its reference words count as deleted."""
    return [count_errors(words, hypotheses.get(name, ())) for name, words in references.items()]


def score(references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]) -> Errors:
    """Return the word error counts of `hypotheses`, summed over all utterances in `references`."""
    return sum(errors_by_utterance(references, hypotheses), Errors())
