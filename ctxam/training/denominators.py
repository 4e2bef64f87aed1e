"""Decoding training speech into denominator lattices.

The decoder uses a weak language model that is estimated from the training transcripts, so that it covers every
reference transcript. The stronger language model that is used for testing would hide the acoustic confusions that
training learns from. Each utterance is aligned, and then cut into pieces after its pauses. Short pieces have few errors
each, which keeps the sigmoid in the minimum classification error (MCE) loss from saturating.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.compiler import pronunciation_weight
from ctxam.hmm.topology import STAY
from ctxam.hmm.tying import emission_phones
from ctxam.hmm.words import Word, path_segments
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.inference.state_aligner import BatchSearch, StateAligner
from ctxam.model.model import Model
from ctxam.search.beam_search import Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Hypothesis, Lattice, LinkSegments, Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import GARBAGE_WORD, UNKNOWN, Lexicon, is_audible
from ctxam.text.tokens import DEFAULT_NORMALISER, first_readings, spoken_words
from ctxam.training.lattices import LatticeBatch, Reference


def _denominator_words(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    """Map `words` to the vocabulary of the language model that generates the denominator lattices.

    Words that are pronounced as silence are dropped, and words that `lexicon` lacks become the garbage word.
    """
    audible = (word for word in words if is_audible(word, lexicon))
    return [lexicon.headword(word) or GARBAGE_WORD for word in audible]


class DenominatorDecoder:
    """A decoder that turns training speech into denominator lattices for MMI and MCE training.

    It uses the acoustic `model`, and an n-gram language model of the given `order` that is estimated from the
    transcripts of the training `utterances`.
    """

    def __init__(self, model: Model, utterances: Sequence[Utterance], order: int) -> None:
        lexicon = model.lexicon
        sentences: list[list[str]] = []
        spoken: set[str] = set()
        for utterance in utterances:
            tokens = DEFAULT_NORMALISER.tokens(utterance.text or "", lexicon)
            sentences.append(_denominator_words(first_readings(tokens), lexicon))
            spoken.update(spoken_words(tokens))
        # A reference may use any spoken form of a token such as a number, so the vocabulary needs all those words.
        possible = set(_denominator_words(spoken, lexicon))
        sentences += [[word] for word in sorted(possible.difference(*sentences))]
        self.model = model
        self.ngrams = estimate_ngrams(sentences, order)
        with_garbage = lexicon | Lexicon([(GARBAGE_WORD, UNKNOWN[0])])
        self.graph = DecodingGraph.build(with_garbage, self.ngrams, model.hmms.phones, model.hmms.graph_context)
        self.decoder = LatticeDecoder(model, self.graph)
        self._numbers = {word: number for number, word in enumerate(self.graph.words)}

    @cached_property
    def _phones(self) -> np.ndarray:
        """For each of the decoder's E emissions (tied states), the id of a centre phone that uses it, shape [E]."""
        tying = self.decoder.expanded.hmms.tying
        return emission_phones(tying, self.graph.contexts.to(self.model.device)).cpu().numpy()

    def _aligned_segments(self, search: BatchSearch) -> LinkSegments:
        """Return the runs of frames that stay in one HMM state on the forced-alignment paths of `search`.

        Each run is labelled with its emission (tied state) in the lattice decoder's numbering, and its self-loop log
        probability.
        """
        hmms = self.decoder.expanded.hmms
        contexts = search.transcripts.graphs.contexts
        states, starts, ends = path_segments(search.posteriors, search.posteriors.states)
        origins = search.states.origins[states]
        emissions = hmms.tying(contexts).flatten()[origins]
        log_stay = hmms.log_transitions[hmms.transition_rows(contexts).flatten()[origins], STAY].double()
        return LinkSegments(*(column.cpu().numpy() for column in (0 * starts, emissions, starts, ends, log_stay)))

    def _reference(
        self, words: list[Word], span: tuple[int, int], first_frame: int, aligned: LinkSegments, weights: Weights
    ) -> Reference:
        """Build the reference (numerator) path of one piece of an utterance that was cut at pauses.

        The piece contains `words`, and covers the frames from `span[0]` up to `span[1]` of its utterance. The utterance
        begins at frame `first_frame` of the batch, and `aligned` holds the state segments of the batch's forced
        alignment.
        """
        following = [*(word.start for word in words[1:]), span[1]]
        said = [
            (word.text, tuple(phone.text for phone in word.phones), word.end < after)
            for word, after in zip(words, following, strict=True)
        ]
        text = _denominator_words((word.text for word in words), self.model.lexicon)
        language = pronunciation_weight(said, words[0].start > span[0], self.model.lexicon)
        language += self.ngrams.log_probability(text) - weights.word_penalty * len(text)
        start, end = (first_frame + frame for frame in span)
        inside = slice(*np.searchsorted(aligned.starts, [start, end]))
        segments = LinkSegments(*(column[inside] for column in aligned))
        segments = segments._replace(starts=segments.starts - start, ends=segments.ends - start)
        lattice = Lattice.of([Hypothesis([], 0.0, language)])._replace(segments=segments)
        return Reference(start, end, [self._numbers[word] for word in text], lattice)

    def _references(
        self, search: BatchSearch, times: list[np.ndarray], weights: Weights, pause: float
    ) -> Iterator[Reference]:
        aligned = self._aligned_segments(search)
        for words, seconds, first_frame in zip(
            search.words(as_spoken=True), times, search.offsets[:-1].tolist(), strict=True
        ):
            if isinstance(words, Failure) or not words:
                continue
            gaps = [seconds[int(after.start)] - seconds[int(before.end)] for before, after in pairwise(words)]
            cuts = [place for place, gap in enumerate(gaps, 1) if gap >= pause - 1e-6]
            edges = [0, *(int(words[cut].start) for cut in cuts), len(seconds) - 1]
            for (first, last), span in zip(pairwise([0, *cuts, len(words)]), pairwise(edges), strict=True):
                yield self._reference(words[first:last], span, first_frame, aligned, weights)

    @torch.no_grad()
    def decode(
        self, features: FeatureSet, number: int, weights: Weights, pruning: Pruning, pause: float
    ) -> LatticeBatch:
        """Decode batch `number` into lattices, cutting utterances after pauses of at least `pause` seconds.

        An utterance that cannot be aligned is left out.
        """
        (batch,) = features.batches(self.model.front_end, [number])
        aligner = StateAligner(self.model)
        search = aligner.best_paths(features, batch, aligner.transcripts(features, number))
        references = list(
            self._references(search, search.frame_times(features.store, features.parts[number]), weights, pause)
        )
        scores = self.decoder.scores(features, batch).scores
        spans = [(reference.start, reference.end) for reference in references]
        decodings = self.decoder.search([(scores, spans)], features.resources, weights, pruning, tracing=True)
        return LatticeBatch.with_references([decoded.lattice for decoded in decodings], references, self._phones)
