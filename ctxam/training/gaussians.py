"""The Gaussian trainer: EM updates of mixtures, which grow on a schedule (mixing up)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import GaussianMixtures, LaplacianMixtures, MixtureScorer
from ctxam.emissions.resizing import resize, share_out
from ctxam.emissions.updates import MaximumLikelihood, occupancy_of
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.kernels.backend import MixtureStatistics
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require
from ctxam.tying.moments import Moments

Density = Literal["gaussian", "pooled", "laplacian"]


def single_densities(kind: Density, means: Tensor, variances: Tensor) -> MixtureScorer:
    """One density per emission, from Gaussians [E, D]."""
    if kind == "laplacian":
        return LaplacianMixtures.single(means, (2 / torch.pi * variances.mean(0, keepdim=True)).sqrt())
    return GaussianMixtures.single(means, variances.mean(0, keepdim=True) if kind == "pooled" else variances)


def overall_moments(features: FeatureSet, front_end: FrontEnd, full: bool = False) -> Moments:
    """Of all the frames of all ranks: [1]."""
    moments = Moments.zeros((1,), len(front_end.matrix), full, features.resources.device)
    for batch in features.batches(front_end):
        rows = batch.offsets.new_zeros(len(batch.features))
        moments.add_frames(rows, batch.features, torch.ones_like(batch.features[:, 0]))
    features.resources.ranks.all_reduce(moments.values)
    return moments


@dataclass(frozen=True)
class MixingUp:
    """How large mixtures grow, and when.

    Args:
        gaussians: in all. Unset, it follows the amount of data.
        max_components: set, the budget is instead one per `component_frames`, up to this many in a mixture.
        component_frames: no mixture gets more than one component per this many frames.
        power: the total is shared out by occupancy to this power.
        growing: the share of the updates during which mixtures grow.
    """

    gaussians: int | None = None
    max_components: int | None = None
    component_frames: float = 50.0
    power: float = 0.2
    growing: float = 0.75

    def __post_init__(self) -> None:
        require(self.component_frames > 0, "component_frames must be positive.")
        require(self.gaussians is None or self.max_components is None, "give gaussians or max_components, not both.")
        require(
            all(size is None or size > 0 for size in (self.gaussians, self.max_components)),
            "the size must be positive.",
        )
        require(0 <= self.growing <= 1 and 0 <= self.power <= 1, "growing and power must be from 0 to 1.")

    def steps_left(self, number: int, updates: int) -> int:
        """The steps of growth from the update with that `number` on, of so many `updates`. The last one never grows."""
        return min(round(self.growing * updates), updates - 1) - number

    def next_sizes(self, sizes: Tensor, occupancy: Tensor, steps: int, usual: int, caps: Tensor | None) -> Tensor:
        """The densities [P] of each pool after the first of so many `steps`, from their `sizes` and `occupancy` [P].

        `usual` stands in for an unset `gaussians`, and `caps` [P] replace `max_components`.
        """
        most = (occupancy / self.component_frames).floor().clamp(min=1)
        if self.max_components:
            final = most.clamp(max=self.max_components) if caps is None else most.minimum(caps)
            return (sizes * (final / sizes) ** (1 / steps) - 1e-6).ceil().long()  # rounding would hold small ones back
        present = int(sizes.sum())
        return share_out(occupancy, round(present + ((self.gaussians or usual) - present) / steps), self.power, most)


@dataclass(frozen=True)
class GaussianTrainer:
    """An update `rule` and a `schedule` of growth, over so many `updates` in all."""

    rule: MaximumLikelihood
    schedule: MixingUp
    updates: int
    usual_gaussians: Callable[[float], int]  # for so many frames

    def update(
        self,
        scorer: MixtureScorer,
        statistics: MixtureStatistics,
        number: int,
        generator: torch.Generator,
        caps: Tensor | None = None,
    ) -> MixtureScorer:
        """The update of that `number`, and growth after it. `caps` [pools] replace `max_components`.

        It decides sizes, so with several ranks it belongs in `ranks.from_first`.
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
