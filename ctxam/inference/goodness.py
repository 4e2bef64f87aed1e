"""Goodness of pronunciation (Witt and Young, 2000): how far the aligned state falls short of the best of any phone."""

import torch
from torch import Tensor

from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.inference.state_aligner import BatchSearch
from ctxam.kernels.backend import Backend

WORST_GOODNESS = -20.0  # per frame, so that one click cannot condemn a word
FRAMES_PER_CHUNK = 1 << 15


@torch.no_grad()
def path_scores(search: BatchSearch, backend: Backend) -> Tensor:
    """The score of each frame [N] on a batch's best paths, and −inf where there is none."""
    scores = search.scores.values.new_full((len(search.scores.values),), -torch.inf, dtype=torch.float64)
    path = search.posteriors
    if len(path.frames):
        emissions = search.states.graphs.emissions[path.states]
        scores[path.frames] = backend.evaluate_entries(search.scores, path.frames, emissions).double()
    return scores


@torch.no_grad()
def frame_margins(search: BatchSearch, backend: Backend) -> Tensor:
    """How far each frame [N] of a batch's best paths is above the best state of any phone with no context.

    It is at least WORST_GOODNESS, which an utterance with no path has throughout. Cut off at 0, it is the goodness.
    """
    tying = search.model.hmms.tying
    monophones = tying(phone_contexts(tying.phones, tying.window, search.model.device))
    free = search.scores.select(monophones[monophones != NO_STATE].unique())
    chunks = free.values.split(FRAMES_PER_CHUNK)
    best = torch.cat([backend.evaluate(free._replace(values=chunk)).amax(1) for chunk in chunks])
    return (path_scores(search, backend).to(best) - best).clamp(WORST_GOODNESS, -WORST_GOODNESS)
