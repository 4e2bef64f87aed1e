"""Converting a Kaldi model's Gaussian mixtures, phones, decision tree and transitions to ctxam's classes."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from ctxam.emissions.mixtures import GaussianMixtures
from ctxam.hmm.contexts import Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import RESERVED, SUFFIXES, Phones, Position
from ctxam.hmm.topology import Topology
from ctxam.hmm.tree import LEAF, TreeTying
from ctxam.io.kaldi.objects import PDF_CLASS, EventMap, Gmm, KaldiModel, Split, Table
from ctxam.kernels.ragged import offsets_of
from ctxam.runtime.errors import require

GARBAGE_NAMES = "spn_S", "SPN_S", "spn", "SPN", "<UNK>_S", "<UNK>", "<oov>_S", "<oov>"


def mixtures_of(gmms: list[Gmm]) -> GaussianMixtures:
    """Convert Kaldi's diagonal GMMs to a scorer with one emission for each pdf."""
    weights, means, variances = (torch.from_numpy(np.concatenate(column)).float() for column in zip(*gmms, strict=True))
    offsets = offsets_of(torch.tensor([len(gmm.weights) for gmm in gmms], device="cpu"))
    return GaussianMixtures(
        means, variances.log(), weights.clamp(min=1e-30).log(), offsets, torch.arange(len(means), device="cpu")
    )


def phones_of(model: KaldiModel, symbols: Mapping[str, int], silence: str) -> tuple[Phones, list[int]]:
    """Return the model's phone set, and Kaldi's id of each phone. `silence` names the optional silence phone."""
    used = {name: number for name, number in symbols.items() if number in model.topologies}
    require(silence in used, f'phones.txt has no silence phone "{silence}".')
    garbage = next((name for name in GARBAGE_NAMES if name in used), silence)
    special = silence, garbage.removesuffix(SUFFIXES[Position.ALONE])
    positional = any(name.endswith("_B") and name[:-2] + "_E" in used and name[:-2] not in special for name in used)
    suffixes = tuple(SUFFIXES.values()) if positional else ("",)
    speech = [name for name in used if name.endswith(suffixes) and (name[:-2] if positional else name) not in special]
    numbers = [0, used[silence], used[garbage], *map(used.__getitem__, speech)]
    topologies = {
        name: Topology(
            [
                [source, target, weight]
                for source, state in enumerate(model.topologies[number])
                for target, weight in _merged(state.arcs).items()
            ]
        )
        for name, number in zip([*RESERVED[1:], *speech], numbers[1:], strict=True)
    }
    return replace(Phones.of(speech).with_topologies(topologies), positional=positional), numbers


def _merged(arcs: list[tuple[int, float]]) -> dict[int, float]:
    return {target: max(sum(weight for other, weight in arcs if other == target), 1e-9) for target, _ in arcs}


class _Trees:
    """This class splits Kaldi's single decision tree into one binary tree for each phone and HMM state.

    Kaldi's questions about the centre phone and the pdf class are answered in advance, so only questions about the
    neighbouring phones remain.
    """

    def __init__(self, numbers: list[int], centre: int) -> None:
        self.numbers = numbers
        self.centre = centre
        self.questions: dict[tuple[int, frozenset[int]], int] = {}
        self.asks: list[int] = []
        self.branches: list[int] = []
        self.leaves: list[tuple[int, int, int] | None] = []

    def new(self) -> int:
        self.asks.append(LEAF)
        self.branches.append(0)
        self.leaves.append(None)
        return len(self.asks) - 1

    def grow(self, tree: EventMap, phone: int, state: int, pdf_class: int) -> int:
        """Add the part of Kaldi's `tree` that applies to one state of one phone, and return its root node."""
        known = {self.centre: phone, PDF_CLASS: pdf_class}
        waiting = [(root := self.new(), tree)]
        while waiting:
            node, tree = waiting.pop()
            if isinstance(tree, Table) and tree.key in known:
                waiting.append((node, tree.entries[known[tree.key]]))
            elif isinstance(tree, Table):
                first, *others = [(value, entry) for value, entry in enumerate(tree.entries) if entry is not None]
                chain = first[1]
                for value, entry in others:
                    chain = Split(tree.key, frozenset([value]), entry, chain)
                waiting.append((node, chain))
            elif isinstance(tree, Split) and tree.key in known:
                waiting.append((node, tree.yes if known[tree.key] in tree.values else tree.no))
            elif isinstance(tree, Split):
                require(abs(tree.key - self.centre) == 1, "the tree asks about a phone outside its context window")
                self.asks[node] = self.questions.setdefault(
                    (tree.key - self.centre + 1, tree.values), len(self.questions)
                )
                self.branches[node] = len(self.asks)
                waiting += [(self.new(), tree.no), (self.new(), tree.yes)]
            else:
                require(tree is not None, "the tree has no pdf for some state")
                self.leaves[node] = phone, state, tree  # type: ignore[assignment]
        return root

    def tying(self, phones: Phones, roots: list[list[int]], labels: list[int]) -> TreeTying:
        """Return the trees as a `TreeTying`, in which the leaf with the node index n has the output `labels[n]`.

        The outputs are either pdf ids or row indices of the transition table. `roots` has the root node for each phone
        and HMM state.
        """
        values = [*self.numbers, *[-1] * max(len(Position), *phones.states)]
        columns = [column for column, _ in self.questions]
        window = Window(int(0 in columns), int(2 in columns), position=False, silence=bool(columns))
        with torch.device("cpu"):
            members = torch.tensor(
                [[value in asked for value in values] for _, asked in self.questions], dtype=torch.bool
            )
            names = [f"{'right' if column else 'left'} is in set {number}" for number, column in enumerate(columns)]
            nodes = (torch.tensor(column, dtype=torch.int64) for column in (roots, self.asks, self.branches, labels))
            zeros = torch.zeros(2, len(labels))
            return TreeTying(
                phones,
                window,
                names,
                torch.tensor(columns, dtype=torch.int64),
                members.view(-1, len(values)),
                *nodes,
                *zeros,
            )


