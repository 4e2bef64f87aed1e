"""Pruning an n-gram model in the single pass that reads it (Seymore and Rosenfeld, 1996)."""

import math
from collections import defaultdict

import numpy as np

from ctxam.text.arpa_blocks import NGramBlock
from ctxam.text.ngram_table import NO_WORD, NGramTable
from ctxam.text.ngrams import END, START, Gram, NGrams

ORDER = 3  # longer n-grams add many states to a graph, and rescoring supplies them
LEAST_LEFT = 1e-6  # floor on the probability mass that a history leaves for backing off


class Pruner:
    """A callback for `NGramTable.read` that prunes a language model to its 1-grams and its best 2-grams and 3-grams.

    `others` is the total number of 2-grams and 3-grams to select. An n-gram's score is its joint probability, times the
    log ratio of its conditional probability to the backed-off estimate.
    """

    def __init__(self, others: int) -> None:
        self.others = others
        self.grams = [np.zeros((0, ORDER), np.int32)]  # word indices, left-padded with `NO_WORD`
        self.worths = [np.zeros(0)]
        self.floor = 0.0

    def __call__(self, table: NGramTable, block: NGramBlock) -> None:
        """Score the n-grams of `block`, and keep those that are among the highest-scoring n-grams seen so far.

        `table` must already hold all the lower orders, which give the history's probability and the backed-off
        estimate.
        """
        order = block.words.shape[1]
        if not 1 < order <= ORDER:
            return
        # An ARPA model gives <s> no probability, so use that of </s>, which is equally frequent.
        firsts = block.words[:, :1]
        firsts = np.where(firsts == table.numbers.get(START, NO_WORD), table.numbers.get(END, NO_WORD), firsts)
        history = table.log10(firsts) + sum(table.log10(block.words[:, :end]) for end in range(2, order))
        probabilities = block.weights[:, 0]
        chances = 10 ** (history + probabilities)
        backed_off = table.log10(block.words[:, 1:]) + table.backoffs(block.words[:, :-1])
        worths = chances * (probabilities - backed_off)
        kept = worths > self.floor
        self.grams.append(np.pad(block.words[kept], ((0, 0), (ORDER - order, 0)), constant_values=NO_WORD))
        self.worths.append(worths[kept])
        if sum(map(len, self.worths)) > 2 * self.others:
            self._cut()

    def _cut(self) -> None:
        worths = np.concatenate(self.worths)
        best = np.sort(np.argsort(-worths, kind="stable")[: self.others])
        self.grams = [np.concatenate(self.grams)[best]]
        self.worths = [worths[best]]
        if len(best) == self.others:
            self.floor = worths[best].min(initial=math.inf)

    def model(self, table: NGramTable) -> NGrams:
        """Return the pruned model: the kept n-grams and their histories, with renormalised back-off weights."""
        self._cut()
        words = np.array(list(table.numbers), object)
        by_order = [np.arange(len(words), dtype=np.int32)[:, None]]
        rows = self.grams[0]
        for order in range(min(ORDER, table.order), 1, -1):
            whole = rows[:, -order] != NO_WORD
            by_order.insert(1, np.unique(rows[whole, -order:], axis=0))
            rows = np.concatenate([rows[~whole], np.roll(rows[whole], 1, axis=1)])
        model = NGrams([])
        for grams in by_order:
            names = map(tuple, words[grams].tolist())
            _add_order(model, dict(zip(names, table.log10(grams).tolist(), strict=True)))
        return model


def _add_order(model: NGrams, probabilities: dict[Gram, float]) -> None:
    """Append the n-grams of the next higher order to `model`, with their log10 `probabilities`.

    The back-off weight of each history is set so that the probabilities of all words after that history sum to 1.
    """
    if model.orders:
        left: dict[Gram, float] = defaultdict(lambda: 1.0)
        left_below: dict[Gram, float] = defaultdict(lambda: 1.0)
        for gram, probability in probabilities.items():
            left[gram[:-1]] -= 10**probability
            left_below[gram[:-1]] -= 10 ** model.log10(gram[1:-1], gram[-1])
        histories = model.orders[-1]
        for history, mass in left.items():
            ratio = max(mass, LEAST_LEFT) / max(left_below[history], LEAST_LEFT)
            histories[history] = histories[history][0], math.log10(ratio)
    model.orders.append({gram: (probability, 0.0) for gram, probability in probabilities.items()})
