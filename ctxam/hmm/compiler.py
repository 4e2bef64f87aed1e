"""The compiler from transcripts to graphs of phones in context.

A token is a written item of a transcript, such as a word or a number. Each token becomes a small acceptor of phones,
called a fragment, with every way to read the token aloud and every pronunciation. The fragments of a transcript are
concatenated, the phones are expanded into contexts, and the epsilon arcs are removed.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.contexts import GraphContext, unpack
from ctxam.hmm.expansion import EPSILON, PAUSE, ContextAcceptors, PhoneAcceptors, expand_contexts
from ctxam.hmm.phones import Phones
from ctxam.kernels.compiled import compiled
from ctxam.kernels.graphs import Graphs
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.text.tokens import Token

OPENING_PAUSE = 0.5  # the probability of silence before the first word


class Arc(NamedTuple):
    """An arc of a phone acceptor. Its label is `EPSILON`, `PAUSE` (silence) or a phone from `Phones.labels`."""

    source: int
    target: int
    label: int
    log_weight: float


class Fragment(NamedTuple):
    """A piece of a phone acceptor, whose arcs lead from node 0 to its highest-numbered node, `end`."""

    arcs: list[Arc]
    end: int


class PhoneGraphs(NamedTuple):
    """Graphs whose states are whole phones in context, and which do not depend on the state tying.

    In these graphs, the field `emissions` does not hold tied states. It gives each graph state's phone in context, as a
    row index into `contexts`.
    """

    graphs: Graphs
    contexts: Tensor  # [C, 2·width + 2]

    def to(self, device: torch.device) -> "PhoneGraphs":
        """Return the graphs and their contexts on `device`."""
        return PhoneGraphs(self.graphs.to(device), self.contexts.to(device))


def word_fragment(variants: Sequence[Pronunciation], phones: Phones) -> Fragment:
    """Build the acceptor of one word, with a branch for each pronunciation and an optional final pause."""
    before_pause = sum(len(variant.phones) for variant in variants) + 1
    end = before_pause + 1
    arcs = [Arc(before_pause, end, PAUSE, 0.0)]
    node = 0
    for variant in variants:
        for place, label in enumerate(phones.labels(variant.phones)):
            arcs.append(Arc(node if place else 0, node + 1, label, 0.0 if place else math.log(variant.probability)))
            node += 1
        arcs.append(Arc(node, before_pause, EPSILON, math.log(variant.silence)))
        arcs.append(Arc(node, end, EPSILON, math.log1p(-variant.silence)))
    return Fragment(arcs, end)


def _token_fragment(token: Token, lexicon: Lexicon, phones: Phones) -> Fragment:
    """Build the acceptor of one token, with a parallel chain of words for each way to read it aloud."""
    arcs = []
    ends = []
    last = 0
    for reading in token.readings:
        start = 0
        for word in reading:
            fragment = word_fragment(lexicon.pronounce(word), phones)
            for source, target, label, log_weight in fragment.arcs:
                arcs.append(Arc(last + source if source else start, last + target, label, log_weight))
            start = last = last + fragment.end
        ends.append(start)
    last = max(last, 1)
    return Fragment(arcs + [Arc(end, last, EPSILON, 0.0) for end in ends if end != last], last)


def pronunciation_weight(words: Iterable[tuple[str, tuple[str, ...], bool]], opens: bool, lexicon: Lexicon) -> float:
    """Return the log weight that a transcript's graph gives to one choice of pronunciations and pauses.

    Args:
        words: Each word on the path, with its phones and whether a pause follows it.
        opens: Whether the path begins with a pause.
        lexicon: The lexicon that has the probabilities of the pronunciations and pauses.
    """
    total = math.log(OPENING_PAUSE if opens else 1 - OPENING_PAUSE)
    for word, phones, paused in words:
        variant = next(variant for variant in lexicon.pronounce(word) if variant.phones == phones)
        total += math.log(variant.probability * (variant.silence if paused else 1 - variant.silence))
    return total


OPENING = Fragment([Arc(0, 1, PAUSE, math.log(OPENING_PAUSE)), Arc(0, 1, EPSILON, math.log1p(-OPENING_PAUSE))], 1)
GAP = Fragment([], 1)  # separates the end node of one utterance from the start node of the next


class _FragmentArray(NamedTuple):
    arcs: np.ndarray  # [A, 4]
    end: int

    @classmethod
    def of(cls, fragment: Fragment) -> "_FragmentArray":
        return cls(np.array(fragment.arcs, np.float64).reshape(-1, len(Arc._fields)), fragment.end)


def _fragment_cache(lexicon: Lexicon) -> dict[tuple[str, ...], dict[Token, _FragmentArray]]:
    """Create the empty cache of a lexicon's token acceptors, which is keyed by phone set and then by token.

    Caching saves time because training compiles the same words many times.
    """
    return {}


def _concatenate_fragments(transcripts: Sequence[Sequence[Token]], lexicon: Lexicon, phones: Phones) -> PhoneAcceptors:
    """Build one phone acceptor per transcript by concatenating the fragments of its tokens."""
    opening, gap = 0, 1
    numbers: dict[Token, int] = {}
    sequence = []
    for tokens in transcripts:
        sequence += [opening, *(numbers.setdefault(token, len(numbers) + 2) for token in tokens), gap]
    made = lexicon.derived(_fragment_cache).setdefault(tuple(phones.symbols), {})
    for token in numbers:
        if token not in made:
            made[token] = _FragmentArray.of(_token_fragment(token, lexicon, phones))
    fragments = [_FragmentArray.of(OPENING), _FragmentArray.of(GAP), *(made[token] for token in numbers)]
    table = np.concatenate([fragment.arcs for fragment in fragments])
    arc_counts = np.array([len(fragment.arcs) for fragment in fragments])
    chosen = np.array(sequence, np.int64)
    spans = np.array([fragment.end for fragment in fragments])[chosen]
    first_nodes = np.cumsum(spans) - spans
    counts = arc_counts[chosen]
    owners = np.repeat(np.arange(len(chosen)), counts)
    shifts = (np.cumsum(arc_counts) - arc_counts)[chosen] - (np.cumsum(counts) - counts)
    arcs = table[np.arange(len(owners)) + shifts[owners]]
    sources, targets, labels = arcs[:, :3].astype(np.int64).T
    return PhoneAcceptors(
        starts=first_nodes[chosen == opening],
        ends=first_nodes[chosen == gap],
        sources=sources + first_nodes[owners],
        targets=targets + first_nodes[owners],
        labels=labels,
        log_weights=arcs[:, 3],
    )


@compiled
def _closures(graphs: ContextAcceptors, origins: np.ndarray) -> tuple[np.ndarray, ...]:
    """Compute the epsilon closure of each node in `origins`.

    Returns:
        Four arrays. The second lists the phone arcs that each node reaches through epsilon arcs, node after node, and
        the third has the log weights of those epsilon paths. The first gives the offset at which each node's part of
        those two arrays begins. The fourth has the total log weight of each node's epsilon paths to a final node.
    """
    offsets = [0]
    arcs = [0][:0]
    weights = [0.0][:0]
    endings = np.full(len(origins), -math.inf)
    for index in range(len(origins)):
        stack = [(origins[index], 0.0)]
        while stack:
            node, weight = stack.pop()
            if graphs.final[node]:
                endings[index] = np.logaddexp(endings[index], weight)
            for arc in range(graphs.arc_offsets[node], graphs.arc_offsets[node + 1]):
                if graphs.labels[arc] < 0:
                    stack.append((graphs.targets[arc], weight + graphs.log_weights[arc]))
                else:
                    arcs.append(arc)
                    weights.append(weight + graphs.log_weights[arc])
        offsets.append(len(arcs))
    return np.array(offsets), np.array(arcs), np.array(weights), endings


def compile_transcripts(
    transcripts: Sequence[Sequence[Token]], lexicon: Lexicon, phones: Phones, context: GraphContext
) -> PhoneGraphs:
    """Compile each tokenised transcript into a graph of phones in context, on the CPU.

    An unknown word becomes the garbage phone.
    """
    graphs = expand_contexts(_concatenate_fragments(transcripts, lexicon, phones), context)
    spoken = graphs.labels >= 0
    unit_of = np.concatenate([[0], np.cumsum(spoken)])
    _, first, first_weights, _ = _closures(graphs, graphs.node_offsets[:-1])
    arc_offsets, following, weights, log_final = _closures(graphs, graphs.targets[spoken])
    log_initial = np.full(len(log_final), -math.inf)
    np.logaddexp.at(log_initial, unit_of[first], first_weights)
    keys, contexts = np.unique(graphs.labels[spoken], return_inverse=True)
    state_offsets = unit_of[graphs.arc_offsets[graphs.node_offsets]]
    columns = state_offsets, contexts, log_initial, log_final, arc_offsets, unit_of[following], weights
    tensors = (
        torch.from_numpy(column.astype(np.float32) if column.dtype.kind == "f" else column) for column in columns
    )
    return PhoneGraphs(Graphs(*tensors), unpack(torch.from_numpy(keys), context.width))