def _scaled(state: int, targets: list[int], logs: np.ndarray, jumps: list[int], graph_scale: float) -> list[float]:
    """Return an HMM state's row of log transition weights, scaled as Kaldi scales them.

    `targets` and `logs` are the target states and the log-probabilities of the arcs from `state`. The row has a column
    for each of `jumps`, which are differences between a target state and its source state.

    The log-probabilities of the self-loop and of leaving the state are not scaled. The log-probability of each other
    arc, given that the state is left, is multiplied by `graph_scale`.
    """
    leaving = math.log(sum(math.exp(log) for target, log in zip(targets, logs, strict=True) if target != state))
    row = [-math.inf] * len(jumps)
    for target, log in zip(targets, logs.tolist(), strict=True):
        column = jumps.index(target - state)
        row[column] = max(row[column], log if target == state else leaving + graph_scale * (log - leaving))
    return row


def hmms_of(
    model: KaldiModel, centre: int, tree: EventMap, phones: Phones, numbers: list[int], graph_scale: float
) -> HMMs:
    """Convert Kaldi's tree and transition model to `HMMs`.

    Kaldi's transitions depend on the phone, the state and the pdf. The result therefore has a second tying, which uses
    the same decision trees as the emissions' tying, and maps each state in context to its row of the transition table.
    """
    trees = _Trees(numbers, centre)
    roots = [[-1] * max(phones.states) for _ in numbers]
    for phone, number in enumerate(numbers[1:], 1):
        for place, state in enumerate(model.topologies[number]):
            require(state.pdf_class >= 0, "a phone has a state that emits nothing, which cannot be imported")
            roots[phone][place] = trees.grow(tree, number, place, state.pdf_class)
    rows = {triple: row for row, triple in enumerate(dict.fromkeys(filter(None, trees.leaves)))}
    table = []
    for phone, place, pdf in rows:
        targets, first = map(list, zip(*model.topologies[phone][place].arcs, strict=True))
        # A leaf that no context can reach has no transitions of its own.
        table.append(
            _scaled(
                place, targets, model.log_transitions.get((phone, place, pdf), np.log(first)), phones.jumps, graph_scale
            )
        )
    pdfs = [leaf[2] if leaf else len(model.gmms) - 1 for leaf in trees.leaves]
    require(min(pdfs) >= 0 and max(pdfs) < len(model.gmms), "the tree and the mixtures differ in their number of pdfs")
    # An extra, unreachable node preserves Kaldi's pdf count even if its last pdf belongs to a phone that is left out.
    trees.new()
    transitions = trees.tying(phones, roots, [rows[leaf] if leaf else 0 for leaf in trees.leaves])
    return HMMs(
        trees.tying(phones, roots, [*pdfs, len(model.gmms) - 1]),
        torch.tensor(table, device="cpu"),
        transitions,
        graph_scale,
    )
