"""What the stages that train a network have in common."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ctxam.emissions.contract import takes_outputs
from ctxam.emissions.encoder import Encoder
from ctxam.emissions.scorer import Scorer
from ctxam.features.extractor import Extractor
from ctxam.features.front_end import FrontEnd
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.settings import defaults_of, part
from ctxam.search.lattice import Weights
from ctxam.training.augmentation import Augmentation, augmenter
from ctxam.training.fine_tuning import DEFAULT_NETWORK
from ctxam.training.gaussians import overall_moments
from ctxam.training.minibatches import Chunks, Utterances
from ctxam.training.network_size import require_memory
from ctxam.training.optimisers import check_partial
from ctxam.training.schedulers import WarmupDecay, scheduler_at
from ctxam.training.stage import Stage
from ctxam.training.state import TrainingData
from ctxam.training.trainer import Objective, Trainer, TrainerOptions, TrainerState

S = TypeVar("S", bound=TrainerState)


def normalisation(front_end: FrontEnd, data: TrainingData) -> tuple[Tensor, Tensor]:
    """Return the mean [D] of the training speech through `front_end`, and one over its standard deviation."""
    moments = overall_moments(data.features, front_end)
    mean, variance = (part[0].float() for part in moments.fit(moments.variance_floor()))
    return mean, variance.rsqrt()


def with_features(state: S, extractor: Extractor, deltas: int) -> S:
    """Return `state` with its model and its speech on the frames of `extractor`, which are not adapted to speakers."""
    fitted = state.data.sets.store("train", extractor, state.data.speeds).extractor
    model = state.model.replace(front_end=FrontEnd.deltas(fitted, deltas).to(state.data.device), adaptation=None)
    return replace(state, model=model)._with_features(state.data.features_for(model))


@dataclass(kw_only=True)
class NetworkStage(Stage):
    """A stage whose iterations are the epochs of a network.

    Args:
        network: A `functools.partial` of a module that is built from its numbers of inputs and outputs.
        optimiser: A `functools.partial` of any torch optimiser.
        scheduler: A `functools.partial` of any learning-rate scheduler, which steps after each update.
        trainer: The precision, clipping, accumulation, weight averaging and checkpoints of the training loop.
        augmentation: The random changes that are made to each minibatch.
        batch_frames: The number of outputs in a minibatch, on each rank.
        deltas: The number of derivatives that are added to new features, from 0 to 4.
        lm_weight: The initial language-model weight. It is tuned on the development set.
    """

    needs_dev: ClassVar[bool] = True
    _fine_tunes: ClassVar[type | None] = None  # the class of scorer whose weights the stage goes on from
    network: partial = part(DEFAULT_NETWORK)
    optimiser: partial = part(partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.05))
    scheduler: partial = part(partial(WarmupDecay))
    trainer: TrainerOptions = part(TrainerOptions())
    augmentation: Augmentation = part(Augmentation())
    batch_frames: int = 1024
    deltas: int = 1
    lm_weight: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        headless = isinstance(self.network, partial) and not takes_outputs(self.network.func, self.network.keywords)  # type: ignore[arg-type]
        check_partial(self.network, "network", nn.Module, 1 if headless else 2)
        require_memory(self.network)
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        self._try_scheduler()
        require(min(self.batch_frames, self.lm_weight) > 0, "batch_frames and lm_weight must be positive.")
        require(0 <= self.deltas <= 4, "deltas must be from 0 to 4.")

    def _try_scheduler(self) -> None:
        """Build the scheduler once, so that a wrong key is refused before the earlier stages train."""
        require(isinstance(self.scheduler, partial), "scheduler must be a functools.partial of a torch scheduler.")
        if self.scheduler.func is WarmupDecay and not self.scheduler.keywords:
            return  # building any optimiser takes two seconds of imports
        groups: Any = [{"params": [torch.zeros(2, 2, requires_grad=True, device="cpu")]}]
        try:
            scheduler_at(
                self.scheduler, self.optimiser(groups), 0, self.scheduler.keywords.get("total_steps", 1000), []
            )
        except (TypeError, ValueError) as error:
            raise CtxamError(f"scheduler: {error}") from error

    def _fine_tuned(self, model: AcousticModel, scorer: Scorer) -> AcousticModel:
        """Return `model` with a `scorer` to fine-tune. The tuned decoding weights stay, unless `lm_weight` is set."""
        is_set = self.lm_weight != defaults_of(self)["lm_weight"]
        return model.replace(scorer=scorer, weights=Weights(self.lm_weight) if is_set else model.weights)

    def _objective(self, state: TrainerState, criterion: nn.Module, stride: int) -> Objective:
        encoder: Encoder = state.model.scorer.encoder  # type: ignore[assignment]
        augment = augmenter(self.augmentation, state.model.front_end, encoder.mean)
        return Objective(encoder, criterion, stride, augment)

    def _train(self, state: S, objective: Objective, loader: Chunks | Utterances) -> S:
        return Trainer(objective, self.optimiser, self.scheduler, self.trainer, self.iterations, state.data).run(
            state, loader
        )
