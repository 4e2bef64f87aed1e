"""The data that a stage reads, and the state that each of its iterations passes to the next."""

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
from ctxam.corpus.utterance import name_at_speed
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
from ctxam.training.sets import DataSets


@dataclass
class Record:
    """The log of what a stage has done so far, which becomes its `stage.json`."""

    key: str  # a hash of the settings of this stage and the earlier stages, as versions 0.1 and 0.2 computed it
    iterations: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0  # CPU time of the first rank
    stopped: bool = False  # set by a stage, to end before its last iteration
    log_likelihoods: list[float] = field(default_factory=list)  # the log-likelihood per frame of each alignment
    failures: dict[str, str] = field(default_factory=dict)  # why utterances failed in the last alignment
    curves: dict[str, list[float]] = field(default_factory=dict)  # other figures that change with the iterations
    findings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # further data for the run's HTML report
    comparable_from: int = 0  # log-likelihoods before this index come from other features, speech or scorers
    inputs: dict[str, str] = field(default_factory=dict)  # everything that the stage's result depends on, by name
    position: int = 0  # the number of completed steps of an unfinished iteration

    def plot(self, **figures: float) -> None:
        """Append each keyword argument's value to the training curve of that name, as in `plot(loss=0.3)`.

        The last value of each curve goes into `metrics.json`, `sweep.tsv` and the run's report.
        """
        for name, value in figures.items():
            self.curves.setdefault(name, []).append(float(value))


@dataclass
class TrainingData:
    """This class holds the speech, the corpus and the other resources that a stage reads.

    In a distributed run, every rank runs the stage on its own share of `features`.

    Args:
        sets: The run's corpus and feature stores.
        features: This rank's training features. They are speaker-adapted if the model is speaker-adaptive.
        folder: The folder for the stage's own files. Only the first rank writes to it.
        record: The stage's log. Call `record.plot(name=value)` to add a value to a training curve, and set
            `record.stopped` to end the stage early.
        allow: The user-defined classes that stored models are allowed to name when they are loaded.
        speeds: The speed-perturbation factors of the copies of the speech in `features`.
    """

    sets: DataSets
    features: FeatureSet
    folder: Path
    record: Record
    allow: Sequence[type] = ()
    speeds: Sequence[float] = ()

    @property
    def corpus(self) -> Corpus:
        """This property gives the run's corpus.

        The corpus holds the utterances, the lexicon and the path of any language model.
        """
        return self.sets.corpus

    @property
    def groups(self) -> list[str]:
        """This property lists the group, such as the sex, of each speaker in `features.store.speakers`.

        A speaker with no group has an empty string. A speed-perturbed copy of a speaker has that speaker's group.
        """
        groups = self.corpus.groups
        groups = groups | {
            name_at_speed(speed, speaker): group for speed in self.speeds for speaker, group in groups.items()
        }
        return [groups.get(speaker, "") for speaker in self.features.store.speakers]

    @property
    def ranks(self) -> Ranks:
        """This property gives the group of processes (ranks) that run the stage together.

        Use `ranks.all_reduce` to sum statistics or gradients over all the ranks.
        """
        return self.features.resources.ranks

    @property
    def device(self) -> torch.device:
        """This property gives the device on which this rank computes.

        A stage should create its tensors and modules on this device.
        """
        return self.features.resources.device

    def generator(self) -> torch.Generator:
        """Create a random-number generator for the current iteration.

        Returns:
            A CPU generator whose seed depends only on the run's seed and the iteration, so that it gives the same
            numbers on every rank, on every call and after a restart.
        """
        return torch.Generator().manual_seed(int(digest(self.features.resources.seed, self.record.iterations)[:15], 16))

    def result_of(self, stage: str) -> AcousticModel:
        """Load the final model of an earlier stage of the run.

        Every rank must call this method.

        Args:
            stage: The name of the earlier stage, which should be listed in `Stage.needs_stages`.

        Returns:
            The stage's model, on this rank's device.
        """
        self.ranks.wait()  # wait until the first rank has written the model
        return load_model(self.folder.parent / stage / "model", allow=self.allow).to(self.device)

    def features_for(self, model: AcousticModel, name: str = "train") -> FeatureSet:
        """Return the features of the training or development speech, as a given model's extractor computes them.

        Every rank must call this method. Recordings of over 60 seconds are left out, unless they were cut into pieces.

        Args:
            model: The model whose feature extractor is used.
            name: `train` for the stage's training utterances, or `dev` for the transcribed development utterances.

        Returns:
            This rank's share of the features, without speaker adaptation.

        Raises:
            CtxamError: If the set has no short, transcribed utterance.
        """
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
            f"This stage needs short, transcribed utterances, but the {name} set has none. Give corpus.{name}=DIR.",
        )
        return FeatureSet.of(store, indices, batch_frames(model))


def align_speech(
    data: TrainingData, aligner: StateAligner, features: FeatureSet, viterbi: bool, previous: StateAlignment | None
) -> StateAlignment:
    """Align `features` of the training speech, and record the log-likelihood and the utterances that fail."""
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
    """Return whether `value` can be checkpointed, so that `torch.load` reads it back without running any code.

    Only tensors, numbers, strings and None qualify, nested in any dicts, lists and tuples.
    """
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
    """A state holds everything that one iteration of a stage passes to the next.

    Subclass it to add fields, which are checkpointed. An added field may hold a model, or else tensors, numbers and
    strings, nested in lists and dicts. Its value must be the same on every rank, and its tensors are restored on the
    rank's device. A field that is declared with `metadata={"saved": False}` may hold anything, and is left out of
    checkpoints.

    Args:
        model: The model as trained so far.
        data: The speech and the other resources that the stage reads.
        iteration: The number of the iteration to run, counted from 0.
        position: The number of steps, such as optimiser updates, that are already done in that iteration. If `iterate`
            returns a state with a positive position, a checkpoint is written and the same iteration continues.
        alignment: The iteration's alignment to the HMM states of `model`. The run's report uses it to count the frames
            of each phone and of each tied state.
    """

    model: AcousticModel
    data: TrainingData
    iteration: int = field(default=0, kw_only=True)
    position: int = field(default=0, kw_only=True)
    alignment: StateAlignment | None = field(default=None, kw_only=True)

    def align(self, viterbi: bool = True, beam: float = BEAM, context: GraphContext = TRIPHONES) -> StateAlignment:
        """Align the training speech with `model`, and record the log-likelihood and the utterances that fail.

        Args:
            viterbi: Whether to find the best path of each utterance. If false, the forward-backward algorithm gives the
                state posteriors over all paths.
            beam: The search beam, in log-likelihood units. On a GPU, a Viterbi search instead visits only the HMM
                states near the path of the previous `alignment`, if there is one and the run is not deterministic.
            context: The phonetic context, such as triphones, that the alignment must record for each phone, even if the
                model itself depends on less context.

        Returns:
            The alignment of this rank's training features.

        Raises:
            CtxamError: If most of the utterances cannot be aligned.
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
