"""Monophones from nothing but transcripts."""

from dataclasses import dataclass, field, replace

import torch

from ctxam.features.front_end import FrontEnd
from ctxam.hmm.models import HMMs
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import ListTying
from ctxam.model.acoustic import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.training.stage import Job, Opening
from ctxam.training.stages.reestimate import Density, Reestimate, single_densities
from ctxam.tying.moments import Moments


@dataclass(kw_only=True)
class FlatStart(Reestimate, Opening):
    """Every state starts as the mean and variance of all the data, and Baum-Welch pulls them apart."""

    iterations: int = 16
    updates: int = 2
    soft_iterations: int = 6  # the first ones are Baum-Welch on single densities, whatever `viterbi` says
    states: int = 3
    phone_states: dict[str, int] = field(default_factory=dict)  # phones with another number of states
    silence_states: int = 5
    skips: bool = False
    deltas: int = 2
    density: Density = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        Phones.of(["a", *self.phone_states], self.states, self.skips, self.silence_states, self.phone_states)
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")
        require(self.soft_iterations > 0, "soft_iterations must be positive: a flat model has no best path.")

    def usual_gaussians(self, frames: float) -> int:
        return super().usual_gaussians(frames) // 3

    def create(self, job: Job) -> AcousticModel:
        device, lexicon = job.speech.resources.device, job.corpus.lexicon
        front_end = FrontEnd.deltas(job.speech.store.extractor, self.deltas).to(device)
        whole = Moments.zeros((1,), len(front_end.matrix), False, device)
        for batch in job.speech.batches.read(front_end):
            whole.add_frames(
                batch.offsets.new_zeros(len(batch.features)), batch.features, torch.ones_like(batch.features[:, 0])
            )
        job.ranks.add(whole.values)
        floor = whole.variance_floor()
        if constant := int((whole.sample().covariance[0] < floor).sum()):
            log.warning("%d feature dimensions are constant; their variances are floored.", constant)
        phones = Phones.of(lexicon.phones, self.states, self.skips, self.silence_states, self.phone_states)
        tying = ListTying.monophones(phones, device)
        means, variances = (part.repeat(tying.num_emissions, 1) for part in whole.fit(floor))
        hmms = HMMs.initial(tying, tying.patterns.clamp(min=0))
        return AcousticModel(front_end, lexicon, hmms, single_densities(self.density, means, variances))

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if iteration < self.soft_iterations:
            soft = replace(self, viterbi=False, updates=1, growing=0.0)
            return Reestimate.step(soft, model, job, iteration)
        rest = replace(self, iterations=self.iterations - self.soft_iterations)
        return Reestimate.step(rest, model, job, iteration - self.soft_iterations)
