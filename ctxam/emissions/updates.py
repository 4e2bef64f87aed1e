"""Rules that turn statistics into new mixture parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.kernels.backend import MixtureStatistics
from ctxam.kernels.ragged import max_by, sum_by
from ctxam.runtime.errors import require

SMALLEST_FACTOR = 0.05  # on an adapted variance, which digital silence would take to zero
SMALLEST_SPREAD = 1e-6  # for a dimension that is constant, where a relative floor is zero


def occupancy_of(scorer: MixtureScorer, statistics: MixtureStatistics) -> Tensor:
    """The frames that each density explains: [G]."""
    require(
        statistics.counts.shape == scorer.logits.shape and statistics.shifts.shape == scorer.means.shape,
        "These statistics come from mixtures of another size.",
    )
    return sum_by(statistics.counts, scorer.densities, len(scorer.means))


def _overall_variance(means: Tensor, occupancy: Tensor, statistics: MixtureStatistics) -> Tensor:
    """The variance [D] of all the frames counted, whichever density they fell to."""
    total = occupancy.sum().clamp(min=1e-30)
    offsets = means - (occupancy * means + statistics.shifts).sum(0) / total
    return (statistics.spreads + 2 * offsets * statistics.shifts + occupancy * offsets**2).sum(0) / total


def _set_weights(scorer: MixtureScorer, counts: Tensor, floor: float) -> None:
    """A mixture with no counts keeps its weights."""
    mixtures = scorer.mixtures()
    totals = sum_by(counts, mixtures.owners, len(mixtures))[mixtures.owners]
    scorer.logits.copy_(torch.where(totals > 0, (counts / totals).clamp(min=floor).log(), mixtures.log_weights))


@dataclass(frozen=True)
class MaximumLikelihood:
    """The M step of EM.

    Args:
        min_occupancy: a density with fewer frames keeps its mean and variance.
        variance_floor: as a share of the variance of all the data.
        weight_floor: of a component in its mixture.
        variance_prior: frames of the average variance mixed into each; above 0, no longer the maximum.

    Examples:
        >>> gmm = ctxam.GaussianMixtures.from_parameters(torch.ones(1, 1), torch.zeros(1, 1, 2), torch.ones(1, 1, 2))
        >>> features = torch.tensor([[[1.0, 2.0], [3.0, 6.0]]])
        >>> _ = ctxam.MaximumLikelihood(min_occupancy=1).update(gmm, gmm.accumulate(features, torch.ones(1, 2, 1)))
        >>> gmm.means.tolist()
        [[2.0, 4.0]]
    """

    min_occupancy: float = 10.0
    variance_floor: float = 0.001
    weight_floor: float = 1e-5
    variance_prior: float = 0.0

    def __post_init__(self) -> None:
        require(
            min(self.min_occupancy, self.variance_floor, self.variance_prior) >= 0, "the floors must not be negative."
        )
        require(0 < self.weight_floor < 1, "weight_floor must be between 0 and 1.")

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics) -> None:
        """Change `scorer` in place. The statistics must have been gathered with its present parameters."""
        occupancy = occupancy_of(scorer, statistics)[:, None]
        means = scorer.means.double()
        if not occupancy.any():
            return
        enough = (occupancy >= self.min_occupancy) & (occupancy > 0)
        steps = torch.where(enough, statistics.shifts / occupancy, 0)
        if scorer.laplacian:  # absolute deviations cannot be moved to the new means
            scatter = statistics.spreads
            floor = means.new_zeros(())
        else:
            scatter = statistics.spreads - steps * statistics.shifts
            floor = self.variance_floor * _overall_variance(means, occupancy, statistics)
        spreads = scatter.sum(0, keepdim=True) / occupancy.sum()
        if not scorer.pooled:
            smoothed = (scatter + self.variance_prior * spreads) / (occupancy + self.variance_prior)
            spreads = torch.where(enough, smoothed, scorer.log_spreads.exp())
        scorer.log_spreads.copy_(spreads.clamp(min=floor.clamp(min=SMALLEST_SPREAD)).log())
        scorer.means.copy_(means + steps)
        _set_weights(scorer, statistics.counts, self.weight_floor)


def _adapt_weights(scorer: MixtureScorer, statistics: MixtureStatistics, prior_frames: float) -> None:
    """Set the MAP estimate of the mixture weights, with a prior of `prior_frames` for each component."""
    mixtures = scorer.mixtures()
    prior = prior_frames * scorer.offsets.diff()[mixtures.owners] * mixtures.log_weights.exp()
    _set_weights(scorer, statistics.counts + prior, MaximumLikelihood.weight_floor)


@dataclass(frozen=True)
class MaximumPosterior:
    """MAP adaptation of the means and weights. The variances stay.

    Args:
        prior_frames: The number of observations that the present means and weights count for.
    """

    prior_frames: float = 20.0

    def __post_init__(self) -> None:
        require(self.prior_frames > 0, "prior_frames must be positive.")

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics) -> None:
        """Change `scorer` in place. The statistics must have been gathered with its present parameters."""
        occupancy = occupancy_of(scorer, statistics)[:, None]
        _adapt_weights(scorer, statistics, self.prior_frames)
        scorer.means.add_(statistics.shifts / (occupancy + self.prior_frames))


@dataclass(frozen=True)
class StructuralMAP:
    """MAP adaptation in which each class of densities is the prior of its subclasses.

    A density that the speech never reaches still moves with its class, so a minute of speech is enough.

    Args:
        class_frames: The number of frames at which a class moves its means halfway to its own data's.
        variance_frames: The same for the factor on its variances. Pooled variances stay as they are.
        density_frames: The same for each density's own mean and weight. With None, densities move only by class.
    """

    class_frames: float = 20.0
    variance_frames: float = 50.0
    density_frames: float | None = 20.0

    def __post_init__(self) -> None:
        for name, frames in vars(self).items():
            require(frames is None or frames > 0, f"{name} must be positive, but it is {frames}.")

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics, classes: Sequence[Tensor]) -> None:
        """Change `scorer` in place, by `statistics` of its present parameters and ever finer `classes` [E]."""
        mixtures = scorer.mixtures()
        occupancy = occupancy_of(scorer, statistics)[:, None]
        emissions = max_by(mixtures.owners, mixtures.densities, len(occupancy))
        levels = [members[emissions] for members in classes]

        def pooled(values: Tensor, members: Tensor) -> Tensor:
            return sum_by(values, members, int(members.max()) + 1)[members]

        precisions = (1 / mixtures.spreads.double()).expand_as(statistics.shifts)
        moves = torch.zeros_like(statistics.shifts)
        for members in levels:
            prior = self.class_frames * pooled(precisions, members) / pooled(torch.ones_like(occupancy), members)
            residuals = (statistics.shifts - occupancy * moves) * precisions
            moves += pooled(residuals, members) / (pooled(occupancy * precisions, members) + prior)
        if self.density_frames:
            moves += (statistics.shifts - occupancy * moves) / (occupancy + self.density_frames)
            _adapt_weights(scorer, statistics, self.density_frames)
        if not scorer.pooled:
            ratios = (statistics.spreads - 2 * moves * statistics.shifts + occupancy * moves**2) * precisions
            factors = torch.ones_like(ratios)
            for members in levels:
                frames = pooled(occupancy, members) + self.variance_frames
                factors *= (pooled(ratios / factors, members) + self.variance_frames) / frames
            scorer.log_spreads.add_(factors.clamp(min=SMALLEST_FACTOR).log())
        scorer.means.add_(moves)
