"""Sparse matrices of mixture counts or weights, with a row for each mixture and a column for each shared density."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, rows_of, sum_by, take_rows

SHIFT = 32  # a cell's key has the row in its high bits and the density in its low bits


class SparseRows(NamedTuple):
    """A sparse matrix in compressed-row form, with R rows and one column for each density.

    A density is a Gaussian or Laplacian that mixtures may share. The method `at` needs each row's density indices in
    increasing order, which is how `combine` and `ordered` return them.
    """

    offsets: Tensor  # [R + 1]
    densities: Tensor  # [K]
    values: Tensor  # [K], float64

    def totals(self) -> Tensor:
        """Return the sum of each row, shape [R]."""
        return sum_by(self.values, rows_of(self.offsets), len(self.offsets) - 1)

    def normalised(self) -> "SparseRows":
        """Return the rows scaled to sum to one."""
        return self._replace(values=self.values / self.totals().clamp(min=1e-300)[rows_of(self.offsets)])

    def then(self, other: "SparseRows") -> "SparseRows":
        """Return these rows followed by the rows of `other`."""
        offsets = torch.cat([self.offsets, other.offsets[1:] + self.offsets[-1]])
        return SparseRows(offsets, torch.cat([self.densities, other.densities]), torch.cat([self.values, other.values]))

    def combine(self, new: Tensor, old: Tensor, count: int, weights: Tensor | None = None) -> "SparseRows":
        """Return a matrix of `count` rows, each of which is a weighted sum of rows of this matrix.

        For each index p, row `old[p]` times `weights[p]` is added to row `new[p]` of the result. The default weight is
        1.
        """
        elements, pairs = take_rows(self.offsets, old)
        keys, cells = (new[pairs] << SHIFT | self.densities[elements]).unique(return_inverse=True)
        values = self.values[elements] if weights is None else self.values[elements] * weights[pairs]
        offsets = offsets_of(torch.bincount(keys >> SHIFT, minlength=count))
        return SparseRows(offsets, keys & (1 << SHIFT) - 1, sum_by(values, cells, len(keys)))

    def ordered(self) -> "SparseRows":
        """Return the same rows with their densities in increasing order."""
        indices = torch.arange(len(self.offsets) - 1, device=self.offsets.device)
        return self.combine(indices, indices, len(indices))

    def only(self, kept: Tensor) -> "SparseRows":
        """Return the matrix with only those of its K stored values for which the mask `kept` [K] is true."""
        sizes = sum_by(kept.long(), rows_of(self.offsets), len(self.offsets) - 1)
        return SparseRows(offsets_of(sizes), self.densities[kept], self.values[kept])

    def at(self, rows: Tensor, densities: Tensor) -> Tensor:
        """Return the values [N] at the given `rows` [N] and `densities` [N], with 0 where no value is stored."""
        keys = rows_of(self.offsets) << SHIFT | self.densities
        wanted = rows << SHIFT | densities
        nearest = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        return self.values[nearest] * (keys[nearest] == wanted)
