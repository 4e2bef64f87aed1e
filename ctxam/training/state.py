"""What a stage is given, and what each of its iterations hands to the next."""

import copy
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.failures import refuse_if_most
from ctxam.corpus.utterance import played_at
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.inference.scoring import batch_frames
from ctxam.inference.segmenter import long_recordings
from ctxam.inference.state_aligner import StateAligner
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest
from ctxam.runtime.ranks import Ranks
from ctxam.search.forced import BEAM
from ctxam.training.corrected import with_corrections
from ctxam.training.sets import Sets


@dataclass
class Record:
    """The log of what a stage has done so far, which becomes its `stage.json`."""

    key: str  # names the stage's settings and all that came before it, as versions 0.1 and 0.2 did
    iterations: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0  # of the first rank
    stopped: bool = False  # set by a stage, to end before its last iteration
    log_likelihoods: list[float] = field(default_factory=list)  # per frame, at each alignment
    failures: dict[str, str] = field(default_factory=dict)  # of the last alignment
    curves: dict[str, list[float]] = field(default_factory=dict)  # other figures that change with the iterations
    findings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # for the report
    comparable_from: int = 0  # the likelihoods before this one are of other features, speech or kind of scorer
    inputs: dict[str, str] = field(default_factory=dict)  # all that the stage's result depends on, by name
    position: int = 0  # the steps that are done of an unfinished iteration

    def plot(self, **figures: float) -> None:
        """Add a value to each named curve. The last values go into `metrics.json`, `sweep.tsv` and the report."""
        for name, value in figures.items():
            self.curves.setdefault(name, []).append(float(value))


@dataclass
class TrainingData:
    """What a stage reads. Every rank runs the stage, each on its own share of `features`.

    Args:
        sets: The run's corpus and feature stores.
        features: The training speech, adapted to its speakers if the model is speaker-adaptive.
        folder: The place for the stage's own files, which the first rank alone writes.
        record: The stage's log. `record.plot(name=value)` reports a figure, and `record.stopped` ends the stage.
        allow: The user's classes that stored models may name.
        speeds: The speeds of the copies in `features`.
    """

    sets: Sets
    features: FeatureSet
    folder: Path
    record: Record
    allow: Sequence[type] = ()
    speeds: Sequence[float] = ()

    @property
    def corpus(self) -> Corpus:
        """The utterances, the lexicon and the language model."""
        return self.sets.corpus

    @property
    def groups(self) -> list[str]:
        """The group of each of the features' speakers, such as their sex; empty for one that has none."""
        groups = self.corpus.groups
        groups = groups | {
            played_at(speed, speaker): group for speed in self.speeds for speaker, group in groups.items()
        }
        return [groups.get(speaker, "") for speaker in self.features.store.speakers]

    @property
    def ranks(self) -> Ranks:
        """The processes of the run. Sum statistics or gradients over them with `ranks.all_reduce`."""
        return self.features.resources.ranks

    @property
    def device(self) -> torch.device:
        """The device of this rank."""
        return self.features.resources.device

    def generator(self) -> torch.Generator:
        """Return random numbers for this iteration, which are the same on every rank and after a restart."""
        return torch.Generator().manual_seed(int(digest(self.features.resources.seed, self.record.iterations)[:15], 16))

    def result_of(self, stage: str) -> AcousticModel:
        """Return the model that the earlier `stage` of the run ended with."""
        self.ranks.wait()  # the first rank writes it
        return load_model(self.folder.parent / stage / "model", allow=self.allow).to(self.device)

    def features_for(self, model: AcousticModel, name: str = "train") -> FeatureSet:
        """Return the stage's `train` speech, or the transcribed `dev` speech, in the unadapted features of `model`."""
        extractor = model.front_end.extractor
        if name == "train":
            store = self.sets.store(name, extractor, self.speeds).divided(self.features.store.cuts)
            wanted = {utterance.id for utterance in self.features.utterances()}
            chosen = [recording.utterance.id in wanted for recording in store.recordings]
        else:
            store = self.sets.store(name, extractor)
            chosen = [bool(recording.utterance.words) for recording in store.recordings]
        indices = np.setdiff1d(np.flatnonzero(chosen), long_recordings(store)).astype(np.int64)
        require(
            self.ranks.total(len(indices))[0],
            f"This stage needs short, transcribed utterances. Give corpus.{name}=DIR.",
        )
        return FeatureSet.of(store, indices, batch_frames(model))


