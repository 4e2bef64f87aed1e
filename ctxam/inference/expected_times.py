"""Moving the boundaries of a best path to their posterior means, over all paths through the same states.

The best path jumps between rival boundaries that score almost alike, and their mean is nearer to the truth than either.
"""

import numpy as np
import torch

from ctxam.hmm.topology import STAY
from ctxam.hmm.words import path_segments
from ctxam.inference.state_aligner import BatchSearch
from ctxam.kernels.backend import Backend
from ctxam.kernels.compiled import compiled
from ctxam.kernels.ragged import offsets_of, rows_of

REACH = 8  # the number of frames by which a state may begin earlier or end later than on the best path
SELF_LOOP_SCALE = 0.7  # the factor on self-loop log-probabilities, which are the model's only duration information


@compiled
def expected_durations(scores: np.ndarray, lows: np.ndarray, highs: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Compute each state's expected duration in frames [S], by forward-backward on a linear chain of S states.

    Every path visits all the states in order. State s may occupy the frames `lows[s]:highs[s]`, and both limits must be
    non-decreasing in s. `scores` concatenates each state's log scores for its allowed frames, and `stays` [S] has the
    log weights of the self-loops.
    """
    count = len(lows)
    shifts = np.cumsum(highs - lows) - highs  # per state, the offset from a frame to its index in `scores`
    forward = np.full(len(scores), -np.inf)
    backward = np.full(len(scores), -np.inf)
    for state in range(count):
        for frame in range(lows[state], highs[state]):
            cell = shifts[state] + frame
            total = forward[cell - 1] + stays[state] if frame > lows[state] else -np.inf if cell else 0.0
            if state and lows[state - 1] < frame <= highs[state - 1]:
                total = np.logaddexp(total, forward[shifts[state - 1] + frame - 1])
            forward[cell] = total + scores[cell]
    durations = np.zeros(count)
    for state in range(count - 1, -1, -1):
        for frame in range(highs[state] - 1, lows[state] - 1, -1):
            cell = shifts[state] + frame
            total = 0.0 if cell == len(scores) - 1 else -np.inf
            if frame + 1 < highs[state]:
                total = backward[cell + 1] + stays[state]
            if state + 1 < count and lows[state + 1] <= frame + 1 < highs[state + 1]:
                total = np.logaddexp(total, backward[shifts[state + 1] + frame + 1])
            durations[state] += np.exp(forward[cell] + total - forward[-1])
            backward[cell] = total + scores[cell]
    return durations


@torch.no_grad()
def expected_edges(search: BatchSearch, backend: Backend, scale: float) -> list[np.ndarray]:
    """Return each utterance's frame boundaries [T + 1], with the state boundaries moved to their posterior means.

    The times are in frames. Entry t is t itself, unless an HMM state begins at frame t of the best path. The entry is
    then that state's expected start, which may be fractional.

    Args:
        search: A batch's best paths.
        backend: The back end that scores the frames.
        scale: The weight of the acoustic scores, which is below 1 because neighbouring frames are not independent.
    """
    path, offsets, hmms = search.posteriors, search.offsets, search.model.hmms
    edges = [np.arange(length + 1.0) for length in offsets.diff().tolist()]
    if not len(path.frames):
        return edges
    states, starts, stops = path_segments(path, path.states)
    rows = torch.searchsorted(offsets, starts, right=True) - 1
    lows, highs = (starts - REACH).maximum(offsets[rows]), (stops + REACH).minimum(offsets[rows + 1])
    cells = offsets_of(highs - lows)
    owners = rows_of(cells)
    frames = torch.arange(len(owners), device=owners.device) + (lows - cells[:-1])[owners]
    emissions = search.states.graphs.emissions[states]
    scores = backend.evaluate_entries(search.scores, frames, emissions[owners])
    transitions = hmms.transition_rows(search.transcripts.graphs.contexts).flatten()[search.states.origins[states]]
    stays = SELF_LOOP_SCALE * hmms.log_transitions.log_softmax(1)[transitions, STAY]
    columns = scale * scores.double(), stays.double(), cells, lows, highs, starts - offsets[rows]
    scaled, loops, cell_offsets, firsts, ends, begins = (column.cpu().numpy() for column in columns)
    runs = np.searchsorted(rows.cpu().numpy(), np.arange(len(edges) + 1))
    for own, first, end in zip(edges, runs[:-1], runs[1:], strict=True):
        if first < end:
            run = slice(first, end)
            durations = expected_durations(
                scaled[cell_offsets[first] : cell_offsets[end]], firsts[run], ends[run], loops[run]
            )
            own[begins[run][1:]] = durations.cumsum()[:-1]
    return edges
