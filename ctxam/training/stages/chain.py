"""Stages that train a network by lattice-free MMI."""

import inspect
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, cast

import numpy as np
import torch

from ctxam.emissions.chain import ChainScorer
from ctxam.emissions.encoder import Encoder
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.features.kaldi import KaldiMFCC
from ctxam.features.mel import MFCC, MOST_BANDS, FilterBank
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.lattice_free import HISTORIES, LFMMILoss, chain_phones, left_biphones, sampled_labels
from ctxam.hmm.phone_ngram import FourGramCounts, PhoneNgram
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.timelines import Numerators, Timeline
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.runtime.errors import require, require_not_negative, require_positive, require_setting, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added, defaults_of, part
from ctxam.search.forced import BEAM
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER
from ctxam.training.contexts import context_statistics, tie_on_first_rank
from ctxam.training.fine_tuning import continued_encoder, has_features, have_same_features, report_dropped
from ctxam.training.lattice_free import TwoHeadLoss, timelines_of
from ctxam.training.minibatches import Chunks, Utterances, by_length
from ctxam.training.optimisers import check_partial
from ctxam.training.stage import Opening
from ctxam.training.stages.network_stage import NetworkStage, normalisation, require_extractor, with_features
from ctxam.training.state import TrainingData, align_speech, snapshot, transient
from ctxam.training.targets import development_sample
from ctxam.training.trainer import TrainerState, seeded
from ctxam.tying.method import TyingMethod, require_tying_method
from ctxam.tying.top_down import DecisionTrees

OUTPUT_SECONDS = 0.03


class _EpochInputs(NamedTuple):
    """The criterion, the features and the phone timings that all the epochs of a stage share."""

    criterion: TwoHeadLoss
    train: FeatureSet
    dev: FeatureSet
    timelines: dict[str, Timeline]


@dataclass(frozen=True, kw_only=True)
class ChainState(TrainerState):
    """The state of a lattice-free MMI stage."""

    teacher: AcousticModel | None = None  # the model that aligns the speech; None for a flat start
    inputs: _EpochInputs | None = transient()


