"""Confidence intervals and significance tests for error rates.

The tests treat utterances as independent samples. They do not assume that the words of an utterance are independent.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctxam.evaluation.errors import Errors

SAMPLES = 2000
LEVEL = 0.95


def _resampled(errors: Sequence[float], words: Sequence[int]) -> np.ndarray:
    """Return the error rates [SAMPLES] of bootstrap samples of the utterances, in percent."""
    table = np.array([errors, words], float)
    random = np.random.default_rng(0)
    sums = np.array([table[:, random.integers(len(words), size=len(words))].sum(1) for _ in range(SAMPLES)])
    return 100 * sums[:, 0] / np.maximum(sums[:, 1], 1)


def _middle(rates: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(rates, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return low, high


def interval(errors: Sequence[Errors]) -> tuple[float, float]:
    """Return the 95 % bootstrap confidence interval of the error rate in percent, from each utterance's `errors`."""
    return _middle(_resampled([counts.total for counts in errors], [counts.words for counts in errors]))


def mcnemar(only_first: int, only_second: int) -> float:
    """Return the exact two-sided p-value of McNemar's test, given how many items each system alone gets right."""
    count = only_first + only_second
    terms = (
        math.lgamma(count + 1) - math.lgamma(taken + 1) - math.lgamma(count - taken + 1) - count * math.log(2)
        for taken in range(min(only_first, only_second) + 1)
    )
    return min(1.0, 2 * sum(map(math.exp, terms)))


class Comparison(NamedTuple):
    """The difference between two systems' error rates, with a paired bootstrap and McNemar's test."""

    difference: float  # the first error rate minus the second, in points
    interval: tuple[float, float]
    bootstrap: float  # the two-sided p-value
    only_first: int  # the number of utterances that only the first system recognises without error
    only_second: int
    mcnemar: float

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"Difference {self.difference:+.2f} points, {LEVEL:.0%} interval {low:+.2f} to {high:+.2f}; "
            f"paired bootstrap p = {self.bootstrap:.3f}\n"
            f"{self.only_first} utterances are right only in hyp, {self.only_second} only in other; "
            f"McNemar p = {self.mcnemar:.3g}"
        )


def compare(first: Sequence[Errors], second: Sequence[Errors]) -> Comparison:
    """Test whether two systems differ, given their errors on the same utterances in the same order."""
    pairs = [(a.total, b.total) for a, b in zip(first, second, strict=True)]
    words = [counts.words for counts in first]
    gaps = [a - b for a, b in pairs]
    rates = _resampled(gaps, words)
    # Add 1 to the count in the tail, since a finite number of samples cannot show a probability of zero.
    p_value = min(1.0, 2 * (1 + int(min((rates <= 0).sum(), (rates >= 0).sum()))) / (1 + SAMPLES))
    only = sum(a == 0 < b for a, b in pairs), sum(b == 0 < a for a, b in pairs)
    return Comparison(100 * sum(gaps) / max(sum(words), 1), _middle(rates), p_value, *only, mcnemar(*only))
