"""A stage turns a model into a better model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.utterance import Skips, played_at
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Alignment
from ctxam.model.cutting import long_ones
from ctxam.model.speech import Speech, batch_frames
from ctxam.model.storage import load_model, save_model
from ctxam.runtime.errors import Settings, require
from ctxam.runtime.files import digest
from ctxam.runtime.ranks import Ranks
from ctxam.search.aligner import BEAM
from ctxam.training.sets import Sets

KEPT, LAST_ALIGNMENT = "kept", "last alignment"


@dataclass
class Record:
    """What a stage has done so far."""

    key: str  # names the stage's settings and all that came before it
    iterations: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0  # of the first rank
    stopped: bool = False  # set by a step, to end the stage before its last iteration
    log_likelihoods: list[float] = field(default_factory=list)  # per frame, at each alignment
    failures: dict[str, str] = field(default_factory=dict)  # of the last alignment
    curves: dict[str, list[float]] = field(default_factory=dict)  # other figures that change with the iterations
    findings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # for the report

    def plot(self, **figures: float) -> None:
        for name, value in figures.items():
            self.curves.setdefault(name, []).append(value)


@dataclass
class Job:
    """What a stage works with. Every rank runs the stage, each on its own share of `speech`."""

    sets: Sets
    speech: Speech
    folder: Path  # for the stage's own files, which the first rank alone writes
    record: Record
    allow: Sequence[type] = ()
    speeds: Sequence[float] = ()  # of the copies in `speech`
    state: dict[str, Tensor] = field(default_factory=dict)  # saved with each iteration; the same on every rank
    memo: dict[str, Any] = field(default_factory=dict)  # lost on a restart, so only for what can be made again

    @property
    def corpus(self) -> Corpus:
        return self.sets.corpus

    @property
    def groups(self) -> list[str]:
        """The group of each of the speech's speakers, such as their sex; empty for one that has none."""
        groups = self.corpus.groups
        groups = groups | {played_at(speed, name): own for speed in self.speeds for name, own in groups.items()}
        return [groups.get(name, "") for name in self.speech.store.speakers]

    @property
    def ranks(self) -> Ranks:
        return self.speech.resources.ranks

    def generator(self) -> torch.Generator:
        """Random numbers for this iteration: the same on every rank, and after a restart."""
        return torch.Generator().manual_seed(int(digest(self.speech.resources.seed, self.record.iterations)[:15], 16))

    def keep(self, name: str, model: AcousticModel) -> None:
        """Put a copy of `model` aside until the stage ends."""
        self.memo[f"{KEPT}/{name}"] = model.replace(scorer=copy.deepcopy(model.scorer))
        if self.ranks.first:
            save_model(model, self.folder / KEPT / name)

    def kept(self, name: str) -> AcousticModel:
        if f"{KEPT}/{name}" not in self.memo:
            model = load_model(self.folder / KEPT / name, allow=self.allow)
            self.memo[f"{KEPT}/{name}"] = model.to(self.speech.resources.device)
        return self.memo[f"{KEPT}/{name}"]

    def result_of(self, stage: str) -> AcousticModel:
        """The model that an earlier stage of the run ended with."""
        self.ranks.wait()  # the first rank writes it
        return load_model(self.folder.parent / stage / "model", allow=self.allow).to(self.speech.resources.device)

    def listen(self, model: AcousticModel, name: str = "train") -> Speech:
        """This job's training speech, or the transcribed `dev` speech, in the features of `model` and not adapted."""
        store = self.sets.store(name, model.front_end.extractor, self.speeds if name == "train" else ())
        store = store.divided(self.speech.store.cuts) if name == "train" else store
        wanted = {self.speech.store.recordings[index].utterance.id for index in self.speech.batches.indices}
        utterances = (recording.utterance for recording in store.recordings)
        chosen = np.flatnonzero([one.id in wanted if name == "train" else bool(one.words) for one in utterances])
        chosen = np.setdiff1d(chosen, long_ones(store)).astype(np.int64)
        require(
            self.ranks.total(len(chosen))[0], f"This stage needs short, transcribed utterances. Give corpus.{name}=DIR."
        )
        return Speech(store, chosen, batch_frames(model))

    def align(
        self,
        model: AcousticModel,
        viterbi: bool = True,
        beam: float = BEAM,
        speech: Speech | None = None,
        reach: int = 1,
    ) -> Alignment:
        """Align the job's speech, or another view of it, and record the likelihood and the utterances that fail."""
        self.memo.pop(LAST_ALIGNMENT, None)  # two at once would be the run's peak of memory
        alignment = (speech or self.speech).align(model, viterbi, beam, reach=reach)
        (count,) = self.ranks.total(len(self.speech.batches.indices))
        Skips(alignment.failures).refuse_if_most(len(alignment.failures), int(count))
        self.record.log_likelihoods.append(alignment.log_likelihood)
        self.record.failures, self.memo[LAST_ALIGNMENT] = alignment.failures, (model.hmms.phones, alignment)
        return alignment


@dataclass(kw_only=True)
class Stage(Settings, ABC):
    """A dataclass of settings. A step may rely only on the model, `job.record`, `job.state` and `job.kept`."""

    needs_dev: ClassVar[bool] = False
    iterations: int = 1
    hours: float | None = None  # train on about this much of the data; unset, on all of it
    shortest: bool = False  # those hours are the shortest utterances, not a random choice
    speeds: list[float] = field(default_factory=list)  # also train on copies at these speeds, as new speakers

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.iterations > 0, "iterations must be positive.")
        require(self.hours is None or self.hours > 0, "hours must be positive.")
        require(self.hours or not self.shortest, "shortest needs hours; set shortest=false to use all the data.")
        others = {speed for speed in self.speeds if 0.5 <= speed <= 2 and speed != 1}
        require(len(others) == len(self.speeds), "speeds must differ from 1 and from each other, and be from 0.5 to 2.")

    def require_no_data(self) -> None:
        plain = self.iterations == 1 and not (self.hours or self.speeds)
        require(plain, "this stage reads no data, so it takes no hours, speeds or iterations.")

    @property
    def needs_stages(self) -> list[str]:
        """The earlier stages whose models it reads."""
        return []

    @abstractmethod
    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        """One iteration, counted from 0. It may change `model` in place."""


@dataclass(kw_only=True)
class Opening(Stage):
    """A stage that can come first, because it makes its own model."""

    @abstractmethod
    def create(self, job: Job) -> AcousticModel: ...
