"""Recovering a few transcript words that the decoder missed beside a long stretch of other sound.

The words are aligned directly beside the neighbouring anchor, which is a word with known times. If they were aligned
over the whole stretch, the first word after an opening tune would spread into the tune.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctxam.corpus.failures import Failure
from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.goodness import frame_goodness
from ctxam.inference.scoring import backend_for
from ctxam.inference.state_aligner import StateAligner
from ctxam.text.tokens import Span

MOST_TOKENS = 8  # the most missed tokens that are tried in one gap; a longer run would have had its own anchor
# The longest pause, and the most time per character, allowed for slow speech.
PAUSE_SECONDS, CHARACTER_SECONDS = 1.0, 0.12
MOST_RANK = 0.15  # the limit on the mean rank of the attached words' frames; see `FrameFit`


class TimedToken(NamedTuple):
    """The index of a transcript token, with the range of the recording's frames in which the token is spoken."""

    token: int
    start: int
    end: int


class _Trial(NamedTuple):
    """A run of missed tokens, with the indices `first` to `last`, that is to be aligned directly beside `anchor`.

    An anchor is a transcript token whose times are known.
    """

    anchor: TimedToken
    first: int
    last: int


class _Outcome(NamedTuple):
    rank: float
    placed: list[TimedToken]  # the attached tokens and the anchor


def _outcomes(
    aligner: StateAligner, store: FeatureStore, trials: Sequence[_Trial], pieces: Sequence[Piece]
) -> Iterator[_Outcome]:
    backend = backend_for(aligner.model, store.resources)
    coming = zip(trials, pieces, strict=True)
    for search in aligner.search_store(store.pieces_of(0, pieces)):
        ranks = search.by_utterance(frame_goodness(search, backend).ranks)
        for found, edges, own, (trial, piece) in zip(search.words(), search.frame_edges(), ranks, coming, strict=False):
            words = [] if isinstance(found, Failure) else found
            first = min(trial.first, trial.anchor.token)
            frames = [slice(int(word.start), int(word.end)) for word in words]
            placed = [
                TimedToken(first + word.token, piece.start + edges[part.start], piece.start + edges[part.stop])
                for word, part in zip(words, frames, strict=True)
            ]
            joined = [own[part] for one, part in zip(placed, frames, strict=True) if one.token != trial.anchor.token]
            yield _Outcome(float(np.concatenate(joined).mean()) if joined else np.inf, placed)


def extended_anchors(
    aligner: StateAligner, store: FeatureStore, anchors: Sequence[TimedToken], spans: Sequence[Span]
) -> list[TimedToken]:
    """Return `anchors`, the tokens with known times, plus the missed tokens that align well directly beside them.

    A gap between two anchors is tried only if it lasts far longer than its missed tokens would take to say.

    Args:
        aligner: An aligner with the model and the normaliser that gave the anchors.
        store: The features of the one recording.
        anchors: The anchored tokens, in order.
        spans: The character span of each token of the recording's transcript.
    """
    text, times = store.recordings[0].utterance.text or "", store.edges(0)

    def reach(first: int, last: int) -> float:
        return PAUSE_SECONDS + CHARACTER_SECONDS * (spans[last][1] - spans[first][0])

    def piece_of(trial: _Trial) -> Piece:
        anchor, first, last = trial
        if first > anchor.token:
            end = int(np.searchsorted(times, times[anchor.end] + reach(first, last)))
            return Piece(anchor.start, min(end, len(times) - 1), text[spans[anchor.token][0] : spans[last][1]])
        start = int(np.searchsorted(times, times[anchor.start] - reach(first, last)))
        return Piece(start, anchor.end, text[spans[first][0] : spans[anchor.token][1]])

    gaps = []  # for each gap, the ways to divide its tokens between the anchors on its two sides
    for before, after in pairwise(
        [TimedToken(-1, 0, 0), *anchors, TimedToken(len(spans), len(times) - 1, len(times) - 1)]
    ):
        first, last = before.token + 1, after.token - 1
        if (
            0 <= last - first < MOST_TOKENS
            and times[after.start] - times[before.end] > reach(first, last) + PAUSE_SECONDS
        ):
            splits = range(first if after.token < len(spans) else last + 1, (last + 1 if first else first) + 1)
            sides = ([_Trial(before, first, split - 1), _Trial(after, split, last)] for split in splits)
            gaps.append([[trial for trial in pair if trial.first <= trial.last] for pair in sides])
    trials = [trial for ways in gaps for way in ways for trial in way]
    if not trials:
        return list(anchors)
    outcomes = dict(zip(trials, _outcomes(aligner, store, trials, list(map(piece_of, trials))), strict=True))
    by_token = {anchor.token: anchor for anchor in anchors}
    for ways in gaps:
        best = min(ways, key=lambda way: max(outcomes[trial].rank for trial in way))
        if all(outcomes[trial].rank < MOST_RANK for trial in best):
            by_token |= {one.token: one for trial in best for one in outcomes[trial].placed}
    return sorted(by_token.values())
