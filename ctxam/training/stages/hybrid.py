"""Stages that train a network to score the emissions."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ctxam.emissions.hybrid import IGNORED, FrameScorer, NetworkScorer
from ctxam.emissions.networks import MLP, TDNN
from ctxam.emissions.scorer import Scorer
from ctxam.features.extractor import Extractor
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.released import keeps_released_names
from ctxam.runtime.settings import Part
from ctxam.search.lattice import Weights
from ctxam.training.contexts import Contexts, context_statistics, tie_on_first_rank
from ctxam.training.job import Job
from ctxam.training.network import NetworkTrainer, normalisation, seeded, with_features
from ctxam.training.network_size import require_memory
from ctxam.training.optimisers import check_partial
from ctxam.training.stage import Opening, Stage
from ctxam.training.targets import Targets, Teaching, frame_accuracy


def _take_over_weights(new: NetworkScorer, old: Scorer) -> None:
    """Start `new` from those weights of `old` that fit, if that is the same kind of network."""
    if isinstance(old, NetworkScorer) and (old.kind, old.settings) == (new.kind, new.settings):
        fresh = new.posteriors.state_dict()
        fitting = {
            key: trained for key, trained in old.posteriors.state_dict().items() if trained.shape == fresh[key].shape
        }
        new.posteriors.load_state_dict(fresh | fitting)


def _counts(targets: list[Tensor], labels: int, job: Job) -> Tensor:
    counts = torch.zeros(labels, dtype=torch.float64, device=job.device)
    for batch in targets:
        counts += torch.bincount(batch[batch != IGNORED], minlength=labels)
    job.ranks.all_reduce(counts)
    return counts


@keeps_released_names
@dataclass(kw_only=True)
class Network(Stage):
    """A hybrid. An iteration is an epoch. The targets come from the last model's alignment, and later from its own.

    It also takes the keys of its `trainer`, a `NetworkTrainer`, of its `teaching` and of its `contexts`.

    Args:
        network: a `functools.partial` of a module that is built from its numbers of inputs and outputs.
        tying: a way of tying, such as `DecisionTrees()`. Unset, the last model's table stays, unless `states` is set.
        silence_states: of silence and garbage. Unset, they stay as they are.
        features: an extractor. Unset, the last model's features stay, adapted to speakers if they were.
        deltas: the derivatives that are added to `features`.
        settle: stop once the development frame accuracy changes by less than this many points.
        prior_scale: of the log priors that are taken from the log posteriors.
        lm_weight: where the search for the best one starts.
    """

    needs_dev: ClassVar[bool] = True
    iterations: int = 3
    network: Any = field(default_factory=lambda: partial(TDNN))
    tying: Any = None
    silence_states: int | None = None
    features: Any = None
    deltas: int = 1
    settle: float = 0.0
    prior_scale: float = 1.0
    lm_weight: float = 10.0
    contexts = Part(Contexts)
    teaching = Part(Teaching)
    trainer = Part(NetworkTrainer)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.network, "network", nn.Module, 2)
        require_memory(self.network)
        require(
            self.tying is None or hasattr(self.tying, "tie"),
            "tying needs a _target_ such as ctxam.tying.DecisionTrees.",
        )
        require(isinstance(self.features, Extractor | None), "features needs the _target_ of an extractor.")
        require(
            self.tying or self.contexts.window == Contexts().window,
            "context, cross_word, position and silence_context need a tying.",
        )
        require(self.silence_states is None or self.silence_states > 0, "silence_states must be positive.")
        require(self.lm_weight > 0, "lm_weight must be positive.")
        require(min(self.settle, self.prior_scale) >= 0, "settle and prior_scale must not be negative.")
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")
        if not (self.features or isinstance(self, Opening)):
            self.require_defaults("the last model's features", "deltas")
        require(
            not (self.teaching.labels and self.speeds), "labels do not fit speech at other speeds. Drop one of the two."
        )

    def scorer(self, front_end: FrontEnd, outputs: int, job: Job) -> NetworkScorer:
        """An untrained network with so many `outputs`, which normalises the speech of `job` through `front_end`."""
        require(not front_end.extractor.is_samples, "Only the chain and factored stages can fine-tune an encoder.")
        mean, scale = normalisation(front_end, job)
        streams = [columns.tolist() for columns in front_end.streams()]
        priors = mean.new_zeros(outputs).log_softmax(0)
        with seeded(job, per_rank=False):
            return NetworkScorer(
                self.network.func, self.network.keywords, streams, mean, scale, priors, self.prior_scale
            )

    def _targets(self, job: Job) -> Targets:
        context = self.contexts.window.graph_context
        return job.workspace(Targets, lambda: Targets(self.teaching, self.trainer.stored_frames, context, job))

    def _hmms(self, model: AcousticModel, job: Job) -> HMMs:
        if not (self.tying or self.contexts.states or self.silence_states):
            return model.hmms
        phones = model.hmms.phones.with_states(self.contexts.states, self.silence_states)
        if not self.tying:
            return HMMs.monophones(phones, job.device, by_state=model.hmms.transition_tying is not None)
        features, alignment = self._targets(job).of("train", model, phones, 0)
        statistics = context_statistics(features, model.front_end, alignment, phones, self.contexts.window)
        return model.hmms.retied(
            tie_on_first_rank(self.tying.tie, statistics, model.lexicon, job), statistics.known_contexts
        )

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        """`model` with the stage's features, table and network for `job`. It takes over the last network's weights."""
        if self.features:
            model = with_features(model, self.features, self.deltas, job)
        hmms = self._hmms(model, job)
        scorer = self.scorer(model.front_end, hmms.tying.num_emissions, job)
        if not self.features:
            _take_over_weights(scorer, model.scorer)
        return model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight))

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if self.teaching.aligned_at(iteration) == iteration:
            job.keep("teacher", model)
        if iteration == 0:
            model = self.begin(model, job)
        scorer = model.scorer
        assert isinstance(scorer, FrameScorer)
        train = self._targets(job).of("train", model, model.hmms.phones, iteration)
        targets = train.targets(partial(scorer.labels, model.hmms), job.generator())
        scorer.set_priors(_counts(targets, scorer.num_labels, job))
        model.hmms = model.hmms.reestimated(train.alignment.transition_counts(model.hmms.transition_rows, job.ranks))

        minibatches = self.trainer.minibatches(model, train.features, targets, self.teaching.beam, job)
        job.record.plot(
            loss=self.trainer.epoch(scorer.posteriors, model.front_end, minibatches, job, iteration, self.iterations)
        )
        dev = self._targets(job).of("dev", model, model.hmms.phones, iteration)
        job.record.plot(dev_frame_accuracy=frame_accuracy(model, dev, job))
        *before, now = job.record.curves["dev_frame_accuracy"]
        settled = bool(before) and abs(now - before[-1]) < self.settle
        job.record.stopped = settled and iteration >= self.teaching.soft_iterations
        return model


@dataclass(kw_only=True)
class NetworkStart(Network, Opening):
    """Monophone networks with no Gaussian mixture: from phone `labels`, or from a flat start on soft alignments.

    It has the keys of `Network`.
    """

    iterations: int = 16
    network: Any = field(default_factory=lambda: partial(MLP))
    silence_states: int | None = 3
    settle: float = 0.1
    contexts = Part(Contexts, states=3)
    teaching = Part(Teaching, realign=1, soft_iterations=10)
    trainer = Part(NetworkTrainer, anneal=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.contexts.states and self.silence_states, "states and silence_states must be set.")
        require(not (self.tying or self.features), "the first stage has monophones, on the run's own features=.")
        require(
            self.teaching.labels or self.teaching.soft_iterations,
            "soft_iterations must be positive: a flat model has no best path.",
        )

    def create(self, job: Job) -> AcousticModel:
        assert self.contexts.states and self.silence_states
        lexicon = job.corpus.lexicon
        front_end = FrontEnd.deltas(job.features.store.extractor, self.deltas).to(job.device)
        hmms = HMMs.monophones(
            Phones.of(lexicon.phones, self.contexts.states, silence_states=self.silence_states), job.device
        )
        scorer = self.scorer(front_end, hmms.tying.num_emissions, job)
        return AcousticModel(front_end, lexicon, hmms, scorer, weights=Weights(self.lm_weight))

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        return model
