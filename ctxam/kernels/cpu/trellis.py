"""Beam-pruned forward-backward and Viterbi over one graph. Only states in the beam are scored or stored."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import inlined, kernel
from ctxam.kernels.cpu.lazy import is_stale, score_emission, slide_tile, start_tile
from ctxam.kernels.cpu.vector import LANES, select

FULL = -1
LINK_BITS = 32


class Graph(NamedTuple):
    """One utterance's graph within a batch.

    The arrays that are indexed by state cover only this graph. The arrays that are indexed by arc cover the whole
    batch.
    """

    first: int  # the number of its first state in the batch
    emissions: np.ndarray
    log_initial: np.ndarray
    log_final: np.ndarray
    arc_offsets: np.ndarray
    targets: np.ndarray
    log_weights: np.ndarray


class Tokens(NamedTuple):
    """The tokens of all of an utterance's frames, concatenated. A token is a state that survived pruning at one frame.

    Frame t has the tokens from index `offsets[t]` to `offsets[t + 1]` − 1. The log scores are float64, so they stay
    precise without being rescaled at each frame.
    """

    offsets: np.ndarray  # [T + 1]
    states: np.ndarray
    forward: np.ndarray
    arriving: np.ndarray  # the forward score before the frame's emission, for forward-backward
    # For Viterbi, the best way into each token. The low `LINK_BITS` number a token among those of the frame before,
    # and the high bits number an arc among those of that token's state.
    links: np.ndarray
    reached: np.ndarray  # [S + 1]: the states that the present frame's arcs have reached so far
    state_scores: np.ndarray  # [S]: the score that has arrived in each state in the present frame, or −inf
    state_links: np.ndarray  # [S]: each state's link in the present frame; in the backward pass, the state's token

    @classmethod
    def make(cls, frames: int, states: int, room: int, viterbi: bool) -> "Tokens":
        """Allocate memory for `room` tokens, for an utterance with the given numbers of `frames` and `states`."""
        arriving, links = np.empty(0 if viterbi else room), np.empty(room if viterbi else 0, np.int64)
        by_state = np.empty(states + 1, np.uint32), np.full(states, -math.inf), np.zeros(states, np.int64)
        return cls(
            np.zeros(frames + 1, np.int64), np.empty(room, np.uint32), np.empty(room), arriving, links, *by_state
        )


@inlined
def _log_add(a: Any, b: Any) -> Any:
    gap = abs(a - b)
    return max(a, b) if gap > 20.0 else max(a, b) + math.log1p(math.exp(-gap))


@inlined
def _slot(tokens: Any, state: Any, start: Any, end: Any) -> Any:
    """Find `state` among the states that survived pruning at one frame, for the backward pass.

    That frame's surviving states are `tokens.states[start:end]`. Returns the index of `state` in `tokens.states`, or −1
    if the state did not survive or `run_backward` has dropped it for its small posterior.

    The index is looked up in `tokens.state_links`, and is accepted only if it is from `start` to `end` − 1 and
    `tokens.states` holds `state` there. Indices that other frames left in `tokens.state_links` therefore need no
    clearing.
    """
    slot = tokens.state_links[state]
    return slot if start <= slot < end and tokens.states[np.uint64(slot)] == state else -1


@inlined
def _follow_arcs(graph: Any, tokens: Any, start: Any, end: Any, viterbi: Any) -> Any:
    """Extend the paths that survived pruning at one frame along their states' outgoing arcs.

    The paths end in the states `tokens.states[start:end]`. The states that the arcs reach are listed in
    `tokens.reached`, and their number is returned.

    The CPU cannot predict which of two paths into a state wins, so Viterbi chooses with the branch-free `select`.
    """
    count = np.uint64(0)
    for token in range(np.uint64(start), np.uint64(end)):
        source = np.uint64(tokens.states[token])
        forward = tokens.forward[token]
        first_arc = np.uint64(graph.arc_offsets[source])
        for arc in range(first_arc, np.uint64(graph.arc_offsets[source + np.uint64(1)])):
            score = forward + graph.log_weights[arc]
            target = np.uint64(graph.targets[arc] - graph.first)
            before = tokens.state_scores[target]
            tokens.reached[count] = target
            count += np.uint64((before == -math.inf) & (score > before))
            if viterbi:
                link = np.int64((arc - first_arc) << np.uint64(LINK_BITS) | (token - np.uint64(start)))
                tokens.state_links[target] = select(score > before, link, tokens.state_links[target])
                tokens.state_scores[target] = select(score > before, score, before)
            elif score > -math.inf:
                tokens.state_scores[target] = _log_add(before, score)
    return count


@kernel
def run_forward(scores: Any, values: np.ndarray, graph: Graph, tokens: Tokens, viterbi: bool, beam: float) -> int:
    """Run the beam-pruned forward or Viterbi pass over one utterance.

    Args:
        scores: This thread's `lazy.ScoreCache`, which scores an emission when the search first needs it.
        values: The features [T, D] if `scores` has mixtures, and otherwise a matrix of scores with T rows.
        graph: The utterance's graph.
        tokens: Receives the surviving states of every frame.
        viterbi: Whether to keep the best path into each state. Otherwise the paths are summed.
        beam: A state is dropped when its log score falls this far behind the frame's best.

    Returns:
        The number of surviving states, summed over the frames, or 0 if no path survived, or `FULL` if `tokens` is too
        small to hold them.
    """
    count = np.uint64(0)
    for initial in range(len(graph.emissions)):
        if graph.log_initial[initial] > -math.inf:
            tokens.reached[count] = initial
            tokens.state_scores[initial] = graph.log_initial[initial]
            count += np.uint64(1)
    if len(values):
        start_tile(scores, values, np.int64(0))
    for time in range(len(values)):
        start = np.uint64(tokens.offsets[time])
        if time:
            count = _follow_arcs(graph, tokens, tokens.offsets[time - 1], start, viterbi)
        if start + count > np.uint64(len(tokens.states)):
            return FULL
        lane = time & (LANES - 1)
        best = -math.inf
        for place in range(count):
            state = tokens.reached[place]
            emission = np.uint64(graph.emissions[state])
            if is_stale(scores, emission):
                score_emission(scores, values, time, np.int64(emission))
            forward = tokens.state_scores[state] + scores.scores[emission, np.uint64(lane)]
            tokens.forward[start + place] = forward
            best = select(forward > best, forward, best)
        slide_tile(scores, values, time)
        # To avoid a branch, every state is written to the next free token, which is kept only if within the beam.
        end = start
        for place in range(count):
            state = tokens.reached[place]
            forward = tokens.forward[start + place]
            tokens.states[end] = state
            tokens.forward[end] = forward
            if viterbi:
                tokens.links[end] = tokens.state_links[state]
            else:
                tokens.arriving[end] = tokens.state_scores[state]
            tokens.state_scores[state] = -math.inf
            end += np.uint64(forward > best - beam)
        if end == start:
            return 0
        tokens.offsets[time + 1] = end
    return tokens.offsets[-1]


@kernel
def trace_back(graph: Graph, tokens: Tokens, path: np.ndarray, arc_counts: np.ndarray) -> float:
    """Write the best state sequence to `path` [T], add its arcs to `arc_counts` [A], and return its score."""
    total = -math.inf
    best = 0
    for token in range(tokens.offsets[-2], tokens.offsets[-1]):
        score = tokens.forward[token] + graph.log_final[tokens.states[token]]
        if score > total:
            total = score
            best = token
    if total == -math.inf:
        return total
    for time in range(len(path) - 1, 0, -1):
        path[time] = tokens.states[best] + graph.first
        link = tokens.links[best]
        best = tokens.offsets[time - 1] + (link & ((1 << LINK_BITS) - 1))
        arc_counts[graph.arc_offsets[tokens.states[best]] + (link >> LINK_BITS)] += 1.0
    path[0] = tokens.states[best] + graph.first
    return total


@kernel
def run_backward(graph: Graph, tokens: Tokens, floor: float, arc_counts: np.ndarray) -> float:
    """Replace the forward scores in `tokens` by posteriors, add to `arc_counts` [A], and return the total score.

    A token is a state that survived pruning at one frame. Its posterior is divided among its incoming arcs in
    proportion to their forward probabilities. This method needs no emission scores, and skips the many tokens whose
    posterior is below `floor`.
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
            tokens.state_links[tokens.states[token]] = token if tokens.forward[token] > floor else -1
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
