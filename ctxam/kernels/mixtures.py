"""Gaussian or Laplacian mixtures with diagonal covariances, in the form that the kernels take."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ctxam.kernels.packing import Packable
from ctxam.kernels.ragged import max_by, offsets_of, rows_of, take_rows


@dataclass(frozen=True)
class Mixtures(Packable):
    """E mixtures with K components in all. A component is a weight on one of G densities, which mixtures may share."""

    means: Tensor  # [G, D]
    spreads: Tensor  # [G, D]: variances; for Laplacians, one row of mean absolute deviations, repeated
    offsets: Tensor  # [E + 1]: where each mixture's components begin; every mixture has at least one
    densities: Tensor  # [K]: the density of each component
    log_weights: Tensor  # [K]
    laplacian: bool = False

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def owners(self) -> Tensor:
        """The mixture that each component belongs to, shape [K]."""
        return rows_of(self.offsets, len(self.densities))

    @cached_property
    def pools(self) -> Tensor:
        """The number of the pool that each density belongs to, counted from 0, shape [G].

        A pool is the set of all the densities of a group of mixtures that share densities, directly or through other
        mixtures. The densities of a mixture that shares none are a pool of their own.
        """
        labels = torch.arange(len(self.means), device=self.means.device)
        before = None
        while before is None or not torch.equal(labels, before):
            before = labels
            highest = max_by(labels[self.densities], self.owners, len(self))
            labels = max_by(highest[self.owners], self.densities, len(labels))
        return labels.unique(return_inverse=True)[1]

    @property
    def shared(self) -> bool:
        """Whether there are more components than densities, so that some density is shared."""
        return len(self.densities) > len(self.means)

    def log_peaks(self) -> Tensor:
        """Return the value of each log density at its mean, which is its log normalising constant, shape [G]."""
        if self.laplacian:
            return -(2 * self.spreads).log().sum(1)
        return -0.5 * (2 * math.pi * self.spreads).log().sum(1)

    def select(self, emissions: Tensor) -> "Mixtures":
        """Return the mixtures numbered `emissions` [U], with only the densities that they use."""
        components, _ = take_rows(self.offsets, emissions)
        used, densities = self.densities[components].unique(return_inverse=True)
        offsets = offsets_of(self.offsets.diff()[emissions])
        return Mixtures(
            self.means[used], self.spreads[used], offsets, densities, self.log_weights[components], self.laplacian
        )
