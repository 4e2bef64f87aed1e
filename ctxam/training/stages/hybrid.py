"""Stages that train a hybrid network on frame labels."""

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
from ctxam.runtime.errors import CtxamError, require, require_not_negative, require_positive, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.settings import part
from ctxam.search.lattice import Weights
from ctxam.training.contexts import Contexts, context_statistics, tie_on_first_rank
from ctxam.training.fine_tuning import continued_encoder, has_features, report_dropped
from ctxam.training.frame_criteria import CrossEntropy, FullSum, GraphTargets
from ctxam.training.minibatches import Chunks, Utterances
from ctxam.training.optimisers import check_partial
from ctxam.training.released import NetworkAliases
from ctxam.training.schedulers import WarmupDecay
from ctxam.training.stage import Opening
from ctxam.training.stages.network_stage import NetworkStage, normalisation, require_extractor, with_features
from ctxam.training.state import TrainingData, snapshot, transient
from ctxam.training.targets import AlignedSet, AlignmentOptions, Targets, aligned_at, frame_accuracy
from ctxam.training.trainer import TrainerState, seeded
from ctxam.tying.method import TyingMethod, require_tying_method

CHUNK = 64


@dataclass(frozen=True, kw_only=True)
class HybridState(TrainerState):
    """The state of a hybrid network stage."""

    teacher: AcousticModel  # the model whose alignment gives the labels
    targets: Targets | None = transient()
    labels: list[Tensor] | None = transient()  # the frame labels of an unfinished epoch


def _take_over_weights(new: NetworkScorer, old: NetworkScorer) -> None:
    """Copy each weight of the trained network `old` into the network `new`, if the weight has the same shape in both.

    This function is for networks whose outputs are different sets of tied states. If the networks' Python classes or
    settings differ too, nothing is copied and a warning is logged.
    """
    if (old.encoder.kind, old.encoder.settings) != (new.encoder.kind, new.encoder.settings):
        report_dropped(old, "the stage has other outputs and another network")
        return
    fresh = new.encoder.state_dict()
    fitting = {key: trained for key, trained in old.encoder.state_dict().items() if trained.shape == fresh[key].shape}
    new.encoder.load_state_dict(fresh | fitting)
    log.info(
        "The stage's network has different output labels from the trained network, so it reuses the weight tensors "
        "whose shapes match: %d of %d.",
        len(fitting),
        len(fresh),
    )


def _counts(labels: list[Tensor], classes: int, data: TrainingData) -> Tensor:
    counts = torch.zeros(classes, dtype=torch.float64, device=data.device)
    for batch in labels:
        counts += torch.bincount(batch[batch != IGNORED], minlength=classes)
    data.ranks.all_reduce(counts)
    return counts


