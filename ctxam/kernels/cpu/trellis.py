"""Beam-pruned forward-backward and Viterbi over one graph. Only states in the beam are scored or stored."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import inlined, kernel
from ctxam.kernels.cpu.lazy import score_emission, start_tile
from ctxam.kernels.cpu.vector import LANES

FULL = -1


class Graph(NamedTuple):
    """The states of one graph; the arc arrays are those of its whole batch."""

    first: int  # the number of its first state in the batch
    emissions: np.ndarray
    log_initial: np.ndarray
    log_final: np.ndarray
    arc_offsets: np.ndarray
    targets: np.ndarray
    log_weights: np.ndarray


class Tokens(NamedTuple):
    """The surviving states of every frame, end to end. Float64 scores need no rescaling."""

    offsets: np.ndarray  # [T + 1]
    slots: np.ndarray  # [S]: each state's latest token, which may be stale
    states: np.ndarray
    arriving: np.ndarray  # the forward score before the frame's emission
    forward: np.ndarray

    @classmethod
    def make(cls, frames: int, states: int, room: int) -> "Tokens":
        offsets = np.zeros(frames + 1, np.int64)
        slots = np.zeros(states, np.int64)
        return cls(offsets, slots, np.empty(room, np.int32), np.empty(room), np.empty(room))


@inlined
def _log_add(a: Any, b: Any) -> Any:
    gap = abs(a - b)
    return max(a, b) if gap > 20.0 else max(a, b) + math.log1p(math.exp(-gap))


@inlined
def _slot(tokens: Any, state: Any, start: Any, end: Any) -> Any:
    """The token of `state` among tokens `start` to `end`, or −1. Checking both ways spares clearing the slots."""
    slot = tokens.slots[state]
    return slot if start <= slot < end and tokens.states[np.uint64(slot)] == state else -1


@kernel
def run_forward(scores: Any, values: Any, graph: Any, tokens: Any, viterbi: bool, beam: float) -> int:
    """Fill `tokens`, reading `values` through the lazy `scores`. Returns their number, 0 if all died, or FULL."""
    end = 0
    for time in range(len(values)):
        start = end
        if start + len(graph.emissions) > len(tokens.states):
            return FULL
        if time == 0:
            for initial in range(len(graph.emissions)):
                if graph.log_initial[initial] > -math.inf:
                    tokens.states[end] = initial
                    tokens.arriving[end] = graph.log_initial[initial]
                    end += 1
        for token in range(tokens.offsets[max(time - 1, 0)], start):
            source = tokens.states[token]
            for arc in range(graph.arc_offsets[source], graph.arc_offsets[source + 1]):
                score = tokens.forward[token] + graph.log_weights[np.uint64(arc)]
                if score == -math.inf:
                    continue
                target = graph.targets[np.uint64(arc)] - graph.first
                slot = _slot(tokens, target, start, end)
                if slot < 0:
                    tokens.slots[target] = end
                    tokens.states[end] = target
                    tokens.arriving[end] = score
                    end += 1
                elif viterbi:
                    tokens.arriving[slot] = max(tokens.arriving[slot], score)
                else:
                    tokens.arriving[slot] = _log_add(tokens.arriving[slot], score)
        lane = time & (LANES - 1)
        if lane == 0:
            start_tile(scores, values, time)
        best = -math.inf
        for token in range(start, end):
            emission = graph.emissions[tokens.states[token]]
            if scores.stamps[emission] != scores.clock[0]:
                score_emission(scores, values, time - lane, emission)
            tokens.forward[token] = tokens.arriving[token] + scores.scores[emission, lane]
            best = max(best, tokens.forward[token])
        made = end
        end = start
        for token in range(start, made):
            if tokens.forward[token] > best - beam:
                tokens.states[end], tokens.arriving[end] = tokens.states[token], tokens.arriving[token]
                tokens.forward[end] = tokens.forward[token]
                end += 1
        if end == start:
            return 0
        tokens.offsets[time + 1] = end
    return end


@kernel
def trace_back(graph: Any, tokens: Any, path: np.ndarray, arc_counts: np.ndarray) -> float:
    """Write the best states to `path` [T] and count their arcs. Returns the path's score."""
    total = -math.inf
    state = 0
    for token in range(tokens.offsets[-2], tokens.offsets[-1]):
        score = tokens.forward[token] + graph.log_final[tokens.states[token]]
        if score > total:
            total = score
            state = tokens.states[token]
    if total == -math.inf:
        return total
    path[-1] = state + graph.first
    for time in range(len(path) - 2, -1, -1):
        best = -math.inf
        taken = 0
        for token in range(tokens.offsets[time], tokens.offsets[time + 1]):
            source = tokens.states[token]
            for arc in range(graph.arc_offsets[source], graph.arc_offsets[source + 1]):
                if graph.targets[arc] == path[time + 1] and tokens.forward[token] + graph.log_weights[arc] > best:
                    best = tokens.forward[token] + graph.log_weights[arc]
                    taken = arc
                    state = source
        path[time] = state + graph.first
        arc_counts[taken] += 1.0
    return total


@kernel
def run_backward(graph: Any, tokens: Any, floor: float, arc_counts: np.ndarray) -> float:
    """Replace the forward scores by posteriors and count the arcs. Returns the total score.

    A token's posterior flows back along each arc in the share that the arc had of its forward score. That needs no
    emission scores, and skips the many tokens whose posterior is below `floor`.
    """
    total = -math.inf
    for token in range(tokens.offsets[-2], tokens.offsets[-1]):
        tokens.forward[token] += graph.log_final[tokens.states[token]]
        if tokens.forward[token] > -math.inf:
            total = _log_add(total, tokens.forward[token])
    if total == -math.inf:
        return total
    for token in range(tokens.offsets[-2], tokens.offsets[-1]):
        tokens.forward[token] = math.exp(tokens.forward[token] - total)
    for time in range(len(tokens.offsets) - 3, -1, -1):
        start = tokens.offsets[time + 1]
        end = tokens.offsets[time + 2]
        for token in range(start, end):
            tokens.slots[tokens.states[token]] = token if tokens.forward[token] > floor else -1
        for token in range(tokens.offsets[time], start):
            source = tokens.states[token]
            posterior = 0.0
            for arc in range(graph.arc_offsets[source], graph.arc_offsets[source + 1]):
                slot = _slot(tokens, graph.targets[np.uint64(arc)] - graph.first, start, end)
                if slot >= 0:
                    share = math.exp(tokens.forward[token] + graph.log_weights[arc] - tokens.arriving[slot])
                    arc_counts[arc] += share * tokens.forward[slot]
                    posterior += share * tokens.forward[slot]
            tokens.forward[token] = posterior
    return total
