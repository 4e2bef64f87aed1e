"""Goodness of pronunciation (Witt and Young, 2000): the aligned state's score relative to the best phone's score."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.inference.state_aligner import BatchSearch
from ctxam.kernels.backend import Backend

WORST_GOODNESS = -20.0  # the floor on each frame's goodness, so that one click cannot ruin a word's score
FRAMES_PER_CHUNK, GPU_FRAMES_PER_CHUNK = 1 << 13, 1 << 18
TIE = 1e-3  # the same state's score may round differently in two kernels


@torch.no_grad()
def path_scores(search: BatchSearch, backend: Backend) -> Tensor:
    """Return the acoustic score [N] of each frame on a batch's best paths, and −inf where there is no path."""
    scores = search.scores.values.new_full((len(search.scores.values),), -torch.inf, dtype=torch.float64)
    path = search.posteriors
    if len(path.frames):
        emissions = search.states.graphs.emissions[path.states]
        scores[path.frames] = backend.evaluate_entries(search.scores, path.frames, emissions).double()
    return scores


class FrameGoodness(NamedTuple):
    """How each of the N frames on a batch's best paths scores against all context-independent phones.

    Attributes:
        margins: The aligned state's score minus the best score of any phone's state, shape [N]. The lowest value is
            `WORST_GOODNESS`, which every frame of an utterance with no path has. The goodness of pronunciation is the
            smaller of the margin and 0.
        ranks: The share of the phones whose best state scores higher than the aligned state, shape [N].
    """

    margins: Tensor
    ranks: Tensor


@torch.no_grad()
def frame_goodness(search: BatchSearch, backend: Backend) -> FrameGoodness:
    """Compare the aligned state's score at each frame of a batch with the scores of all context-independent phones."""
    tying = search.model.hmms.tying
    monophones = tying(phone_contexts(tying.phones, tying.window, search.model.device))
    monophones = monophones[(monophones != NO_STATE).any(1)]
    # A phone with fewer states than the others is padded with one of its own emissions.
    emissions, places = monophones.where(monophones != NO_STATE, monophones.amax(1, True)).unique(return_inverse=True)
    free = search.scores.select(emissions)
    members = torch.zeros(len(places), len(emissions), device=places.device).scatter_(1, places, 1.0).T
    margins, ranks = [], []
    size = GPU_FRAMES_PER_CHUNK if places.is_cuda else FRAMES_PER_CHUNK
    for values, path in zip(free.values.split(size), path_scores(search, backend).split(size), strict=True):
        scores = backend.evaluate(free._replace(values=values))
        own = path.to(scores)
        margins.append(own - scores.amax(1))
        better_states = (scores > own[:, None] + TIE).float() @ members  # counted for each phone
        ranks.append(better_states.clamp_(max=1).mean(1))
    return FrameGoodness(torch.cat(margins).clamp(WORST_GOODNESS, -WORST_GOODNESS), torch.cat(ranks))
