"""Finding the parts of a transcript in a recording that it may not match (Moreno et al., 1998).

The recording is decoded under a trigram of the transcript, with single phones for any other speech. Runs of words that
the result shares with the transcript are anchors. The text between two anchors is believed if it fits that stretch
nearly as well as what was decoded there. Otherwise the text was not spoken, and the stretch has no transcript.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctxam.corpus.failures import Failure
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore, Piece
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.inference.goodness import path_scores
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.inference.scoring import backend_for, batch_frames
from ctxam.inference.segmenter import LONG_SECONDS, quietest_pieces
from ctxam.inference.state_aligner import BatchSearch, StateAligner
from ctxam.model.model import Model
from ctxam.search.beam_search import Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import GARBAGE_WORD, UNKNOWN, Lexicon, Pronunciation, is_audible
from ctxam.text.tokens import Normaliser, Span, Token

RUN = 3  # words that make an anchor
LONE_RUN = 6  # and that make one with nothing believed on either side
MOST_REPEATS = 100  # of a run in the text
SENTENCE = 16  # words; the trigram sees the text in overlapping runs of these, so that a piece may start anywhere
OTHER_SPEECH = 0.01  # the unigram probability of all single phones together
PRUNING = Pruning(beam=13.0, max_active=400, lattice_beam=0.0)
# How far believed text may fit worse than the decoded words, in units of the LM weight. Chosen on LibriSpeech's dev.
ALLOWANCE, ALLOWANCE_PER_SECOND = 14.0, 35.0
EXTRA_SECONDS = 0.25  # of decoded speech with no text; less is taken for the edge of a word
LEAST_SHARE = 0.3  # of the text or of the speech that must be anchored, or the decoder has failed


class _Heard(NamedTuple):
    """What was decoded, in the recording's frames."""

    words: list[str]
    starts: np.ndarray
    ends: np.ndarray
    sums: np.ndarray  # [T + 1]: of the path's scores before each frame


class _Anchor(NamedTuple):
    heard: int
    token: int


def shared_runs(heard: Sequence[str], written: Sequence[str]) -> list[tuple[int, int]]:
    """The places in both of the words in the longest chain, in order, of the runs that they share."""
    places = defaultdict(list)
    for place in reversed(range(len(written) - RUN + 1)):
        places[tuple(written[place : place + RUN])].append(place)
    tails: list[int] = []  # the earliest place in `written` at which a chain of each length ends
    chains: list[tuple] = []
    for place in range(len(heard) - RUN + 1):
        others = places.get(tuple(heard[place : place + RUN]), [])
        for other in others if len(others) <= MOST_REPEATS else ():
            length = bisect_left(tails, other)
            if tails[length : length + 1] != [other]:
                tails[length : length + 1] = [other]
                chains[length : length + 1] = [(place, other, chains[length - 1] if length else None)]
    pairs = [(len(heard), len(written))]
    link = chains[-1] if chains else None
    while link:
        place, other, link = link
        for step in reversed(range(RUN)):
            if place + step < pairs[-1][0] and other + step < pairs[-1][1]:
                pairs.append((place + step, other + step))
    return pairs[:0:-1]


