"""Cutting long recordings into pieces, so that memory stays flat and time linear for every scorer and back end."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch

from ctxam.corpus.utterance import whole_of
from ctxam.features.batches import Batch
from ctxam.features.store import FeatureStore, Piece
from ctxam.hmm.phones import Position
from ctxam.hmm.transcripts import transcript_units
from ctxam.model.speech import Speech
from ctxam.runtime.progress import track
from ctxam.search.aligner import visits
from ctxam.search.decoder import Decoded
from ctxam.search.lattice import Lattice

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

LONG_SECONDS = 60.0
WINDOW_SECONDS = 30.0  # each cut is in the middle half of the next window
PHONES_PER_SECOND = 30  # faster than anyone speaks
PAUSE_SECONDS = 0.25
BEAM = 500.0  # wide, since a path that is lost here takes the rest of the recording with it


def long_ones(store: FeatureStore) -> list[int]:
    return [index for index, recording in enumerate(store.recordings) if recording.seconds > LONG_SECONDS]


def _window(edges: np.ndarray, start: int) -> tuple[int, int, int] | None:
    """The first and last frame that a cut may take after `start`, and the window's end. None near the recording's."""
    if edges[-1] - edges[start] <= 1.5 * WINDOW_SECONDS:
        return None
    low, high, end = np.searchsorted(edges, edges[start] + WINDOW_SECONDS * np.array([0.25, 0.75, 1])).tolist()
    return low, max(high, low + 1), max(end, low + 1)


def at_silences(store: FeatureStore) -> FeatureStore:
    """`store` with its long recordings cut where they are quietest, for decoding."""
    cuts = {}
    for index in long_ones(store):
        edges, starts = store.edges(index), [0]
        sums = np.cumsum(np.append(0.0, store.extractor.loudness(store.read(np.array([index])).cpu().numpy())))
        firsts, ends = (
            np.searchsorted(edges, edges + side * PAUSE_SECONDS / 2).clip(max=len(edges) - 1) for side in (-1, 1)
        )
        loudness = (sums[ends] - sums[firsts]) / np.maximum(ends - firsts, 1)
        while window := _window(edges, starts[-1]):
            starts.append(window[0] + int(loudness[window[0] : window[1]].argmin()))
        cuts[store.recordings[index].utterance.id] = [
            Piece(*span, None) for span in pairwise([*starts, len(edges) - 1])
        ]
    return store.divided(cuts)


def _follow(speech: Speech, index: int, model: "AcousticModel") -> Iterator[Piece]:
    """Align one window at a time to as many of the coming words as fit, and cut at its longest pause."""
    store, lexicon, start, said = speech.store, model.lexicon, 0, 0
    words, edges = lexicon.spoken(store.recordings[index].utterance.words or ()), store.edges(index)
    frames, sums = (
        store.read(np.array([index])),
        np.cumsum([0, *(len(lexicon.pronounce(one)[0].phones) for one in words)]),
    )
    while window := _window(edges, start):
        coming: Sequence[str] = words[said : np.searchsorted(sums, sums[said] + PHONES_PER_SECOND * WINDOW_SECONDS)]
        units = transcript_units([coming], lexicon, model.hmms.phones, model.reach).to(model.device)
        units = units._replace(graphs=replace(units.graphs, log_final=torch.zeros_like(units.graphs.log_final)))
        offsets = units.contexts.new_tensor([0, window[2] - start])
        batch = Batch([], [], offsets, model.front_end(frames[start : window[2]], offsets))
        _, _, _, states, found, *_ = speech.search_batch(model, batch, [coming], units, True, BEAM)
        visited, *spans = visits(found, states.units[found.states])
        positions = units.contexts[units.graphs.emissions[visited], -1].cpu().numpy()
        firsts, ends = (start + column.cpu().numpy() for column in spans)
        opens, paused = np.isin(positions, (Position.BEGIN, Position.ALONE)), positions == Position.NONE
        low, high = np.maximum(firsts, window[0]), np.minimum(ends, window[1])
        merits = np.where(paused, high - low, 0.5 * (opens & (firsts == low) & (low < high)))
        cut = window[0]
        if len(merits) and merits.max() > 0:
            best = merits.argmax()
            cut = int((low[best] + high[best]) // 2 if paused[best] else firsts[best])
        count = int((opens & (firsts < cut)).sum())
        yield Piece(start, cut, words[said : said + count])
        start, said = cut, said + count
    yield Piece(start, len(edges) - 1, words[said:])


@torch.no_grad()
def along_transcripts(store: FeatureStore, model: "AcousticModel") -> FeatureStore:
    """`store` with its long recordings cut between words, each piece with its own."""
    speech, indices = Speech(store, dtype=model.hmms.log_transitions.dtype), long_ones(store)
    pieces = track((list(_follow(speech, index, model)) for index in indices), "Cutting long recordings", len(indices))
    return store.divided(dict(zip((store.recordings[index].utterance.id for index in indices), pieces, strict=True)))


def joined(pieces: Mapping[str, Decoded]) -> dict[str, Decoded]:
    """The results for whole utterances, from those of their pieces in order."""
    wholes = {}
    for name, group in groupby(pieces, key=whole_of):
        lattices, complete, frames, active, searched = zip(*map(pieces.__getitem__, group), strict=True)
        wholes[name] = Decoded(
            Lattice.chain(lattices), all(complete), sum(frames), sum(active), Lattice.chain(searched)
        )
    return wholes
