"""Accumulation of the statistics from which MLLT and fMLLR feature transforms are estimated."""

import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics
from ctxam.kernels.backend import Backend, Occupancies
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import rows_of, sum_by, take, take_rows

PART = 1 << 13  # The number of weighted frames in each of the partial sums that a GPU computes in parallel.
NEGLIGIBLE = 0.01  # A mixture component is left out at a frame if its posterior within its mixture is below this value.


def _density_occupancies(
    backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies
) -> tuple[Tensor, Tensor, Tensor]:
    """Divide the weight of each (frame, emission) entry of `occupancies` among the components of the mixture.

    Negligible shares are dropped. For each of the R remaining shares, the results give the index of its entry in
    `occupancies`, the index of its component's density, and its weight. Each result has the shape [R].
    """
    shares = backend.responsibilities(mixtures, features, occupancies)
    components, entries = take_rows(mixtures.offsets, occupancies.emissions)
    kept = (shares > NEGLIGIBLE * take(occupancies.weights, entries)).nonzero()[:, 0]
    return take(entries, kept), take(mixtures.densities, take(components, kept)), take(shares, kept)


def _precisions(mixtures: Mixtures) -> Tensor:
    """Return the inverse variances [G, D] of the G densities. A Laplacian counts as a Gaussian of the same variance."""
    return (2 * mixtures.spreads**2 if mixtures.laplacian else mixtures.spreads).reciprocal()


def mllt_statistics(backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> RowStatistics:
    """Accumulate the statistics of the MLLT matrix [D, D], under which diagonal covariances fit `features` best."""
    entries, densities, shares = _density_occupancies(backend, mixtures, features, occupancies)
    deviations = take(features, take(occupancies.frames, entries)) - take(mixtures.means, densities)
    part = PART if features.is_cuda else len(shares) + 1
    offsets = (torch.arange(len(shares) // part + 2, device=features.device) * part).clamp(max=len(shares))
    sums = backend.row_statistics(take(_precisions(mixtures), densities) * shares[:, None], None, deviations, offsets)
    return RowStatistics(shares.double().sum()[None], *(parts.sum(0, keepdim=True) for parts in sums))


def fmllr_statistics(
    backend: Backend, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, offsets: Tensor | None = None
) -> RowStatistics:
    """Accumulate the statistics of the fMLLR transforms [B, D, D + 1] that fit `features` [N, D] to the mixtures.

    `occupancies` is a list of weighted (frame, emission) entries. Of the B speakers, speaker b has the entries from
    `offsets[b]` up to `offsets[b + 1]`. By default, there is one speaker.
    """
    count = len(occupancies.frames)
    offsets = occupancies.frames.new_tensor([0, count]) if offsets is None else offsets
    entries, densities, shares = _density_occupancies(backend, mixtures, features, occupancies)
    weighted = take(_precisions(mixtures), densities) * shares[:, None]
    extended = torch.nn.functional.pad(take(features, occupancies.frames), (0, 1), value=1.0)
    linear_weights = sum_by(weighted * take(mixtures.means, densities), entries, count)
    frames = sum_by(shares.double(), rows_of(offsets, count)[entries], len(offsets) - 1)
    return RowStatistics(
        frames, *backend.row_statistics(sum_by(weighted, entries, count), linear_weights, extended, offsets)
    )
