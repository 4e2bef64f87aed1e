"""Walking decision trees."""

from typing import Any

from ctxam.kernels.compiled import guarded


@guarded
def descend(asks: Any, branches: Any, columns: Any, members: Any, attributes: Any, nodes: Any) -> None:
    """Move each of `nodes` down to its leaf. See `Backend.descend`."""
    for item in range(len(nodes)):
        node = nodes[item]
        while asks[node] >= 0:
            node = branches[node] + members[asks[node], attributes[item, columns[asks[node]]]]
        nodes[item] = node