def align_speech(
    data: TrainingData, aligner: StateAligner, features: FeatureSet, viterbi: bool, previous: StateAlignment | None
) -> StateAlignment:
    """Align a view of the training speech, and record the likelihood and the utterances that fail."""
    alignment = aligner.align(features, viterbi, previous.phone_paths if previous else ())
    (utterances,) = data.ranks.total(len(features.indices))
    refuse_if_most(alignment.unaligned, int(utterances))
    data.record.log_likelihoods.append(alignment.log_likelihood)
    data.record.failures = alignment.failure_messages
    if corrected := data.sets.corrected:
        return with_corrections(alignment, aligner.model, features, corrected)
    return alignment


def snapshot(model: AcousticModel) -> AcousticModel:
    """Return a copy of `model` that further training of its scorer does not change."""
    return model.replace(scorer=copy.deepcopy(model.scorer))


def is_savable(value: Any) -> bool:
    """Whether `value` is made only of what `torch.load` reads without running code."""
    if type(value) in (dict, OrderedDict):
        return is_savable([*value, *value.values()])
    if type(value) in (list, tuple):
        return all(map(is_savable, value))
    return torch.is_tensor(value) or type(value) in (bool, int, float, str, type(None))


def transient() -> Any:
    """Declare a field of a `State` that is not checkpointed, and so is None again after a restart."""
    return field(default=None, metadata={"saved": False})


@dataclass(frozen=True)
class State:
    """What one iteration of a stage hands to the next. Subclass it to add fields, which are checkpointed.

    Such a field may hold a model, or else tensors, numbers and text in lists and dicts. It must be the same on every
    rank, and its tensors come back on the rank's device. A field that is declared with `metadata={"saved": False}` may
    hold anything, and is left out of checkpoints.

    Args:
        model: The model so far.
        data: The speech, and all else that the stage reads.
        iteration: The number of the iteration to run, counted from 0.
        position: The steps that are done of that iteration. A stage that returns a positive number is checkpointed,
            and then goes on with the same iteration.
        alignment: The alignment of the iteration, to the states of `model`, from which the report takes its counts.
    """

    model: AcousticModel
    data: TrainingData
    iteration: int = field(default=0, kw_only=True)
    position: int = field(default=0, kw_only=True)
    alignment: StateAlignment | None = field(default=None, kw_only=True)

    def align(self, viterbi: bool = True, beam: float = BEAM, context: GraphContext = TRIPHONES) -> StateAlignment:
        """Align the training speech with `model`, and record the likelihood and the utterances that fail.

        Args:
            viterbi: Whether to find the best paths. Otherwise the result has the posteriors of all paths.
            beam: The search beam, in log-likelihood. A GPU searches a band around the last `alignment` instead.
            context: The phone context that the result must tell apart, beyond what the model does.
        """
        aligner = StateAligner(self.model, beam, context)
        return align_speech(self.data, aligner, self.data.features, viterbi, self.alignment)

    def _with_features(self, features: FeatureSet) -> Self:
        return replace(self, data=replace(self.data, features=features))

    def _saved(self) -> dict[str, Any]:
        own = fields(self)[len(fields(State)) :]
        return {one.name: getattr(self, one.name) for one in own if one.metadata.get("saved", True)}

    def _restored(self, saved: dict[str, Any]) -> Self:
        return replace(self, **{name: saved[name] for name in self._saved() if name in saved})
