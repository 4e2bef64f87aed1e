"""Estimating an interpolated Kneser-Ney language model."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from ctxam.text.ngrams import END, NEVER, START, Gram, NGrams


def _counts(sentences: Iterable[Sequence[str]], order: int) -> list[Counter[Gram]]:
    """Return the Kneser-Ney counts of the n-grams of each order, 1-grams first.

    N-grams of the highest order, and n-grams that begin a sentence, have raw counts. All others have continuation
    counts, which are the numbers of distinct preceding words.
    """
    counts: list[Counter[Gram]] = [Counter() for _ in range(order)]
    for sentence in sentences:
        words = (START, *sentence, END)
        for end in range(2, len(words) + 1):
            gram = words[max(0, end - order) : end]
            counts[len(gram) - 1][gram] += 1
    for n in range(order - 1, 0, -1):
        counts[n - 1].update(gram[1:] for gram in counts[n])
    return counts


def estimate_ngrams(sentences: Iterable[Sequence[str]], order: int = 3) -> NGrams:
    """Estimate an interpolated Kneser-Ney model from one or more sentences, whose words are its vocabulary."""
    counts = _counts(sentences, order)
    probabilities: dict[Gram, float] = {(): 1 / len(counts[0])}
    backoffs: dict[Gram, float] = {}
    for grams in counts:
        frequencies = Counter(grams.values())
        # Ney's estimate of the discount, clamped because a small text may have no n-gram seen once or twice.
        discount = min(max(frequencies[1] / max(frequencies[1] + 2 * frequencies[2], 1), 0.1), 0.9)
        totals: Counter[Gram] = Counter()
        followers = Counter(gram[:-1] for gram in grams)
        for gram, count in grams.items():
            totals[gram[:-1]] += count
        backoffs.update({history: discount * followers[history] / total for history, total in totals.items()})
        for gram, count in grams.items():
            probabilities[gram] = (count - discount) / totals[gram[:-1]] + backoffs[gram[:-1]] * probabilities[gram[1:]]
    orders = [
        {gram: (math.log10(probabilities[gram]), math.log10(backoffs.get(gram, 1.0))) for gram in sorted(grams)}
        for grams in counts
    ]
    orders[0][(START,)] = (NEVER, math.log10(backoffs.get((START,), 1.0)))
    return NGrams(orders)
