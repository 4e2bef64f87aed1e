"""Lattice-based discriminative training by minimum classification error (MCE) or maximum mutual information (MMI)."""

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
from ctxam.runtime.errors import require, require_positive, require_setting, unless_none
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
    """The state of a lattice-based discriminative stage."""

    start: AcousticModel  # the model that the stage was given
    teacher: AcousticModel  # the model that made the lattices
    best: AcousticModel  # the model with the lowest development WER so far
    optimiser: dict[str, Any] = field(default_factory=dict)  # the optimiser's state dict
    store: LatticeStore | None = transient()


@dataclass(kw_only=True)
class Discriminative(Stage, DiscriminativeAliases):
    """This is the base class of the stages that train discriminatively on lattices.

    Each iteration is one pass over the data. The stage ends with the model that had the lowest word error rate (WER) on
    the development set.

    Args:
        patience: The number of passes without a lower development WER after which the stage stops.
        refresh: The number of passes after which the lattices are regenerated with the current model. If unset, they
            are generated only once.
        optimiser: The optimiser, as a `functools.partial` of any torch optimiser.
        search: The options for generating the denominator lattices.
        trainer: The options for the step sizes, the boosting and the regularisation.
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
        require_positive(patience=self.patience, **unless_none(refresh=self.refresh))

    @abstractmethod
    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        """Return the discriminative loss summed over a batch of `lattices`, from the `scores` [L] of their links."""

    def _measured(self, state: LatticeState, store: LatticeStore) -> LatticeState:
        """Copy the scorer, tune the decoding weights on the development set, and record the WER before training."""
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
        """Create the stage's first state.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            A state with copies of `model` for generating the lattices and for regularising the training.

        Raises:
            CtxamError: If the model uses more than one phone of context on each side.
        """
        require(
            model.context_width == 1,
            "MMI and MCE lattices have one phone of context on each side, so they cannot train a model with wider "
            "contexts, such as form=four. Remove this stage, or give it a model with narrower contexts.",
        )
        teacher = model.with_scorer(model.hmms, copy.deepcopy(model.scorer))
        return LatticeState(model, data, start=snapshot(model), teacher=teacher, best=teacher)

    def iterate(self, state: LatticeState) -> LatticeState:
        """Train for one pass over the lattices, and measure the development WER.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The updated state. After the last pass, or when `patience` runs out, its model is the best one so far, which
            may be the model that the stage started from.
        """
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
    """This stage trains a model on lattices by minimum classification error (MCE).

    The loss is sigmoid(zeta · d). The misclassification measure d is the amount by which a soft maximum of the
    competitors' scores exceeds the reference's score. The competitors are the incorrect word sequences in the lattice
    that score highest under the current model, and are chosen again at each optimiser step.

    Args:
        competitors: The number of best incorrect word sequences that compete with each reference.
        eta: The sharpness of the soft maximum over the competitors' scores. A larger value favours the best competitor.
        zeta: The slope of the sigmoid that turns the misclassification measure into a smoothed error count.
        length_power: The exponent of length normalisation, from 0 to 1. Utterances are cut into pieces at pauses, and
            the misclassification measure of a piece with N frames is divided by (N / 100) raised to this power.
    """

    optimiser: partial = part(partial(torch.optim.SGD, lr=5.0))
    competitors: int = 20
    # eta, published as 1, and zeta are small so that correctly recognised pieces still give a gradient.
    eta: float = 0.3
    zeta: float = 0.05
    length_power: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        MCELoss(self.competitors, self.eta, self.zeta)
        require_setting(0 <= self.length_power <= 1, "length_power", self.length_power, "from 0 to 1")

    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        criterion = MCELoss(self.competitors, self.eta, self.zeta)
        competitors = competitor_scores(scores, lattices, self.competitors)
        references = scores[-len(competitors) :]
        # Record quantiles of the misclassification measure, since the sigmoid has a gradient only where the measure is
        # within a few times 1 / zeta of zero.
        if "distances" not in data.record.findings:
            distances = criterion.distances(references, competitors).detach().clamp(min=-1e3)
            data.record.findings["distances"] = distances.quantile(scores.new_tensor(QUANTILES)).tolist()
        # A reference matches its own phone in every frame, so its count of matches is its length in frames.
        frames = torch.from_numpy(lattices.matches[-len(competitors) :]).to(scores)
        loss = criterion(references, competitors, (frames / 100) ** -self.length_power)
        return loss * 4 / self.zeta  # this scaling makes the sigmoid's steepest slope 1, as in MMI


@dataclass(kw_only=True)
class Mmi(Discriminative):
    """This stage trains a model on lattices by maximum mutual information (MMI).

    It maximises the posterior probability of each reference against its denominator lattice. A positive
    `trainer.boost`, which is the default, gives boosted MMI.
    """

    def _lattice_loss(self, data: TrainingData, scores: Tensor, lattices: LatticeBatch) -> Tensor:
        return mmi_loss(scores, lattices)
