"""Stages that train a network on the labels of frames."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ctxam.emissions.hybrid import IGNORED, FrameScorer, NetworkScorer
from ctxam.emissions.networks import MLP
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.inference.state_aligner import StateAligner
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.runtime.settings import part
from ctxam.search.lattice import Weights
from ctxam.training.contexts import Contexts, context_statistics, tie_on_first_rank
from ctxam.training.fine_tuning import continued_encoder, has_features, report_dropped
from ctxam.training.frame_criteria import CrossEntropy, FullSum, Transcribed
from ctxam.training.minibatches import Chunks, Utterances
from ctxam.training.optimisers import check_partial
from ctxam.training.released import NetworkAliases
from ctxam.training.schedulers import WarmupDecay
from ctxam.training.stage import Opening
from ctxam.training.stages.network_stage import NetworkStage, normalisation, with_features
from ctxam.training.state import TrainingData, snapshot, transient
from ctxam.training.targets import Supervised, Targets, Teaching, aligned_at, frame_accuracy
from ctxam.training.trainer import TrainerState, seeded
from ctxam.tying.method import TyingMethod

CHUNK = 64


@dataclass(frozen=True, kw_only=True)
class HybridState(TrainerState):
    teacher: AcousticModel  # the model whose alignment gives the labels
    targets: Targets | None = transient()
    labels: list[Tensor] | None = transient()  # of an unfinished epoch


def _take_over_weights(new: NetworkScorer, old: NetworkScorer) -> None:
    """Start `new`, which has other outputs, from those weights of `old` that fit."""
    if (old.encoder.kind, old.encoder.settings) != (new.encoder.kind, new.encoder.settings):
        report_dropped(old, "the stage has other outputs and another network")
        return
    fresh = new.encoder.state_dict()
    fitting = {key: trained for key, trained in old.encoder.state_dict().items() if trained.shape == fresh[key].shape}
    new.encoder.load_state_dict(fresh | fitting)
    log.info(
        "The stage has other outputs, so it keeps %d of the trained network's %d tensors.", len(fitting), len(fresh)
    )


def _counts(labels: list[Tensor], classes: int, data: TrainingData) -> Tensor:
    counts = torch.zeros(classes, dtype=torch.float64, device=data.device)
    for batch in labels:
        counts += torch.bincount(batch[batch != IGNORED], minlength=classes)
    data.ranks.all_reduce(counts)
    return counts


@dataclass(kw_only=True)
class Network(NetworkStage, NetworkAliases):
    """A hybrid network. Its labels come from the last model's alignment, or with `teaching.realign` from its own.

    Args:
        criterion: A `functools.partial` of a module that is called as `CrossEntropy` is, or of `FullSum`.
        chunk: The number of consecutive frames that are drawn together. Unset, the network's `chunk`, or 64.
        tying: A tying method, such as `DecisionTrees()`. Unset, the last model's table stays, unless states change.
        contexts: The units that `tying` makes a table for.
        teaching: When and how the speech is aligned.
        silence_states: The number of states of silence and garbage. Unset, they stay as they are.
        features: An extractor. Unset, the last model's features stay, adapted to speakers if they were.
        settle: Stop once the development frame accuracy changes by less than this many points.
        prior_scale: The weight of the log priors that are subtracted from the log posteriors.
    """

    _fine_tunes: ClassVar[type | None] = NetworkScorer
    iterations: int = 3
    criterion: partial = part(partial(CrossEntropy))
    chunk: int | None = None
    tying: TyingMethod | None = None
    contexts: Contexts = part(Contexts(position=False))
    teaching: Teaching = part(Teaching())
    silence_states: int | None = None
    features: Extractor | None = None
    settle: float = 0.0
    prior_scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.criterion, "criterion", nn.Module, 0)
        try:
            inspect.signature(self.criterion.func.forward).bind("self", "outputs", "lengths", "targets")  # type: ignore[attr-defined]
        except TypeError:
            raise CtxamError(
                f"The forward method of the criterion {self.criterion.func.__name__} must take (outputs, lengths, "
                "targets), as that of ctxam.training.CrossEntropy does."
            ) from None
        require(self.chunk is None or self.chunk > 0, "chunk must be positive.")
        require(self.chunk is None or not self._sums_paths, "full_sum takes whole utterances, and no chunk.")
        require(self.tying is None or hasattr(self.tying, "tie"), "tying needs the _target_ of a tying method.")
        require(isinstance(self.features, Extractor | None), "features needs the _target_ of an extractor.")
        require(
            self.tying or self.contexts.window == Contexts().window,
            "context, cross_word, position and silence_context need a tying.",
        )
        require(self.silence_states is None or self.silence_states > 0, "silence_states must be positive.")
        require(min(self.settle, self.prior_scale) >= 0, "settle and prior_scale must not be negative.")
        require(not (self.settle and self.trainer.averaging), "trainer.averaging needs every epoch. Set settle=0.")
        if not (self.features or isinstance(self, Opening)):
            self.require_defaults("the last model's features", "deltas")
        require(
            not (self.teaching.labels and self.speeds), "labels do not fit speech at other speeds. Drop one of the two."
        )

    @property
    def _sums_paths(self) -> bool:
        return issubclass(self.criterion.func, FullSum)  # type: ignore[arg-type]

    def _untrained_scorer(self, data: TrainingData, front_end: FrontEnd, outputs: int) -> NetworkScorer:
        require(not front_end.extractor.is_samples, "Only the chain and factored stages can fine-tune an encoder.")
        mean, scale = normalisation(front_end, data)
        streams = [columns.tolist() for columns in front_end.streams()]
        priors = mean.new_zeros(outputs).log_softmax(0)
        kind: Any = self.network.func
        with seeded(data, per_rank=False):
            return NetworkScorer(kind, self.network.keywords, streams, mean, scale, priors, self.prior_scale)

    def _with_targets(self, state: HybridState) -> tuple[HybridState, Targets]:
        frames = self.batch_frames if self._sums_paths else DENSE_BATCH_FRAMES
        targets = state.targets or Targets(self.teaching, frames, self.contexts.window.graph_context, state.data)
        return replace(state, targets=targets), targets

    def _hmms(self, state: HybridState, targets: Targets) -> HMMs:
        model = state.model
        if not (self.tying or self.contexts.states or self.silence_states):
            return model.hmms
        phones = model.hmms.phones.with_states(self.contexts.states, self.silence_states)
        if not self.tying:
            return HMMs.monophones(phones, model.device, by_state=model.hmms.transition_tying is not None)
        features, alignment = targets.of("train", model, state.teacher, phones, 0)
        statistics = context_statistics(features, model.front_end, alignment, phones, self.contexts.window)
        tying = tie_on_first_rank(self.tying.tie, statistics, model.lexicon, state.data)
        return model.hmms.retied(tying, statistics.known_contexts)

    def _start_network(self, state: HybridState) -> HybridState:
        """Give the model the stage's features, table and network. That takes over what it can of the last network."""
        old = state.model.scorer
        trained = old if isinstance(old, NetworkScorer) and has_features(state, self.features, self.deltas) else None
        if not trained:
            report_dropped(old, f"the stage has other {'features' if isinstance(old, NetworkScorer) else 'outputs'}")
            state = with_features(state, self.features, self.deltas) if self.features else state
        state, targets = self._with_targets(state)
        model, hmms = state.model, self._hmms(state, targets)
        if trained and hmms is model.hmms and (encoder := continued_encoder(trained, self.network)):
            own = {
                "settings": encoder.settings,
                "log_priors": trained.log_priors.clone(),
                "prior_scale": self.prior_scale,
            }
            return replace(state, model=self._fine_tuned(model, trained.replace(**own)))
        scorer = self._untrained_scorer(state.data, model.front_end, hmms.tying.num_emissions)
        if trained and hmms is not model.hmms:
            _take_over_weights(scorer, trained)
        return replace(state, model=model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight)))

    def _criterion(self, state: HybridState) -> nn.Module:
        with seeded(state.data, per_rank=False):
            return self.criterion().to(state.data.device)

    def _transcribed(self, model: AcousticModel, features: FeatureSet, number: int) -> Transcribed:
        assert isinstance(model.scorer, NetworkScorer)
        with torch.no_grad():
            graphs = model.hmms.expand(StateAligner(model).transcripts(features, number).graphs).graphs
        return Transcribed(
            graphs, model.scorer.log_priors, self.prior_scale, self.teaching.beam, features.resources.backend
        )

    def _loader(self, state: HybridState, scorer: FrameScorer, train: Supervised, labels: list[Tensor]) -> Any:
        encoder = scorer.encoder
        source = train.features, state.model.front_end, encoder.context
        if self._sums_paths:
            return Utterances(
                *source, 1, state.data.generator(), partial(self._transcribed, state.model, train.features)
            )
        chunk = self.chunk or next((one.chunk for one in encoder.modules() if hasattr(one, "chunk")), CHUNK)
        assert isinstance(chunk, int)
        return Chunks(*source, encoder.stride, state.data.generator(), labels, chunk, self.batch_frames)

    def setup(self, model: AcousticModel, data: TrainingData) -> HybridState:
        return HybridState(model, data, teacher=snapshot(model))

    def iterate(self, state: HybridState) -> HybridState:
        epoch, begins = state.iteration, not state.position
        if begins and epoch == 0:
            state = self._start_network(state)
        elif begins and aligned_at(self.teaching, epoch) == epoch:
            state = replace(state, teacher=snapshot(state.model))
        state, targets = self._with_targets(state)
        model, data, record = state.model, state.data, state.data.record
        scorer = model.scorer
        assert isinstance(scorer, FrameScorer)
        train = targets.of("train", model, state.teacher, model.hmms.phones, epoch)
        if aligned_at(self.teaching, epoch) == 0 and not isinstance(self, Opening):
            record.comparable_from = len(record.log_likelihoods)  # those are the teacher's
        labels = state.labels or train.labels(partial(scorer.labels, model.hmms), data.generator())
        if begins:
            scorer.set_priors(_counts(labels, scorer.num_labels, data))
            counts = train.alignment.transition_counts(model.hmms.transition_rows, data.ranks)
            state = replace(state, model=model.replace(hmms=model.hmms.reestimated(counts)))

        loader = self._loader(state, scorer, train, labels)
        state = self._train(state, self._objective(state, self._criterion(state), loader.stride), loader)
        if state.position:
            return replace(state, labels=labels)
        dev = targets.of("dev", state.model, state.teacher, model.hmms.phones, epoch)
        record.plot(dev_frame_accuracy=frame_accuracy(state.model, dev, data))
        *before, now = record.curves["dev_frame_accuracy"]
        record.stopped = bool(before) and abs(now - before[-1]) < self.settle and epoch >= self.teaching.soft_iterations
        return replace(state, labels=None, alignment=train.alignment)


