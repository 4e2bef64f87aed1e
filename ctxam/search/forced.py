"""Forced alignment of a batch: a beam search that widens for the utterances that it loses."""

from dataclasses import replace

import torch
from torch import Tensor

from ctxam.kernels.backend import Backend, Posteriors, Scores
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import rows_of

BEAM = 120.0  # for training, which aligns many times and averages over its search errors
WIDE_BEAM = 400.0  # for times that people read, where each search error misplaces words
WIDENINGS = (4, 16)


def search_with_retries(
    backend: Backend, scores: Scores, offsets: Tensor, graphs: Graphs, viterbi: bool, beam: float
) -> Posteriors:
    """`Backend.search`, with wider beams for the utterances that miss their final state."""
    result = backend.search(scores, offsets, graphs, viterbi, beam)
    for factor in WIDENINGS if backend.prunes else ():
        done = result.totals.isfinite()
        if done.all():
            break
        log_initial = graphs.log_initial.masked_fill(done[rows_of(graphs.state_offsets)], -torch.inf)
        retried = backend.search(scores, offsets, replace(graphs, log_initial=log_initial), viterbi, beam * factor)
        frames, order = torch.cat([result.frames, retried.frames]).sort(stable=True)
        result = Posteriors(
            totals=result.totals.maximum(retried.totals),
            frames=frames,
            states=torch.cat([result.states, retried.states])[order],
            weights=torch.cat([result.weights, retried.weights])[order],
            arc_counts=result.arc_counts + retried.arc_counts,
        )
    return result
