"""Pruned forced alignment of a batch, which is repeated with looser pruning for the utterances that need it.

The pruning is either a beam on the path scores, or a band: a range of HMM states around an earlier alignment.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ctxam.hmm.hmms import StateGraphs
from ctxam.hmm.phone_paths import PhonePaths
from ctxam.kernels.backend import Backend, Posteriors, Scores
from ctxam.kernels.band import FrameSegments
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import rows_of, sum_by, take

BEAM = 120.0  # for training, which aligns many times and averages over its search errors
WIDE_BEAM = 400.0  # for the final alignments, where each search error misplaces words
WIDENINGS = (4, 16)
BAND_FRAMES = 64  # frames for which a band keeps one range of states; the GPU scores this many frames at once
BAND_MARGINS = (3, 12, 1 << 30)  # the band's margin in phones at each attempt; the last covers the whole graph


def _joined(first: Posteriors, second: Posteriors) -> Posteriors:
    """Merge the posteriors from two searches of the same batch. No utterance may have a path in both searches."""
    frames, order = torch.cat([first.frames, second.frames]).sort(stable=True)
    return Posteriors(
        totals=first.totals.maximum(second.totals),
        frames=frames,
        states=take(torch.cat([first.states, second.states]), order),
        weights=take(torch.cat([first.weights, second.weights]), order),
        arc_counts=first.arc_counts + second.arc_counts,
    )


def _without(result: Posteriors, dropped: Tensor, graphs: Graphs) -> Posteriors:
    """Return the posteriors `result` as if the utterances that the mask `dropped` [B] marks had found no path."""
    of_states = dropped[rows_of(graphs.state_offsets, len(graphs.emissions))]
    kept = (~of_states[result.states]).nonzero()[:, 0]
    entries = result.frames[kept], result.states[kept], result.weights[kept]
    arc_counts = result.arc_counts.masked_fill(of_states[graphs.targets], 0)
    return Posteriors(result.totals.masked_fill(dropped, -torch.inf), *entries, arc_counts)


def search_with_retries(
    backend: Backend, scores: Scores, offsets: Tensor, graphs: Graphs, viterbi: bool, beam: float
) -> Posteriors:
    """Run `Backend.search`, and repeat it with wider beams for the utterances that did not reach a final state."""
    result = backend.search(scores, offsets, graphs, viterbi, beam)
    for factor in WIDENINGS if backend.prunes else ():
        done = result.totals.isfinite()
        if done.all():
            break
        log_initial = graphs.log_initial.masked_fill(done[rows_of(graphs.state_offsets)], -torch.inf)
        retried = backend.search(scores, offsets, replace(graphs, log_initial=log_initial), viterbi, beam * factor)
        result = _joined(result, retried)
    return result


def realign(backend: Backend, scores: Scores, offsets: Tensor, states: StateGraphs, previous: PhonePaths) -> Posteriors:
    """Realign a batch by Viterbi, visiting only a band of states near the `previous` alignments of its transcripts.

    At each frame, the band holds the states of the previously aligned phone and of a margin of phones before and after
    it. An utterance is searched again with a wider margin (see `BAND_MARGINS`) if it has no path, or if its path enters
    the outermost phone of the margin.
    """
    segments = FrameSegments.of(offsets, BAND_FRAMES)
    waiting = offsets.diff() > 0
    result = None
    for margin in BAND_MARGINS:
        band, inner = (previous.band(segments, offsets, states, size) for size in (margin, margin - 1))
        band = band._replace(highs=torch.where(waiting[segments.utterances], band.highs, band.lows))
        found = backend.search_band(scores, offsets, states.graphs, band)
        # A back end that ignores the band has searched the finished utterances too.
        result = found if result is None else _joined(result, _without(found, ~waiting, states.graphs))
        at_edge = ~inner.holds(found.frames, found.states)
        touched = sum_by(at_edge.long(), segments.utterances[segments.containing(found.frames)], len(waiting)) > 0
        sizes = states.graphs.state_offsets.diff()[segments.utterances]
        narrowed = sum_by((band.highs - band.lows < sizes).long(), segments.utterances, len(waiting)) > 0
        waiting = waiting & narrowed & (touched | found.totals.isinf())
        if not waiting.any():
            break
        result = _without(result, waiting, states.graphs)
    assert result is not None
    return result