@dataclass(kw_only=True)
class LatticeFree(NetworkStage):
    """This is the base class of the stages that train a network by lattice-free MMI.

    Args:
        criterion: The loss, as a `functools.partial` of `LFMMILoss` or of a subclass.
        subsampling: The frame subsampling factor, which is the number of input frames per network output. If unset, it
            is the network's own factor if the network subsamples, and otherwise the factor nearest to one output per 30
            ms.
        histories: The largest number of three-phone histories (4-gram states) that are added to the phone trigram
            language model of the denominator graph.
    """

    iterations: int = 6
    criterion: partial = part(partial(LFMMILoss))
    subsampling: int | None = None
    histories: int = HISTORIES
    batch_frames: int = 1600
    deltas: int = 0
    lm_weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.criterion, "criterion", LFMMILoss, 2)
        require_positive(**unless_none(subsampling=self.subsampling))
        require(
            self.criterion.keywords.get("reduction") != "none", "criterion.reduction must be mean or sum, not none."
        )
        require_not_negative(histories=self.histories)
        for name in "leak", "l2", "cross_entropy", "boost":
            require_not_negative(**{f"criterion.{name}": self.criterion.keywords.get(name, 0)})

    @property
    def _has_second_head(self) -> bool:
        weight = inspect.signature(self.criterion).parameters.get("cross_entropy")
        return weight is None or bool(weight.default)

    def _untrained(
        self, front_end: FrontEnd, tying: Tying, lexicon: Lexicon, data: TrainingData
    ) -> tuple[HMMs, ChainScorer]:
        extractor = front_end.extractor
        require(extractor.even, "Lattice-free MMI needs evenly spaced frames, not landmarks. Choose other features.")
        moments = normalisation(front_end, data)
        with seeded(data, per_rank=False):
            encoder = Encoder.on(extractor, self.network, tying.num_emissions * (1 + self._has_second_head), *moments)
        usual = encoder.subsampling if encoder.subsampling > 1 else max(1, round(OUTPUT_SECONDS / extractor.hop + 1e-6))
        if self.subsampling and self.subsampling % encoder.subsampling:
            log.warning(
                "The network itself subsamples frames by %d, and subsampling=%d is not a multiple of that factor, so "
                "the network's outputs are repeated or taken at uneven intervals.",
                *(encoder.subsampling, self.subsampling),
            )
        hmms = TranscriptGraphs(lexicon, tying=tying).hmms.to(data.device)
        return hmms, ChainScorer(encoder, tying.num_emissions, self.subsampling or usual)

    def _with_inputs(
        self, state: ChainState, train: FeatureSet, sequences: Iterable[np.ndarray], timelines: dict[str, Timeline]
    ) -> tuple[ChainState, _EpochInputs]:
        model, data = state.model, state.data
        counts = data.ranks.merged(FourGramCounts.of(sequences), FourGramCounts.merged)
        ngram = PhoneNgram.estimate(counts, len(model.hmms.phones), self.histories)
        with seeded(data, per_rank=False):
            loss = self.criterion(TranscriptGraphs(model.lexicon, tying=model.hmms.tying), ngram).to(data.device)
        if "backend" not in self.criterion.keywords:
            loss.backend = data.features.resources.backend
        loss.require_memory(1, self.batch_frames, data.device)
        dev = by_length(SpeakerAdapter(model).adapt(development_sample(model, data)), DENSE_BATCH_FRAMES // 2)
        inputs = _EpochInputs(TwoHeadLoss(loss), train, dev, timelines)
        return replace(state, inputs=inputs), inputs

    @abstractmethod
    def _prepared(self, state: ChainState) -> tuple[ChainState, _EpochInputs]:
        """Build the lattice-free MMI loss and the training and development data that all the epochs share.

        The method returns the updated state, and those objects as `_EpochInputs`. At the start of a stage that is not
        a flat start, it also creates the network.
        """

    def _utterances(
        self, model: AcousticModel, features: FeatureSet, criterion: TwoHeadLoss, generator: torch.Generator | None
    ) -> Utterances:
        scorer = cast(ChainScorer, model.scorer)
        targets = partial(criterion.numerators, features)
        return Utterances(features, model.front_end, scorer.encoder.context, scorer.subsampling, generator, targets)

    def _loader(self, state: ChainState, inputs: _EpochInputs) -> Chunks | Utterances:
        return self._utterances(state.model, inputs.train, inputs.criterion, state.data.generator())

    def setup(self, model: AcousticModel, data: TrainingData) -> ChainState:
        """Create the stage's first state.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            A state that keeps a copy of `model` for aligning the speech, unless the stage is a flat start.
        """
        return ChainState(model, data, teacher=None if isinstance(self, Opening) else snapshot(model))

    def iterate(self, state: ChainState) -> ChainState:
        """Train the network by lattice-free MMI until the epoch ends or a checkpoint is due.

        The first call builds the denominator graph. The development loss is recorded at the end of each epoch.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The updated state, whose `position` is positive if the epoch is unfinished.
        """
        state, inputs = (state, state.inputs) if state.inputs else self._prepared(state)
        objective = self._objective(state, inputs.criterion, state.model.scorer.subsampling)  # type: ignore[arg-type]
        state = self._train(state, objective, self._loader(state, inputs))
        if not state.position:
            dev = self._utterances(state.model, inputs.dev, inputs.criterion, None)
            with torch.no_grad():
                total, count = state.data.ranks.total(sum(float(objective(batch)) for batch in dev.batches()), len(dev))
            state.data.record.plot(dev_loss=total / count)
        return state


@dataclass(kw_only=True)
class Chain(LatticeFree):
    """This stage trains a network by lattice-free MMI on tied left biphones, from the previous model's alignment.

    If the previous model is a chain model with the same features, subsampling and network, the stage keeps that model's
    tree and fine-tunes its network.

    Args:
        tying: The method that ties the states of the left biphones.
        position: Whether the tied states may depend on a phone's position in its word.
        features: The feature extractor for the network. If neither `features` nor `filter_banks` is set, the network
            uses the previous model's features, including any speaker adaptation.
        filter_banks: The number of log mel bands that a new network takes instead of the previous model's MFCCs, if
            `features` is not set. The bands' mean and variance are normalised per speaker, and the model decodes in one
            pass, without fMLLR. A value of 40 is usual.
        chunk: The length of each training chunk, in network outputs. If unset, the network trains on whole utterances,
            as a network with attention may need.
        tolerance: The number of seconds by which a phone in a chunk's numerator graph may move from its aligned time.
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
    """

    _fine_tunes: ClassVar[type | None] = ChainScorer
    tying: TyingMethod = part(DecisionTrees(leaves_factor=0.5))
    position: bool = False
    features: Extractor | None = None
    filter_banks: int | None = added(None)
    chunk: int | None = 50
    tolerance: float = 0.05
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        require_tying_method(self.tying)
        require_extractor(self.features)
        require_positive(beam=self.beam, **unless_none(chunk=self.chunk))
        require_not_negative(tolerance=self.tolerance)
        is_allowed = self.filter_banks is None or 1 <= self.filter_banks <= MOST_BANDS
        require_setting(is_allowed, "filter_banks", self.filter_banks, f"from 1 to {MOST_BANDS}, or null")
        if not (self.features or self.filter_banks):
            self.require_defaults("the last model's features", "deltas")
        if not self.chunk:
            self.require_defaults("whole utterances", "tolerance")

    def _continued(self, state: ChainState) -> AcousticModel | None:
        """Return the previous model with a copy of its chain network, for the stage to fine-tune.

        The result is None if the model has no chain network with the stage's features, subsampling and architecture.
        """
        scorer = state.model.scorer
        if not isinstance(scorer, ChainScorer):
            report_dropped(scorer, "a chain model has other outputs")
        elif not has_features(state, self.features, self.deltas):
            report_dropped(scorer, "the stage has other features")
        elif self.subsampling not in (None, scorer.subsampling):
            report_dropped(scorer, f"its subsampling is {scorer.subsampling}, not {self.subsampling}")
        elif encoder := continued_encoder(scorer, self.network):
            if self._has_second_head and encoder.outputs == scorer.emissions:
                log.warning("The trained network has no cross-entropy head, so criterion.cross_entropy is not used.")
            defaults = defaults_of(self)
            if unused := [key for key in ("tying", "position", "filter_banks") if getattr(self, key) != defaults[key]]:
                log.warning("The trained network keeps its tree and its features, so it ignores %s.", ", ".join(unused))
            return self._fine_tuned(state.model, scorer.replace(encoder=encoder))
        return None

    def _new_features(self, teacher: AcousticModel) -> Extractor | None:
        """Return the extractor for an untrained network, or None if the network takes the features of `teacher`."""
        if not self.filter_banks:
            return self.features
        chosen = self.features or teacher.front_end.extractor
        if not self.features and isinstance(chosen, MFCC | KaldiMFCC):
            return FilterBank(bands=self.filter_banks, normalise="mean_variance")
        log.warning(
            "The network takes the %s features of the %s, so filter_banks=%d is not used. Convolutions over frequency "
            "suit only filter banks, so for other features use a network without them, as experiment=chain_adapted "
            "does.",
            *(type(chosen).__name__, "stage" if self.features else "previous model", self.filter_banks),
        )
        return self.features

    def _started(self, state: ChainState, alignment: StateAlignment) -> ChainState:
        if continued := self._continued(state):
            return replace(state, model=continued)
        teacher = state.model
        teacher_phones = teacher.hmms.phones
        phones = replace(chain_phones(teacher_phones.symbols[FIRST_SPEECH:]), positional=teacher_phones.positional)
        cut = alignment.recut(phones, max(1, round(OUTPUT_SECONDS / teacher.front_end.extractor.hop)))
        window = Window(1, 0, position=self.position)
        statistics = context_statistics(state.data.features, teacher.front_end, cut, phones, window)
        tying = tie_on_first_rank(self.tying.tie, statistics, teacher.lexicon, state.data)
        if extractor := self._new_features(teacher):
            state = with_features(state, extractor, self.deltas)
        hmms, scorer = self._untrained(state.model.front_end, tying, teacher.lexicon, state.data)
        return replace(state, model=state.model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight)))

    def _prepared(self, state: ChainState) -> tuple[ChainState, _EpochInputs]:
        teacher, data, begins = state.teacher, state.data, not (state.iteration or state.position)
        assert teacher
        # After a restart, `data.features` are the network's features, which may differ from the teacher model's.
        teacher_features = data.features
        if not (begins or have_same_features(state.model, teacher)):
            teacher_features = SpeakerAdapter(teacher).adapt(data.features_for(teacher))
        alignment = align_speech(data, StateAligner(teacher, self.beam), teacher_features, True, None)
        # The log-likelihoods recorded so far come from the teacher model, so they are not comparable with the
        # network's.
        data.record.comparable_from = len(data.record.log_likelihoods)
        timelines = timelines_of(teacher_features, alignment)
        state = self._started(state, alignment) if begins else state
        features, scorer = state.data.features, cast(ChainScorer, state.model.scorer)
        aligned = np.array([utterance.id in timelines for utterance in features.utterances()], bool)
        train = replace(features, indices=features.indices[aligned])
        train = (
            train.shuffled(DENSE_BATCH_FRAMES)
            if self.chunk
            else by_length(train, self.batch_frames * scorer.subsampling)
        )
        sequences = (timeline.labels(state.model.hmms.tying) for timeline in timelines.values())
        return self._with_inputs(state, train, sequences, timelines)

    def _loader(self, state: ChainState, inputs: _EpochInputs) -> Chunks | Utterances:
        if not (chunk := self.chunk):
            return super()._loader(state, inputs)
        scorer, front_end = cast(ChainScorer, state.model.scorer), state.model.front_end
        stride, hop, recordings = scorer.subsampling, front_end.extractor.hop, inputs.train.store.recordings

        def numerators(utterances: np.ndarray, firsts: np.ndarray) -> Numerators:
            timelines = [inputs.timelines[recordings[index].utterance.id] for index in utterances]
            return inputs.criterion.loss.chunk_numerators(
                timelines, (firsts * hop).tolist(), chunk, hop=stride * hop, tolerance=self.tolerance
            )

        source = inputs.train, front_end, scorer.encoder.context, stride
        return Chunks(*source, state.data.generator(), numerators, chunk * stride, self.batch_frames)


@dataclass(kw_only=True)
class ChainStart(LatticeFree, Opening):
    """This stage trains a network by lattice-free MMI from a flat start, with no alignment and no Gaussian model.

    The network trains on whole utterances, and has outputs for every left biphone. By default, it has no cross-entropy
    head.
    """

    criterion: partial = part(partial(LFMMILoss, cross_entropy=0.0))

    def _initial_model(self, data: TrainingData) -> AcousticModel:
        lexicon = data.corpus.lexicon
        front_end = FrontEnd.deltas(data.features.store.extractor, self.deltas).to(data.device)
        hmms, scorer = self._untrained(front_end, left_biphones(chain_phones(lexicon.phones)), lexicon, data)
        return AcousticModel(front_end, lexicon, hmms, scorer, weights=Weights(self.lm_weight))

    def _prepared(self, state: ChainState) -> tuple[ChainState, _EpochInputs]:
        model, features = state.model, state.data.features
        tokens = (DEFAULT_NORMALISER.tokens(utterance.text or "", model.lexicon) for utterance in features.utterances())
        train = by_length(features, self.batch_frames * cast(ChainScorer, model.scorer).subsampling)
        return self._with_inputs(state, train, sampled_labels(tokens, model.lexicon, model.hmms.tying), {})
