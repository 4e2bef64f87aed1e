"""Using the times in a subtitle or transcript file as hints for finding its text in the recording."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from ctxam.corpus.utterance import Utterance
from ctxam.features.store import Piece
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.text.tokens import Span

REACHES = 0.7, 3.0  # seconds by which an anchor may lie outside its cue, tried in turn
SLACK = 0.3  # seconds by which a cue is widened to be aligned
NEIGHBOURS = 40  # the anchors that say how early or late a cue is
LEAST_SECONDS = 0.2


class Hints:
    """The times of the cues of `utterance`, for the tokens at `spans`. The object is false if no cue has times."""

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
        """Return whether `time` is within `reach` seconds of the cue of `token`. The token −1 allows any time."""
        return token < 0 or self.times[token, 0] - reach <= time <= self.times[token, 1] + reach

    def _delay(self, token: int, anchors: np.ndarray) -> float:
        """Return the seconds by which the speech near `token` is later than its cues say, from `anchors` [A, 2]."""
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
        """Yield a piece for each part of a cue that is in none of the `found` pieces, if its time is still free.

        Args:
            found: The pieces that anchors gave, in order.
            anchors: The number of each anchored token, with the time at which it was heard.
            edges: The seconds at which the recording's frames begin and the last one ends, shape [T + 1].
        """
        is_free = self.cue_of >= 0
        for piece in found:
            is_free[slice(*np.searchsorted(self.firsts, [piece.offset, piece.offset + len(piece.text or "")]))] = False
        offsets, timed = [piece.offset for piece in found], np.array(anchors, float).reshape(-1, 2)
        # Each run is of free tokens that follow each other in one cue.
        runs = groupby(
            enumerate(np.flatnonzero(is_free).tolist()), lambda pair: (pair[1] - pair[0], self.cue_of[pair[1]])
        )
        reached = 0
        for tokens in ([token for _, token in run] for _, run in runs):
            first, last = self.spans[tokens[0]][0], self.spans[tokens[-1]][1]
            low, high = self.times[tokens[0]]
            if (following := tokens[-1] + 1) < len(is_free) and is_free[following]:  # the two share the pause
                high = min(high, max(low, (high + self.times[following, 0]) / 2 - SLACK))
            start, end = np.searchsorted(edges, self._delay(tokens[0], timed) + np.array([low - SLACK, high + SLACK]))
            after = int(np.searchsorted(offsets, first))
            start = max(start, reached, found[after - 1].end if after else 0)
            end = min(end, found[after].start if after < len(found) else len(edges) - 1)
            if start < end and LEAST_SECONDS <= edges[end] - edges[start] <= LONG_SECONDS:
                yield Piece(start, end, self.text[first:last], first)
                reached = end
