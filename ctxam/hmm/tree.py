"""State tying by phonetic decision trees.

Questions ask about the attributes of one HMM state of a phone in context. The attributes are the phones of the context,
the centre phone's position in its word, and the state's index in the phone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, centres
from ctxam.hmm.phones import Phones, Position
from ctxam.hmm.tying import NO_STATE, Tying
from ctxam.kernels.backend import TreeNodes
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require

LEAF = -1


class Questions(NamedTuple):
    """A set of Q decision-tree questions about the attributes of an HMM state in context.

    The attributes are the phones of the context, the position in the word and the state index. Question q asks about
    attribute number `columns[q]`, and the answer is yes for the values at which the mask `members[q]` is true.
    """

    names: list[str]
    columns: Tensor  # [Q], in ascending order
    members: Tensor  # [Q, V]

    def answer(self, questions: Tensor, attributes: Tensor) -> Tensor:
        """Answer the question `questions[n]` for each row n of `attributes` [N, A], as a mask of shape [N]."""
        return self.members[questions, attributes.gather(1, self.columns[questions, None])[:, 0]]


def attributes_of(contexts: Tensor, states: Tensor) -> Tensor:
    """Append the state indices `states` [N] to `contexts`, giving attributes of shape [N, 2·width + 3]."""
    return torch.cat([contexts, states[:, None]], dim=1)


def descend(nodes: Tensor, attributes: Tensor, questions: Questions, asks: Tensor, branches: Tensor) -> Tensor:
    """Descend the trees from `nodes` [N] for N HMM states with `attributes` [N, A], and return the leaves [N]."""
    backend = select_backend("auto", nodes.device).unchecked  # a tree is checked when it is made
    return backend.descend(TreeNodes(asks, branches, questions.columns, questions.members), nodes, attributes)


class TreeTying(Tying):
    """A state tying that finds each emission by descending a decision tree for the phone and state.

    Args:
        phones: The phone set.
        window: The context that the questions may ask about.
        names: The name of each of Q questions.
        columns: The index of the attribute that each question asks about, shape [Q]. The attributes are the phones of
            the context, the position in the word and the state index.
        members: The attribute values for which each question's answer is yes, as a mask of shape [Q, V].
        roots: The root node of each state of each phone, shape [phones, K].
        asks: The index of the question that each node asks, or `LEAF` (−1) at a leaf.
        branches: The child of each node for the answer no. The child for the answer yes has the next higher index.
        emissions: The emission of each node. Only the values at leaves are used.
        occupancy: The number of training frames at each node.
        gains: The gain in log-likelihood from each node's split.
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
        require(
            torch.equal(roots >= 0, states) and roots.max() < len(asks),
            "The decision tree is invalid: each state of each phone needs a root node.",
        )
        require(
            ((branches > nodes) & (branches < len(asks) - 1))[inner].all(),
            "The decision tree is invalid: both children of a node must exist and come after that node.",
        )
        require(
            (emissions[~inner] >= 0).all() and asks.max() < len(names) == len(members),
            "The decision tree is invalid: each leaf needs an emission, and each other node a named question.",
        )
        require(
            members.shape[1] >= max(len(phones), len(Position)) and (columns <= 2 * window.context_width + 2).all(),
            "The decision tree's questions do not fit its phone set or its context window.",
        )
        self.names = names
        tensors = columns, members, roots, asks, branches, emissions, occupancy, gains
        for name, tensor in zip(TreeTying.__annotations__, tensors, strict=True):
            self.register_buffer(name, tensor)

    @property
    def questions(self) -> Questions:
        """The phonetic questions that the nodes of the decision trees ask."""
        return Questions(self.names, self.columns, self.members)

    def leaves(self, contexts: Tensor) -> Tensor:
        """Return the tree leaf of each HMM state of `contexts`, shape [N, K], padded with NO_STATE.

        `Window.apply` must already have been applied to `contexts`.
        """
        nodes = self.roots[centres(contexts)]
        rows, states = (nodes != NO_STATE).nonzero(as_tuple=True)
        nodes[rows, states] = descend(
            nodes[rows, states], attributes_of(contexts[rows], states), self.questions, self.asks, self.branches
        )
        return nodes

    def assign(self, contexts: Tensor) -> Tensor:
        """Return the emission of each HMM state of `contexts`, shape [N, K], by descending the decision trees.

        `Window.apply` must already have been applied to `contexts`.
        """
        leaves = self.leaves(contexts)
        return self.emissions[leaves].masked_fill(leaves == NO_STATE, NO_STATE)
