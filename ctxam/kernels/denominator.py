"""The denominator graph of lattice-free MMI, as the kernels take it.

A state is a history of phones, whose last phone has one emission for its first frame and one for any further frames.
With y the exponentials of a frame's scores, the probabilities p of the states move on by

    q = p + leak · Σp · average          p' = y[firsts] · (M q) + y[loops] · q

and are scaled to a sum of 1. So an arc costs one multiply-add, and no logarithm is taken but of the scales.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.packing import Packable
from ctxam.kernels.ragged import offsets_of

RANGE = 40.0  # in float32, a score further below its frame's best counts as this far, or products would underflow


class Sparse(NamedTuple):
    """A matrix by rows."""

    offsets: Tensor  # [R + 1]
    columns: Tensor
    weights: Tensor
    unused: None = None  # a pickled `LFMMILoss` of version 0.2 has a fourth field

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, weights: Tensor, count: int) -> "Sparse":
        entries = rows.argsort(stable=True)
        return cls(offsets_of(torch.bincount(rows, minlength=count)), columns[entries], weights[entries])


@dataclass(frozen=True)
class Denominator(Packable):
    """H states over E emissions. State 0 stands before the first phone, and has the emission E, which is never seen."""

    incoming: Sparse  # M: [H, H]
    outgoing: Sparse  # its transpose
    users: Sparse  # [E, 2 H]: the states that have each emission as their first, and then as their loop
    firsts: Tensor  # [H]
    loops: Tensor  # [H]
    average: Tensor  # [H]: how often the training transcripts are in each
    final: Tensor  # [H]: the probability of ending there

    @classmethod
    def of(
        cls,
        sources: Tensor,
        targets: Tensor,
        weights: Tensor,
        emissions: Tensor,
        count: int,
        average: Tensor,
        final: Tensor,
    ) -> "Denominator":
        """From the arcs [A], and the first and looping `emissions` [H, 2] of each state, out of `count`."""
        states = len(average)
        emissions = torch.cat([emissions.new_full((1, 2), count), emissions[1:]]).T.contiguous()
        used = (emissions.flatten() < count).nonzero()[:, 0]
        users = Sparse.of(emissions.flatten()[used], used, weights.new_ones(len(used)), count)
        arcs = Sparse.of(targets, sources, weights, states), Sparse.of(sources, targets, weights, states)
        return cls(*arcs, users, emissions[0], emissions[1], average, final)

    @property
    def num_emissions(self) -> int:
        return len(self.users.offsets) - 1

    def to(self, device: torch.device, dtype: torch.dtype) -> "Denominator":
        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)

        incoming, outgoing, users = (
            Sparse(moved(part.offsets), moved(part.columns), moved(part.weights))
            for part in (self.incoming, self.outgoing, self.users)
        )
        return Denominator(incoming, outgoing, users, *map(moved, (self.firsts, self.loops, self.average, self.final)))

    def ends(self, whole: bool) -> tuple[Tensor, Tensor]:
        """The initial and final weights [H]. A chunk starts from the average, and may end anywhere."""
        if not whole:
            return self.average, torch.ones_like(self.final)
        return (torch.arange(len(self.final), device=self.final.device) == 0).to(self.final), self.final