@dataclass(kw_only=True)
class NetworkStart(Network, Opening):
    """Monophone networks with no Gaussian mixture: from `teaching.labels`, or from a flat start on soft alignments."""

    iterations: int = 16
    network: partial = part(partial(MLP))
    scheduler: partial = part(partial(WarmupDecay, anneal=False))
    contexts: Contexts = part(Contexts(position=False, states=3))
    teaching: Teaching = part(Teaching(realign=1, soft_iterations=10))
    silence_states: int | None = 3
    settle: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.contexts.states and self.silence_states, "states and silence_states must be set.")
        require(not (self.tying or self.features), "the first stage has monophones, on the run's own features=.")
        require(
            self.teaching.labels or self.teaching.soft_iterations,
            "soft_iterations must be positive: a flat model has no best path.",
        )

    def _initial_model(self, data: TrainingData) -> AcousticModel:
        assert self.contexts.states and self.silence_states
        lexicon = data.corpus.lexicon
        front_end = FrontEnd.deltas(data.features.store.extractor, self.deltas).to(data.device)
        hmms = HMMs.monophones(
            Phones.of(lexicon.phones, self.contexts.states, silence_states=self.silence_states), data.device
        )
        scorer = self._untrained_scorer(data, front_end, hmms.tying.num_emissions)
        return AcousticModel(front_end, lexicon, hmms, scorer, weights=Weights(self.lm_weight))

    def _start_network(self, state: HybridState) -> HybridState:
        return state
