"""Monophones from nothing but transcripts."""

from dataclasses import dataclass, field, replace

import torch

from ctxam.features.front_end import FrontEnd
from ctxam.hmm.models import HMMs
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import ListTying
from ctxam.model.acoustic import AcousticModel
from ctxam.model.speech import Speech
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.search.lattice import Weights
from ctxam.training.stage import Job, Opening
from ctxam.training.stages.reestimate import Density, Reestimate, single_densities
from ctxam.tying.moments import Moments


def overall_moments(speech: Speech, front_end: FrontEnd, full: bool = False) -> Moments:
    """Of all the frames of all ranks: [1]."""
    whole = Moments.zeros((1,), len(front_end.matrix), full, speech.resources.device)
    for batch in speech.batches.read(front_end, speech.transforms):
        rows = batch.offsets.new_zeros(len(batch.features))
        whole.add_frames(rows, batch.features, torch.ones_like(batch.features[:, 0]))
    speech.resources.ranks.add(whole.values)
    return whole


def monophones(phones: Phones, device: torch.device) -> HMMs:
    tying = ListTying.monophones(phones, device)
    return HMMs.initial(tying, tying.patterns.clamp(min=0))


@dataclass(kw_only=True)
class Flat(Reestimate, Opening):
    """Every state starts as the mean and variance of all the data, and Baum-Welch pulls them apart."""

    iterations: int = 16
    updates: int = 2
    soft_iterations: int = 6  # the first ones are Baum-Welch on single densities, whatever `viterbi` says
    density: Density = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.soft_iterations > 0, "soft_iterations must be positive: a flat model has no best path.")

    def usual_gaussians(self, frames: float) -> int:
        return super().usual_gaussians(frames) // 3

    def flat(self, front_end: FrontEnd, phones: Phones, job: Job) -> AcousticModel:
        whole, hmms = overall_moments(job.speech, front_end), monophones(phones, job.speech.resources.device)
        floor = whole.variance_floor()
        if constant := int((whole.sample().covariance[0] < floor).sum()):
            log.warning("%d feature dimensions are constant; their variances are floored.", constant)
        means, variances = (part.repeat(hmms.tying.num_emissions, 1) for part in whole.fit(floor))
        return AcousticModel(front_end, job.corpus.lexicon, hmms, single_densities(self.density, means, variances))

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if iteration < self.soft_iterations:
            soft = replace(self, viterbi=False, updates=1, growing=0.0)
            return Reestimate.step(soft, model, job, iteration)
        rest = replace(self, iterations=self.iterations - self.soft_iterations)
        return Reestimate.step(rest, model, job, iteration - self.soft_iterations)


@dataclass(kw_only=True)
class FlatStart(Flat):
    """For evenly spaced frames."""

    states: int = 3
    phone_states: dict[str, int] = field(default_factory=dict)  # phones with another number of states
    silence_states: int = 5
    skips: bool = False
    deltas: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        Phones.of(["a", *self.phone_states], self.states, self.skips, self.silence_states, self.phone_states)
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")

    def create(self, job: Job) -> AcousticModel:
        front_end = FrontEnd.deltas(job.speech.store.extractor, self.deltas).to(job.speech.resources.device)
        phones = Phones.of(job.corpus.lexicon.phones, self.states, self.skips, self.silence_states, self.phone_states)
        return self.flat(front_end, phones, job)


@dataclass(kw_only=True)
class LandmarkStart(Flat):
    """Each phone is one transition landmark and then any number of internal ones, over whitened features."""

    dimension: int = 50  # principal components
    lm_weight: float = 4.5  # where the search for the best one starts

    def __post_init__(self) -> None:
        super().__post_init__()
        Weights(self.lm_weight)
        require(self.dimension > 0, "dimension must be positive.")

    def create(self, job: Job) -> AcousticModel:
        plain = FrontEnd.spliced(job.speech.store.extractor, 0).to(job.speech.resources.device)
        require(
            self.dimension <= len(plain.matrix),
            f"dimension must be at most {len(plain.matrix)}. Use features=landmarks.",
        )
        variances, axes = torch.linalg.eigh(overall_moments(job.speech, plain, full=True).sample().covariance[0])
        rows = (axes / variances.clamp(min=1e-6 * variances[-1]).sqrt()).T.flip(0)[: self.dimension]
        rows *= rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()  # eigenvectors' signs are arbitrary
        phones = replace(Phones.of(job.corpus.lexicon.phones, 2, True, 2), passing=True)
        return self.flat(plain.then(rows), phones, job).replace(weights=Weights(self.lm_weight))
