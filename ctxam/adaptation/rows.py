"""The objective that MLLT and fMLLR share, and its row-by-row maximisation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.kernels.backend import Backend
from ctxam.runtime.threads import parallel_map

SWEEPS = 20
FLAT = 1e-9  # a dimension with less than this share of the typical curvature counts as constant
ROUNDING = 1e-4  # A variance below this share of the mean square is only rounding error from float32 sums.


@dataclass
class RowStatistics:
    """The float64 sufficient statistics for estimating a batch of B MLLT or fMLLR transforms, row by row.

    Both methods maximise `count·log|det A| + Σᵢ (wᵢ·linearᵢ − ½ wᵢ quadraticᵢ wᵢᵀ)`. For features of dimension D, the
    transform has D rows wᵢ. Each row has W = D values, or W = D + 1 if it ends with an offset. A is the square matrix
    of the transform's first D columns.
    """

    count: Tensor  # [B]
    linear: Tensor  # [B, D, W]
    quadratic: Tensor  # [B, D, W, W]

    @classmethod
    def zeros(cls, dimension: int, width: int, device: torch.device) -> "RowStatistics":
        """Return empty statistics for one transform of shape [dimension, width]."""
        shapes = (1,), (1, dimension, width), (1, dimension, width, width)
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    @classmethod
    def join(cls, parts: list["RowStatistics"]) -> "RowStatistics":
        """Concatenate the statistics of several transforms into one batch."""
        return cls(*(torch.cat(column) for column in zip(*(part.tensors() for part in parts), strict=True)))

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the counts, the linear terms and the quadratic terms."""
        return self.count, self.linear, self.quadratic

    def split(self) -> list["RowStatistics"]:
        """Split the batch into a list of B statistics, each for a single transform."""
        return [RowStatistics(*parts) for parts in zip(*(tensor.split(1) for tensor in self.tensors()), strict=True)]

    def __add__(self, other: "RowStatistics") -> "RowStatistics":
        return RowStatistics(*(mine + theirs for mine, theirs in zip(self.tensors(), other.tensors(), strict=True)))

    def identity(self) -> Tensor:
        """Return B identity transforms, shape [B, D, W]."""
        _, dimension, width = self.linear.shape
        return torch.eye(dimension, width, dtype=torch.float64, device=self.count.device).repeat(len(self.count), 1, 1)

    def constant_dimensions(self) -> Tensor:
        """Return whether each feature dimension is constant in each transform's data, shape [B, D]."""
        squares = self.quadratic.diagonal(dim1=2, dim2=3).diagonal(dim1=1, dim2=2)
        if self.linear.shape[1] == self.linear.shape[2]:
            return squares <= FLAT * squares.sort(1).values[:, (squares.shape[1] - 1) // 2, None]
        sums = self.quadratic[..., -1].diagonal(dim1=1, dim2=2)
        weights = self.quadratic[..., -1, -1]
        return squares * weights - sums**2 <= ROUNDING * squares * weights

    def with_prior(self, frames: float) -> "RowStatistics":
        """Return the statistics with a prior added, which pulls each transform towards the identity.

        The prior weighs as much as `frames` frames of data. It also makes singular statistics solvable.
        """
        usual = self.quadratic.diagonal(dim1=2, dim2=3) / self.count.clamp(min=1e-10)[:, None, None]
        flat = (usual <= FLAT * usual.mean(2, keepdim=True)) | self.constant_dimensions()[..., None]
        # The log-determinant term would scale a constant dimension without bound, so a strong prior fixes it.
        stiffness = torch.where(flat, 1e6 * (self.count[:, None, None] + 1), frames * usual)
        linear = self.linear + (stiffness - frames) * self.identity()
        return RowStatistics(self.count + frames, linear, self.quadratic + stiffness.diag_embed())


def maximise(statistics: RowStatistics, backend: Backend, sweeps: int = SWEEPS) -> Tensor:
    """Estimate the MLLT or fMLLR transforms [B, D, W] that maximise the objective of `statistics`.

    The search starts from the identity, and updates every row in turn, `sweeps` times. Each update is the exact maximum
    for its row, so the objective never falls.
    """
    quadratic = statistics.quadratic
    if quadratic.is_cuda:
        inverses = torch.linalg.inv(quadratic)
    else:  # On the CPU, torch inverts a batch on a single thread, so the batch is divided among threads here.
        inverses = torch.cat(list(parallel_map(torch.linalg.inv, quadratic.split(1))))
    return backend.maximise_rows(statistics.count, inverses, (inverses @ statistics.linear[..., None])[..., 0], sweeps)
