"""From graphs of phones to graphs of phones in context. Training and decoding share this, so they cannot disagree."""

from typing import NamedTuple

import numpy as np

from ctxam.hmm.phones import FIRST_SPEECH, PHONE_BITS, POSITION_BITS, SILENCE
from ctxam.kernels.compiled import compiled

EPSILON = -1  # labels below this mean something to the caller, and pass through like it
PAUSE = SILENCE << POSITION_BITS
LABEL_BITS = PHONE_BITS + POSITION_BITS


class PhoneGraphs(NamedTuple):
    """Acceptors with one start and one end each, whose arcs carry `Phones.labels`."""

    starts: np.ndarray
    ends: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    log_weights: np.ndarray


class ContextGraphs(NamedTuple):
    """Acceptors whose arcs carry packed contexts. Each starts at its first node."""

    node_offsets: np.ndarray
    final: np.ndarray
    arc_offsets: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    log_weights: np.ndarray


@compiled
def _advance(history: int, label: int, reach: int) -> tuple[int, int]:
    """Read one more phone. A history is the last 2·reach labels; the context is that of the phone `reach` back."""
    centre = history >> LABEL_BITS * (reach - 1) & (1 << LABEL_BITS) - 1
    key = 0
    for back in range(2 * reach, -1, -1):
        seen = history >> LABEL_BITS * (back - 1) if back else label
        visible = back == reach or centre >> POSITION_BITS >= FIRST_SPEECH
        key = key << PHONE_BITS | (seen >> POSITION_BITS & (1 << PHONE_BITS) - 1 if visible else 0)
    key = key << POSITION_BITS | centre & (1 << POSITION_BITS) - 1
    history = (history & (1 << LABEL_BITS * (2 * reach - 1)) - 1) << LABEL_BITS | label
    # Forget what can no longer matter, so that more nodes merge: past positions, and all before a silence.
    blocked = 0 < history >> LABEL_BITS * (reach - 1) + POSITION_BITS & (1 << PHONE_BITS) - 1 < FIRST_SPEECH
    for back in range(reach, 2 * reach):
        phone = history >> LABEL_BITS * back + POSITION_BITS & (1 << PHONE_BITS) - 1
        history &= ~((1 << LABEL_BITS) - 1 << LABEL_BITS * back)
        history |= (PAUSE if blocked or phone == 0 else phone << POSITION_BITS) << LABEL_BITS * back
    return history, key if centre else EPSILON


@compiled
def _expand(
    starts: np.ndarray, offsets: np.ndarray, targets: np.ndarray, labels: np.ndarray, reach: int
) -> tuple[np.ndarray, ...]:
    """Visit every pair of a node and a history, breadth first. A chained hash table finds pairs met before."""
    heads = np.full(2 * len(targets) + 1, -1, np.int64)
    nodes, histories, chain, node_offsets = [0][:0], [0][:0], [0][:0], [0]
    arc_offsets, arcs, new_targets, new_labels = [0], [0][:0], [0][:0], [0][:0]
    for start in starts:
        nodes.append(start)
        histories.append(0)
        chain.append(-1)
        while len(arc_offsets) <= len(nodes):
            current = len(arc_offsets) - 1
            for arc in range(offsets[nodes[current]], offsets[nodes[current] + 1]):
                history, label = histories[current], labels[arc]
                if label >= 0:
                    history, label = _advance(history, label, reach)
                bucket = (history % 1_000_000_007 * 8191 + targets[arc]) % len(heads)
                found = heads[bucket]
                while found >= 0 and (nodes[found] != targets[arc] or histories[found] != history):
                    found = chain[found]
                if found < 0:
                    found = len(nodes)
                    nodes.append(targets[arc])
                    histories.append(history)
                    chain.append(heads[bucket])
                    heads[bucket] = found
                arcs.append(arc)
                new_targets.append(found)
                new_labels.append(label)
            arc_offsets.append(len(arcs))
        node_offsets.append(len(nodes))
    return (
        np.array(node_offsets),
        np.array(nodes),
        np.array(arc_offsets),
        np.array(arcs),
        np.array(new_targets),
        np.array(new_labels),
    )


def expand_contexts(graphs: PhoneGraphs, reach: int) -> ContextGraphs:
    """Give each phone `reach` neighbours on either side. Beyond an utterance's edges lies silence.

    A phone's context is known only `reach` phones later, so contexts lag that far behind the other labels.
    """
    count, ends = max(graphs.sources.max(initial=0), graphs.ends.max(initial=0)) + 1, graphs.ends
    columns = [graphs[2:]]
    for _ in range(reach):  # silences that flush the last phones, and never become centres themselves
        columns.append((ends, count + np.arange(len(ends)), np.full(len(ends), PAUSE), np.zeros(len(ends))))
        ends, count = columns[-1][1], count + len(ends)
    sources, targets, labels, log_weights = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(sources, kind="stable")
    offsets = np.searchsorted(sources[order], np.arange(count + 1))
    node_offsets, nodes, arc_offsets, arcs, targets, labels = _expand(
        graphs.starts, offsets, targets[order], labels[order], reach
    )
    final = nodes >= count - len(ends)
    return ContextGraphs(node_offsets, final, arc_offsets, targets, labels, log_weights[order][arcs].astype(np.float32))
