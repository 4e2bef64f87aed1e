"""EM training of mixtures, with mixing up. The other Gaussian stages extend it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import GaussianMixtures, LaplacianMixtures, MixtureScorer
from ctxam.emissions.resizing import resize, share_out
from ctxam.emissions.updates import MaximumLikelihood, occupancy_of
from ctxam.features.batches import Batch
from ctxam.hmm.tying import Tying
from ctxam.kernels.backend import MixtureStatistics, Occupancies
from ctxam.kernels.ragged import sum_by
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Aligned, Alignment
from ctxam.runtime.errors import require
from ctxam.runtime.threads import parallel_map
from ctxam.search.aligner import BEAM
from ctxam.training.stage import Job, Stage
from ctxam.tying.agglomeration import Agglomeration

Density = Literal["gaussian", "pooled", "laplacian"]
UNADAPTED_UPDATES = 3


def single_densities(kind: Density, means: Tensor, variances: Tensor) -> MixtureScorer:
    """One density per emission, from Gaussians [E, D]."""
    if kind == "laplacian":
        return LaplacianMixtures.single(means, (2 / torch.pi * variances.mean(0, keepdim=True)).sqrt())
    return GaussianMixtures.single(means, variances.mean(0, keepdim=True) if kind == "pooled" else variances)


@torch.no_grad()
def gather(
    scorer: MixtureScorer, batches: Iterable[Batch], occupancies: list[Occupancies], job: Job
) -> MixtureStatistics:
    """The statistics of all ranks."""
    mixtures = scorer.mixtures()
    statistics = MixtureStatistics.zeros(mixtures)
    for batch, weights in zip(batches, occupancies, strict=True):
        job.speech.backend.accumulate(mixtures, batch.features, weights, statistics)
    job.ranks.add(*statistics.tensors())
    return statistics


@dataclass(kw_only=True)
class Reestimate(Stage):
    """Each iteration aligns once, then updates the mixtures several times, since updates are the cheaper step."""

    iterations: int = 4
    updates: int = 6
    viterbi: bool = True  # false is Baum-Welch
    beam: float = BEAM
    gaussians: int | None = None  # in all; unset, it follows the amount of data
    max_components: int | None = None  # set, the budget is instead one per `component_frames`, up to this many
    component_frames: float = 50.0  # no mixture gets more than one component per this many frames
    power: float = 0.2  # the total is shared out by occupancy to this power
    growing: float = 0.75  # the share of the updates during which mixtures grow
    min_occupancy: float = MaximumLikelihood.min_occupancy
    variance_floor: float = MaximumLikelihood.variance_floor
    weight_floor: float = MaximumLikelihood.weight_floor
    variance_prior: float = 10.0
    keep_counts: bool = False  # store the last pass's counts in the model, for agglomeration

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rule()
        require(
            min(self.updates, self.beam, self.component_frames) > 0,
            "updates, beam and component_frames must be positive.",
        )
        require(self.gaussians is None or self.max_components is None, "give gaussians or max_components, not both.")
        require(
            all(size is None or size > 0 for size in (self.gaussians, self.max_components)),
            "the size must be positive.",
        )
        require(0 <= self.growing <= 1 and 0 <= self.power <= 1, "growing and power must be from 0 to 1.")

    def rule(self) -> MaximumLikelihood:
        return MaximumLikelihood(self.min_occupancy, self.variance_floor, self.weight_floor, self.variance_prior)

    def usual_gaussians(self, frames: float) -> int:
        """600 for ten minutes, 18,000 for five hours, 80,000 for a hundred."""
        return round(min(frames / 100, 18_000 * (frames / 1.8e6) ** 0.5))

    def begin(self, model: AcousticModel, alignment: Alignment, job: Job) -> tuple[AcousticModel, Alignment]:
        """Rebuild the model from the stage's first alignment."""
        return model, alignment

    def occupancies(self, aligned: Aligned, tying: Tying) -> Occupancies:
        """The emissions that each frame trains."""
        return aligned.occupancies(tying)

    def before_update(self, model: AcousticModel, alignment: Alignment, job: Job, update: int) -> AcousticModel:
        """Change the features before the stage's `update`-th update."""
        return model

    def _resized(
        self,
        scorer: MixtureScorer,
        statistics: MixtureStatistics,
        left: int,
        generator: torch.Generator,
        caps: Tensor | None,
    ) -> MixtureScorer:
        """Go a step of the way to the final size, with `left` steps to go."""
        pools = scorer.mixtures().pools
        sizes = torch.bincount(pools)
        occupancy = sum_by(occupancy_of(scorer, statistics), pools, len(sizes))
        most = (occupancy / self.component_frames).floor().clamp(min=1)
        if self.max_components:
            final = most.clamp(max=self.max_components) if caps is None else most.minimum(caps)
            wanted = (sizes * (final / sizes) ** (1 / left) - 1e-6).ceil()  # rounding would hold small ones back
        else:
            total = self.gaussians or self.usual_gaussians(float(occupancy.sum()))
            wanted = share_out(occupancy, round(len(pools) + (total - len(pools)) / left), self.power, most)
        return resize(scorer, statistics.counts, wanted.long(), self.min_occupancy, generator)

    def update(
        self,
        scorer: MixtureScorer,
        statistics: MixtureStatistics,
        number: int,
        generator: torch.Generator,
        caps: Tensor | None = None,
    ) -> MixtureScorer:
        """The stage's update of that `number`, and growth after it. `caps` [pools] replace `max_components`."""
        self.rule().update(scorer, statistics)
        left = min(round(self.growing * self.iterations * self.updates), self.iterations * self.updates - 1) - number
        return self._resized(scorer, statistics, left, generator, caps) if left > 0 else scorer

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        alignment, generator = job.align(model, self.viterbi, self.beam), job.generator()
        if iteration == 0:
            model, alignment = self.begin(model, alignment, job)
        moves, last = alignment.moves(model.hmms.tying, job.ranks), iteration == self.iterations - 1
        model.hmms, model.agglomeration = model.hmms.reestimated(moves), None  # old counts would now be stale
        occupancies = list(parallel_map(partial(self.occupancies, tying=model.hmms.tying), alignment.batches))
        for update in range(iteration * self.updates, (iteration + 1) * self.updates):
            model = self.before_update(model, alignment, job, update)
            scorer = model.mixture_scorer(type(self).__name__)
            statistics = gather(scorer, job.speech.read(model), occupancies, job)
            model.scorer = self.update(scorer, statistics, update, generator)
        if self.keep_counts and last:
            model.agglomeration = Agglomeration.of(model.hmms, scorer, statistics.counts, moves)
        if model.twin and last:
            model.twin.unadapted = unadapted = copy.deepcopy(model.mixture_scorer("fMLLR"))
            for _ in range(UNADAPTED_UPDATES):
                self.rule().update(
                    unadapted, gather(unadapted, job.speech.batches.read(model.front_end), occupancies, job)
                )
        return model
