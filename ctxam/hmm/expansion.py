"""Context expansion, which turns graphs of phones into graphs of phones in context.

Training and decoding both use this module, so their contexts cannot disagree.

The expansion is the composition with the context transducer C of Mohri, Pereira and Riley (2002), with C left implicit.
Each node of the result pairs a node of the input with a history, which is the last phones read on the way to that node.
With `width` phones of context on each side, a phone's right context is known only `width` phones later, so each arc is
labelled with the context of the phone that was read `width` phones earlier.
"""

from typing import NamedTuple

import numpy as np

from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.phones import FIRST_SPEECH, PHONE_BITS, POSITION_BITS, SILENCE
from ctxam.kernels.compiled import compiled, inlined

EPSILON = -1  # lower labels are the caller's own markers, which the expansion also leaves unchanged
PAUSE = SILENCE << POSITION_BITS
LABEL_BITS = PHONE_BITS + POSITION_BITS
LABEL_MASK = (1 << LABEL_BITS) - 1
POSITION_MASK = (1 << POSITION_BITS) - 1


class PhoneAcceptors(NamedTuple):
    """A batch of phone acceptors, each with one start node and one end node. Arc labels come from `Phones.labels`."""

    starts: np.ndarray
    ends: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    log_weights: np.ndarray


class ContextAcceptors(NamedTuple):
    """A batch of acceptors whose arc labels are phones in context, packed into integers.

    Each acceptor starts at its first node.
    """

    node_offsets: np.ndarray
    final: np.ndarray
    arc_offsets: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    log_weights: np.ndarray


@inlined
def _label(history: int, back: int) -> int:
    """Return the phone label `back` steps before the newest label in `history`, or 0 if there is none.

    `history` packs the last 2·width labels into one integer.
    """
    return (history >> (LABEL_BITS * back)) & LABEL_MASK


@inlined
def _context(history: int, label: int, width: int, silence: bool) -> int:
    """Return the packed phone context that is complete once `label` is read after the labels in `history`.

    The result is EPSILON if the history is too short to have a centre phone.
    """
    centre = _label(history, width - 1)
    if centre == 0:
        return EPSILON
    has_neighbours = silence or centre >> POSITION_BITS >= FIRST_SPEECH
    key = 0
    for back in range(2 * width - 1, -2, -1):  # from the leftmost phone to the new one
        seen = _label(history, back) if back >= 0 else label
        key = (key << PHONE_BITS) | (seen >> POSITION_BITS if has_neighbours or back == width - 1 else 0)
    return (key << POSITION_BITS) | (centre & POSITION_MASK)


@inlined
def _push(history: int, label: int, width: int, silence: bool) -> int:
    """Append `label` to the packed phone `history`, and erase the parts that cannot affect later contexts.

    Histories that differ only in those parts then share a node of the expanded graph. The erased parts are the word
    positions of the next centre phone's left neighbours, and the phones before a silence.
    """
    history = ((history & ((1 << (LABEL_BITS * (2 * width - 1))) - 1)) << LABEL_BITS) | label
    kept = history & ((1 << (LABEL_BITS * width)) - 1)
    hidden = not silence and 0 < _label(history, width - 1) >> POSITION_BITS < FIRST_SPEECH
    for back in range(width, 2 * width):
        phone = _label(history, back) >> POSITION_BITS
        if hidden or phone == 0:
            phone = SILENCE
        kept |= phone << (POSITION_BITS + LABEL_BITS * back)
        hidden = hidden or phone < FIRST_SPEECH
    return kept


@compiled
def _expand(
    starts: np.ndarray, offsets: np.ndarray, targets: np.ndarray, labels: np.ndarray, width: int, silence: bool
) -> tuple[np.ndarray, ...]:
    """Expand phone acceptors into acceptors of phones in context, by breadth-first search.

    Each reachable pair of an input node and a phone history becomes a node. A chained hash table finds the pairs that
    were already visited.
    """
    heads = np.full(2 * len(targets) + 1, -1, np.int64)
    nodes = [0][:0]
    histories = [0][:0]
    chain = [0][:0]
    node_offsets = [0]
    arc_offsets = [0]
    arcs = [0][:0]
    new_targets = [0][:0]
    new_labels = [0][:0]
    for start in starts:
        nodes.append(start)
        histories.append(0)
        chain.append(-1)
        while len(arc_offsets) <= len(nodes):
            current = len(arc_offsets) - 1
            for arc in range(offsets[nodes[current]], offsets[nodes[current] + 1]):
                history = histories[current]
                label = labels[arc]
                if label >= 0:
                    history, label = _push(history, label, width, silence), _context(history, label, width, silence)
                bucket = (history % 1_000_000_007 * 8191 + targets[arc]) % len(heads)
                reached = heads[bucket]
                while reached >= 0 and (nodes[reached] != targets[arc] or histories[reached] != history):
                    reached = chain[reached]
                if reached < 0:
                    reached = len(nodes)
                    nodes.append(targets[arc])
                    histories.append(history)
                    chain.append(heads[bucket])
                    heads[bucket] = reached
                arcs.append(arc)
                new_targets.append(reached)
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


def expand_contexts(graphs: PhoneAcceptors, context: GraphContext) -> ContextAcceptors:
    """Expand phone acceptors into acceptors whose labels are phones in context, each packed into one integer.

    Neighbours before the start of an utterance or after its end count as silence.
    """
    count = max(graphs.sources.max(initial=0), graphs.ends.max(initial=0)) + 1
    ends = graphs.ends
    columns = [graphs[2:]]
    for _ in range(context.width):  # silences that flush the last phones, and never become centres themselves
        columns.append((ends, count + np.arange(len(ends)), np.full(len(ends), PAUSE), np.zeros(len(ends))))
        ends, count = columns[-1][1], count + len(ends)
    sources, targets, labels, log_weights = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(sources, kind="stable")
    offsets = np.searchsorted(sources[order], np.arange(count + 1))
    node_offsets, nodes, arc_offsets, arcs, targets, labels = _expand(
        graphs.starts, offsets, targets[order], labels[order], context.width, context.silence
    )
    final = nodes >= count - len(ends)
    return ContextAcceptors(
        node_offsets, final, arc_offsets, targets, labels, log_weights[order][arcs].astype(np.float32)
    )
