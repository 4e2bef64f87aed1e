"""Sparse rows of counts on a pool of densities."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, rows_of, sum_by, take_rows

SHIFT = 32  # a key is a row above a density


class Rows(NamedTuple):
    """R rows. `at` needs each one's densities in rising order, as `combine` leaves them."""

    offsets: Tensor  # [R + 1]
    densities: Tensor  # [K]
    values: Tensor  # [K], float64

    def totals(self) -> Tensor:
        return sum_by(self.values, rows_of(self.offsets), len(self.offsets) - 1)

    def normalised(self) -> "Rows":
        return self._replace(values=self.values / self.totals().clamp(min=1e-300)[rows_of(self.offsets)])

    def then(self, other: "Rows") -> "Rows":
        """These rows, followed by the `other` ones."""
        offsets = torch.cat([self.offsets, other.offsets[1:] + self.offsets[-1]])
        return Rows(offsets, torch.cat([self.densities, other.densities]), torch.cat([self.values, other.values]))

    def combine(self, new: Tensor, old: Tensor, count: int, weights: Tensor | None = None) -> "Rows":
        """`count` sums of rows: each pair adds row `old` [P], times its weight [P], to row `new` [P]."""
        elements, pairs = take_rows(self.offsets, old)
        keys, cells = (new[pairs] << SHIFT | self.densities[elements]).unique(return_inverse=True)
        values = self.values[elements] if weights is None else self.values[elements] * weights[pairs]
        offsets = offsets_of(torch.bincount(keys >> SHIFT, minlength=count))
        return Rows(offsets, keys & (1 << SHIFT) - 1, sum_by(values, cells, len(keys)))

    def ordered(self) -> "Rows":
        """The same rows, from ones whose densities are in any order."""
        indices = torch.arange(len(self.offsets) - 1, device=self.offsets.device)
        return self.combine(indices, indices, len(indices))

    def only(self, kept: Tensor) -> "Rows":
        """With just the elements marked `kept` [K]."""
        sizes = sum_by(kept.long(), rows_of(self.offsets), len(self.offsets) - 1)
        return Rows(offsets_of(sizes), self.densities[kept], self.values[kept])

    def at(self, rows: Tensor, densities: Tensor) -> Tensor:
        """The values [N] at these cells, and 0 where there is none."""
        keys = rows_of(self.offsets) << SHIFT | self.densities
        wanted = rows << SHIFT | densities
        nearest = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        return self.values[nearest] * (keys[nearest] == wanted)
