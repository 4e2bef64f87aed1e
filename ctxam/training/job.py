"""What a stage works with."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.failures import refuse_if_most
from ctxam.corpus.utterance import played_at
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.inference.scoring import batch_frames
from ctxam.inference.segmenter import long_recordings
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.storage import save_model
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest
from ctxam.runtime.ranks import Ranks
from ctxam.search.forced import BEAM
from ctxam.training.sets import Sets

T = TypeVar("T")
KEPT = "kept"


@dataclass
class Record:
    """What a stage has done so far."""

    key: str  # names the stage's settings and all that came before it, as versions 0.1 and 0.2 did
    iterations: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0  # of the first rank
    stopped: bool = False  # set by a step, to end the stage before its last iteration
    log_likelihoods: list[float] = field(default_factory=list)  # per frame, at each alignment
    failures: dict[str, str] = field(default_factory=dict)  # of the last alignment
    curves: dict[str, list[float]] = field(default_factory=dict)  # other figures that change with the iterations
    findings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # for the report
    comparable_from: int = 0  # the likelihoods before this one are of other features, speech or kind of scorer
    inputs: dict[str, str] = field(default_factory=dict)  # all that the stage's result depends on, by name

    def plot(self, **figures: float) -> None:
        for name, value in figures.items():
            self.curves.setdefault(name, []).append(value)


class LastAlignment(NamedTuple):
    phones: Phones
    alignment: StateAlignment


@dataclass
class Job:
    """What a stage works with. Every rank runs the stage, each on its own share of `features`.

    Attributes:
        sets: the run's corpus and feature stores.
        features: the training speech. A stage that adapts it puts the new view here.
        folder: for the stage's own files, which the first rank alone writes.
        record: its progress and curves, which go into `stage.json`.
        allow: the classes that stored models may name.
        speeds: those of the copies in `features`.
        state: tensors that are saved with each iteration. They must be the same on every rank.
        memo: free for a stage of your own. It is lost on a restart.
        last_alignment: what `align` last gave, from which the report takes its counts.
    """

    sets: Sets
    features: FeatureSet
    folder: Path
    record: Record
    allow: Sequence[type] = ()
    speeds: Sequence[float] = ()
    state: dict[str, Tensor] = field(default_factory=dict)
    memo: dict[str, Any] = field(default_factory=dict)
    last_alignment: LastAlignment | None = None
    _kept: dict[str, AcousticModel] = field(default_factory=dict)
    _workspaces: dict[type, Any] = field(default_factory=dict)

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
        """This rank's."""
        return self.features.resources.device

    def generator(self) -> torch.Generator:
        """Random numbers for this iteration: the same on every rank, and after a restart."""
        return torch.Generator().manual_seed(int(digest(self.features.resources.seed, self.record.iterations)[:15], 16))

    def workspace(self, kind: type[T], make: Callable[[], T], renew: bool = False) -> T:
        """The stage's one object of that `kind`, kept from one iteration to the next.

        `make` is called the first time, after a restart, and to `renew` it.
        """
        if renew or kind not in self._workspaces:
            self._workspaces.pop(kind, None)  # so that two are never in memory
            self._workspaces[kind] = make()
        return self._workspaces[kind]

    def keep(self, name: str, model: AcousticModel) -> None:
        """Put a copy of `model` aside under `name`, until the stage ends. It survives a restart."""
        self._kept[name] = model.replace(scorer=copy.deepcopy(model.scorer))
        if self.ranks.first:
            save_model(model, self.folder / KEPT / name)

    def kept(self, name: str) -> AcousticModel:
        """The model that was put aside under `name`."""
        if name not in self._kept:
            self._kept[name] = load_model(self.folder / KEPT / name, allow=self.allow).to(self.device)
        return self._kept[name]

    def result_of(self, stage: str) -> AcousticModel:
        """The model that the earlier `stage` of the run ended with."""
        self.ranks.wait()  # the first rank writes it
        return load_model(self.folder.parent / stage / "model", allow=self.allow).to(self.device)

    def features_for(self, model: AcousticModel, name: str = "train") -> FeatureSet:
        """This job's `train` speech, or the transcribed `dev` speech, in the features of `model` and not adapted."""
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

    def align(
        self,
        model: AcousticModel,
        viterbi: bool = True,
        beam: float = BEAM,
        *,
        features: FeatureSet | None = None,
        context: GraphContext = TRIPHONES,
    ) -> StateAlignment:
        """Align the training speech, and record the likelihood and the utterances that fail.

        Args:
            model: it scores the features.
            viterbi: false gives the posteriors of all paths.
            beam: in log-likelihood. A GPU has no beam, and searches a band around the job's last alignment.
            features: another view of the job's speech.
            context: what the alignment must tell apart, beyond what `model` does.
        """
        previous = self.last_alignment.alignment.phone_paths if self.last_alignment else ()
        self.last_alignment = None  # two at once would be the run's peak of memory
        features = self.features if features is None else features
        alignment = StateAligner(model, beam, context).align(features, viterbi, previous)
        (utterances,) = self.ranks.total(len(self.features.indices))
        refuse_if_most(alignment.unaligned, int(utterances))
        self.record.log_likelihoods.append(alignment.log_likelihood)
        self.record.failures = alignment.failure_messages
        self.last_alignment = LastAlignment(model.hmms.phones, alignment)
        return alignment
