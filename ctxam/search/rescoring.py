"""Giving N-best lists the scores of another language model."""

from collections.abc import Sequence

from ctxam.search.lattice import Hypothesis
from ctxam.text.arpa import NGrams
from ctxam.text.words import fold


class LanguageRescorer:
    """Puts the model `new` in place of `old`, for hypotheses over `words`. The lexicon keeps its weights."""

    def __init__(self, words: Sequence[str], old: NGrams, new: NGrams) -> None:
        folded = {fold(word): word for word in new.words}
        self.old = old
        self.new = new
        self.old_words = words
        self.new_words = [word if (word,) in new.orders[0] else folded.get(fold(word), word) for word in words]

    def __call__(self, hypothesis: Hypothesis) -> Hypothesis:
        before = self.old.log_probability([self.old_words[word] for word in hypothesis.words])
        after = self.new.log_probability([self.new_words[word] for word in hypothesis.words])
        return hypothesis._replace(language=hypothesis.language - before + after)
