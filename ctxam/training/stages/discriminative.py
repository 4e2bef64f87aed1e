"""MCE and MMI."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, field, replace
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
from ctxam.runtime.settings import part
from ctxam.training.criteria import MCELoss, competitor_scores, mmi_loss
from ctxam.training.lattice_store import LatticeSearch, LatticeStore
from ctxam.training.lattices import LatticeBatch
from ctxam.training.optimisers import check_partial
from ctxam.training.released import DiscriminativeAliases
from ctxam.training.sequence import SequenceOptions, SequenceTrainer
from ctxam.training.stage import Stage
from ctxam.training.state import State, TrainingData, snapshot, transient

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


@dataclass(frozen=True, kw_only=True)
class LatticeState(State):
    start: AcousticModel  # the model that the stage was given
    teacher: AcousticModel  # the model that made the lattices
    best: AcousticModel  # on the development set
    optimiser: dict[str, Any] = field(default_factory=dict)  # its state dict
    store: LatticeStore | None = transient()


@dataclass(kw_only=True)
class Discriminative(Stage, DiscriminativeAliases):
    """An iteration is one pass over the data. The stage ends with the model that was best on the development set.

    Args:
        patience: The number of passes with no gain on the development set after which the stage stops.
        refresh: The lattices are made again after this many passes. Unset, never.
        optimiser: A `functools.partial` of any torch optimiser.
        search: How the denominator lattices are made.
        trainer: The step sizes, the boost and the regularisation.
    """

    needs_dev: ClassVar[bool] = True
    iterations: int = 5
    patience: int = 2
    refresh: int | None = None
    optimiser: partial = part(partial(torch.optim.SGD, lr=2.0))
    search: LatticeSearch = part(LatticeSearch())
    trainer: SequenceOptions = part(SequenceOptions())

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        require(
            self.patience > 0 and (self.refresh is None or self.refresh > 0), "patience and refresh must be positive."
        )

    @abstractmethod
    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        """Return the loss summed over the pieces of `lattices`, from the `scores` [L] of their links."""

    def _measured(self, state: LatticeState, store: LatticeStore) -> LatticeState:
        """Return the first state, with a scorer of its own, and the decoding weights that suit it on `dev`."""
        data = state.data
        model = state.model.with_scorer(state.model.hmms, copy.deepcopy(state.model.scorer))
        lattices = store.development(model)
        references = references_of(data.corpus.dev)
        model.weights = pick_weights(store.dev_decoder.vocabulary, lattices, references, model.weights, data.ranks)
        rate = store.error_rate(lattices, model.weights)
        data.record.plot(dev_wer=rate)
        log.info("Before training: dev WER %.2f, with LM weight %.1f", rate, model.weights.lm_weight)
        return replace(state, model=model, best=snapshot(model))

    def setup(self, model: AcousticModel, data: TrainingData) -> LatticeState:
        require(
            model.context_width == 1,
            "Lattices have one phone of context on each side, so they cannot train four contexts.",
        )
        teacher = model.with_scorer(model.hmms, copy.deepcopy(model.scorer))
        return LatticeState(model, data, start=snapshot(model), teacher=teacher, best=teacher)

    def iterate(self, state: LatticeState) -> LatticeState:
        record, passes = state.data.record, state.iteration + 1
        if self.refresh and state.iteration and state.iteration % self.refresh == 0:
            state = replace(state, teacher=snapshot(state.model), store=None)
        store = state.store or LatticeStore(self.search, state.teacher, state.data)
        state = self._measured(state, store) if state.iteration == 0 else state
        model, criterion = state.model, partial(self._lattice_loss, state.data)
        trainer = SequenceTrainer(self.optimiser, self.trainer, self.iterations)
        loss, optimiser = trainer.epoch(state.iteration, model, state.start, store, criterion, state.optimiser)
        record.plot(loss=loss, dev_wer=store.error_rate(store.development(model), model.weights))
        best = record.findings["best_iteration"] = int(np.argmin(record.curves["dev_wer"]))
        state = replace(state, store=store, optimiser=optimiser, best=snapshot(model) if best == passes else state.best)
        record.stopped = passes - best >= self.patience
        if not record.stopped and passes < self.iterations:
            return state
        if best == 0:
            log.warning("Discriminative training did not lower the development error, so the model stays as it was.")
        return replace(state, model=state.best)


@dataclass(kw_only=True)
class Mce(Discriminative):
    """Minimum classification error. Each step takes its competitors from the lattices under the present scores.

    Args:
        competitors: as in `MCELoss`.
        eta: likewise.
        zeta: likewise.
        length_power: d is divided by the piece's hundreds of frames to this power.
    """

    optimiser: partial = part(partial(torch.optim.SGD, lr=5.0))
    competitors: int = 20
    # Both far below the published 1, so that pieces that are already right still teach something.
    eta: float = 0.3
    zeta: float = 0.05
    length_power: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        MCELoss(self.competitors, self.eta, self.zeta)
        require(0 <= self.length_power <= 1, "length_power must be from 0 to 1.")

    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        criterion = MCELoss(self.competitors, self.eta, self.zeta)
        competitors = competitor_scores(scores, lattices, self.competitors)
        references = scores[-len(competitors) :]
        if "distances" not in data.record.findings:  # the sigmoid has a gradient only within a few 1 / zeta of zero
            distances = criterion.distances(references, competitors).detach().clamp(min=-1e3)
            data.record.findings["distances"] = distances.quantile(scores.new_tensor(QUANTILES)).tolist()
        frames = torch.from_numpy(lattices.matches[-len(competitors) :]).to(scores)  # a reference matches throughout
        loss = criterion(references, competitors, (frames / 100) ** -self.length_power)
        return loss * 4 / self.zeta  # so that the steepest slope is 1, as in MMI


@dataclass(kw_only=True)
class Mmi(Discriminative):
    """Maximum mutual information."""

    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        return mmi_loss(scores, lattices)
