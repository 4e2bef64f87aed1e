"""The search network: a decoding graph expanded to the HMM states of one tying, stored as flat arrays.

The phones on the arcs that leave one node of the graph form a prefix tree (Ney et al., 1992), in which they share any
initial HMM states that are the same. Each state carries the best language weight of the phones that share it
(language-model look-ahead), so that pruning takes the language model into account as early as possible.

A state's label stands for its emission together with its transitions, like Kaldi's transition state.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, centres
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.topology import NEXT, STAY
from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.kernels.compiled import inlined, kernel
from ctxam.runtime.errors import require
from ctxam.search.graph import DecodingGraph
from ctxam.search.lookahead import PhoneLoop, phone_loop

# On an arc to a state, `label` is that state's label. Between nodes, it is the graph's label. From a state to a node,
# it is the bitwise complement of the phone that must come next, or of 0 for any phone. Four arcs fill a cache line.
ARC = np.dtype([("target", np.int32), ("label", np.int32), ("language", np.float32), ("transition", np.float32)])


class Network(NamedTuple):
    """The decoder's search network, made of the decoding graph's nodes, which consume no frame, and of HMM states.

    Nodes and states share one numbering, in which the nodes come first. Each node or state lists its arcs to nodes
    first, and then its arcs to states in order of falling language weight.
    """

    arc_offsets: np.ndarray
    arcs: np.ndarray
    levels: np.ndarray  # [nodes]: each node's topological level, which rises along every arc between nodes
    log_stay: np.ndarray  # [L]: the log probability of each label's self-loop
    final: int


@kernel
def _fill_levels(arc_offsets: np.ndarray, targets: np.ndarray, labels: np.ndarray, levels: np.ndarray) -> None:
    """Write the topological level of each node of the decoding graph into `levels`, which must be zero at first.

    Levels are raised until every arc that has no phone, and so consumes no frame, leads to a higher level.
    """
    changed = True
    while changed:
        changed = False
        for node in range(len(levels)):
            for arc in range(arc_offsets[node], arc_offsets[node + 1]):
                if labels[arc] < 0 and levels[targets[arc]] <= levels[node]:
                    levels[targets[arc]] = levels[node] + 1
                    changed = True


@kernel
def _fill_next_phones(
    arc_offsets: np.ndarray, targets: np.ndarray, phones: np.ndarray, order: np.ndarray, next_phones: np.ndarray
) -> None:
    """Find the one phone that must follow each node, or 0 if several phones may follow it.

    A context-dependent phone's arc already fixes its right neighbour, so nearly every node has only one next phone.

    Args:
        arc_offsets: Where each node's arcs begin, shape [nodes + 1].
        targets: The target node of each arc, shape [A].
        phones: The centre phone of each arc, or 0 if it has none, shape [A].
        order: The nodes from the highest topological level (see `_fill_levels`) to the lowest, shape [nodes].
        next_phones: The output, which is zero at first, shape [nodes].
    """
    for node in order:
        for arc in range(arc_offsets[node], arc_offsets[node + 1]):
            phone = phones[arc] if phones[arc] else next_phones[targets[arc]]
            next_phones[node] = phone if arc == arc_offsets[node] or phone == next_phones[node] else 0


@inlined
def _insert(arcs: Any, start: Any, end: Any, target: Any, label: Any, language: Any, transition: Any) -> Any:
    """Insert an arc into the sorted `arcs[start:end]`, and return the new end.

    Arcs to graph nodes (negative labels) come first, followed by arcs to HMM states by falling `language` weight.
    """
    place = end
    while place > start and arcs[place - 1].label >= 0 and (label < 0 or arcs[place - 1].language < language):
        arcs[place] = arcs[place - 1]
        place -= 1
    arcs[place].target = target
    arcs[place].label = label
    arcs[place].language = language
    arcs[place].transition = transition
    return end + 1


class _Inputs(NamedTuple):
    """The decoding graph and the phones' HMMs, as the arrays that `_expand` reads.

    Each row of `table` lists the labels of one phone's HMM states, and the rows are in lexicographic order. For each
    arc with a phone, `rows` gives the index of that phone's row. The arcs of each node are sorted by that index.
    """

    arc_offsets: np.ndarray
    targets: np.ndarray
    rows: np.ndarray
    log_weights: np.ndarray
    table: np.ndarray  # [rows, K]: the labels of a phone's states
    sizes: np.ndarray  # [rows]
    cyclic: np.ndarray  # [rows]: whether the phone's HMM has a backward transition
    log_transitions: np.ndarray  # [L, J]
    jumps: np.ndarray  # [J]
    next_phones: np.ndarray  # [nodes]


@inlined
def _grow_tree(graph: Any, first: Any, last: Any, base: Any, tree: Any, pushed: Any) -> Any:
    """Merge the HMM states of the phones on the arcs that leave one node into a prefix tree.

    The arcs have the indices `first` to `last` − 1 in `graph`. The tree's states are numbered from `base` on, depth by
    depth, and the next free number is returned. `tree` [arcs, K] receives the numbers of each arc's states, of which
    there are at most K. `pushed` receives each state's language-model look-ahead: the best log weight of the arcs that
    share the state.
    """
    states = base
    for depth in range(graph.table.shape[1]):
        for arc in range(first, last):
            branch = arc - first
            row = graph.rows[arc]
            if depth >= graph.sizes[row]:
                tree[branch, depth] = -1
                continue
            shared = False
            if branch > 0:
                before = graph.rows[arc - 1]
                shared = graph.table[before, depth] == graph.table[row, depth]
                shared = shared and (depth == 0 or tree[branch - 1, depth - 1] == tree[branch, depth - 1])
                # A path that went back into a shared state could go on into another phone's branch.
                shared = shared and (before == row or not (graph.cyclic[before] or graph.cyclic[row]))
            if not shared:
                pushed[states - base] = -math.inf
                states += 1
            tree[branch, depth] = states - 1
            pushed[states - 1 - base] = max(pushed[states - 1 - base], graph.log_weights[arc])
    return states


@inlined
def _connect(
    graph: Any, arc: Any, branch: Any, depth: Any, base: Any, tree: Any, pushed: Any, arcs: Any, start: Any, end: Any
) -> Any:
    """Add the HMM transitions that leave the state `tree[branch, depth]` of a prefix tree to `arcs[start:end]`.

    The row `tree[branch]` holds the HMM states of the phone on the decoding graph's `arc`. A transition to a state that
    is also in the previous row has been added already, and is skipped. Returns the new value of `end`.
    """
    row = graph.rows[arc]
    state = tree[branch, depth]
    for column in range(NEXT, len(graph.jumps)):
        transition = graph.log_transitions[graph.table[row, depth], column]
        reached = depth + graph.jumps[column]
        if transition == -math.inf or not 0 <= reached <= graph.sizes[row]:
            continue
        if reached == graph.sizes[row]:
            target = graph.targets[arc]
            label = ~graph.next_phones[target]
            weight = graph.log_weights[arc]
        elif branch == 0 or tree[branch - 1, reached] != tree[branch, reached]:
            target = tree[branch, reached]
            label = graph.table[row, reached]
            weight = pushed[target - base]
        else:
            continue
        end = _insert(arcs, start, end, target, label, weight - pushed[state - base], transition)
    return end


@kernel
def _expand(
    graph: _Inputs,
    tree: np.ndarray,
    pushed: np.ndarray,
    node_arcs: np.ndarray,
    state_arcs: np.ndarray,
    offsets: np.ndarray,
) -> tuple[Any, Any, Any]:
    """Expand the phones that leave each node into a prefix tree of HMM states.

    Args:
        graph: The decoding graph and the phones' HMMs.
        tree: Scratch memory for the states of one node's arcs, shape [most arcs of a node, K].
        pushed: Scratch memory for the language-model look-ahead of each state in `tree`.
        node_arcs: Receives the `ARC` records that leave nodes.
        state_arcs: Receives the `ARC` records that leave states.
        offsets: Receives where each node's arcs begin in `node_arcs`, and then each state's in `state_arcs`.

    Returns:
        The number of nodes and states together, the number of node arcs, and the number of state arcs.
    """
    nodes = len(graph.arc_offsets) - 1
    states = np.int64(nodes)
    node_end = np.int64(0)
    state_end = np.int64(0)
    for node in range(nodes):
        first = graph.arc_offsets[node]
        last = graph.arc_offsets[node + 1]
        offsets[node] = node_start = node_end
        while first < last and graph.rows[first] < 0:
            target = graph.targets[first]
            weight = graph.log_weights[first]
            node_end = _insert(node_arcs, node_start, node_end, target, graph.rows[first], weight, np.float32(0))
            first += 1
        base = states
        states = _grow_tree(graph, first, last, base, tree, pushed)
        for depth in range(graph.table.shape[1]):
            state_start = state_end
            for arc in range(first, last):
                branch = arc - first
                state = tree[branch, depth]
                if state < 0:
                    continue
                if branch == 0 or tree[branch - 1, depth] != state:
                    offsets[state] = state_start = state_end
                    if depth == 0:
                        label = graph.table[graph.rows[arc], 0]
                        weight = pushed[state - base]
                        node_end = _insert(node_arcs, node_start, node_end, state, label, weight, np.float32(0))
                state_end = _connect(graph, arc, branch, depth, base, tree, pushed, state_arcs, state_start, state_end)
    return states, node_end, state_end


class _Labels(NamedTuple):
    table: np.ndarray  # [C, K]
    emissions: np.ndarray  # [L]
    log_transitions: np.ndarray  # [L, J]


def _labels(hmms: HMMs, contexts: Tensor) -> _Labels:
    table = hmms.tying(contexts).cpu().numpy()
    log_transitions = hmms.log_transitions.float().cpu().numpy()
    if hmms.transition_tying is None:
        return _Labels(table, np.arange(len(log_transitions)), log_transitions)
    real = table != NO_STATE
    pairs = table * len(log_transitions) + hmms.transition_tying(contexts).cpu().numpy()
    distinct, table[real] = np.unique(pairs[real], return_inverse=True)
    return _Labels(table, distinct // len(log_transitions), log_transitions[distinct % len(log_transitions)])


@torch.no_grad()
def build_network(graph: DecodingGraph, hmms: HMMs, guides: int) -> tuple[Network, PhoneLoop]:
    """Expand `graph` to the states of `hmms`. Return the search network and the acoustic look-ahead's phone loop.

    `guides` is roughly how many emissions the look-ahead scores on every frame. The network and the loop number their
    HMM state labels in the same way.
    """
    require(
        graph.context | hmms.graph_context == graph.context,
        "The decoding graph distinguishes fewer contexts than the HMMs' state tying needs.",
    )
    device = hmms.log_transitions.device
    free = phone_contexts(hmms.phones, Window(graph.context.width, graph.context.width), device)
    contexts = torch.cat([graph.contexts.to(device), free])
    phones = centres(contexts).cpu().numpy()
    jumps = np.array(hmms.phones.jumps)
    labels = _labels(hmms, contexts)
    loop = phone_loop(phones, labels.table, np.isfinite(labels.log_transitions), jumps, len(free), guides)
    log_transitions = labels.log_transitions[loop.emissions]
    allowed = np.isfinite(log_transitions)
    renumbered = np.append(loop.emissions.argsort(), NO_STATE)[labels.table].astype(np.int32)
    table, row_of = np.unique(renumbered, axis=0, return_inverse=True)

    spoken = graph.labels >= 0
    context_of = np.maximum(graph.labels, 0)
    rows = np.where(spoken, row_of.ravel()[context_of], graph.labels).astype(np.int32)
    degrees = np.diff(graph.arc_offsets)
    order = np.argsort((np.repeat(np.arange(len(degrees)), degrees) << 32) + rows, kind="stable")
    levels = np.zeros(len(degrees), np.int8)
    _fill_levels(graph.arc_offsets, graph.targets, graph.labels, levels)
    next_phones, downwards = np.zeros(len(levels), np.int32), np.argsort(-levels, kind="stable")
    _fill_next_phones(graph.arc_offsets, graph.targets, phones[context_of] * spoken, downwards, next_phones)
    inputs = _Inputs(
        arc_offsets=graph.arc_offsets,
        targets=graph.targets[order],
        rows=rows[order],
        log_weights=graph.log_weights[order],
        table=table,
        sizes=(table >= 0).sum(1),
        cyclic=(allowed[:, jumps < 0].any(1)[table] & (table >= 0)).any(1),
        log_transitions=log_transitions,
        jumps=jumps,
        next_phones=next_phones,
    )

    # These sizes are upper bounds. Memory pages that are never touched cost nothing.
    most_states = int(inputs.sizes[rows[spoken]].sum())
    most_arcs = len(rows) + int(allowed[:, NEXT:].sum(1).max()) * most_states
    require(most_arcs < 1 << 31, "The decoding graph has over 2³¹ arcs. Prune the language model.")
    arcs = np.empty(most_arcs, ARC)
    offsets = np.empty(len(degrees) + most_states + 1, np.int32)
    tree = np.empty((degrees.max(), table.shape[1]), np.int32)
    pushed = np.empty(tree.size, np.float32)
    states, node_arcs, state_arcs = _expand(inputs, tree, pushed, arcs[: len(rows)], arcs[len(rows) :], offsets)
    arcs[node_arcs : node_arcs + state_arcs] = arcs[len(rows) : len(rows) + state_arcs]
    offsets[states] = state_arcs
    offsets[len(degrees) : states + 1] += node_arcs
    log_stay = log_transitions[:, STAY].copy()
    network = Network(offsets[: states + 1], arcs[: node_arcs + state_arcs], levels, log_stay, int(graph.final[0]))
    return network, loop._replace(emissions=labels.emissions[loop.emissions])
