"""Using the times in a subtitle or transcript file as hints for finding its text in the recording."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from ctxam.corpus.utterance import Utterance
from ctxam.features.store import Piece
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.text.tokens import Span

REACHES = 0.7, 3.0  # the seconds by which a matched word may lie outside its cue; the values are tried in turn
SLACK = 0.3  # seconds by which a cue is widened to be aligned
NEIGHBOURS = 40  # the number of nearby anchors from which a cue's delay is estimated
LEAST_SECONDS = 0.2


class Hints:
    """The subtitle times of each token of an utterance's transcript.

    `spans` are the tokens' character ranges, and each token takes the times of the subtitle (cue) that contains it.
    `bool(hints)` is False if no cue has times.
    """

    def __init__(self, utterance: Utterance, spans: Sequence[Span]) -> None:
        self.text = utterance.text or ""
        self.spans = spans
        self.firsts = np.array([first for first, _ in spans], int)
        self.cue_of = np.full(len(spans), -1)
        self.times = np.tile([-math.inf, math.inf], (len(spans), 1))
        for number, cue in enumerate(utterance.cues):
            if cue.start is not None:
                tokens = slice(*np.searchsorted(self.firsts, cue.span))
                self.cue_of[tokens] = number
                self.times[tokens] = np.array([cue.start, math.inf if cue.end is None else cue.end]) - utterance.start

    def __bool__(self) -> bool:
        return bool((self.cue_of >= 0).any())

    def allow(self, token: int, time: float, reach: float) -> bool:
        """Tell whether `time` is within `reach` seconds of the subtitle that contains a given transcript token.

        `token` is the token's index in the transcript. If it is −1, any time is allowed.
        """
        return token < 0 or self.times[token, 0] - reach <= time <= self.times[token, 1] + reach

    def _delay(self, token: int, anchors: np.ndarray) -> float:
        """Estimate by how many seconds the speech lags behind the subtitles, near the token with the index `token`.

        Each row of `anchors` [A, 2] has the index of a recognised token and the time at which it was recognised.
        """
        place = np.searchsorted(anchors[:, 0], token)
        near = anchors[max(place - NEIGHBOURS // 2, 0) : place + NEIGHBOURS // 2]
        if len(near) == 0:
            return 0.0
        starts, ends = self.times[near[:, 0].astype(int)].T
        # The smallest delay that puts nearly all of those anchors inside their cues.
        early, late = (
            np.percentile((near[:, 1] - edges).clip(-1e6, 1e6), share) for edges, share in ((starts, 5), (ends, 95))
        )
        return float(early if early < -SLACK else late if late > SLACK else 0.0)

    def pieces(
        self, found: Sequence[Piece], anchors: Sequence[tuple[int, float]], edges: np.ndarray
    ) -> Iterator[Piece]:
        """Yield pieces of the recording for the subtitle text that decoding did not find, placed by the subtitle times.

        Each piece holds consecutive tokens of one subtitle that are in none of the `found` pieces. The tokens are
        skipped if other pieces already occupy their time.

        Args:
            found: The pieces that were found by matching decoded words to the text, in order.
            anchors: The index of each matched token, with the time in seconds at which it was recognised.
            edges: The times of the recording's frame boundaries in seconds, shape [T + 1].
        """
        is_free = self.cue_of >= 0
        for piece in found:
            is_free[slice(*np.searchsorted(self.firsts, [piece.offset, piece.offset + len(piece.text or "")]))] = False
        offsets, timed = [piece.offset for piece in found], np.array(anchors, float).reshape(-1, 2)
        # Group the tokens that are in no piece into runs of consecutive tokens of one cue.
        runs = groupby(
            enumerate(np.flatnonzero(is_free).tolist()), lambda pair: (pair[1] - pair[0], self.cue_of[pair[1]])
        )
        reached = 0
        for tokens in ([token for _, token in run] for _, run in runs):
            first, last = self.spans[tokens[0]][0], self.spans[tokens[-1]][1]
            low, high = self.times[tokens[0]]
            if (following := tokens[-1] + 1) < len(is_free) and is_free[following]:  # share the pause with the next run
                high = min(high, max(low, (high + self.times[following, 0]) / 2 - SLACK))
            start, end = np.searchsorted(edges, self._delay(tokens[0], timed) + np.array([low - SLACK, high + SLACK]))
            after = int(np.searchsorted(offsets, first))
            start = max(start, reached, found[after - 1].end if after else 0)
            end = min(end, found[after].start if after < len(found) else len(edges) - 1)
            if start < end and LEAST_SECONDS <= edges[end] - edges[start] <= LONG_SECONDS:
                yield Piece(start, end, self.text[first:last], first)
                reached = end
