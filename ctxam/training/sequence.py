"""Sequence-discriminative training of any scorer, by gradient descent on a loss over lattices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require, require_not_negative, require_positive
from ctxam.runtime.progress import track
from ctxam.runtime.settings import added
from ctxam.training.lattice_store import LatticeStore
from ctxam.training.lattices import LatticeBatch
from ctxam.training.optimisers import Preconditioner, optimiser_state, resume
from ctxam.training.state import TrainingData

# A lattice loss maps the total scores of the links to one loss, summed over the batch's lattices.
LatticeLoss = Callable[[Tensor, LatticeBatch], Tensor]


@dataclass(frozen=True, kw_only=True)
class SequenceOptions:
    """These options control sequence-discriminative training (MMI or MCE) on lattices.

    Args:
        full_batch: Whether to take one optimiser step per pass over the data, as Quickprop needs, instead of one per
            batch.
        prior_frames: The number of frames that are added to each density's occupancy when its step size is computed. It
            keeps rarely seen densities from taking large steps.
        boost: The boosting factor, as in boosted MMI. It is subtracted from a path's score for each frame in which the
            path has the same phone as the reference. The reference must then beat a competitor by a margin that grows
            with the competitor's errors.
        pull: The weight of an L2 penalty that pulls the parameters towards the model that the stage started from.
        learn_weights: Whether to also train the parameters that the scorer normally keeps fixed, such as the weights of
            the summed log-likelihoods in a back-off score combination.
        anneal: Whether the learning rate falls linearly to zero over the stage's iterations.
    """

    full_batch: bool = False
    prior_frames: float = 1000.0
    boost: float = 0.6
    pull: float = 0.0
    learn_weights: bool = False
    anneal: bool = added(False)

    def __post_init__(self) -> None:
        require_positive(prior_frames=self.prior_frames)
        require_not_negative(pull=self.pull, boost=self.boost)


@dataclass
class SequenceTrainer:
    """The training loop of the MMI and MCE stages.

    Each step rescores stored lattices with the current scorer and back-propagates a lattice loss. The optimiser updates
    the parameters through a `Preconditioner`, which gives each mixture parameter a smaller step size the more training
    frames it has.
    """

    optimiser: partial
    options: SequenceOptions
    epochs: int

    def _backward(self, model: AcousticModel, store: LatticeStore, number: int, loss: LatticeLoss) -> float:
        lattices = store.training(number, model.weights)
        if len(lattices.words) == 0:
            return 0.0
        (batch,) = store.train.batches(model.front_end, [number])
        acoustic = lattices.acoustic(model.scorer, batch, store.backend)
        value = loss(lattices.totals(acoustic, model.weights, self.options.boost), lattices)
        # Multiplying by the LM weight puts the loss in log-likelihood units, so one learning rate suits any LM weight.
        (value * model.weights.lm_weight).backward()
        return value.item()

    def _steps(self, batches: int, data: TrainingData) -> list[list[int]]:
        """Shuffle this rank's batches, and return a list of batch numbers for each optimiser step of an epoch.

        `batches` is this rank's number of batches. A rank with fewer batches than the other ranks ends with empty
        lists, so that all ranks take the same number of steps.
        """
        order = torch.randperm(batches, generator=data.generator(), device="cpu").tolist()
        most = max(data.ranks.gather(batches))
        return [order] if self.options.full_batch else [order[step : step + 1] for step in range(most)]

    def epoch(
        self,
        number: int,
        model: AcousticModel,
        start: AcousticModel,
        store: LatticeStore,
        loss: LatticeLoss,
        saved: dict[str, Any],
    ) -> tuple[float, dict[str, Any]]:
        """Train the scorer of `model` in place for one epoch, by minimising `loss` on the lattices in `store`.

        `number` counts the epochs from 0. `start` is the model that the stage started from, and `saved` is the
        optimiser's state after the previous epoch.

        Returns:
            The loss per thousand frames, and the optimiser's state.
        """
        data = store.data
        contexts = store.denominators.graph.contexts
        model = model.expand_contexts(contexts)
        frozen = [parameter for parameter in model.scorer.parameters() if not parameter.requires_grad]
        for parameter in frozen:
            parameter.requires_grad_(self.options.learn_weights)
        occupancy = store.occupancy(model.weights)
        first = start.expand_contexts(contexts).scorer
        preconditioner = Preconditioner(
            model.scorer,
            first,
            first.step_sizes(occupancy.to(data.device), self.options.prior_frames),
            self.options.pull,
        )
        steps = self._steps(len(store.train), data)
        losses: dict[int, float] = {}

        def closure(step: int) -> Tensor:
            preconditioner.apply()
            (value,) = data.ranks.total(sum(self._backward(model, store, batch, loss) for batch in steps[step]))
            losses.setdefault(step, value)
            return occupancy.new_tensor(
                value * model.weights.lm_weight + preconditioner.collect(data.ranks, 1 / len(steps))
            )

        optimiser = resume(self.optimiser(preconditioner.values), saved)
        rates = [group["lr"] for group in optimiser.param_groups]
        for step in track(range(len(steps)), "Training", len(steps)):
            if self.options.anneal:
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * (1 - (number + step / len(steps)) / self.epochs)
            optimiser.step(partial(closure, step))  # type: ignore[arg-type]
        preconditioner.apply()
        for parameter in frozen:
            parameter.requires_grad_(False)
        finite = all(parameter.isfinite().all() for parameter in model.scorer.parameters())
        require(finite, "The model's parameters have diverged and are not finite. Lower optimiser.lr.")
        return 1000 * sum(losses.values()) / float(occupancy.sum()), optimiser_state(optimiser)
