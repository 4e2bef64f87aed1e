"""Each transcript as a graph of phones in context: all its pronunciations, with optional pauses."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.lexicon import Lexicon, Pronunciation
from ctxam.hmm.contexts import unpack
from ctxam.hmm.expansion import EPSILON, PAUSE, ContextGraphs, PhoneGraphs, expand_contexts
from ctxam.hmm.phones import Phones
from ctxam.kernels.compiled import compiled
from ctxam.kernels.graphs import Graphs

OPENING_PAUSE = 0.5  # the probability of silence before the first word
Arc = tuple[int, int, int, float]


class Units(NamedTuple):
    """Graphs whose states are whole phones, and whose `emissions` are rows of `contexts`. No tying changes them."""

    graphs: Graphs
    contexts: Tensor  # [C, 2·reach + 2]

    def to(self, device: torch.device) -> "Units":
        return Units(self.graphs.to(device), self.contexts.to(device))


def word_arcs(variants: Sequence[Pronunciation], phones: Phones) -> list[Arc]:
    """A word and the pause that may follow, as (source, target, label, log weight). It runs from 0 to its last node."""
    waiting = sum(len(variant.phones) for variant in variants) + 1
    arcs, node = [(waiting, waiting + 1, PAUSE, 0.0)], 0
    for variant in variants:
        for place, label in enumerate(phones.labels(variant.phones)):
            arcs.append((node if place else 0, node + 1, label, 0.0 if place else math.log(variant.probability)))
            node += 1
        arcs.append((node, waiting, EPSILON, math.log(variant.silence)))
        arcs.append((node, waiting + 1, EPSILON, math.log1p(-variant.silence)))
    return arcs


def pronunciation_weight(words: Iterable[tuple[str, tuple[str, ...], bool]], opens: bool, lexicon: Lexicon) -> float:
    """The log weight that these graphs give a path: its words, their phones and whether a pause follows each."""
    total = math.log(OPENING_PAUSE if opens else 1 - OPENING_PAUSE)
    for word, phones, paused in words:
        variant = next(variant for variant in lexicon.pronounce(word) if variant.phones == phones)
        total += math.log(variant.probability * (variant.silence if paused else 1 - variant.silence))
    return total


OPENING: list[Arc] = [(0, 1, PAUSE, math.log(OPENING_PAUSE)), (0, 1, EPSILON, math.log1p(-OPENING_PAUSE))]
GAP: list[Arc] = [(0, 1, EPSILON, 0.0)]


def _chain(transcripts: Sequence[Sequence[str]], lexicon: Lexicon, phones: Phones) -> PhoneGraphs:
    """Lay each word's arcs, which are made once per distinct word, end to end."""
    numbers: dict[str, int] = {}
    sequence = [
        piece
        for words in transcripts
        for piece in (0, *(numbers.setdefault(word, len(numbers) + 2) for word in words), 1)
    ]
    pieces = [OPENING, GAP, *(word_arcs(lexicon.pronounce(word), phones) for word in numbers)]
    table = np.array([arc for piece in pieces for arc in piece])
    arc_counts, spans = np.array([(len(piece), piece[0][1]) for piece in pieces]).T
    chosen = np.array(sequence, np.int64)
    bases = np.cumsum(spans[chosen]) - spans[chosen]
    # A gap only keeps one utterance's end apart from the next one's start, so its arc is left out.
    counts = np.where(chosen == 1, 0, arc_counts[chosen])
    owners = np.repeat(np.arange(len(chosen)), counts)
    rows = (
        np.arange(len(owners)) + ((np.cumsum(arc_counts) - arc_counts)[chosen] - (np.cumsum(counts) - counts))[owners]
    )
    sources, targets, labels = table[rows, :3].astype(np.int64).T
    ends = bases[chosen == 0], bases[chosen == 1]
    return PhoneGraphs(*ends, sources + bases[owners], targets + bases[owners], labels, table[rows, 3])


@compiled
def _closures(graphs: ContextGraphs, origins: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each node of `origins`: the phone arcs that empty arcs lead to, their weights, and the weight of ending."""
    offsets, arcs, weights, endings = [0], [0][:0], [0.0][:0], np.full(len(origins), -math.inf)
    for index in range(len(origins)):
        stack = [(origins[index], 0.0)]
        while stack:
            node, weight = stack.pop()
            if graphs.final[node]:
                endings[index] = weight
            for arc in range(graphs.arc_offsets[node], graphs.arc_offsets[node + 1]):
                if graphs.labels[arc] < 0:
                    stack.append((graphs.targets[arc], weight + graphs.log_weights[arc]))
                else:
                    arcs.append(arc)
                    weights.append(weight + graphs.log_weights[arc])
        offsets.append(len(arcs))
    return np.array(offsets), np.array(arcs), np.array(weights), endings


def transcript_units(transcripts: Sequence[Sequence[str]], lexicon: Lexicon, phones: Phones, reach: int) -> Units:
    """One graph per list of words, on the CPU. A word that the lexicon lacks becomes the garbage phone."""
    graphs = expand_contexts(_chain(transcripts, lexicon, phones), reach)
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
    return Units(Graphs(*tensors), unpack(torch.from_numpy(keys), reach))
