"""Unpruned forward-backward on probabilities, where an arc costs a multiplication and not a logarithm.

Probabilities have less range than logarithms. One that would underflow is raised to a floor, which can only add weight
to the paths through it. If those paths still carry none, the result is exact; otherwise it is refused.
"""

import math
from typing import Any

import numpy as np

from ctxam.kernels.compiled import kernel

WEIGHT_RANGE = 100.0  # of the graph's finite log weights; with FLOOR it keeps every product within float64
SCORE_RANGE = 500.0  # a score this far below its frame's best ends on the floor whatever arrives there
FLOOR = 1e-120
TOLERANCE = 1e-12  # the summed posterior that floored cells may have
NEGLIGIBLE = 1e-30  # smaller posteriors would sink into denormals, which are slow


@kernel
def run_forward(values: Any, graph: Any, weights: Any, arriving: Any, forward: Any) -> float:
    """Fill `arriving` and `forward` [T, S], without and with each frame's emission. Returns the log of their scale."""
    total, scale = 0.0, 1.0
    for state in range(len(graph.emissions)):
        arriving[0, state] = math.exp(np.float64(graph.log_initial[state]))
    for time in range(len(values)):
        top = -math.inf
        mass = 0.0
        for state in range(len(graph.emissions)):
            top = max(top, values[time, np.uint64(graph.emissions[state])])
        for state in range(len(graph.emissions)):
            score = values[time, np.uint64(graph.emissions[state])]
            alpha = 0.0
            if arriving[time, state] > 0.0 and score > -math.inf:
                alpha = max(arriving[time, state] * scale * math.exp(max(score - top, -SCORE_RANGE)), FLOOR)
            forward[time, state] = alpha
            mass += alpha
        if mass == 0.0:
            return -math.inf
        total = total + top - math.log(scale)
        scale = 1.0 / mass
        if time + 1 < len(values):
            following = arriving[time + 1]
            for state in range(len(following)):
                following[state] = 0.0
            for state in range(len(following)):
                alpha = forward[time, state]
                for arc in range(np.uint64(graph.arc_offsets[state]), np.uint64(graph.arc_offsets[state + 1])):
                    following[np.uint64(graph.targets[arc] - graph.first)] += alpha * weights[arc]
    return total


@kernel
def run_backward(graph: Any, weights: Any, arriving: Any, forward: Any, occupancies: Any, arc_counts: Any) -> float:
    """Replace `forward` by posteriors, add those to `occupancies` [T, E], and count the arcs.

    Returns the log of the scaled total, or NaN if the floor mattered. A posterior flows back along each arc in the
    share that the arc had of what arrived.
    """
    last = len(forward) - 1
    mass = 0.0
    floored = 0.0
    for state in range(len(graph.emissions)):
        mass += forward[last, state] * math.exp(np.float64(graph.log_final[state]))
    if mass == 0.0:
        return -math.inf
    for time in range(last, -1, -1):
        shares = arriving[min(time + 1, last)]
        for state in range(len(graph.emissions)):
            alpha = forward[time, state]
            posterior = 0.0
            if time == last:
                posterior = alpha * math.exp(np.float64(graph.log_final[state])) / mass
            else:
                for arc in range(np.uint64(graph.arc_offsets[state]), np.uint64(graph.arc_offsets[state + 1])):
                    flow = alpha * weights[arc] * shares[np.uint64(graph.targets[arc] - graph.first)]
                    arc_counts[arc] += flow
                    posterior += flow
            posterior = posterior if posterior > NEGLIGIBLE else 0.0
            floored += posterior if alpha == FLOOR else 0.0
            forward[time, state] = posterior
            arriving[time, state] = posterior / arriving[time, state] if posterior else 0.0
            occupancies[time, np.uint64(graph.emissions[state])] += posterior
    return math.log(mass) if floored < TOLERANCE else math.nan
