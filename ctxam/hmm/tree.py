"""Decision trees as a tying. Questions are about a state's attributes: its context's columns, and then its place."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, centres
from ctxam.hmm.phones import Phones, Position
from ctxam.hmm.tying import NO_STATE, Tying
from ctxam.kernels.backend import Nodes
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require

LEAF = -1


class Questions(NamedTuple):
    """Question q asks whether attribute `columns[q]` has a value that `members[q]` marks."""

    names: list[str]
    columns: Tensor  # [Q], rising
    members: Tensor  # [Q, V]

    def answer(self, questions: Tensor, attributes: Tensor) -> Tensor:
        """One question [N] for each row of `attributes` [N, A] -> [N]."""
        return self.members[questions, attributes.gather(1, self.columns[questions, None])[:, 0]]


def attributes_of(contexts: Tensor, states: Tensor) -> Tensor:
    return torch.cat([contexts, states[:, None]], dim=1)


def descend(nodes: Tensor, attributes: Tensor, questions: Questions, asks: Tensor, branches: Tensor) -> Tensor:
    """The leaves [N] that the context states with `attributes` [N, A] reach from `nodes` [N]."""
    backend = select_backend("auto", nodes.device).unchecked  # a tree is checked when it is made
    return backend.descend(Nodes(asks, branches, questions.columns, questions.members), nodes, attributes)


class TreeTying(Tying):
    """`roots` [phones, K] is each phone state's first node. Node n asks question `asks[n]`, or is a leaf.

    The answer no leads to node `branches[n]` and yes to the next. `emissions` matter at leaves; `occupancy` and `gains`
    record each node's frames and what its split gained. `names`, `columns` and `members` are the `Questions`.
    """

    columns: Tensor
    members: Tensor
    roots: Tensor
    asks: Tensor
    branches: Tensor
    emissions: Tensor
    occupancy: Tensor
    gains: Tensor

    def __init__(
        self, phones: Phones, window: Window, names: list[str], columns: Tensor, members: Tensor, roots: Tensor,
        asks: Tensor, branches: Tensor, emissions: Tensor, occupancy: Tensor, gains: Tensor,
    ) -> None:  # fmt: skip
        super().__init__(phones, window, int(emissions.max()) + 1)
        inner = asks != LEAF
        nodes = torch.arange(len(asks), device=asks.device)
        states = torch.arange(max(phones.states), device=asks.device) < roots.new_tensor(phones.states)[:, None]
        require(torch.equal(roots >= 0, states) and roots.max() < len(asks), "Each phone state needs a root.")
        require(((branches > nodes) & (branches < len(asks) - 1))[inner].all(), "Children must follow their parent.")
        require(
            (emissions[~inner] >= 0).all() and asks.max() < len(names) == len(members), "The nodes are inconsistent."
        )
        require(
            members.shape[1] >= max(len(phones), len(Position)) and (columns <= 2 * window.context_width + 2).all(),
            "The questions do not fit.",
        )
        self.names = names
        tensors = columns, members, roots, asks, branches, emissions, occupancy, gains
        for name, tensor in zip(TreeTying.__annotations__, tensors, strict=True):
            self.register_buffer(name, tensor)

    @property
    def questions(self) -> Questions:
        return Questions(self.names, self.columns, self.members)

    def leaves(self, contexts: Tensor) -> Tensor:
        """The leaf of each state of each context that has passed through the window: [N, K], padded with NO_STATE."""
        nodes = self.roots[centres(contexts)]
        rows, states = (nodes != NO_STATE).nonzero(as_tuple=True)
        nodes[rows, states] = descend(
            nodes[rows, states], attributes_of(contexts[rows], states), self.questions, self.asks, self.branches
        )
        return nodes

    def assign(self, contexts: Tensor) -> Tensor:
        leaves = self.leaves(contexts)
        return self.emissions[leaves].masked_fill(leaves == NO_STATE, NO_STATE)
