"""Estimation of pronunciation probabilities, and of the probability of a pause after each pronunciation."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import add

from ctxam.corpus.failures import Failure
from ctxam.inference.state_aligner import StateAligner
from ctxam.runtime.errors import require_positive
from ctxam.search.forced import BEAM
from ctxam.text.lexicon import Lexicon, Pronunciation, mapped_phones
from ctxam.training.stage import Stage
from ctxam.training.state import State

PronunciationCounts = Counter[tuple[str | None, tuple[str, ...]]]  # counts of pronunciations, keyed by (word, phones)


def reweigh(
    lexicon: Lexicon,
    said: PronunciationCounts,
    followed: PronunciationCounts,
    paused: PronunciationCounts,
    word_prior: float,
    pause_prior: float,
) -> Lexicon:
    """Return `lexicon` with smoothed pronunciation and pause probabilities.

    `said` counts the occurrences of each pronunciation in the aligned speech. `followed` counts only those that are
    followed by another word, and `paused` only those with a pause before that next word. Each word's most frequent
    pronunciation gets the probability 1.
    """
    usual = (paused.total() + 1) / (followed.total() + 2)
    entries = []
    for word, variants in lexicon.written.items():
        keys = [(word, mapped_phones(variant.phones, lexicon.phone_map)) for variant in variants]
        counts = [said[key] + word_prior * variant.probability for key, variant in zip(keys, variants, strict=True)]
        for variant, key, count in zip(variants, keys, counts, strict=True):
            pause = (paused[key] + pause_prior * usual) / (followed[key] + pause_prior)
            probability = max(round(count / max(counts), 4), 1e-4)
            entries.append((word, Pronunciation(variant.phones, probability, round(min(max(pause, 0.01), 0.99), 4))))
    return Lexicon(entries, lexicon.orthography).mapped(lexicon.phone_map)


@dataclass(kw_only=True)
class Pronunciations(Stage):
    """This stage estimates pronunciation and pause probabilities, and stores them in the model's lexicon.

    All later alignment and decoding graphs use those probabilities.

    Args:
        word_prior: The smoothing count for pronunciation probabilities. It is multiplied by each pronunciation's
            probability in the lexicon, and added to that pronunciation's number of occurrences.
        pause_prior: The smoothing count that pulls each pronunciation's pause probability towards the overall rate of
            pauses.
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
    """

    word_prior: float = 1.0
    pause_prior: float = 4.0
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(word_prior=self.word_prior, pause_prior=self.pause_prior, beam=self.beam)

    def iterate(self, state: State) -> State:
        """Align the speech, count its pronunciations and pauses, and update the lexicon.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with a model that has the new lexicon.
        """
        model, data = state.model, state.data
        said = PronunciationCounts()
        followed = PronunciationCounts()
        paused = PronunciationCounts()
        for search in StateAligner(model, self.beam).search(data.features):
            for words in search.words(as_spoken=True):
                if isinstance(words, Failure):
                    continue
                keys = [
                    (model.lexicon.headword(word.text), tuple(phone.text for phone in word.phones)) for word in words
                ]
                said.update(keys)
                followed.update(keys[:-1])  # the silence that ends a recording says nothing about its last word
                paused.update(
                    key for key, (word, after) in zip(keys, pairwise(words), strict=False) if after.start > word.end
                )
        said, followed, paused = (data.ranks.merged(counts, add) for counts in (said, followed, paused))
        lexicon = reweigh(model.lexicon, said, followed, paused, self.word_prior, self.pause_prior)
        return replace(state, model=model.replace(lexicon=lexicon))
