"""A stage turns a model into a better model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.utterance import Skips
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Alignment
from ctxam.model.speech import Speech
from ctxam.runtime.errors import Settings, require
from ctxam.runtime.files import digest
from ctxam.runtime.ranks import Ranks
from ctxam.search.aligner import BEAM


@dataclass
class Record:
    """What a stage has done so far."""

    key: str  # names the stage's settings and all that came before it
    iterations: int = 0
    seconds: float = 0.0
    log_likelihoods: list[float] = field(default_factory=list)  # per frame, at each alignment
    failures: dict[str, str] = field(default_factory=dict)  # of the last alignment
    findings: dict[str, Any] = field(default_factory=dict)


@dataclass
class Job:
    """What a stage works with. Every rank runs the stage, each on its own share of `speech`."""

    corpus: Corpus
    speech: Speech
    folder: Path  # for the stage's own files, which the first rank alone writes
    record: Record

    @property
    def ranks(self) -> Ranks:
        return self.speech.resources.ranks

    def generator(self) -> torch.Generator:
        """Random numbers for this iteration: the same on every rank, and after a restart."""
        return torch.Generator().manual_seed(int(digest(self.speech.resources.seed, self.record.iterations)[:15], 16))

    def align(self, model: AcousticModel, viterbi: bool = True, beam: float = BEAM) -> Alignment:
        """Align the speech, and record the likelihood and the utterances that fail."""
        alignment = self.speech.align(model, viterbi, beam)
        (count,) = self.ranks.total(len(self.speech.batches.indices))
        Skips(alignment.failures).refuse_if_most(len(alignment.failures), int(count))
        self.record.log_likelihoods.append(alignment.log_likelihood)
        self.record.failures = alignment.failures
        return alignment


@dataclass(kw_only=True)
class Stage(Settings, ABC):
    """A dataclass of settings. Only the model is saved between steps, so a step may rely on nothing else."""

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
