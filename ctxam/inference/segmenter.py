"""Cutting long recordings into pieces, so that any model processes them in bounded memory and linear time.

A window moves along the recording, and each cut is made in its middle half. With a transcript, the window is aligned to
as many of the next words as could fit in it, and the path may end in any of those words. Only the alignment near the
window's end is then uncertain. A pause in the window's middle is therefore a safe place to cut, and the words before
the cut need no further search.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.store import FeatureStore, Piece
from ctxam.hmm.phones import Position
from ctxam.hmm.words import word_alignment
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.model import Model
from ctxam.runtime.progress import track
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser, Token

LONG_SECONDS = 60.0
WINDOW_SECONDS = 30.0
PHONES_PER_SECOND = 30  # faster than anyone speaks
PAUSE_SECONDS = 0.25
SEGMENTATION_BEAM = 500.0  # wide, since a pruning error here misaligns the rest of the recording


class _Window(NamedTuple):
    """The frames `earliest_cut` to `latest_cut`, between which a long recording is to be cut next.

    To choose the cut, the recording is aligned from the previous cut up to the frame `end`.
    """

    earliest_cut: int
    latest_cut: int
    end: int


def long_recordings(store: FeatureStore) -> list[int]:
    """Return the indices of the recordings in `store` that are longer than `LONG_SECONDS`."""
    return [index for index, recording in enumerate(store.recordings) if recording.seconds > LONG_SECONDS]


def _window(edges: np.ndarray, start: int) -> _Window | None:
    """Return the frame ranges in which to look for the next cut after the frame `start`.

    The result is None if the rest of the recording is short enough to need no cut. `edges` are the frame boundaries in
    seconds.
    """
    if edges[-1] - edges[start] <= 1.5 * WINDOW_SECONDS:
        return None
    low, high, end = np.searchsorted(edges, edges[start] + WINDOW_SECONDS * np.array([0.25, 0.75, 1])).tolist()
    return _Window(low, max(high, low + 1), max(end, low + 1))


def _best_cut(spans: Sequence[tuple[int, int]], window: _Window) -> int:
    """Return the frame at which to cut: the middle of the longest pause in the range that `window` allows.

    `spans` are the words' start and end frames. If no word boundary is in the range, the earliest allowed frame is
    returned.
    """
    cut = window.earliest_cut
    longest = -1
    for (_, end), (start, _) in pairwise([(0, 0), *spans]):
        low = max(end, window.earliest_cut)
        high = min(start, window.latest_cut)
        if high - low > longest:
            cut = (low + high) // 2
            longest = high - low
    return cut


def quietest_pieces(store: FeatureStore, index: int) -> list[Piece]:
    """Cut `store.recordings[index]` at quiet places about 8 to 22 s apart, and return pieces that have no text."""
    edges = store.edges(index)
    sums = np.cumsum(np.append(0.0, store.extractor.loudness(store.read(np.array([index])).cpu().numpy())))
    firsts = np.searchsorted(edges, edges - PAUSE_SECONDS / 2)
    ends = np.searchsorted(edges, edges + PAUSE_SECONDS / 2).clip(max=len(edges) - 1)
    loudness = (sums[ends] - sums[firsts]) / np.maximum(ends - firsts, 1)
    starts = [0]
    while window := _window(edges, starts[-1]):
        starts.append(window.earliest_cut + int(loudness[window.earliest_cut : window.latest_cut].argmin()))
    return [Piece(start, end, None) for start, end in pairwise([*starts, len(edges) - 1])]


class Segmenter:
    """A segmenter cuts recordings longer than `LONG_SECONDS` into pieces, by aligning them window by window."""

    def __init__(self, model: Model, normaliser: Normaliser = DEFAULT_NORMALISER) -> None:
        self.model = model
        self.normaliser = normaliser
        self.aligner = StateAligner(model, SEGMENTATION_BEAM)

    @torch.no_grad()
    def along_transcripts(
        self, store: FeatureStore, known: Mapping[str, Sequence[Piece]] | None = None
    ) -> FeatureStore:
        """Return `store` with long recordings cut between tokens, and with each piece given its part of the text.

        `known` maps utterance ids to pieces that were already found. Such utterances are divided into the given pieces.
        """
        cuts = dict(known or {})
        indices = [index for index in long_recordings(store) if store.recordings[index].utterance.id not in cuts]
        for index in track(indices, "Cutting long recordings", len(indices)):
            cuts[store.recordings[index].utterance.id] = list(self._pieces(store, index))
        return store.divided(cuts)

    def _token_spans(self, store: FeatureStore, frames: Tensor, tokens: list[Token]) -> list[tuple[int, int]]:
        """Align `frames` [T, d] to the start of `tokens`, and return the frame range of each token that was completed.

        The path may end anywhere in `tokens`. The result ends with one extra range, which covers the rest of the speech
        in `frames`.
        """
        transcripts = self.aligner.compile([tokens])
        graphs = transcripts.graphs.graphs
        open_ended = transcripts.graphs._replace(graphs=replace(graphs, log_final=torch.zeros_like(graphs.log_final)))
        offsets = graphs.emissions.new_tensor([0, len(frames)])
        batch = Batch([], [], offsets, self.model.front_end(frames, offsets))
        search = self.aligner.best_paths(FeatureSet.of(store), batch, transcripts._replace(graphs=open_ended))
        (path,) = search.phones()
        (edges,) = search.frame_edges()
        words = word_alignment(path, tokens, self.model.lexicon, self.model.hmms.phones)
        spans: list[tuple[int, int]] = []
        for word in words:  # an unspoken token gets an empty range at the start of the next word
            start = int(word.start)
            spans += [(start, start)] * (word.token - len(spans)) + [(start, int(word.end))]
        done = spans[-1][1] if spans else 0
        rest = [segment.start for segment in path if segment.start >= done and segment.position != Position.NONE]
        spans.append((rest[0] if rest else len(edges) - 1, len(edges) - 1))
        return [(int(edges[start]), int(edges[end])) for start, end in spans]

    def _pieces(self, store: FeatureStore, index: int) -> Iterator[Piece]:
        lexicon = self.model.lexicon
        text = store.recordings[index].utterance.text or ""
        located = self.normaliser.located(text, lexicon)
        tokens = [token for token, _ in located]
        offsets = [*(span[0] for _, span in located), len(text)]
        sizes = (sum(len(lexicon.pronounce(word)[0].phones) for word in token.readings[0]) for token in tokens)
        phones_before = np.cumsum([0, *sizes])
        edges = store.edges(index)
        frames = store.read(np.array([index]))
        start = said = 0
        while window := _window(edges, start):
            furthest = np.searchsorted(phones_before, phones_before[said] + PHONES_PER_SECOND * WINDOW_SECONDS)
            coming = tokens[said:furthest]
            spans = self._token_spans(store, frames[start : window.end], coming)
            spans = [(start + first, start + end) for first, end in spans]
            cut = _best_cut(spans, window)
            count = sum(first < cut for first, _ in spans[:-1])
            yield Piece(start, cut, text[offsets[said] : offsets[said + count]].rstrip(), offsets[said])
            start = cut
            said += count
        yield Piece(start, len(edges) - 1, text[offsets[said] :].rstrip(), offsets[said])
