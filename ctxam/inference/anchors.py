"""Aligning a recording with a transcript that may not match it, by way of anchors (Moreno et al., 1998).

The recording is decoded under a trigram language model that is estimated from the transcript. Runs of decoded words
that match the transcript are anchors. The text between two anchors is accepted if it fits that stretch of audio nearly
as well as the decoded words do. Otherwise the text counts as unspoken, and the stretch has no transcript. Subtitle
times serve as hints: they choose among the occurrences of a repeated phrase, and they say where to try text that is not
near any anchor.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.extending import TimedToken, extended_anchors
from ctxam.inference.fit import moving_mean
from ctxam.inference.hints import REACHES, Hints
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.inference.state_aligner import StateAligner
from ctxam.inference.transcript_decoder import DecodedWords, TranscriptDecoder, scored_searches
from ctxam.model.model import Model
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import GARBAGE_WORD, is_audible
from ctxam.text.tokens import Normaliser, Span, Token

RUN = 3  # the number of consecutive words that must match the transcript to become anchors
LONE_RUN = 6  # anchors needed to keep a stretch that has no accepted text on either side
MOST_REPEATS = 100  # a run of words that the text repeats more often gives no anchor
# How much worse than the decoded words a text may score and still be accepted, in units of the LM weight. The values
# were chosen on LibriSpeech's development set.
ALLOWANCE, ALLOWANCE_PER_SECOND = 14.0, 35.0
EXTRA_SECONDS = 0.25  # shorter untranscribed speech is taken to be the edge of a neighbouring word
LEAST_SHARE = 0.3  # decoding has failed unless this share of the text or of the speech is anchored
HINTED_SHARE = 0.9  # subtitle times restrict the matches only if at least this share of the matches survives
MARGIN_SECONDS = 1.0  # the part of a long pause that stays with the adjacent words; the rest may be music
LONGEST_WORD = 2.5  # seconds
# If a smaller share of the frames is near anchors, the remaining frames may have biased the feature mean.
COVERED_SHARE = 0.6
LOCAL_SECONDS, NEAR_SECONDS = 6.0, 0.3  # the window of a local mean, and how far from an anchor a frame is near it


class _Anchor(NamedTuple):
    """The index of a decoded word, paired with the index of the transcript token that it matches."""

    decoded: int
    token: int


class _Attempt(NamedTuple):
    """One decoding of a recording under one feature normalisation, with its matches to the transcript (anchors)."""

    store: FeatureStore  # the features of this recording alone, as normalised for this attempt
    decoded: DecodedWords
    anchors: list[_Anchor]

    def near_anchors(self) -> np.ndarray:
        """Return a mask [T] of the frames in or near an anchor, a decoded word that matches the transcript."""
        near = np.zeros(self.store.lengths[0], bool)
        margin = round(NEAR_SECONDS / self.store.extractor.hop)
        for anchor in self.anchors:
            near[max(self.decoded.starts[anchor.decoded] - margin, 0) : self.decoded.ends[anchor.decoded] + margin] = (
                True
            )
        return near


def shared_runs(
    decoded: Sequence[str], written: Sequence[str], may_pair: Callable[[int, int], bool] | None = None
) -> list[tuple[int, int]]:
    """Match the decoded words to the transcript's words, wherever `RUN` consecutive words are the same in both.

    The result is the longest chain of such matches that is in the same order in both texts.

    Args:
        decoded: The decoded words.
        written: The words of the transcript.
        may_pair: A function of an index in `decoded` and an index in `written`, which tells whether a shared sequence
            may begin there. By default, every pair of indices is allowed.

    Returns:
        The index in `decoded` and the index in `written` of each matched word, in order.
    """
    places = defaultdict(list)
    for place in reversed(range(len(written) - RUN + 1)):
        places[tuple(written[place : place + RUN])].append(place)
    tails: list[int] = []  # the earliest place in `written` at which a chain of each length ends
    chains: list[tuple] = []
    for place in range(len(decoded) - RUN + 1):
        others = places.get(tuple(decoded[place : place + RUN]), [])
        others = [other for other in others if may_pair(place, other)] if may_pair else others
        for other in others if len(others) <= MOST_REPEATS else ():
            length = bisect_left(tails, other)
            if tails[length : length + 1] != [other]:
                tails[length : length + 1] = [other]
                chains[length : length + 1] = [(place, other, chains[length - 1] if length else None)]
    pairs = [(len(decoded), len(written))]
    link = chains[-1] if chains else None
    while link:
        place, other, link = link
        for step in reversed(range(RUN)):
            if place + step < pairs[-1][0] and other + step < pairs[-1][1]:
                pairs.append((place + step, other + step))
    return pairs[:0:-1]


def _timely_runs(
    decoded: Sequence[str], times: np.ndarray, written: Sequence[str], owners: Sequence[int], hints: Hints
) -> list[tuple[int, int]]:
    """Match the `decoded` words to the transcript's `written` words, and return the index pairs of the matches.

    If `hints` has subtitle times, a match must lie near the time of its subtitle, unless that restriction keeps less
    than `HINTED_SHARE` of the matches.

    `times` gives the start of each decoded word in seconds, and `owners` the token index of each transcript word.
    """
    pairs = shared_runs(decoded, written)
    for reach in REACHES if hints else ():
        timely = shared_runs(decoded, written, lambda at, place: hints.allow(owners[place], times[at], reach))  # noqa: B023
        if len(timely) >= HINTED_SHARE * len(pairs):
            return timely
    return pairs


def _plausible(anchors: list[_Anchor], decoded: DecodedWords, times: np.ndarray) -> list[_Anchor]:
    """Remove the `anchors` that are probably chance matches in sound that the transcript does not cover.

    An anchor is a decoded word that matches the transcript. It is removed if it lasts far too long, or if it has an
    unmatched decoded word on one side and a long pause on the other.
    """
    if not anchors:
        return anchors
    starts, ends = times[decoded.starts], times[decoded.ends]
    is_apart = np.concatenate([[False], starts[1:] - ends[:-1] > MARGIN_SECONDS, [False]])
    is_other = np.pad(np.ones(len(starts), bool), 1)
    is_other[[anchor.decoded + 1 for anchor in anchors]] = False
    is_stranded = (is_other[:-2] & is_apart[1:]) | (is_other[2:] & is_apart[:-1])
    return [
        one
        for one in anchors
        if not is_stranded[one.decoded] and ends[one.decoded] - starts[one.decoded] < LONGEST_WORD
    ]


class Anchorer:
    """An anchorer cuts a recording and its transcript into matching pieces that last about `seconds` each.

    The recording is decoded under a trigram of the transcript, and runs of matching words become anchors. The text
    between two anchors is kept if it fits nearly as well as the decoded words do. The kept stretches are then cut at
    pauses.
    """

    def __init__(self, model: Model, normaliser: Normaliser, seconds: float) -> None:
        self.lm_weight = (Weights() if model.adaptation and not model.trained_adaptation else model.weights).lm_weight
        self.model = model.alignment_model.replace(adaptation=None)
        self.normaliser = normaliser
        self.seconds = seconds

    def _written(self, tokens: Sequence[Token]) -> tuple[list[str], list[int]]:
        """Return the words that `tokens` are read aloud as, and the index of the token that each word comes from.

        A token with several possible readings, such as a number, gives its first reading. The index is −1 if the token
        is read as several words or may be left unspoken, since such a token cannot be an anchor.
        """
        lexicon = self.model.lexicon
        words, owners = [], []
        for number, token in enumerate(tokens):
            for word in token.readings[0]:
                if is_audible(word, lexicon):
                    words.append(lexicon.headword(word) or GARBAGE_WORD)
                    owners.append(number if len(token.readings[0]) == 1 and all(token.readings) else -1)
        return words, owners

    def _best_attempt(self, store: FeatureStore, written: list[str], owners: list[int], hints: Hints) -> _Attempt:
        """Decode the one recording of `store`, and return the decoding that matches most transcript words.

        If the matched words (anchors) cover little of the recording, other sound may have biased the feature mean. The
        recording is then decoded again with the features centred on a moving mean, and again with them centred on the
        mean of the anchored frames.
        """
        decoder = TranscriptDecoder(self.model, written, self.lm_weight)

        def attempt(store: FeatureStore) -> _Attempt:
            decoded = decoder.decode(store)
            pairs = _timely_runs(decoded.words, store.edges(0)[decoded.starts], written, owners, hints)
            anchors = [_Anchor(at, owners[place]) for at, place in pairs if owners[place] >= 0]
            return _Attempt(store, decoded, _plausible(anchors, decoded, store.edges(0)))

        best = attempt(store)
        if best.near_anchors().mean() >= COVERED_SHARE or store.extractor.normalise == "none":
            return best
        frames = store.read(np.array([0])).cpu().numpy()
        if len(best.anchors) < COVERED_SHARE * len(written) and store.recordings[0].seconds > LOCAL_SECONDS:
            means = moving_mean(frames, round(LOCAL_SECONDS / store.extractor.hop))
            best = max(best, attempt(store.centred_on(means)), key=lambda one: len(one.anchors))
        if best.anchors:
            last = attempt(store.centred_on(frames[best.near_anchors()].mean(0)))
            best = max(last, best, key=lambda one: len(one.anchors))
        return best

    def _extended(self, attempt: _Attempt, spans: list[Span]) -> _Attempt:
        """Return `attempt` with extra anchors for transcript words that the decoder missed next to an anchor.

        An anchor is a transcript word whose time is known. Missed words are looked for only at the edges of long gaps
        between anchors, and they replace whatever was decoded in their frames. `spans` has each token's range of
        characters in the transcript.
        """
        store, decoded, anchors = attempt
        placed = [
            TimedToken(anchor.token, decoded.starts[anchor.decoded], decoded.ends[anchor.decoded]) for anchor in anchors
        ]
        more = extended_anchors(StateAligner(self.model, normaliser=self.normaliser), store, placed, spans)
        if len(more) == len(placed):
            return attempt
        taken = np.zeros(len(decoded.sums), bool)
        for _, start, end in more:
            taken[start:end] = True
        others = (TimedToken(-1, *edges) for edges in zip(decoded.starts, decoded.ends, strict=True))
        # A decoded word keeps whatever part of it no anchor has taken.
        parts = ((one, np.flatnonzero(~taken[one.start : one.end])) for one in others)
        rest = [TimedToken(-1, one.start + free[0], one.start + free[-1] + 1) for one, free in parts if len(free)]
        merged = sorted([*more, *rest], key=lambda one: one.start)
        tokens, starts, ends = np.array(merged).T
        anchors = [_Anchor(at, token) for at, token in enumerate(tokens.tolist()) if token >= 0]
        return _Attempt(store, decoded._replace(words=[""] * len(merged), starts=starts, ends=ends), anchors)

    def _fit_well(self, attempt: _Attempt, pieces: Sequence[Piece], seconds: Sequence[float]) -> list[bool]:
        """Return whether the forced alignment of each piece's text scores nearly as well as the decoder's best path.

        For each piece, `seconds` has the duration of the speech that is in doubt, such as the decoded words between the
        piece's two anchors. The allowed difference in score grows with that duration.
        """
        if not pieces:
            return []
        aligner, sums = StateAligner(self.model, normaliser=self.normaliser), attempt.decoded.sums
        scores = (part for _, parts in scored_searches(aligner, attempt.store.pieces_of(0, pieces)) for part in parts)
        return [
            (sums[piece.end] - sums[piece.start] - own.sum()) / self.lm_weight
            < ALLOWANCE + ALLOWANCE_PER_SECOND * disputed
            for piece, own, disputed in zip(pieces, scores, seconds, strict=True)
        ]

    def _confirmed(self, attempt: _Attempt, anchors: list[_Anchor], spans: list[Span]) -> np.ndarray:
        """Tell, for each gap between consecutive `anchors`, whether the transcript's text for the gap was spoken.

        The first and the last of `anchors` are placeholders for the start and the end of the recording.
        """
        text = attempt.store.recordings[0].utterance.text or ""
        decoded, times = attempt.decoded, attempt.store.edges(0)
        spoken = np.append(0.0, times[decoded.ends] - times[decoded.starts]).cumsum()
        starts, ends = np.append(decoded.starts, 0), np.append(decoded.ends, len(times) - 1)
        seconds = np.array([spoken[after.decoded] - spoken[before.decoded + 1] for before, after in pairwise(anchors)])
        confirmed = seconds < EXTRA_SECONDS
        tests = {}
        for gap, (before, after) in enumerate(pairwise(anchors)):
            if after.token > before.token + 1:
                confirmed[gap] = False
                first, last = spans[max(before.token, 0)][0], spans[min(after.token, len(spans) - 1)][1]
                piece = Piece(starts[before.decoded], ends[after.decoded], text[first:last])
                if times[piece.end] - times[piece.start] <= LONG_SECONDS and last - first <= 40 * LONG_SECONDS:
                    tests[gap] = piece
        confirmed[list(tests)] = self._fit_well(attempt, list(tests.values()), seconds[list(tests)].tolist())
        return confirmed

    def _cut(self, run: Sequence[_Anchor], pauses: np.ndarray, times: np.ndarray) -> Iterator[_Anchor]:
        """Yield the anchors at which to cut `run`, a sequence of anchors, into pieces of about `self.seconds` seconds.

        An anchor is a decoded word that matches the transcript, and those that follow the longest pauses are preferred.
        For the pause before each decoded word, `pauses` has its length in frames, and `times` has its midpoint in
        seconds.
        """
        moments = times[[anchor.decoded for anchor in run]]
        first = 0
        while moments[-1] - moments[first] > 1.5 * self.seconds and first < len(run) - 2:
            low, high = np.searchsorted(moments, moments[first] + self.seconds * np.array([0.5, 1.25]))
            low = min(low, len(run) - 2)
            first = max(range(low, min(max(high, low + 1), len(run) - 1)), key=lambda at: pauses[run[at].decoded])
            yield run[first]

    def _anchored_pieces(self, attempt: _Attempt, spans: list[Span]) -> Iterator[Piece]:
        store, decoded, inner = attempt
        text, times = store.recordings[0].utterance.text or "", store.edges(0)
        anchors = [_Anchor(-1, -1), *inner, _Anchor(len(decoded.words), len(spans))]
        confirmed = self._confirmed(attempt, anchors, spans)
        # Find the frame range and the middle of the pause before each decoded word, and of the final pause.
        after, before = np.append(0, decoded.ends), np.append(decoded.starts, len(times) - 1)
        middles = (after + before) // 2
        middles[[0, -1]] = 0, len(times) - 1
        margin = round(MARGIN_SECONDS / store.extractor.hop)
        anchored = {anchor.token: anchor.decoded for anchor in inner}
        for low, high in pairwise([0, *np.flatnonzero(~confirmed) + 1, len(anchors)]):
            run = [_Anchor(max(one.decoded, 0), max(one.token, 0)) for one in anchors[low:high]]
            end = _Anchor(min(run[-1].decoded + 1, len(decoded.words)), min(run[-1].token + 1, len(spans)))
            if len(run) < min(LONE_RUN, len(inner) + 1) and not (len(run) > 1 and (low == 0 or high == len(anchors))):
                continue
            after_long_pauses = (one for one in run if before[one.decoded] - after[one.decoded] > 2 * margin)
            cuts = {run[0], *self._cut(run, before - after, times[middles]), *after_long_pauses, end}
            for first, last in pairwise(sorted(cuts)):
                start, stop = middles[first.decoded], middles[last.decoded]
                # Where a piece begins or ends in an anchor, the rest of the pause beside it is not needed.
                if first.token in anchored:
                    start = max(start, decoded.starts[anchored[first.token]] - margin)
                if last.token - 1 in anchored:
                    stop = min(stop, decoded.ends[anchored[last.token - 1]] + margin)
                if last.token > first.token and stop > start:
                    offset = spans[first.token][0]
                    yield Piece(start, stop, text[offset : spans[last.token - 1][1]], offset)

    def __call__(self, store: FeatureStore, index: int) -> list[Piece] | None:
        """Return the stretches of `store.recordings[index]` that match its transcript, each with its part of the text.

        The result is None if too little of the transcript was recognised.
        """
        utterance = store.recordings[index].utterance
        located = self.normaliser.located(utterance.text or "", self.model.lexicon)
        tokens, spans = [token for token, _ in located], [span for _, span in located]
        hints, (written, owners) = Hints(utterance, spans), self._written(tokens)
        if len(written) < (1 if hints else RUN):
            return None
        attempt = self._best_attempt(store.alone(index), written, owners, hints)
        _, decoded, anchors = attempt
        lengths = decoded.ends - decoded.starts
        anchored = sum(lengths[anchor.decoded] for anchor in anchors)
        has_enough = len(anchors) >= LEAST_SHARE * len(written) or anchored > LEAST_SHARE * lengths.sum()
        pieces = list(self._anchored_pieces(self._extended(attempt, spans), spans)) if has_enough else []
        if hints:
            times = store.edges(index)
            found = [(anchor.token, times[decoded.starts[anchor.decoded]]) for anchor in anchors if has_enough]
            hinted = list(hints.pieces(pieces, found, times))
            seconds = [float(times[piece.end] - times[piece.start]) / 2 for piece in hinted]
            pieces += compress(hinted, self._fit_well(attempt, hinted, seconds))
            if not has_enough and 2 * len(pieces) < len(hinted):
                return None
        return sorted(pieces, key=lambda piece: piece.start) or None
