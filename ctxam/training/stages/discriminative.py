"""MCE and MMI."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ctxam.evaluation.sets import references_of
from ctxam.evaluation.tuning import pick_weights
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.released import keeps_released_names
from ctxam.runtime.settings import Part
from ctxam.training.criteria import MCELoss, competitor_scores, mmi_loss
from ctxam.training.job import Job
from ctxam.training.lattice_store import LatticeSearch, LatticeStore
from ctxam.training.lattices import LatticeBatch
from ctxam.training.sequence import SequenceTrainer
from ctxam.training.stage import Stage

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


@keeps_released_names
@dataclass(kw_only=True)
class Discriminative(Stage):
    """An iteration is one pass over the data. The stage ends with the model that was best on the development set."""

    needs_dev: ClassVar[bool] = True
    iterations: int = 5
    patience: int = 2
    refresh: int | None = None
    search = Part(LatticeSearch)
    trainer = Part(SequenceTrainer)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.patience > 0 and (self.refresh is None or self.refresh > 0), "patience and refresh must be positive."
        )

    @abstractmethod
    def loss(self, scores: Tensor, lattices: LatticeBatch, job: Job) -> Tensor:
        """Summed over the pieces of `lattices`, from the `scores` [L] of their links. `job` takes any findings."""

    def _measure_start(self, model: AcousticModel, store: LatticeStore, job: Job) -> None:
        lattices = store.development(model)
        references = references_of(job.corpus.dev)
        model.weights = pick_weights(store.dev_decoder.vocabulary, lattices, references, model.weights, job.ranks)
        rate = store.error_rate(lattices, model.weights)
        job.record.plot(dev_wer=rate)
        log.info("Before training: dev WER %.2f, with LM weight %.1f", rate, model.weights.lm_weight)
        job.keep("best", model)

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        require(
            model.context_width == 1,
            "Lattices have one phone of context on each side, so they cannot train four contexts.",
        )
        if iteration == 0:
            job.keep("start", model)
            model = model.with_scorer(model.hmms, copy.deepcopy(model.scorer))
        refreshing = iteration % (self.refresh or self.iterations) == 0
        if refreshing:
            job.keep("teacher", model)
        store = job.workspace(
            LatticeStore, lambda: LatticeStore(self.search, job.kept("teacher"), job), renew=refreshing
        )
        if iteration == 0:
            self._measure_start(model, store, job)

        loss = self.trainer.epoch(model, job.kept("start"), store, partial(self.loss, job=job), job)
        job.record.plot(loss=loss, dev_wer=store.error_rate(store.development(model), model.weights))
        passes = iteration + 1
        best = job.record.findings["best_iteration"] = int(np.argmin(job.record.curves["dev_wer"]))
        if best == passes:
            job.keep("best", model)
        job.record.stopped = passes - best >= self.patience
        if not job.record.stopped and passes < self.iterations:
            return model
        if best == 0:
            log.warning("Discriminative training did not lower the development error, so the model stays as it was.")
        return job.kept("best")


@dataclass(kw_only=True)
class Mce(Discriminative):
    """Minimum classification error. Each step takes its competitors from the lattices under the present scores.

    It also takes the keys of its `search`, a `LatticeSearch`, and of its `trainer`, a `SequenceTrainer`.

    Args:
        patience: passes with no gain on the development set, after which it stops.
        refresh: decode again after this many passes.
        competitors: as in `MCELoss`.
        eta: likewise.
        zeta: likewise.
        length_power: d is divided by the piece's hundreds of frames to this power.
    """

    optimiser: Any = field(default_factory=lambda: partial(torch.optim.SGD, lr=5.0))
    competitors: int = 20
    # Both far below the published 1, so that pieces that are already right still teach something.
    eta: float = 0.3
    zeta: float = 0.05
    length_power: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        MCELoss(self.competitors, self.eta, self.zeta)
        require(0 <= self.length_power <= 1, "length_power must be from 0 to 1.")

    def loss(self, scores: Tensor, lattices: LatticeBatch, job: Job) -> Tensor:
        criterion = MCELoss(self.competitors, self.eta, self.zeta)
        competitors = competitor_scores(scores, lattices, self.competitors)
        references = scores[-len(competitors) :]
        if "distances" not in job.record.findings:  # the sigmoid has a gradient only within a few 1 / zeta of zero
            distances = criterion.distances(references, competitors).detach().clamp(min=-1e3)
            job.record.findings["distances"] = distances.quantile(scores.new_tensor(QUANTILES)).tolist()
        frames = torch.from_numpy(lattices.matches[-len(competitors) :]).to(scores)  # a reference matches throughout
        loss = criterion(references, competitors, (frames / 100) ** -self.length_power)
        return loss * 4 / self.zeta  # so that the steepest slope is 1, as in MMI


@dataclass(kw_only=True)
class Mmi(Discriminative):
    """Maximum mutual information. It also takes the keys of a `LatticeSearch` and of a `SequenceTrainer`.

    Args:
        patience: passes with no gain on the development set, after which it stops.
        refresh: decode again after this many passes.
    """

    def loss(self, scores: Tensor, lattices: LatticeBatch, job: Job) -> Tensor:
        return mmi_loss(scores, lattices)
