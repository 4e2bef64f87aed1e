"""Rules that re-estimate the parameters of mixtures from accumulated statistics: maximum likelihood and MAP."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.kernels.backend import MixtureStatistics
from ctxam.kernels.ragged import max_by, sum_by
from ctxam.runtime.errors import require, require_not_negative, require_positive, require_setting, unless_none

# The floor on the factor that adapts a variance. Digital silence would otherwise make the factor zero.
SMALLEST_FACTOR = 0.05
# An absolute floor on variances and deviations, because the relative floor is zero in a constant dimension.
SMALLEST_SPREAD = 1e-6


def occupancy_of(scorer: MixtureScorer, statistics: MixtureStatistics) -> Tensor:
    """Return the number of frames that each density accounts for, shape [G]."""
    require(
        statistics.counts.shape == scorer.logits.shape and statistics.first_order.shape == scorer.means.shape,
        "These statistics come from mixtures of another size. Accumulate them with the scorer that is being updated.",
    )
    return sum_by(statistics.counts, scorer.densities, len(scorer.means))


def _overall_variance(means: Tensor, occupancy: Tensor, statistics: MixtureStatistics) -> Tensor:
    """Return the variance [D] of all the accumulated frames, over all densities together."""
    total = occupancy.sum().clamp(min=1e-30)
    offsets = means - (occupancy * means + statistics.first_order).sum(0) / total
    return (statistics.second_order + 2 * offsets * statistics.first_order + occupancy * offsets**2).sum(0) / total


def _set_weights(scorer: MixtureScorer, counts: Tensor, floor: float) -> None:
    """Set the mixture weights in proportion to the components' occupancies `counts` [K], but no lower than `floor`.

    A mixture with no occupancy keeps its weights.
    """
    mixtures = scorer.mixtures()
    totals = sum_by(counts, mixtures.owners, len(mixtures))[mixtures.owners]
    scorer.logits.copy_(torch.where(totals > 0, (counts / totals).clamp(min=floor).log(), mixtures.log_weights))


@dataclass(frozen=True)
class MaximumLikelihood:
    """The maximum-likelihood update of mixtures, which is the M step of EM.

    Args:
        min_occupancy: A density with fewer frames than this keeps its mean and variance.
        variance_floor: The lowest variance of a Gaussian, as a share of the variance of all the data in that dimension.
            It does not apply to Laplacians.
        weight_floor: The lowest weight of a component in its mixture. It must be above 0 and below 1.
        variance_prior: The weight, in frames, with which the average variance of all densities is mixed into each
            density's variance. Above 0, the update does not maximise the likelihood exactly.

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
        require_not_negative(
            min_occupancy=self.min_occupancy, variance_floor=self.variance_floor, variance_prior=self.variance_prior
        )
        require_setting(0 < self.weight_floor < 1, "weight_floor", self.weight_floor, "above 0 and below 1")

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics) -> None:
        """Re-estimate the means, variances and weights of the mixtures in place.

        Args:
            scorer: The mixtures to update.
            statistics: The result of `scorer.accumulate`. It must have been accumulated with the current parameters.

        Raises:
            CtxamError: If the statistics come from mixtures of another size.
        """
        occupancy = occupancy_of(scorer, statistics)[:, None]
        means = scorer.means.double()
        if not occupancy.any():
            return
        enough = (occupancy >= self.min_occupancy) & (occupancy > 0)
        steps = torch.where(enough, statistics.first_order / occupancy, 0)
        if scorer.laplacian:  # Sums of absolute deviations cannot be recentred, so they stay relative to the old means.
            scatter = statistics.second_order
            floor = means.new_zeros(())
        else:
            scatter = statistics.second_order - steps * statistics.first_order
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
    """Maximum a posteriori (MAP) adaptation of the means and weights of mixtures. The variances do not change.

    Args:
        prior_frames: The weight of the current means and mixture weights, in frames for each component. A mean with
            this many frames of adaptation data moves halfway to the mean of that data.
    """

    prior_frames: float = 20.0

    def __post_init__(self) -> None:
        require_positive(prior_frames=self.prior_frames)

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics) -> None:
        """Adapt the means and weights of the mixtures in place.

        Args:
            scorer: The mixtures to adapt.
            statistics: The result of `scorer.accumulate`. It must have been accumulated with the current parameters.

        Raises:
            CtxamError: If the statistics come from mixtures of another size.
        """
        occupancy = occupancy_of(scorer, statistics)[:, None]
        _adapt_weights(scorer, statistics, self.prior_frames)
        scorer.means.add_(statistics.first_order / (occupancy + self.prior_frames))


@dataclass(frozen=True)
class StructuralMAP:
    """Structural maximum a posteriori (MAP) adaptation of mixtures, over a hierarchy of classes of densities.

    The estimate for each class is the prior for its subclasses. A density with no adaptation data still moves with its
    class, so a minute of speech is enough.

    Args:
        class_frames: The weight of the prior on each class's shift of the means, in frames. With this many frames of
            adaptation data, the shift is halfway between the parent class's shift and the estimate from that data.
        variance_frames: The variances in each class are scaled by a factor. This is the number of frames at which that
            factor moves halfway to the estimate from the class's own data. Variances that all densities share do not
            change.
        density_frames: The weight of the prior on each density's own mean and mixture weight, in frames. With None,
            densities move only with their classes.
    """

    class_frames: float = 20.0
    variance_frames: float = 50.0
    density_frames: float | None = 20.0

    def __post_init__(self) -> None:
        require_positive(class_frames=self.class_frames, variance_frames=self.variance_frames)
        require_positive(**unless_none(density_frames=self.density_frames))

    @torch.no_grad()
    def update(self, scorer: MixtureScorer, statistics: MixtureStatistics, classes: Sequence[Tensor]) -> None:
        """Adapt `scorer` in place, from `statistics` that were accumulated with its current parameters.

        `classes` has one tensor [E] for each level of the class hierarchy, from the broadest to the finest. The tensor
        gives the index of each emission's class at that level.
        """
        mixtures = scorer.mixtures()
        occupancy = occupancy_of(scorer, statistics)[:, None]
        emissions = max_by(mixtures.owners, mixtures.densities, len(occupancy))
        levels = [members[emissions] for members in classes]

        def pooled(values: Tensor, members: Tensor) -> Tensor:
            return sum_by(values, members, int(members.max()) + 1)[members]

        precisions = (1 / mixtures.spreads.double()).expand_as(statistics.first_order)
        moves = torch.zeros_like(statistics.first_order)
        for members in levels:
            prior = self.class_frames * pooled(precisions, members) / pooled(torch.ones_like(occupancy), members)
            residuals = (statistics.first_order - occupancy * moves) * precisions
            moves += pooled(residuals, members) / (pooled(occupancy * precisions, members) + prior)
        if self.density_frames:
            moves += (statistics.first_order - occupancy * moves) / (occupancy + self.density_frames)
            _adapt_weights(scorer, statistics, self.density_frames)
        if not scorer.pooled:
            ratios = (statistics.second_order - 2 * moves * statistics.first_order + occupancy * moves**2) * precisions
            factors = torch.ones_like(ratios)
            for members in levels:
                frames = pooled(occupancy, members) + self.variance_frames
                factors *= (pooled(ratios / factors, members) + self.variance_frames) / frames
            scorer.log_spreads.add_(factors.clamp(min=SMALLEST_FACTOR).log())
        scorer.means.add_(moves)
