"""Linear discriminant analysis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.kernels.backend import Occupancies
from ctxam.kernels.precision import exact_product
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log

CHUNK = 1 << 14  # float32 products are summed over this many frames at most
SINGULAR = 1e-6  # A within-class variance is floored at this share of the largest within-class variance.


@dataclass
class ClassStatistics:
    """The statistics for LDA: each class's count and sum of frames, and the scatter matrix of all frames."""

    counts: Tensor  # [C]
    sums: Tensor  # [C, D]
    scatter: Tensor  # [D, D]: Σ γ x xᵀ over all classes

    @classmethod
    def zeros(cls, classes: int, dimension: int, device: torch.device) -> "ClassStatistics":
        """Return empty float64 statistics."""
        shapes = (classes,), (classes, dimension), (dimension, dimension)
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the counts, the sums and the scatter matrix."""
        return self.counts, self.sums, self.scatter

    def __add__(self, other: "ClassStatistics") -> "ClassStatistics":
        return ClassStatistics(*(mine + theirs for mine, theirs in zip(self.tensors(), other.tensors(), strict=True)))

    def add(self, features: Tensor, occupancies: Occupancies) -> None:
        """Add the frames `features` [N, D] to the statistics in place.

        `occupancies` assigns the frames to emissions, with weights. Each emission is one LDA class.
        """
        for rows, classes, weights in zip(*(column.split(CHUNK) for column in occupancies), strict=True):
            frames = features.index_select(0, rows)
            weighted = frames * weights[:, None]
            self.counts.index_add_(0, classes, weights.double())
            self.sums.index_add_(0, classes, weighted.double())
            self.scatter += exact_product(weighted.T, frames)


def estimate_lda(statistics: ClassStatistics, dimension: int) -> Tensor:
    """Return the LDA projection [dimension, D], most discriminative row first, with unit within-class variance."""
    counts = statistics.counts
    sums = statistics.sums
    total = statistics.counts.sum()
    require(total > 0, "There are no speech frames to estimate LDA from. Check the transcripts.")
    require(
        0 < dimension <= sums.shape[1],
        f"LDA cannot make {dimension} dimensions from {sums.shape[1]} input dimensions. "
        f"Choose a dimension from 1 to {sums.shape[1]}.",
    )
    of_means = (sums / counts.clamp(min=1e-10)[:, None]).T @ sums / total
    mean = sums.sum(0) / total
    variances, axes = torch.linalg.eigh(statistics.scatter / total - of_means)
    floor = (SINGULAR * variances[-1]).clamp(min=1e-12)
    if flat := int((variances < floor).sum()):
        log.warning(
            "LDA: %d of %d directions are constant within classes, so their within-class variances were floored.",
            flat,
            len(variances),
        )
    whitening = axes / variances.clamp(min=floor).sqrt()
    _, directions = torch.linalg.eigh(whitening.T @ (of_means - mean.outer(mean)) @ whitening)
    return with_fixed_signs((whitening @ directions.flip(1)[:, :dimension]).T)


def with_fixed_signs(rows: Tensor) -> Tensor:
    """Fix the arbitrary sign of each eigenvector in `rows` [R, D], so its element of largest magnitude is positive."""
    return rows * rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()
