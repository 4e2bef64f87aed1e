"""Pruning the GPU decoder's lattices on the GPU, and copying them to the host. Importing this module needs Triton.

Most of the links that a search records lead to dead ends, and copying them all would take longer than the search.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.gpu.lattices import NODE_DEFICITS
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.search.tokens import LATTICE_NODE, LINK


def _column(record: np.dtype, field: str) -> int:
    """Return the column that holds `field` when records of the NumPy type `record` are the rows of an int32 table."""
    return (record.names or ()).index(field)


ALLOWANCE = 0.1  # added to the lattice beam, so that rounding drops no link that the host's exact pruning would keep
SOURCE, TARGET, LINK_SCORE = (_column(LINK, field) for field in ("source", "target", "score"))
NODE_SCORE = _column(LATTICE_NODE, "score")


class Records(NamedTuple):
    """The R records of one kind that the search wrote for B utterances, concatenated on the GPU.

    The records are lattice nodes, lattice links or traces (state-alignment records).
    """

    table: Tensor  # [R, fields], int32; a float is stored as its bits
    owners: Tensor  # [R]: the utterance of each record
    offsets: Tensor  # [B + 1]: where each utterance's records begin

    @classmethod
    def used(cls, table: Tensor, starts: Tensor, sizes: Tensor, total: int) -> "Records":
        """Collect the rows of `table` that the search filled.

        Utterance b has `sizes[b]` rows, from row `starts[b]` on. `total` is the sum of `sizes`.
        """
        offsets = offsets_of(sizes)
        owners = rows_of(offsets, total)
        return cls(table[torch.arange(total, device=sizes.device) + (starts - offsets[:-1])[owners]], owners, offsets)

    def only(self, indices: Tensor) -> "Records":
        """Return the records at `indices`. The indices must be ordered by the utterance that each record belongs to."""
        owners = self.owners[indices]
        utterances = torch.arange(len(self.offsets), device=owners.device)
        return Records(self.table[indices], owners, torch.searchsorted(owners, utterances))

    def floats(self, column: int) -> Tensor:
        """Return the given `column` of the int32 table with its bits reinterpreted as float32, shape [R]."""
        return self.table[:, column].contiguous().view(torch.float32)

    def on_host(self, kind: np.dtype) -> list[np.ndarray]:
        """Return each utterance's records as a NumPy array of the structured type `kind`."""
        return np.split(self.table.cpu().numpy().reshape(-1).view(kind), self.offsets[1:-1].tolist())


def pruned(nodes: Records, links: Records, lattice_beam: float, launch: Launcher) -> tuple[Records, Records]:
    """Return the `nodes` and `links` that lie on a path within about `lattice_beam` of their utterance's best path.

    The result is a superset of what `BeamSearch.lattice` keeps. The nodes are renumbered, and each utterance's links
    are sorted by target, as a lattice needs.

    Raises:
        RuntimeError: If a lattice has no nodes, or if a link does not lead from a node of its lattice to a later node.
    """
    firsts, ends = nodes.offsets[links.owners], nodes.offsets[links.owners + 1]
    sources, targets = links.table[:, SOURCE] + firsts, links.table[:, TARGET] + firsts
    # The kernel below and the host's compiled loops check no index, and assume that each lattice has a final node.
    if not ((firsts <= sources) & (sources < targets) & (targets < ends)).all() & nodes.offsets.diff().all():
        raise RuntimeError("The GPU decoder returned an invalid lattice. Run `ctxam doctor`, or use device=cpu.")
    scores, margin = nodes.floats(NODE_SCORE), lattice_beam + ALLOWANCE
    # The search computed a link's score by the same subtraction, so the best link into a node costs exactly 0.
    costs = (scores[targets] - scores[sources] - links.floats(LINK_SCORE)).abs()
    is_final = torch.arange(1, len(scores) + 1, device=scores.device) == nodes.offsets[nodes.owners + 1]
    deficits = torch.full_like(scores, torch.inf).masked_fill(is_final, 0)
    arguments = links.offsets, sources, targets, costs, deficits.view(torch.int32), margin
    utterances = len(links.offsets) - 1
    launch(NODE_DEFICITS, utterances, utterances, *arguments)

    is_kept = deficits <= margin
    nodes, numbers = nodes.only(is_kept.nonzero()[:, 0]), is_kept.cumsum(0) - 1
    kept = (costs + deficits[targets] <= margin).nonzero()[:, 0]
    kept = kept[targets[kept].argsort(stable=True)]
    links = links.only(kept)
    for column, old_numbers in (SOURCE, sources), (TARGET, targets):
        links.table[:, column] = numbers[old_numbers[kept]] - nodes.offsets[links.owners]
    return nodes, links
