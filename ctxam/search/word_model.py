"""N-gram scores for words, including words that the language model lacks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctxam.runtime.caches import user_cache
from ctxam.search.language import ngram_table
from ctxam.text.ngram_table import NO_WORD
from ctxam.text.ngrams import END, LN10, NEVER, START
from ctxam.text.words import fold

MARKS = START, END, "<unk>"


class WordModel:
    """The n-gram model in the ARPA file `lm`, with case-insensitive look-up. All scores are natural logarithms.

    A word that the model lacks is scored as `<unk>`. If the model has no `<unk>`, such a word gets the unigram score of
    the model's rarest word (the attribute `floor`), whatever its history.
    """

    def __init__(self, lm: Path) -> None:
        self.table = table = ngram_table(lm, user_cache())
        self.words = [word for word in table.numbers if fold(word) not in MARKS]
        numbers = np.array([table.numbers[word] for word in self.words], np.int32)
        unigrams = table.log10(numbers[:, None])
        self.floor = LN10 * float(unigrams[unigrams > NEVER].min(initial=0.0))
        # Of words that differ only in their case, the likeliest stands for the others.
        self._folded = {fold(self.words[place]): int(numbers[place]) for place in unigrams.argsort(kind="stable")}
        unknown = [number for word, number in table.numbers.items() if fold(word) == "<unk>"]
        self.unknown = unknown[0] if unknown and table.log10(np.array([unknown[:1]]))[0] > NEVER else NO_WORD
        self.start, self.end = table.numbers.get(START, NO_WORD), table.numbers[END]

    def knows(self, word: str) -> bool:
        """Return whether the language model has `word`, ignoring letter case."""
        return fold(word) in self._folded

    def number(self, word: str) -> int:
        """Return the language model's number for `word`, preferring an entry with the same letter case.

        A word that the model lacks gets `self.unknown`, which is the number of `<unk>`, or `NO_WORD` if there is none.
        """
        return self.table.numbers.get(word, self._folded.get(fold(word), self.unknown))

    def scores(self, grams: np.ndarray) -> np.ndarray:
        """Return the log probability [N] of the last word in each row of `grams` [N, n], given the words before it.

        `grams` holds the language model's word numbers.
        """
        return np.where(grams[:, -1] == NO_WORD, self.floor, LN10 * np.maximum(self.table.log10(grams), NEVER))

    def sentence_score(self, words: Sequence[str]) -> float:
        """Return the log probability of `words` as a whole sentence, including the end-of-sentence marker."""
        order = self.table.order
        numbers = np.array([*[NO_WORD] * order, self.start, *map(self.number, words), self.end])
        return float(self.scores(np.lib.stride_tricks.sliding_window_view(numbers, order)[2:]).sum())
