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
from ctxam.corpus.utterance import Skips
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

KEPT = "kept"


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
    state: dict[str, Tensor] = field(default_factory=dict)  # saved with each iteration; the same on every rank
    memo: dict[str, Any] = field(default_factory=dict)  # lost on a restart, so only for what can be made again

    @property
    def corpus(self) -> Corpus:
        return self.sets.corpus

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

    def listen(self, model: AcousticModel, name: str = "train") -> Speech:
        """This job's training speech, or the transcribed `dev` speech, in the features of `model` and not adapted."""
        store = self.sets.store(name, model.front_end.extractor)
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
        alignment = (speech or self.speech).align(model, viterbi, beam, reach=reach)
        (count,) = self.ranks.total(len(self.speech.batches.indices))
        Skips(alignment.failures).refuse_if_most(len(alignment.failures), int(count))
        self.record.log_likelihoods.append(alignment.log_likelihood)
        self.record.failures = alignment.failures
        return alignment


@dataclass(kw_only=True)
class Stage(Settings, ABC):
    """A dataclass of settings. A step may rely only on the model, `job.record`, `job.state` and `job.kept`."""

    needs_dev: ClassVar[bool] = False
    iterations: int = 1
    hours: float | None = None  # train on about this much of the data; unset, on all of it
    shortest: bool = False  # those hours are the shortest utterances, not a random choice

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.iterations > 0, "iterations must be positive.")
        require(self.hours is None or self.hours > 0, "hours must be positive.")
        require(self.hours or not self.shortest, "shortest needs hours; set shortest=false to use all the data.")

    @abstractmethod
    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        """One iteration, counted from 0. It may change `model` in place."""


@dataclass(kw_only=True)
class Opening(Stage):
    """A stage that can come first, because it makes its own model."""

    @abstractmethod
    def create(self, job: Job) -> AcousticModel: ...
