"""Monophones from nothing but transcripts."""

import copy
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Literal

import numpy as np
import torch

from ctxam.adaptation.lda import with_fixed_signs
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import RESERVED, Phones
from ctxam.hmm.topology import Topology
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import SPECIAL
from ctxam.training.gaussians import Density, overall_moments, single_densities
from ctxam.training.released import FlatAliases
from ctxam.training.stage import Opening
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.state import State, TrainingData

# Until the states differ, the beam prunes nothing, and a pass costs thirty later ones. So these take only a sample.
UNPRUNED_ITERATIONS = 2
UNPRUNED_SECONDS = 180.0


def _short_sample(features: FeatureSet) -> FeatureSet | None:
    """About `UNPRUNED_SECONDS` of the shorter half of the speech, the same on any ranks. None if that is all of it."""
    ranks = features.resources.ranks
    recordings = [features.store.recordings[index] for index in features.indices]
    shares = ranks.gather([(recording.seconds, recording.utterance.id) for recording in recordings])
    seconds, names = zip(*sorted(chain(*shares)), strict=True)
    if sum(seconds) <= UNPRUNED_SECONDS:
        return None
    total = max(sum(seconds) / 2, UNPRUNED_SECONDS)
    shorter = 1 + np.searchsorted(np.cumsum(seconds), total)
    chosen = set(names[: shorter : round(total / UNPRUNED_SECONDS)])
    kept = np.array([utterance.id in chosen for utterance in features.utterances()], bool)
    return FeatureSet.of(features.store, features.indices[kept])


@dataclass(kw_only=True)
class Flat(Reestimate, Opening, FlatAliases):
    """Every state starts as the mean and variance of all the data, and Baum-Welch pulls them apart."""

    iterations: int = 16
    updates: int = 2
    soft_iterations: int = 6
    density: Density = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.soft_iterations > 0, "soft_iterations must be positive: a flat model has no best path.")

    def usual_gaussians(self, frames: float) -> int:
        return super().usual_gaussians(frames) // 3

    def _flat_model(self, data: TrainingData, front_end: FrontEnd, phones: Phones) -> AcousticModel:
        """Return monophones of `phones`, whose states are all alike, on the training speech through `front_end`."""
        moments = overall_moments(data.features, front_end)
        floor = moments.variance_floor()
        if constant := int((moments.sample().covariance[0] < floor).sum()):
            log.warning("%d feature dimensions are constant; their variances are floored.", constant)
        hmms = HMMs.monophones(phones, data.device)
        means, variances = (part.repeat(hmms.tying.num_emissions, 1) for part in moments.fit(floor))
        return AcousticModel(front_end, data.corpus.lexicon, hmms, single_densities(self.density, means, variances))

    def iterate(self, state: State) -> State:
        phase = copy.copy(self)
        if state.iteration >= self.soft_iterations:
            phase.iterations -= self.soft_iterations
            return Reestimate.iterate(phase, replace(state, iteration=state.iteration - self.soft_iterations))
        phase.viterbi, phase.updates, phase.schedule = False, 1, replace(self.schedule, growing=0.0)
        unpruned = state.iteration < min(UNPRUNED_ITERATIONS, self.soft_iterations - 1)
        if unpruned and (sample := _short_sample(state.data.features)) is not None:
            state.data.record.comparable_from = state.iteration + 1
            return replace(Reestimate.iterate(phase, state._with_features(sample)), data=state.data)
        return Reestimate.iterate(phase, state)


@dataclass(kw_only=True)
class FlatStart(Flat):
    """Monophones on evenly spaced frames, from a flat start.

    Args:
        soft_iterations: the first ones are Baum-Welch on single densities, whatever `viterbi` says.
        density: `gaussian`, `pooled` for one variance vector in all, or `laplacian`.
        states: of each speech phone, left to right.
        phone_states: phones with another number of states.
        silence_states: of silence and garbage.
        skips: whether a speech phone's state may jump over the next one.
        topologies: the arcs of phones that have any other shape, by symbol, or for all `speech` or `silence`. See
            `ctxam.tying.Topology`.
        transitions: whether their probabilities belong to each `emission`, or to each phone and `state`, from here on.
        deltas: the derivatives that are added to each frame.
        built_in: Whether a built-in model takes the place of this stage and of the run's features, if both have their
            defaults and the lexicon's phones are IPA, ARPAbet or letters. The model keeps its own phone set.
    """

    states: int = 3
    phone_states: dict[str, int] = field(default_factory=dict)
    silence_states: int = 5
    skips: bool = False
    topologies: dict[str, list[Any]] = added({})
    transitions: Literal["emission", "state"] = added("emission")
    deltas: int = 2
    built_in: bool = added(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._phones(["a", *self.phone_states, *self.topologies.keys() - {"speech", "silence", *SPECIAL, *RESERVED}])
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")
        require(not self.phone_states.keys() & self.topologies, "A phone is in both phone_states and topologies.")
        if "speech" in self.topologies:
            self.require_defaults("topologies.speech", "states", "skips")
            require(not self.phone_states, "phone_states has no effect with topologies.speech. Remove it.")
        if "silence" in self.topologies:
            self.require_defaults("topologies.silence", "silence_states")

    def _phones(self, speech: list[str]) -> Phones:
        phones = Phones.of(speech, self.states, self.skips, self.silence_states, self.phone_states)
        return phones.with_topologies({name: Topology(arcs) for name, arcs in self.topologies.items()})

    def _initial_model(self, data: TrainingData) -> AcousticModel:
        front_end = FrontEnd.deltas(data.features.store.extractor, self.deltas).to(data.device)
        phones = self._phones(data.corpus.lexicon.phones)
        hmms = HMMs.monophones(phones, data.device, by_state=self.transitions == "state")
        return self._flat_model(data, front_end, phones).replace(hmms=hmms)


@dataclass(kw_only=True)
class LandmarkStart(Flat):
    """Each phone is one transition landmark and then any number of internal ones, over whitened features.

    Args:
        soft_iterations: the first ones are Baum-Welch on single densities, whatever `viterbi` says.
        density: `gaussian`, `pooled` for one variance vector in all, or `laplacian`.
        dimension: the principal components that are kept.
        lm_weight: where the search for the best one starts.
    """

    dimension: int = 50
    lm_weight: float = 4.5

    def __post_init__(self) -> None:
        super().__post_init__()
        Weights(self.lm_weight)
        require(self.dimension > 0, "dimension must be positive.")

    def _initial_model(self, data: TrainingData) -> AcousticModel:
        plain = FrontEnd.spliced(data.features.store.extractor, 0).to(data.device)
        require(
            self.dimension <= len(plain.matrix),
            f"dimension must be at most {len(plain.matrix)}. Use features=landmarks.",
        )
        variances, axes = torch.linalg.eigh(overall_moments(data.features, plain, full=True).sample().covariance[0])
        rows = (axes / variances.clamp(min=1e-6 * variances[-1]).sqrt()).T.flip(0)[: self.dimension]
        phones = replace(Phones.of(data.corpus.lexicon.phones, 2, True, 2), passing=True)
        return self._flat_model(data, plain.then(with_fixed_signs(rows)), phones).replace(
            weights=Weights(self.lm_weight)
        )
