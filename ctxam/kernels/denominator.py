"""The denominator graph of lattice-free MMI, in the form that the kernels take.

A state is a history of the phone n-gram. The history's last phone has one emission for its first frame (`firsts`) and
another for any further frames (`loops`). Let y be the exponentials of a frame's scores, M the matrix of arc
probabilities, `leak` the leaky-HMM coefficient, and `average` the average state distribution. Each frame updates the
state probabilities p by

    q = p + leak · Σp · average          p' = y[firsts] · (M q) + y[loops] · q

and then scales them to sum to 1. An arc therefore costs one multiply-add, and only each frame's scale factor needs a
logarithm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.packing import Packable
from ctxam.kernels.ragged import offsets_of

RANGE = 40.0  # in float32, scores are floored this far below their frame's best, or products would underflow


class Sparse(NamedTuple):
    """A sparse matrix of R rows in compressed sparse row (CSR) form."""

    offsets: Tensor  # [R + 1]
    columns: Tensor
    weights: Tensor
    unused: None = None  # a pickled `LFMMILoss` of version 0.2 has a fourth field

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, weights: Tensor, count: int) -> "Sparse":
        """Build a matrix of `count` rows from the row, the column and the weight of each non-zero element."""
        entries = rows.argsort(stable=True)
        return cls(offsets_of(torch.bincount(rows, minlength=count)), columns[entries], weights[entries])


@dataclass(frozen=True)
class Denominator(Packable):
    """A denominator graph of H states over E emissions.

    State 0 is the start state, before the first phone. It has the dummy emission E, whose likelihood is always zero.
    """

    incoming: Sparse  # [H, H]: the matrix M, with a row of incoming arcs for each state
    outgoing: Sparse  # [H, H]: the transpose of M
    users: Sparse  # [E, 2 H]: column h marks the first emission of state h, and column H + h its self-loop emission
    firsts: Tensor  # [H]: the emission on entering each state
    loops: Tensor  # [H]: the emission of each state's self-loop
    average: Tensor  # [H]: the average state distribution of the training transcripts
    final: Tensor  # [H]: the probability of ending in each state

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
        """Build the graph from the `sources`, `targets` and probabilities (`weights`) of its arcs, all of shape [A].

        `emissions` [H, 2] gives each state's emission on the frame that enters the state, and its emission on the
        self-loop. `count` is the number of emissions E. `average` [H] is the average state distribution, and `final`
        [H] is the probability of ending in each state.
        """
        states = len(average)
        emissions = torch.cat([emissions.new_full((1, 2), count), emissions[1:]]).T.contiguous()
        used = (emissions.flatten() < count).nonzero()[:, 0]
        users = Sparse.of(emissions.flatten()[used], used, weights.new_ones(len(used)), count)
        arcs = Sparse.of(targets, sources, weights, states), Sparse.of(sources, targets, weights, states)
        return cls(*arcs, users, emissions[0], emissions[1], average, final)

    @property
    def num_emissions(self) -> int:
        """The number of emissions E, without the start state's dummy emission."""
        return len(self.users.offsets) - 1

    def to(self, device: torch.device, dtype: torch.dtype) -> "Denominator":
        """Return the graph on `device`, with its floating-point tensors converted to `dtype`."""

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)

        incoming, outgoing, users = (
            Sparse(moved(part.offsets), moved(part.columns), moved(part.weights))
            for part in (self.incoming, self.outgoing, self.users)
        )
        return Denominator(incoming, outgoing, users, *map(moved, (self.firsts, self.loops, self.average, self.final)))

    def ends(self, whole: bool) -> tuple[Tensor, Tensor]:
        """Return the initial and final probabilities [H] of the states.

        If `whole`, they are those of a whole utterance. Otherwise they are those of a chunk cut from an utterance,
        which starts from the average state distribution and may end in any state.
        """
        if not whole:
            return self.average, torch.ones_like(self.final)
        return (torch.arange(len(self.final), device=self.final.device) == 0).to(self.final), self.final
