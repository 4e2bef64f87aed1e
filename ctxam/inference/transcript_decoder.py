"""Decoding a recording under a trigram language model that is estimated from the recording's own transcript.

Speech that is not in the transcript is decoded as single phones.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctxam.corpus.failures import Failure
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.inference.goodness import path_scores
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.inference.scoring import backend_for, batch_frames
from ctxam.inference.segmenter import quietest_pieces
from ctxam.inference.state_aligner import BatchSearch, StateAligner
from ctxam.model.model import Model
from ctxam.search.beam_search import Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import UNKNOWN, Lexicon, Pronunciation

# The trigram is estimated from overlapping runs of this many words, so that a piece may start anywhere in the text.
SENTENCE = 16
OTHER_SPEECH = 0.01  # the unigram probability of all single phones together
PRUNING = Pruning(beam=13.0, max_active=400, lattice_beam=0.0)


class DecodedWords(NamedTuple):
    """The words decoded from a recording, with their starts and ends in frames."""

    words: list[str]
    starts: np.ndarray
    ends: np.ndarray
    sums: np.ndarray  # [T + 1]: the sum of the path's acoustic scores before each frame


def scored_searches(aligner: StateAligner, store: FeatureStore) -> Iterator[tuple[BatchSearch, list[np.ndarray]]]:
    """Align each batch of `store`, and yield its Viterbi search with the acoustic scores along the best paths.

    The scores are one array per utterance or piece, with a value for each feature frame.
    """
    backend = backend_for(aligner.model, store.resources)
    for search in aligner.search_store(store):
        scores = search.by_utterance(path_scores(search, backend))
        steps = map(np.diff, search.frame_edges())
        yield search, [np.repeat(part / step, step) for part, step in zip(scores, steps, strict=True)]


class TranscriptDecoder:
    """A decoder that is biased towards one transcript, by a trigram estimated from the transcript's words.

    `written` has those words as the lexicon spells them. Each speech phone is also a word of the vocabulary, so that
    phones can absorb speech that is not in the transcript.
    """

    def __init__(self, model: Model, written: list[str], lm_weight: float) -> None:
        phones = {f"<{phone}>": (Pronunciation((phone,)),) for phone in model.hmms.phones.names[FIRST_SPEECH:]}
        entries = {word: model.lexicon.get(word, UNKNOWN) for word in written} | phones
        lexicon = Lexicon((word, variant) for word, variants in entries.items() for variant in variants)
        ngrams = estimate_ngrams(written[start : start + SENTENCE] for start in range(0, len(written), SENTENCE - 2))
        ngrams.orders[0] |= {(word,): (math.log10(OTHER_SPEECH / len(phones)), 0.0) for word in phones}
        graph = DecodingGraph.build(lexicon, ngrams, model.hmms.phones, model.hmms.graph_context)
        self.decoder = LatticeDecoder(model.replace(lexicon=lexicon), graph)
        self.weights = Weights(lm_weight, 0.0)

    def decode(self, store: FeatureStore) -> DecodedWords:
        """Decode the only recording in `store`, and return the recognised words with their frames and scores."""
        decoder = self.decoder
        pieces = quietest_pieces(store, 0)
        features = FeatureSet.of(store.pieces_of(0, pieces), frames=batch_frames(decoder.model))
        decodings = decoder.decode(features, self.weights, PRUNING).values()
        pieces = [
            piece._replace(text=" ".join(decoder.best_words(decoded, self.weights, noises=True)))
            for piece, decoded in zip(pieces, decodings, strict=True)
        ]
        rows, scores = [], []
        firsts = (piece.start for piece in pieces)
        for search, parts in scored_searches(StateAligner(decoder.model), store.pieces_of(0, pieces)):
            scores += parts
            for words, edges, first in zip(search.words(), search.frame_edges(), firsts, strict=False):
                for word in [] if isinstance(words, Failure) else words:
                    rows.append((word.text, first + edges[int(word.start)], first + edges[int(word.end)]))
        starts, ends = (np.array([row[column] for row in rows], int) for column in (1, 2))
        sums = np.append(0.0, np.nan_to_num(np.concatenate(scores), neginf=-1e4)).cumsum()
        return DecodedWords([row[0] for row in rows], starts, ends, sums)
