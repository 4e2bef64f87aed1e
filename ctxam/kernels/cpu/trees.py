"""The CPU kernel that walks decision trees."""

import numpy as np

from ctxam.kernels.compiled import bounds_checked


@bounds_checked
def descend(
    asks: np.ndarray,
    branches: np.ndarray,
    columns: np.ndarray,
    members: np.ndarray,
    attributes: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """Move each of N items down the trees to its leaf.

    Args:
        asks: The question of each node, which is negative at a leaf, shape [nodes].
        branches: Each node's child for the answer "no", shape [nodes]. The child for "yes" has the next node number.
        columns: The attribute that each question asks about, shape [Q].
        members: Each question's answer for each value of its attribute, shape [Q, V].
        attributes: The items' attributes, shape [N, A].
        nodes: The node at which each item starts, which is replaced by its leaf, shape [N].
    """
    for item in range(len(nodes)):
        node = nodes[item]
        while asks[node] >= 0:
            node = branches[node] + members[asks[node], attributes[item, columns[asks[node]]]]
        nodes[item] = node
