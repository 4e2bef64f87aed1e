"""The Gaussian trainer: EM updates of mixtures, which grow on a schedule (mixing up)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import GaussianMixtures, LaplacianMixtures, MixtureScorer
from ctxam.emissions.resizing import allocate_densities, resize
from ctxam.emissions.updates import MaximumLikelihood, occupancy_of
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.kernels.backend import MixtureStatistics
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require, require_positive, require_setting, unless_none
from ctxam.tying.moments import Moments

Density = Literal["gaussian", "pooled", "laplacian"]


def single_densities(kind: Density, means: Tensor, variances: Tensor) -> MixtureScorer:
    """Return a scorer with one density of `kind` per emission, from Gaussian `means` and `variances` [E, D]."""
    if kind == "laplacian":
        return LaplacianMixtures.single(means, (2 / torch.pi * variances.mean(0, keepdim=True)).sqrt())
    return GaussianMixtures.single(means, variances.mean(0, keepdim=True) if kind == "pooled" else variances)


def overall_moments(features: FeatureSet, front_end: FrontEnd, full: bool = False) -> Moments:
    """Return the statistics of one Gaussian over all the frames of all ranks, as `Moments` of shape [1].

    If `full` is true, the statistics are those of a full covariance matrix instead of a diagonal one.
    """
    moments = Moments.zeros((1,), len(front_end.matrix), full, features.resources.device)
    for batch in features.batches(front_end):
        rows = batch.offsets.new_zeros(len(batch.features))
        moments.add_frames(rows, batch.features, torch.ones_like(batch.features[:, 0]))
    features.resources.ranks.all_reduce(moments.values)
    return moments


@dataclass(frozen=True)
class MixingUp:
    """These options say how large the mixtures grow by splitting components (mixing up), and when.

    Args:
        gaussians: The target total number of Gaussians in the model. If unset, it depends on the amount of data.
        max_components: The largest number of components in one mixture. If set, it replaces the total `gaussians`, and
            each mixture grows to one component per `component_frames` frames, up to this limit.
        component_frames: The number of training frames that a mixture needs for each of its components.
        power: The exponent, from 0 to 1, for dividing `gaussians` among the mixtures. Each mixture's share is
            proportional to its occupancy raised to this power.
        growing: The fraction of the stage's EM updates, from 0 to 1, during which the mixtures grow. Growth starts
            after the first update.
    """

    gaussians: int | None = None
    max_components: int | None = None
    component_frames: float = 50.0
    power: float = 0.2
    growing: float = 0.75

    def __post_init__(self) -> None:
        require_positive(component_frames=self.component_frames)
        require(
            self.gaussians is None or self.max_components is None,
            "Give schedule.gaussians or schedule.max_components, not both. Set the other to null.",
        )
        require_positive(**unless_none(gaussians=self.gaussians, max_components=self.max_components))
        require_setting(0 <= self.growing <= 1, "growing", self.growing, "from 0 to 1")
        require_setting(0 <= self.power <= 1, "power", self.power, "from 0 to 1")

    def steps_left(self, number: int, updates: int) -> int:
        """Count the mixing-up (growth) steps that remain at a given EM update. At most one follows each update.

        Args:
            number: The number of the update, counted from 0.
            updates: The total number of updates in the stage. The mixtures never grow after the last one.

        Returns:
            The number of growth steps, including the one after this update. It is zero or negative once growth is over.
        """
        return min(round(self.growing * updates), updates - 1) - number

    def next_sizes(self, sizes: Tensor, occupancy: Tensor, steps: int, usual: int, caps: Tensor | None) -> Tensor:
        """Compute the number of densities in each of P pools after the next growth step.

        A pool is a set of densities that belongs to one mixture, or that several mixtures share.

        Args:
            sizes: The current number of densities in each pool, shape [P].
            occupancy: The number of training frames of each pool, shape [P].
            steps: The number of growth steps that remain, including this one.
            usual: The target total number of densities if `gaussians` is unset.
            caps: The size limit of each pool, shape [P], to use in place of `max_components`, or None. It applies only
                if `max_components` is set.

        Returns:
            The new number of densities in each pool, shape [P].
        """
        most = (occupancy / self.component_frames).floor().clamp(min=1)
        if self.max_components:
            final = most.clamp(max=self.max_components) if caps is None else most.minimum(caps)
            # The sizes are rounded up, because rounding to the nearest integer would stop small mixtures from growing.
            return (sizes * (final / sizes) ** (1 / steps) - 1e-6).ceil().long()
        present = int(sizes.sum())
        return allocate_densities(
            occupancy, round(present + ((self.gaussians or usual) - present) / steps), self.power, most
        )


@dataclass(frozen=True)
class GaussianTrainer:
    """A trainer that re-estimates mixtures by EM with `rule`, and splits their components as `schedule` says.

    `updates` is the total number of EM updates over which the schedule is spread.
    """

    rule: MaximumLikelihood
    schedule: MixingUp
    updates: int
    usual_gaussians: Callable[[float], int]  # maps a number of training frames to the default number of Gaussians

    def update(
        self,
        scorer: MixtureScorer,
        statistics: MixtureStatistics,
        number: int,
        generator: torch.Generator,
        caps: Tensor | None = None,
    ) -> MixtureScorer:
        """Update `scorer` by EM from `statistics`, grow its mixtures if the schedule says so, and return the scorer.

        `number` counts the updates from 0. `caps` replaces the schedule's `max_components` by a size limit for each
        pool, which is the set of densities of one mixture or of several tied mixtures. All ranks must agree on the
        mixtures' sizes, so call this method through `ranks.from_first`, which runs it on rank 0 and shares the result.
        """
        self.rule.update(scorer, statistics)
        steps = self.schedule.steps_left(number, self.updates)
        if steps <= 0:
            return scorer
        pools = scorer.mixtures().pools
        sizes = torch.bincount(pools)
        occupancy = sum_by(occupancy_of(scorer, statistics), pools, len(sizes))
        wanted = self.schedule.next_sizes(sizes, occupancy, steps, self.usual_gaussians(float(occupancy.sum())), caps)
        return resize(scorer, statistics.counts, wanted, self.rule.min_occupancy, generator)
