"""The statistics of MLLT and fMLLR."""

import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics
from ctxam.kernels.backend import Backend, Occupancies
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import sum_by, take_rows
from ctxam.runtime.threads import parallel_map

CHUNK = 512  # the outer products of this many frames stay in the cache
GPU_CHUNK = 1 << 15
NEGLIGIBLE = 0.01  # of an entry's weight


def _shares(
    backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies
) -> tuple[Tensor, Tensor, Tensor]:
    """The entries [R], densities [R] and weights [R] of the components that matter."""
    shares = backend.responsibilities(mixtures, features, occupancies)
    components, entries = take_rows(mixtures.offsets, occupancies.emissions)
    kept = (shares > NEGLIGIBLE * occupancies.weights[entries]).nonzero()[:, 0]
    return entries[kept], mixtures.densities[components[kept]], shares[kept]


def _precisions(mixtures: Mixtures) -> Tensor:
    """A Laplacian counts as the Gaussian of the same variance, so for it the objective is an approximation."""
    return (2 * mixtures.spreads**2 if mixtures.laplacian else mixtures.spreads).reciprocal()


def _weighted_scatter(weights: Tensor, vectors: Tensor) -> Tensor:
    """Σₙ weights[n, i] · vectors[n] vectors[n]ᵀ: [N, D], [N, W] -> [D, W, W]."""
    width = vectors.shape[1]
    size = GPU_CHUNK if vectors.is_cuda else CHUNK
    # Row k of the folded product pairs each value with the one k further round, which covers the symmetric half.
    half = width // 2 + 1

    def part(pair: tuple[Tensor, Tensor]) -> Tensor:
        total = weights.new_zeros(half * width, weights.shape[1])
        for left, right in zip(pair[0].split(size), pair[1].split(size), strict=True):
            columns = right.T.contiguous()
            turned = torch.cat([columns, columns[: half - 1]]).unfold(0, width, 1).transpose(1, 2)
            total.addmm_((turned * columns).flatten(0, 1), left)
        return total.double()

    parts = parallel_map(part, zip(weights.split(8 * size), vectors.split(8 * size), strict=True))
    folded = sum(parts, weights.new_zeros(half * width, weights.shape[1], dtype=torch.float64)).T
    first = torch.arange(width, device=vectors.device).repeat(half)
    second = (first + torch.arange(half, device=vectors.device).repeat_interleave(width)) % width
    scatter = folded.new_zeros(len(folded), width, width)
    scatter[:, first, second] = scatter[:, second, first] = folded
    return scatter


def mllt_statistics(backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> RowStatistics:
    """For the one matrix [D, D] under which diagonal covariances fit `features` [N, D] best."""
    entries, densities, shares = _shares(backend, mixtures, features, occupancies)
    deviations = features[occupancies.frames[entries]] - mixtures.means[densities]
    quadratic = _weighted_scatter(_precisions(mixtures)[densities] * shares[:, None], deviations)
    return RowStatistics(shares.double().sum()[None], torch.zeros_like(quadratic[None, 0]), quadratic[None])


def fmllr_statistics(backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> RowStatistics:
    """For the affine map [D, D + 1] that moves one speaker's `features` [N, D] towards the mixtures."""
    entries, densities, shares = _shares(backend, mixtures, features, occupancies)
    weighted = _precisions(mixtures)[densities] * shares[:, None]
    count = len(occupancies.frames)
    extended = torch.nn.functional.pad(features[occupancies.frames], (0, 1), value=1.0)
    linear = sum_by(weighted * mixtures.means[densities], entries, count).double().T @ extended.double()
    quadratic = _weighted_scatter(sum_by(weighted, entries, count), extended)
    return RowStatistics(shares.double().sum()[None], linear[None], quadratic[None])