class Anchorer:
    """Divides a recording and its transcript into the pieces in which they agree, of about `seconds` each."""

    def __init__(self, model: Model, normaliser: Normaliser, seconds: float) -> None:
        self.weights = Weights() if model.adaptation and not model.trained_adaptation else model.weights
        self.model = model.alignment_model.replace(adaptation=None)
        self.normaliser = normaliser
        self.seconds = seconds

    def _searches(self, aligner: StateAligner, store: FeatureStore) -> Iterator[tuple[BatchSearch, list[np.ndarray]]]:
        """With the scores along each piece's path, for each frame of its features."""
        backend = backend_for(self.model, store.resources)
        for search in aligner.search(FeatureSet.of(store, frames=batch_frames(self.model))):
            scores = np.split(path_scores(search, backend).cpu().numpy(), search.offsets[1:-1].tolist())
            steps = map(np.diff, search.frame_edges())
            yield search, [np.repeat(part / step, step) for part, step in zip(scores, steps, strict=True)]

    def _decoder(self, written: list[str]) -> LatticeDecoder:
        known = self.model.lexicon
        phones = {f"<{phone}>": (Pronunciation((phone,)),) for phone in self.model.hmms.phones.names[FIRST_SPEECH:]}
        entries = {word: known.get(word, UNKNOWN) for word in written} | phones
        lexicon = Lexicon((word, variant) for word, variants in entries.items() for variant in variants)
        ngrams = estimate_ngrams(written[start : start + SENTENCE] for start in range(0, len(written), SENTENCE - 2))
        ngrams.orders[0] |= {(word,): (math.log10(OTHER_SPEECH / len(phones)), 0.0) for word in phones}
        hmms = self.model.hmms
        graph = DecodingGraph.build(lexicon, ngrams, hmms.phones, hmms.graph_context)
        return LatticeDecoder(self.model.replace(lexicon=lexicon), graph)

    def _hear(self, store: FeatureStore, index: int, written: list[str]) -> _Heard:
        decoder = self._decoder(written)
        weights = Weights(self.weights.lm_weight, 0.0)
        pieces = quietest_pieces(store, index)
        features = FeatureSet.of(store.pieces_of(index, pieces), frames=batch_frames(self.model))
        decodings = decoder.decode(features, weights, PRUNING).values()
        pieces = [
            piece._replace(text=" ".join(decoder.best_words(decoded, weights, noises=True)))
            for piece, decoded in zip(pieces, decodings, strict=True)
        ]
        rows, scores = [], []
        firsts = (piece.start for piece in pieces)
        for search, parts in self._searches(StateAligner(decoder.model), store.pieces_of(index, pieces)):
            scores += parts
            for words, edges, first in zip(search.words(), search.frame_edges(), firsts, strict=False):
                for word in [] if isinstance(words, Failure) else words:
                    rows.append((word.text, first + edges[int(word.start)], first + edges[int(word.end)]))
        starts, ends = (np.array([row[column] for row in rows], int) for column in (1, 2))
        sums = np.append(0.0, np.nan_to_num(np.concatenate(scores), neginf=-1e4)).cumsum()
        return _Heard([row[0] for row in rows], starts, ends, sums)

    def _believed(
        self, store: FeatureStore, index: int, heard: _Heard, anchors: list[_Anchor], spans: list[Span]
    ) -> np.ndarray:
        """Whether the text between each two `anchors` is what was said there. The first and the last are the ends."""
        text = store.recordings[index].utterance.text or ""
        times = store.edges(index)
        spoken = np.append(0.0, times[heard.ends] - times[heard.starts]).cumsum()
        starts, ends = np.append(heard.starts, 0), np.append(heard.ends, len(times) - 1)
        seconds = np.array([spoken[after.heard] - spoken[before.heard + 1] for before, after in pairwise(anchors)])
        believed = seconds < EXTRA_SECONDS
        tests = {}
        for gap, (before, after) in enumerate(pairwise(anchors)):
            if after.token > before.token + 1:
                believed[gap] = False
                first, last = spans[max(before.token, 0)][0], spans[min(after.token, len(spans) - 1)][1]
                piece = Piece(starts[before.heard], ends[after.heard], text[first:last])
                if times[piece.end] - times[piece.start] <= LONG_SECONDS and last - first <= 40 * LONG_SECONDS:
                    tests[gap] = piece
        aligner = StateAligner(self.model, normaliser=self.normaliser)
        searches = self._searches(aligner, store.pieces_of(index, list(tests.values()))) if tests else ()
        for (gap, piece), scores in zip(tests.items(), (part for _, parts in searches for part in parts), strict=True):
            shortfall = (heard.sums[piece.end] - heard.sums[piece.start] - scores.sum()) / self.weights.lm_weight
            believed[gap] = shortfall < ALLOWANCE + ALLOWANCE_PER_SECOND * seconds[gap]
        return believed

    def _written(self, tokens: Sequence[Token]) -> tuple[list[str], list[int]]:
        """The words of the usual readings; and for each its token, or −1 if that has more words or may be left out."""
        lexicon = self.model.lexicon
        words, owners = [], []
        for number, token in enumerate(tokens):
            for word in token.readings[0]:
                if is_audible(word, lexicon):
                    words.append(lexicon.headword(word) or GARBAGE_WORD)
                    owners.append(number if len(token.readings[0]) == 1 and all(token.readings) else -1)
        return words, owners

    def _cut(self, run: Sequence[_Anchor], pauses: np.ndarray, times: np.ndarray) -> Iterator[_Anchor]:
        """The anchors of `run` that begin its later pieces: those after the longest `pauses`, at `times`."""
        moments = times[[anchor.heard for anchor in run]]
        first = 0
        while moments[-1] - moments[first] > 1.5 * self.seconds and first < len(run) - 2:
            low, high = np.searchsorted(moments, moments[first] + self.seconds * np.array([0.5, 1.25]))
            low = min(low, len(run) - 2)
            first = max(range(low, min(max(high, low + 1), len(run) - 1)), key=lambda at: pauses[run[at].heard])
            yield run[first]

    def __call__(self, store: FeatureStore, index: int) -> list[Piece] | None:
        """None if too little was found to go by."""
        text = store.recordings[index].utterance.text or ""
        tokens, spans = map(list, zip(*self.normaliser.located(text, self.model.lexicon), strict=True))
        written, owners = self._written(tokens)
        if len(written) < RUN:
            return None
        heard = self._hear(store, index, written)
        inner = [_Anchor(at, owners[place]) for at, place in shared_runs(heard.words, written) if owners[place] >= 0]
        lengths = heard.ends - heard.starts
        anchored = sum(lengths[anchor.heard] for anchor in inner)
        if len(inner) < LEAST_SHARE * len(written) and anchored <= LEAST_SHARE * lengths.sum():
            return None
        anchors = [_Anchor(-1, -1), *inner, _Anchor(len(heard.words), len(tokens))]
        believed = self._believed(store, index, heard, anchors, spans)
        # Before each heard word, and before the end: the pause's frames, and its middle.
        times = store.edges(index)
        after, before = np.append(0, heard.ends), np.append(heard.starts, len(times) - 1)
        middles = (after + before) // 2
        middles[[0, -1]] = 0, len(times) - 1
        pieces = []
        for low, high in pairwise([0, *np.flatnonzero(~believed) + 1, len(anchors)]):
            run = [_Anchor(max(one.heard, 0), max(one.token, 0)) for one in anchors[low:high]]
            end = _Anchor(min(run[-1].heard + 1, len(heard.words)), min(run[-1].token + 1, len(tokens)))
            if len(run) >= min(LONE_RUN, len(inner) + 1) or (len(run) > 1 and (low == 0 or high == len(anchors))):
                for first, last in pairwise([run[0], *self._cut(run, before - after, times[middles]), end]):
                    if last.token > first.token:
                        start, stop = spans[first.token][0], spans[last.token - 1][1]
                        pieces.append(Piece(middles[first.heard], middles[last.heard], text[start:stop], start))
        return pieces or None
