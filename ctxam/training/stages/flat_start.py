"""Flat-start stages, which train monophones from transcripts alone."""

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
from ctxam.runtime.errors import require, require_positive, require_setting
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import SPECIAL
from ctxam.training.gaussians import Density, overall_moments, single_densities
from ctxam.training.released import FlatAliases
from ctxam.training.stage import Opening
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.state import State, TrainingData

# Until the states differ, the beam prunes nothing, and a pass costs as much as thirty later passes. So the first
# iterations train on only a sample of the speech.
UNPRUNED_ITERATIONS = 2
UNPRUNED_SECONDS = 180.0


def _short_sample(features: FeatureSet) -> FeatureSet | None:
    """Return a sample of about `UNPRUNED_SECONDS` seconds of speech, taken from the shorter utterances of `features`.

    The result is None if all ranks together have no more speech than that. The sample does not depend on the number of
    ranks.
    """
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
    """This is the base class of the flat-start stages.

    Every state starts with the global mean and variance of the data, and Baum-Welch training then separates the states.
    """

    iterations: int = 16
    updates: int = 2
    soft_iterations: int = 6
    density: Density = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        allowed = "positive (a flat model has no best path for Viterbi training)"
        require_setting(self.soft_iterations > 0, "soft_iterations", self.soft_iterations, allowed)

    def usual_gaussians(self, frames: float) -> int:
        """Return the default total number of Gaussians for a monophone model.

        Args:
            frames: The number of training frames.

        Returns:
            A third of the number that `Reestimate.usual_gaussians` gives.
        """
        return super().usual_gaussians(frames) // 3

    def _flat_model(self, data: TrainingData, front_end: FrontEnd, phones: Phones) -> AcousticModel:
        """Return a monophone model in which every state has the global mean and variance of the features."""
        moments = overall_moments(data.features, front_end)
        floor = moments.variance_floor()
        if constant := int((moments.sample().covariance[0] < floor).sum()):
            log.warning("%d feature dimensions are constant; their variances are floored.", constant)
        hmms = HMMs.monophones(phones, data.device)
        means, variances = (part.repeat(hmms.tying.num_emissions, 1) for part in moments.fit(floor))
        return AcousticModel(front_end, data.corpus.lexicon, hmms, single_densities(self.density, means, variances))

    def iterate(self, state: State) -> State:
        """Run one iteration of flat-start training.

        Each of the first `soft_iterations` iterations makes one Baum-Welch update, with one density per state. Up to
        two of the earliest use only a sample of the speech, to save time. The later iterations are those of
        `Reestimate`, and grow the mixtures.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the updated model and the iteration's alignment.
        """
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
    """This stage trains a monophone GMM-HMM from a flat start, using only the transcripts and the lexicon.

    Args:
        soft_iterations: The number of initial iterations that use Baum-Welch training with one density per state, even
            if `viterbi` is true. It must be at least 1.
        density: The kind of mixture component: `gaussian`, `pooled` for Gaussians that all share one variance vector,
            or `laplacian`.
        states: The number of left-to-right HMM states of each speech phone.
        phone_states: A mapping from phones to their numbers of HMM states, for phones that differ from `states`.
        silence_states: The number of HMM states of the silence and garbage phones.
        skips: Whether each state of a speech phone has a transition that skips the next state.
        topologies: Custom HMM topologies, as a mapping from a phone's symbol to its list of arcs. The keys `speech` and
            `silence` stand for all phones of that kind. See `ctxam.tying.Topology`.
        transitions: How transition probabilities are tied in this stage and later ones: one set per tied state
            (`emission`), or one set per state of each phone (`state`).
        deltas: The number of orders of time derivatives that are appended to each frame, from 0 to 4.
        built_in: Whether to skip this stage's training, and pass one of ctxam's pretrained models to the next stage
            instead. That happens only if another stage follows, the features are the default MFCCs, the lexicon's
            phones are IPA, ARPAbet or letters, and this stage has `hours=0.5`, `shortest=true` and no other changed
            setting. The pretrained model keeps its own phone set.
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
        require_setting(0 <= self.deltas <= 4, "deltas", self.deltas, "from 0 to 4")
        repeated = sorted(map(str, self.phone_states.keys() & self.topologies))
        require(not repeated, f"phone_states and topologies both list {', '.join(repeated)}. List a phone in only one.")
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
    """This stage trains monophones from a flat start on acoustic landmarks instead of evenly spaced frames.

    A landmark is a frame at a peak of spectral change. Each phone consists of one landmark for the transition into the
    phone, followed by any number of landmarks inside the phone. The features are whitened by principal component
    analysis (PCA).

    Args:
        soft_iterations: The number of initial iterations that use Baum-Welch training with one density per state, even
            if `viterbi` is true. It must be at least 1.
        density: The kind of mixture component: `gaussian`, `pooled` for Gaussians that all share one variance vector,
            or `laplacian`.
        dimension: The number of principal components of the features that are kept.
        lm_weight: The initial language-model weight. It is tuned on the development set.
    """

    dimension: int = 50
    lm_weight: float = 4.5

    def __post_init__(self) -> None:
        super().__post_init__()
        Weights(self.lm_weight)
        require_positive(dimension=self.dimension)

    def _initial_model(self, data: TrainingData) -> AcousticModel:
        plain = FrontEnd.spliced(data.features.store.extractor, 0).to(data.device)
        require(
            self.dimension <= len(plain.matrix),
            f"dimension must be at most the features' dimension, {len(plain.matrix)}, not {self.dimension}. Lower it, "
            "or use features=landmarks.",
        )
        variances, axes = torch.linalg.eigh(overall_moments(data.features, plain, full=True).sample().covariance[0])
        rows = (axes / variances.clamp(min=1e-6 * variances[-1]).sqrt()).T.flip(0)[: self.dimension]
        phones = replace(Phones.of(data.corpus.lexicon.phones, 2, True, 2), passing=True)
        return self._flat_model(data, plain.then(with_fixed_signs(rows)), phones).replace(
            weights=Weights(self.lm_weight)
        )
