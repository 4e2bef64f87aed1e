"""A decoding graph expanded for one tying, in the flat form that the search walks."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.hmm.contexts import Window, centres, unpack
from ctxam.hmm.models import NEXT, SKIP, STAY, HMMs
from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.kernels.compiled import compiled, inlined, kernel
from ctxam.runtime.errors import require
from ctxam.search.graph import DecodingGraph
from ctxam.search.lookahead import PhoneLoop

# `label` is the target's emission. On an arc between nodes it is the graph's label, and on one from a state to a node
# it is the complement of the phone that must come next, or of 0. Four arcs fill a cache line.
ARC = np.dtype([("target", np.int32), ("label", np.int32), ("language", np.float32), ("transition", np.float32)])


class Network(NamedTuple):
    """The graph's nodes, which take no time, and after them the HMM states.

    Each has its arcs to nodes first, then its arcs to states in order of falling language weight.
    """

    arc_offsets: np.ndarray
    arcs: np.ndarray
    levels: np.ndarray  # [nodes]: rises along every arc between nodes
    log_stay: np.ndarray  # [E]
    final: int


@compiled
def _levels(arc_offsets: np.ndarray, targets: np.ndarray, labels: np.ndarray) -> np.ndarray:
    levels, changed = np.zeros(len(arc_offsets) - 1, np.int8), True
    while changed:
        changed = False
        for node in range(len(levels)):
            for arc in range(arc_offsets[node], arc_offsets[node + 1]):
                if labels[arc] < 0 and levels[targets[arc]] <= levels[node]:
                    levels[targets[arc]], changed = levels[node] + 1, True
    return levels


@compiled
def _next_phones(arc_offsets: np.ndarray, targets: np.ndarray, phones: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The one phone that each node leads to, else 0. Contexts lag, so nearly all have one. `phones` are the arcs'."""
    found = np.zeros(len(levels), np.int32)
    for level in range(levels.max(), -1, -1):
        for node in np.flatnonzero(levels == level):
            for arc in range(arc_offsets[node], arc_offsets[node + 1]):
                phone = phones[arc] if phones[arc] else found[targets[arc]]
                found[node] = phone if arc == arc_offsets[node] or phone == found[node] else 0
    return found


@inlined
def _insert(arcs: Any, start: Any, end: Any, target: Any, label: Any, language: Any, transition: Any) -> Any:
    """Add an arc to the sorted run from `start` to `end`, and return the new end."""
    place = end
    while place > start and arcs[place - 1].label >= 0 and (label < 0 or arcs[place - 1].language < language):
        arcs[place] = arcs[place - 1]
        place -= 1
    arcs[place].target, arcs[place].label = target, label
    arcs[place].language, arcs[place].transition = language, transition
    return end + 1


