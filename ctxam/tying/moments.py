"""Sufficient statistics of single Gaussians. Decision trees and clustering pool states by adding their statistics."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.compiled import KERNEL_FRAMES
from ctxam.kernels.cpu.moments import add_moments
from ctxam.kernels.precision import exact_product
from ctxam.kernels.ragged import offsets_of, sum_by
from ctxam.runtime.errors import require

TINY = 1e-10
VARIANCE_FLOOR = 0.001  # as a share of the variance of all the data
SMOOTHING_SLOPE = 5.0
BLOCK = 16  # The number of frames that are summed in one matrix product when full covariances are accumulated.
CHUNK = 1 << 12


class Gaussians(NamedTuple):
    """The means and covariances of one Gaussian for each of the G groups of a `Moments`."""

    mean: Tensor  # [..., G, D]
    covariance: Tensor  # [..., G, D], or [..., G, D, D] when full


@dataclass(frozen=True)
class Moments:
    """The sufficient statistics of single Gaussians, as float64 `values` of shape [..., G, F].

    For each of G groups, the last axis holds the count n, then Σx, then Σx² or, if `full`, the upper triangle of Σxxᵀ.
    Each group has its own Gaussian, and the groups' log-likelihoods are added. A group may be a class of speakers, or
    one state of an HMM that is clustered as a whole.
    """

    values: Tensor
    dimension: int
    full: bool = False

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dimension: int, full: bool, device: torch.device) -> "Moments":
        """Return empty statistics whose leading axes, including the groups, have the given `shape`."""
        width = 1 + dimension + (dimension * (dimension + 1) // 2 if full else dimension)
        return cls(torch.zeros(*shape, width, dtype=torch.float64, device=device), dimension, full)

    def add_frames(self, rows: Tensor, frames: Tensor, weights: Tensor) -> None:
        """Add `frames` [N, D] with `weights` [N] to the statistics in place.

        `rows` [N] gives each frame's Gaussian, as an index into `values` with all axes but the last flattened.
        """
        values = self.values.view(-1, self.values.shape[-1])
        if (
            not self.full
            and frames.is_cpu
            and frames.dtype == weights.dtype == torch.float32
            and len(rows) >= KERNEL_FRAMES
        ):
            require(
                0 <= rows.min() <= rows.max() < len(values)
                and frames.shape == (len(rows), self.dimension)
                and weights.shape == rows.shape,
                f"Frames of shape {list(frames.shape)} do not fit these statistics, which need {self.dimension} values "
                "in each frame. Each frame also needs one weight, and the index of its Gaussian in rows, from 0 to "
                f"{len(values) - 1}.",
            )
            add_moments(values, rows, frames, weights)
            return
        if not self.full:
            for row, frame, weight in zip(rows.split(CHUNK), frames.split(CHUNK), weights.split(CHUNK), strict=True):
                x = frame.double()
                values.index_add_(0, row, torch.cat([torch.ones_like(x[:, :1]), x, x * x], dim=1).mul_(weight[:, None]))
            return
        # One outer product per frame would be limited by memory bandwidth. The frames of each Gaussian are instead
        # padded into blocks, and each block takes one matrix product.
        rows, order = rows.sort(stable=True)
        used, inverse, sizes = rows.unique_consecutive(return_inverse=True, return_counts=True)
        blocks = (sizes + BLOCK - 1) // BLOCK
        places = torch.arange(len(rows), device=rows.device) + (offsets_of(blocks) * BLOCK - offsets_of(sizes))[inverse]
        padded = frames.new_zeros(int(blocks.sum()), BLOCK, self.dimension + 1)
        padded.flatten(0, 1)[places] = (
            torch.nn.functional.pad(frames[order], (1, 0), value=1.0) * weights[order, None].sqrt()
        )
        upper = torch.ones(self.dimension + 1, self.dimension + 1, device=rows.device).triu().flatten().nonzero()[:, 0]
        for row, block in zip(used.repeat_interleave(blocks).split(256), padded.split(256), strict=True):
            values.index_add_(0, row, (block.mT.double() @ block.double()).flatten(1).index_select(1, upper))

    def with_values(self, values: Tensor) -> "Moments":
        """Return statistics with other `values`, but the same dimension and kind of covariance."""
        return replace(self, values=values)

    def __getitem__(self, index: Any) -> "Moments":
        return self.with_values(self.values[index])

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: "Moments") -> "Moments":
        return self.with_values(self.values + other.values)

    def __sub__(self, other: "Moments") -> "Moments":
        return self.with_values(self.values - other.values)

    def pool(self, rows: Tensor, count: int) -> "Moments":
        """Pool the N statistics along the first axis into `count` sums, where statistic i is added to sum `rows[i]`."""
        return self.with_values(sum_by(self.values, rows, count))

    @property
    def occupancy(self) -> Tensor:
        """The number of frames, summed over the groups, shape [...]."""
        return self.values[..., 0].sum(-1)

    def _triangle(self) -> Tensor:
        """Return, for each element of the matrix Σxxᵀ, its index in the last axis of `values`, shape [D, D]."""
        rows, columns = torch.triu_indices(self.dimension, self.dimension, device=self.values.device)
        places = rows.new_empty(self.dimension, self.dimension)
        places[rows, columns] = places[columns, rows] = 1 + self.dimension + torch.arange(len(rows), device=rows.device)
        return places

    def _square(self, values: Tensor) -> Tensor:
        cells = values.reshape(-1, values.shape[-1]).index_select(1, self._triangle().flatten())
        return cells.view(*values.shape[:-1], self.dimension, self.dimension)

    def diagonal_over_groups(self) -> "Moments":
        """Return the statistics with all groups summed into one, and with diagonal covariance."""
        values = self.values
        if not self.full and values.shape[-2] == 1:
            return self
        if self.full:
            values = torch.cat([values[..., : 1 + self.dimension], values[..., self._triangle().diagonal()]], dim=-1)
        return Moments(values.sum(-2, keepdim=True), self.dimension)

    def variance_floor(self) -> Tensor:
        """Return a variance floor [D], which is a small share of the variance of all the frames."""
        whole = self.with_values(
            self.values.reshape(-1, self.values.shape[-1]).sum(0, keepdim=True)
        ).diagonal_over_groups()
        return (VARIANCE_FLOOR * whole.sample().covariance[0]).clamp(min=1e-6)

    def sample(self) -> Gaussians:
        """Return the sample mean and covariance, with no floor."""
        averages = self.values / self.values[..., :1].clamp(min=TINY)
        mean = averages[..., 1 : 1 + self.dimension]
        if self.full:
            return Gaussians(mean, self._square(averages).addcmul_(mean[..., :, None], mean[..., None, :], value=-1))
        return Gaussians(mean, torch.addcmul(averages[..., 1 + self.dimension :], mean, mean, value=-1))

    def fit(self, floor: Tensor, parent: Tensor | None = None, smoothing: float = 0.0) -> Gaussians:
        """Return Gaussians with floored covariances, optionally smoothed towards the covariances `parent`.

        The weight of `parent` falls along a sigmoid as a Gaussian's number of frames grows, and is one half at
        `smoothing` frames.
        """
        mean, covariance = self.sample()
        # A full covariance cannot be floored elementwise, so a small share of the floor is added to its diagonal to
        # keep it invertible.
        covariance = covariance + (1e-3 * floor).diag() if self.full else covariance.maximum(floor)
        if smoothing and parent is not None:
            own_share = torch.sigmoid(SMOOTHING_SLOPE * (self.values[..., :1] / smoothing - 1))
            covariance = torch.lerp(parent, covariance, own_share[..., None] if self.full else own_share)
        return Gaussians(mean, covariance)

    def log_likelihood(self, model: Gaussians) -> Tensor:
        """Return the log-likelihood of the frames under `model`, summed over the groups, shape [...]."""
        mean, covariance = self.sample()
        offset = mean - model.mean
        if self.full:
            # Float32 is precise enough once the means are subtracted, and halves the time to grow the largest trees.
            factor, failed = torch.linalg.cholesky_ex(model.covariance.float())
            scatter = covariance.float().addcmul_(offset.float()[..., :, None], offset.float()[..., None, :])
            identity = torch.eye(self.dimension, device=mean.device).expand_as(factor)
            whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
            cost = 2 * factor.diagonal(dim1=-2, dim2=-1).double().log().sum(-1)
            cost = cost + exact_product(whitening, scatter).mul_(whitening).sum(-1).double().sum(-1)
            cost = cost.masked_fill(failed > 0, math.inf)
        else:
            cost = covariance.addcmul_(offset, offset).div_(model.covariance).add_(model.covariance.log()).sum(-1)
        return (-0.5 * self.values[..., 0] * (cost + self.dimension * math.log(2 * math.pi))).sum(-1)

    def best_log_likelihood(self, floor: Tensor) -> Tensor:
        """Return the log-likelihood of the frames under the Gaussians that are fitted to them, shape [...]."""
        return self.log_likelihood(self.fit(floor))
