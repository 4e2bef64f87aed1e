"""Stages that train a network by lattice-free MMI."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import nn

from ctxam.emissions.chain import ChainScorer
from ctxam.emissions.encoder import Encoder
from ctxam.emissions.networks import TDNN
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.lattice_free import HISTORIES, LFMMILoss, chain_phones, drawn_labels, left_biphones
from ctxam.hmm.phone_ngram import Counts, PhoneNgram
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.timelines import Timeline
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.runtime.errors import require
from ctxam.runtime.settings import Part
from ctxam.search.forced import BEAM
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import AS_WRITTEN
from ctxam.training.contexts import context_statistics, tie_on_first_rank
from ctxam.training.job import Job
from ctxam.training.lattice_free import Chunks, WholeUtterances, by_length, timelines_of
from ctxam.training.minibatches import Minibatches, Runs
from ctxam.training.network import Descent, normalisation, seeded, with_features
from ctxam.training.network_size import require_memory
from ctxam.training.optimisers import check_partial
from ctxam.training.stage import Opening, Stage
from ctxam.training.targets import development_sample
from ctxam.tying.top_down import DecisionTrees

OUTPUT_SECONDS = 0.03


class _Material(NamedTuple):
    """What the epochs of a stage have in common."""

    criterion: LFMMILoss
    train: FeatureSet
    dev: FeatureSet
    timelines: dict[str, Timeline]


@dataclass(kw_only=True)
class LatticeFree(Stage):
    """Lattice-free MMI. An iteration is an epoch. It also takes the keys of its `trainer`, a `Descent`.

    Args:
        network: a `functools.partial` of a module that is built from its numbers of inputs and outputs.
        subsampling: the frames from one output to the next. Unset, as near to 30 ms as can be.
        batch_frames: outputs in each step, on each rank.
        histories: of three phones in the denominator, beside all those of two.
        leak: as in `LFMMILoss`.
        l2: likewise.
        cross_entropy: likewise. With 0 the network has no second head.
        deltas: the derivatives that are added to new features.
        lm_weight: where the search for the best one starts.
    """

    needs_dev: ClassVar[bool] = True
    iterations: int = 6
    network: Any = field(default_factory=lambda: partial(TDNN))
    subsampling: int | None = None
    batch_frames: int = 1600
    histories: int = HISTORIES
    leak: float = 0.1
    l2: float = 5e-5
    cross_entropy: float = 0.1
    deltas: int = 0
    lm_weight: float = 1.0
    trainer = Part(Descent)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.network, "network", nn.Module, 2)
        require_memory(self.network)
        require(min(self.batch_frames, self.lm_weight) > 0, "batch_frames and lm_weight must be positive.")
        require(self.subsampling is None or self.subsampling > 0, "subsampling must be positive.")
        require(
            min(self.histories, self.leak, self.l2, self.cross_entropy) >= 0,
            "histories and the weights must not be negative.",
        )
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")

    def _stride(self, extractor: Extractor) -> int:
        require(extractor.even, "Lattice-free MMI needs evenly spaced frames, not landmarks.")
        return self.subsampling or max(1, round(OUTPUT_SECONDS / extractor.hop + 1e-6))

    def _untrained(self, front_end: FrontEnd, tying: Tying, lexicon: Lexicon, job: Job) -> tuple[HMMs, ChainScorer]:
        outputs = tying.num_emissions * (2 if self.cross_entropy else 1)
        moments = normalisation(front_end, job)
        with seeded(job, per_rank=False):
            encoder = Encoder.on(front_end.extractor, self.network, outputs, *moments)
        hmms = TranscriptGraphs(lexicon, tying=tying).hmms.to(job.device)
        return hmms, ChainScorer(encoder, tying.num_emissions, self._stride(front_end.extractor))

    def _material(
        self,
        model: AcousticModel,
        train: FeatureSet,
        sequences: Iterable[np.ndarray],
        timelines: dict[str, Timeline],
        job: Job,
    ) -> _Material:
        counts = job.ranks.merged(Counts.of(sequences), Counts.merged)
        ngram = PhoneNgram.estimate(counts, len(model.hmms.phones), self.histories)
        settings: dict[str, Any] = {"leak": self.leak, "l2": self.l2, "cross_entropy": self.cross_entropy}
        graphs = TranscriptGraphs(model.lexicon, tying=model.hmms.tying)
        criterion = LFMMILoss(graphs, ngram, **settings, backend=job.features.resources.backend)
        criterion.require_memory(1, self.batch_frames, job.device)
        dev = SpeakerAdapter(model).adapt(development_sample(model, job))
        return _Material(criterion, train, by_length(dev, DENSE_BATCH_FRAMES // 2), timelines)

    @abstractmethod
    def _minibatches(self, model: AcousticModel, scorer: ChainScorer, material: _Material, job: Job) -> Minibatches: ...

    def _epoch(self, model: AcousticModel, material: _Material, job: Job, iteration: int) -> AcousticModel:
        scorer = model.scorer
        assert isinstance(scorer, ChainScorer)
        minibatches = self._minibatches(model, scorer, material, job)
        loss = self.trainer.epoch(scorer.encoder, model.front_end, minibatches, job, iteration, self.iterations)
        dev = WholeUtterances(material.dev, model.front_end, scorer, material.criterion, None)
        with torch.no_grad():
            losses = [float(loss_of(scorer.encoder)) for loss_of in dev.losses(scorer.encoder.context)]
        total, count = job.ranks.total(sum(losses), len(losses))
        job.record.plot(loss=loss, dev_loss=total / count)
        return model


@dataclass(kw_only=True)
class Chain(LatticeFree):
    """Lattice-free MMI on chunks, with a tree of left biphones, from the last model's alignment.

    It has the keys of `LatticeFree` too.

    Args:
        tying: a way of tying, such as `DecisionTrees()`.
        position: whether it may ask about a phone's place in its word.
        features: an extractor. Unset, the last model's features stay, adapted to speakers if they were.
        chunk: outputs that are drawn together.
        tolerance: the seconds by which a phone may move from its aligned time.
        beam: of the aligner, in log-likelihood.
    """

    tying: Any = field(default_factory=lambda: DecisionTrees(leaves_factor=0.5))
    position: bool = False
    features: Any = None
    chunk: int = 50
    tolerance: float = 0.05
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require(hasattr(self.tying, "tie"), "tying needs a _target_ such as ctxam.tying.DecisionTrees.")
        require(isinstance(self.features, Extractor | None), "features needs the _target_ of an extractor.")
        require(min(self.chunk, self.beam) > 0 and self.tolerance >= 0, "chunk, beam or tolerance is out of range.")
        if not self.features:
            self.require_defaults("the last model's features", "deltas")

    def _begin(self, teacher: AcousticModel, alignment: StateAlignment, job: Job) -> AcousticModel:
        taught = teacher.hmms.phones
        phones = replace(chain_phones(taught.symbols[FIRST_SPEECH:]), positional=taught.positional)
        cut = alignment.recut(phones, max(1, round(OUTPUT_SECONDS / teacher.front_end.extractor.hop)))
        statistics = context_statistics(
            job.features, teacher.front_end, cut, phones, Window(1, 0, position=self.position)
        )
        tying = tie_on_first_rank(self.tying.tie, statistics, teacher.lexicon, job)
        model = with_features(teacher, self.features, self.deltas, job) if self.features else teacher
        hmms, scorer = self._untrained(model.front_end, tying, model.lexicon, job)
        return model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight))

    def _aligned(self, model: AcousticModel, timelines: dict[str, Timeline], job: Job) -> _Material:
        features = job.features
        aligned = np.array([utterance.id in timelines for utterance in features.utterances()], bool)
        train = replace(features, indices=features.indices[aligned]).shuffled(DENSE_BATCH_FRAMES)
        sequences = (timeline.labels(model.hmms.tying) for timeline in timelines.values())
        return self._material(model, train, sequences, timelines, job)

    def _minibatches(self, model: AcousticModel, scorer: ChainScorer, material: _Material, job: Job) -> Minibatches:
        stride = scorer.subsampling
        runs = Runs(material.train, model.front_end, self.chunk * stride, stride, self.batch_frames, job.generator())
        return Chunks(runs, material.timelines, scorer, material.criterion, self.tolerance)

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if iteration == 0:
            job.keep("teacher", model)

        def prepare() -> _Material:
            nonlocal model
            teacher = job.kept("teacher")
            features = job.features
            if iteration and self.features:  # after a restart, the job has the new features
                features = SpeakerAdapter(teacher).adapt(job.features_for(teacher))
            alignment = job.align(teacher, beam=self.beam, features=features)
            job.last_alignment = None  # its states are not this model's
            if iteration == 0:
                model = self._begin(teacher, alignment, job)
            return self._aligned(model, timelines_of(features, alignment), job)

        material = job.workspace(_Material, prepare)
        return self._epoch(model, material, job, iteration)


@dataclass(kw_only=True)
class ChainStart(LatticeFree, Opening):
    """Lattice-free MMI from a flat start: whole utterances, every left biphone, and no alignment or Gaussian mixture.

    It has the keys of `LatticeFree`.
    """

    cross_entropy: float = 0.0

    def create(self, job: Job) -> AcousticModel:
        lexicon = job.corpus.lexicon
        front_end = FrontEnd.deltas(job.features.store.extractor, self.deltas).to(job.device)
        hmms, scorer = self._untrained(front_end, left_biphones(chain_phones(lexicon.phones)), lexicon, job)
        return AcousticModel(front_end, lexicon, hmms, scorer, weights=Weights(self.lm_weight))

    def _minibatches(self, model: AcousticModel, scorer: ChainScorer, material: _Material, job: Job) -> Minibatches:
        return WholeUtterances(material.train, model.front_end, scorer, material.criterion, job.generator())

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        def prepare() -> _Material:
            tokens = (AS_WRITTEN.tokens(utterance.text or "", model.lexicon) for utterance in job.features.utterances())
            train = by_length(job.features, self.batch_frames * self._stride(model.front_end.extractor))
            return self._material(model, train, drawn_labels(tokens, model.lexicon, model.hmms.tying), {}, job)

        return self._epoch(model, job.workspace(_Material, prepare), job, iteration)