@kernel
def _expand(
    graph_offsets: Any, targets: Any, labels: Any, weights: Any, table: Any, transitions: Any, following: Any,
    trie: Any, pushed: Any, node_arcs: Any, state_arcs: Any, offsets: Any,
) -> tuple[int, np.int64, np.int64]:  # fmt: skip
    """The phones that leave one node share their states for as long as their emissions agree, as a prefix tree.

    A state carries the best weight below it, so that the beam feels the language model as early as it can.
    `labels` are rows of the sorted `table`, and rise within each node.
    """
    nodes = len(graph_offsets) - 1
    states, node_end, state_end = nodes, np.int64(0), np.int64(0)
    for node in range(nodes):
        first, last = graph_offsets[node], graph_offsets[node + 1]
        offsets[node] = node_start = node_end
        while first < last and labels[first] < 0:
            node_end = _insert(node_arcs, node_start, node_end, targets[first], labels[first], weights[first], 0.0)
            first += 1
        base = states
        for depth in range(table.shape[1]):
            for arc in range(first, last):
                row, emission = arc - first, table[labels[arc], depth]
                if emission < 0:
                    trie[row, depth] = -1
                    continue
                same = row > 0 and table[labels[arc - 1], depth] == emission
                if not (same and (depth == 0 or trie[row - 1, depth - 1] == trie[row, depth - 1])):
                    pushed[states - base] = -math.inf
                    states += 1
                trie[row, depth] = states - 1
                pushed[states - 1 - base] = max(pushed[states - 1 - base], weights[arc])
        for depth in range(table.shape[1]):
            state_start = state_end
            for arc in range(first, last):
                row, state = arc - first, trie[arc - first, depth]
                if state < 0:
                    continue
                emission, own = table[labels[arc], depth], pushed[state - base]
                if row == 0 or trie[row - 1, depth] != state:
                    offsets[state] = state_start = state_end
                    if depth == 0:
                        node_end = _insert(node_arcs, node_start, node_end, state, emission, own, 0.0)
                for move in range(NEXT, SKIP + 1):
                    transition, reached = transitions[emission, move], depth + move
                    if transition == -math.inf or reached > table.shape[1] or trie[row, reached - 1] < 0:
                        continue
                    if reached == table.shape[1] or trie[row, reached] < 0:
                        target, label, weight = targets[arc], ~following[targets[arc]], weights[arc]
                    elif row == 0 or trie[row - 1, reached] != trie[row, reached]:
                        target, label, weight = (
                            trie[row, reached],
                            table[labels[arc], reached],
                            pushed[trie[row, reached] - base],
                        )
                    else:
                        continue
                    state_end = _insert(state_arcs, state_start, state_end, target, label, weight - own, transition)
    return states, node_end, state_end


@torch.no_grad()
def build_network(graph: DecodingGraph, hmms: HMMs, guides: int) -> tuple[Network, PhoneLoop]:
    """The network names emissions as the loop does, which has about that many `guides`."""
    device, transitions = hmms.log_transitions.device, hmms.log_transitions.float().cpu().numpy()
    free = phone_contexts(hmms.phones, Window(graph.reach, graph.reach), device)
    contexts = torch.cat([unpack(torch.from_numpy(graph.keys), graph.reach).to(device), free])
    emissions = hmms.tying(contexts).cpu().numpy()
    may_skip = np.isfinite(transitions[:, SKIP])
    phones = centres(contexts).cpu().numpy()
    loop = PhoneLoop.of(phones, emissions, may_skip, len(free), guides)
    emissions = np.append(loop.emissions.argsort(), NO_STATE)[emissions].astype(np.int32)
    transitions = transitions[loop.emissions]
    table, rows = np.unique(emissions, axis=0, return_inverse=True)
    degrees, spoken = np.diff(graph.arc_offsets), graph.labels >= 0
    labels = np.where(spoken, rows.ravel()[np.maximum(graph.labels, 0)], graph.labels).astype(np.int32)
    order = np.argsort((np.repeat(np.arange(len(degrees)), degrees) << 32) + labels, kind="stable")
    # Upper bounds: pages that stay untouched cost nothing.
    most_states = int((table >= 0).sum(1)[labels[spoken]].sum())
    require(len(labels) + 2 * most_states < 1 << 31, "The decoding graph has over 2³¹ arcs. Prune the language model.")
    arcs, offsets = np.empty(len(labels) + 2 * most_states, ARC), np.empty(len(degrees) + most_states + 1, np.int32)
    levels = _levels(graph.arc_offsets, graph.targets, graph.labels)
    following = _next_phones(graph.arc_offsets, graph.targets, phones[np.maximum(graph.labels, 0)] * spoken, levels)
    trie = np.empty((degrees.max(), table.shape[1]), np.int32)
    inputs = graph.arc_offsets, graph.targets[order], labels[order], graph.log_weights[order], table, transitions
    states, node_arcs, state_arcs = _expand(
        *inputs, following, trie, np.empty(trie.size, np.float32), arcs[: len(labels)], arcs[len(labels) :], offsets
    )
    arcs[node_arcs : node_arcs + state_arcs] = arcs[len(labels) : len(labels) + state_arcs]
    offsets[states] = state_arcs
    offsets[len(degrees) : states + 1] += node_arcs
    used = offsets[: states + 1], arcs[: node_arcs + state_arcs]
    return Network(*used, levels, transitions[:, STAY].copy(), int(graph.final[0])), loop
