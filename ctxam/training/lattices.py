"""Finding, keeping and rescoring the lattices of a discriminative stage."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ctxam.evaluation.errors import Errors, score
from ctxam.evaluation.sets import references_of
from ctxam.features.batches import Batch
from ctxam.model.acoustic import AcousticModel
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import batch_frames
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.progress import track
from ctxam.search.decoder import Pruning
from ctxam.search.lattice import Lattice, Weights
from ctxam.training.competitors import Competitors, Rivals
from ctxam.training.stage import Job, Stage

VERSION = 1  # raise it when the same inputs start to give other lattices
DEV_WEIGHTS = (0.85, 1.0, 1.15)  # training moves the best LM weight, so the development error is the least of these


@dataclass(kw_only=True)
class Searching(Stage):
    """The settings of a stage that needs competitors."""

    needs_dev: ClassVar[bool] = True
    batch_frames: int = 100_000
    lm_order: int = 1  # of the weak language model
    pause: float = 0.05  # utterances are cut after pauses of this many seconds
    beam: float = 11.0
    max_active: int = 1000
    lattice_beam: float = 9.0

    def __post_init__(self) -> None:
        super().__post_init__()
        sizes = self.batch_frames, self.lm_order, self.pause, self.pruning.lattice_beam
        require(min(sizes) > 0, "batch_frames, lm_order, pause and lattice_beam must be positive.")

    @property
    def pruning(self) -> Pruning:
        return Pruning(self.beam, self.max_active, self.lattice_beam)

    @property
    def dev_pruning(self) -> Pruning:
        """Wider, because lattices that lack what a better model would find hide its gain, and so stop it early."""
        return Pruning(self.beam + 1.5, 3 * self.max_active, self.lattice_beam)


class LatticeStore:
    """The competitors that `teacher` finds in the training and development speech, made once and kept on disk."""

    def __init__(self, stage: Searching, teacher: AcousticModel, job: Job) -> None:
        self.stage, self.job, self.teacher = stage, job, teacher
        self.train, self.dev = (
            job.speech.shuffled(min(stage.batch_frames, batch_frames(teacher))),
            job.listen(teacher, "dev"),
        )
        self.rivals = Rivals(teacher, job.corpus.train, stage.lm_order)
        self.finder = Recogniser(teacher, self.rivals.graph)
        self.recogniser = Recogniser.for_language_model(teacher, job.sets.language_model, job.speech.resources)
        self.recogniser.adapt(self.dev, teacher.weights, stage.pruning)
        self._key = digest(VERSION, fingerprint(teacher), stage.pruning)
        self._texts = digest(
            str(self.rivals.ngrams), self.train.store.fingerprint, stage.pause, stage.hours, stage.shortest
        )

    def _cached(self, make: Callable[[], Competitors], *key: Any) -> Competitors:
        def timed() -> Competitors:
            started, made, findings = time.perf_counter(), make(), self.job.record.findings
            findings["lattice_seconds"] = findings.get("lattice_seconds", 0.0) + time.perf_counter() - started
            return made

        return Competitors.cached(self.job.sets.folder / "lattices" / f"{digest(self._key, *key)}.safetensors", timed)

    def training(self, number: int, weights: Weights) -> Competitors:
        make = partial(self.rivals.find, self.finder, self.train, number, weights, self.stage.pruning, self.stage.pause)
        return self._cached(
            make,
            self._texts,
            weights,
            [(one.id, one.words) for one in self.train.batches.utterances(number)],
            self.train.store.lengths[self.train.batches.parts[number]].tolist(),
        )

    def occupancy(self, weights: Weights) -> Tensor:
        """The references' frames of all ranks [E], in the emissions of the training lattices."""
        counts, batches = np.zeros(self.finder.model.scorer.num_emissions), len(self.train.batches)
        for number in track(range(batches), "Finding competitors", batches):
            counts += self.training(number, weights).occupancy(len(counts))
        self.job.ranks.add(occupancy := torch.from_numpy(counts))
        require(occupancy.any(), "No training utterance could be aligned. Check the transcripts.")
        return occupancy

    def _decoded(self, batch: Batch) -> Competitors:
        offsets = batch.offsets.tolist()
        found = self.recogniser.search(
            self.dev, [(batch, pairwise(offsets))], self.teacher.weights, self.stage.dev_pruning, True
        )
        return Competitors.of([one.lattice for one in found], offsets[:-1], self.recogniser.model.hmms)

    @torch.no_grad()
    def development(self, model: AcousticModel) -> dict[str, Lattice]:
        """This rank's lattices, with the scores of `model`."""
        scorer, lattices = model.covering(self.recogniser.contexts).scorer, dict[str, Lattice]()
        key = self.dev.store.fingerprint, file_digest(self.job.sets.language_model), self.stage.dev_pruning
        for batch in self.dev.read(model):
            found = self._cached(partial(self._decoded, batch), key, [one.id for one in batch.utterances])
            acoustic = found.acoustic(scorer, batch, self.dev.backend).cpu().numpy()
            lattices.update(zip((one.id for one in batch.utterances), found.lattices(acoustic), strict=True))
        return lattices

    def error_rate(self, lattices: dict[str, Lattice], weights: Weights) -> float:
        references = {name: words for name, words in references_of(self.job.corpus.dev).items() if name in lattices}
        rates = []
        for factor in DEV_WEIGHTS:
            own = replace(weights, lm_weight=factor * weights.lm_weight)
            found = {name: self.recogniser.spell(lattice.best(own)[0]) for name, lattice in lattices.items()}
            rates.append(sum(self.job.ranks.gather(score(references, found)), Errors()).rate)
        return min(rates)
