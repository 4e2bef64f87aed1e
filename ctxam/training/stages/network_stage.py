"""The base class and helpers of the stages that train a neural network."""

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
from ctxam.runtime.errors import CtxamError, require, require_positive, require_setting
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
    """Return the mean [D] and the inverse standard deviation [D] of the training features from `front_end`."""
    moments = overall_moments(data.features, front_end)
    mean, variance = (part[0].float() for part in moments.fit(moments.variance_floor()))
    return mean, variance.rsqrt()


def with_features(state: S, extractor: Extractor, deltas: int) -> S:
    """Return `state` with its model's front end and its training features replaced by those of `extractor`.

    The new front end appends `deltas` orders of time derivatives, and there is no speaker adaptation.
    """
    fitted = state.data.sets.store("train", extractor, state.data.speeds).extractor
    model = state.model.replace(front_end=FrontEnd.deltas(fitted, deltas).to(state.data.device), adaptation=None)
    return replace(state, model=model)._with_features(state.data.features_for(model))


def require_extractor(features: object) -> None:
    """Raise a `CtxamError` unless a stage's `features` setting is a feature extractor or None."""
    require(
        isinstance(features, Extractor | None),
        "features must be a feature extractor. Set features._target_ to a class such as ctxam.features.FilterBank.",
    )


@dataclass(kw_only=True)
class NetworkStage(Stage):
    """This is the base class of the stages that train a neural network, with one epoch per iteration.

    Args:
        network: The network, as a `functools.partial` of a module class whose first arguments are the input dimension
            and the number of outputs.
        optimiser: The optimiser, as a `functools.partial` of any torch optimiser.
        scheduler: The learning-rate schedule, as a `functools.partial` of any torch scheduler. It steps after each
            update, except that `ReduceLROnPlateau` steps once per epoch.
        trainer: The training loop's precision, gradient clipping and accumulation, weight averaging and checkpoints.
        augmentation: The random changes that are made to the features of each minibatch.
        batch_frames: The number of output frames in a minibatch, on each rank.
        deltas: The number of orders of time derivatives that are appended to newly extracted features, from 0 to 4.
        lm_weight: The initial language-model weight. It is tuned on the development set.
    """

    needs_dev: ClassVar[bool] = True
    _fine_tunes: ClassVar[type | None] = None  # the class of scorer that the stage can fine-tune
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
        require_positive(batch_frames=self.batch_frames, lm_weight=self.lm_weight)
        require_setting(0 <= self.deltas <= 4, "deltas", self.deltas, "from 0 to 4")

    def _try_scheduler(self) -> None:
        """Build a trial scheduler, so that an invalid `scheduler` setting is reported before any stage trains."""
        require(isinstance(self.scheduler, partial), "scheduler must be a functools.partial of a torch scheduler.")
        if self.scheduler.func is WarmupDecay and not self.scheduler.keywords:
            return  # the default scheduler needs no check, and building an optimiser takes two seconds of imports
        groups: Any = [{"params": [torch.zeros(2, 2, requires_grad=True, device="cpu")]}]
        try:
            scheduler_at(
                self.scheduler, self.optimiser(groups), 0, self.scheduler.keywords.get("total_steps", 1000), []
            )
        except (TypeError, ValueError) as error:
            raise CtxamError(f"scheduler: {error}") from error

    def _fine_tuned(self, model: AcousticModel, scorer: Scorer) -> AcousticModel:
        """Return `model` with its scorer replaced by `scorer`, the trained network that the stage will fine-tune.

        The model keeps its tuned language-model weight and word penalty, unless the stage's `lm_weight` differs from
        its default.
        """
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