@dataclass(kw_only=True)
class Network(NetworkStage, NetworkAliases):
    """This stage trains a hybrid network on frame labels from the previous model's alignment.

    With `alignment.realign`, the network later realigns the speech itself. If the previous model is a hybrid with the
    same features, tied states and network, the stage fine-tunes it.

    Args:
        criterion: The loss, as a `functools.partial` of `FullSum` or of a module that is called like `CrossEntropy`.
        chunk: The number of consecutive frames in each training chunk. If unset, it is the network's own `chunk`
            attribute, or else 64.
        tying: A method for tying the states anew, such as `DecisionTrees()`. If unset, the previous model's tying is
            kept, unless `contexts.states` or `silence_states` is set, in which case the network's outputs are monophone
            states.
        contexts: The context-dependent units whose states `tying` ties.
        alignment: The options that say when and how the speech is aligned to give the frame labels.
        silence_states: A new number of HMM states for the silence and garbage phones. If unset, they keep the number
            that they have in the previous model.
        features: The feature extractor for the network. If unset, the network uses the previous model's features,
            including any speaker adaptation.
        settle: The early-stopping threshold. Training stops once the development frame accuracy changes by fewer than
            this many percentage points in an epoch. A value of 0 turns early stopping off.
        prior_scale: The weight of the log priors that are subtracted from the log posteriors.
    """

    _fine_tunes: ClassVar[type | None] = NetworkScorer
    iterations: int = 3
    criterion: partial = part(partial(CrossEntropy))
    chunk: int | None = None
    tying: TyingMethod | None = None
    contexts: Contexts = part(Contexts(position=False))
    alignment: AlignmentOptions = part(AlignmentOptions())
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
        require_positive(**unless_none(chunk=self.chunk))
        require(
            self.chunk is None or not self._sums_paths,
            "The full_sum criterion trains on whole utterances, so chunk has no effect. Remove it.",
        )
        if self.tying is not None:
            require_tying_method(self.tying)
        require_extractor(self.features)
        require(
            self.tying or self.contexts.window == Contexts().window,
            "contexts.context, contexts.cross_word, contexts.position and contexts.silence_context have no effect "
            "unless the stage ties states anew. Set tying, or remove them.",
        )
        require_positive(**unless_none(silence_states=self.silence_states))
        require_not_negative(settle=self.settle, prior_scale=self.prior_scale)
        require(
            not (self.settle and self.trainer.averaging),
            f"trainer.averaging needs all the epochs to run, but settle={self.settle} may stop early. Set settle=0.",
        )
        if not (self.features or isinstance(self, Opening)):
            self.require_defaults("the last model's features", "deltas")
        require(
            not (self.alignment.labels and self.speeds),
            "The times in alignment.labels do not fit speed-perturbed speech. Remove alignment.labels or speeds.",
        )

    @property
    def _sums_paths(self) -> bool:
        return issubclass(self.criterion.func, FullSum)  # type: ignore[arg-type]

    def _untrained_scorer(self, data: TrainingData, front_end: FrontEnd, outputs: int) -> NetworkScorer:
        require(
            not front_end.extractor.is_samples,
            "Only the chain and factored stages can fine-tune a pretrained encoder. Use one of those stages, or set "
            "features.fine_tune=false.",
        )
        mean, scale = normalisation(front_end, data)
        streams = [columns.tolist() for columns in front_end.streams()]
        priors = mean.new_zeros(outputs).log_softmax(0)
        kind: Any = self.network.func
        with seeded(data, per_rank=False):
            return NetworkScorer(kind, self.network.keywords, streams, mean, scale, priors, self.prior_scale)

    def _with_targets(self, state: HybridState) -> tuple[HybridState, Targets]:
        frames = self.batch_frames if self._sums_paths else DENSE_BATCH_FRAMES
        targets = state.targets or Targets(self.alignment, frames, self.contexts.window.graph_context, state.data)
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
        """Give the model the stage's features, state tying and network, reusing any trained weights that fit."""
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

    def _transcribed(self, model: AcousticModel, features: FeatureSet, number: int) -> GraphTargets:
        assert isinstance(model.scorer, NetworkScorer)
        with torch.no_grad():
            graphs = model.hmms.expand(StateAligner(model).transcripts(features, number).graphs).graphs
        return GraphTargets(
            graphs, model.scorer.log_priors, self.prior_scale, self.alignment.beam, features.resources.backend
        )

    def _loader(self, state: HybridState, scorer: FrameScorer, train: AlignedSet, labels: list[Tensor]) -> Any:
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
        """Create the stage's first state.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            A state that keeps a copy of `model` as the teacher, whose alignment gives the first frame labels.
        """
        return HybridState(model, data, teacher=snapshot(model))

    def iterate(self, state: HybridState) -> HybridState:
        """Train the network until the epoch ends or a checkpoint is due.

        At the start of an epoch, the speech is aligned if that is due, and the priors and the transition probabilities
        are re-estimated. At its end, the development frame accuracy is recorded.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The updated state, whose `position` is positive if the epoch is unfinished.
        """
        epoch, begins = state.iteration, not state.position
        if begins and epoch == 0:
            state = self._start_network(state)
        elif begins and aligned_at(self.alignment, epoch) == epoch:
            state = replace(state, teacher=snapshot(state.model))
        state, targets = self._with_targets(state)
        model, data, record = state.model, state.data, state.data.record
        scorer = model.scorer
        assert isinstance(scorer, FrameScorer)
        train = targets.of("train", model, state.teacher, model.hmms.phones, epoch)
        if aligned_at(self.alignment, epoch) == 0 and not isinstance(self, Opening):
            # The log-likelihoods recorded so far come from the teacher model, so they are not comparable with the
            # network's.
            record.comparable_from = len(record.log_likelihoods)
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
        record.stopped = (
            bool(before) and abs(now - before[-1]) < self.settle and epoch >= self.alignment.soft_iterations
        )
        return replace(state, labels=None, alignment=train.alignment)


@dataclass(kw_only=True)
class NetworkStart(Network, Opening):
    """This stage trains a monophone hybrid network as the first stage of a recipe, with no Gaussian model.

    It starts from the phone labels in `alignment.labels`, or else from a flat start with forward-backward alignments.
    By default, the network realigns the speech after every epoch.
    """

    iterations: int = 16
    network: partial = part(partial(MLP))
    scheduler: partial = part(partial(WarmupDecay, anneal=False))
    contexts: Contexts = part(Contexts(position=False, states=3))
    alignment: AlignmentOptions = part(AlignmentOptions(realign=1, soft_iterations=10))
    silence_states: int | None = 3
    settle: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.contexts.states and self.silence_states,
            "A first stage has no earlier model to give the numbers of HMM states, so set both contexts.states and "
            "silence_states.",
        )
        require(
            not (self.tying or self.features),
            "A first stage trains monophones on the run's features, so remove its tying and features keys. Choose "
            "the features with the top-level features=NAME.",
        )
        require(
            self.alignment.labels or self.alignment.soft_iterations,
            "alignment.soft_iterations must be positive, not 0, because an untrained model has no best path. Raise it, "
            "or give alignment.labels.",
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
