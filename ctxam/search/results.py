"""What users get from a decoding."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ctxam.corpus.failures import Failure
from ctxam.hmm.words import Word
from ctxam.runtime.errors import require, require_type
from ctxam.search.beam_search import Decoded, SearchStatistics
from ctxam.search.graph import Vocabulary
from ctxam.search.lattice import Weights

MAX_NBEST = 10_000


class Sentence(NamedTuple):
    """One entry of an N-best list. Its scores are natural logarithms."""

    words: list[str]
    acoustic: float  # log-likelihoods and HMM transitions
    language: float  # the language model, pronunciations and pauses


@dataclass(frozen=True)
class Transcription:
    """What was recognised in one utterance.

    Attributes:
        words: the best sentence, without noises.
        nbest: if asked for, distinct sentences with their scores, the best first.
        timed_words: if asked for, the best sentence's words with their times and phones.
        confidences: for those, their lattice posteriors, which are not calibrated.
        failure: why the utterance could not be decoded, or None.
        statistics: the work that the search did, and whether it lost every path that ends a sentence.
    """

    words: list[str] = field(default_factory=list)
    nbest: list[Sentence] = field(default_factory=list)
    timed_words: list[Word] = field(default_factory=list, repr=False)
    confidences: list[float] = field(default_factory=list, repr=False)
    failure: Failure | None = None
    statistics: SearchStatistics = field(default_factory=SearchStatistics, repr=False)

    @property
    def text(self) -> str:
        """The `words`, with spaces between them."""
        return " ".join(self.words)

    @classmethod
    def of(cls, decoded: Decoded, vocabulary: Vocabulary, weights: Weights, nbest: int = 0) -> "Transcription":
        hypotheses = decoded.lattice.nbest(weights, nbest) if nbest else []
        sentences = [Sentence(vocabulary.lookup(words, noises=True), *scores) for words, *scores in hypotheses]
        return cls(vocabulary.lookup(decoded.lattice.best(weights)[0]), sentences, statistics=decoded.statistics)


def check_nbest(nbest: int) -> None:
    require_type("nbest", nbest, int, "a whole number")
    require(0 <= nbest <= MAX_NBEST, f"nbest must be from 1 to {MAX_NBEST:,}.")
