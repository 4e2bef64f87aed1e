"""The default learning-rate schedule, and a helper that resumes any torch scheduler at a given update."""

import inspect
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR, ReduceLROnPlateau

from ctxam.runtime.errors import require

TOTALS = "total_steps", "T_max", "total_iters", "num_training_steps"  # what schedulers call the number of updates
ABSOLUTE_RATES = "max_lr", "base_lr"


class WarmupDecay(LambdaLR):
    """This schedule raises the learning rate linearly from zero, then lowers it linearly to zero at the end.

    Args:
        optimizer: Any torch optimiser.
        total_steps: The total number of updates. A stage fills it in.
        warmup: The fraction of the updates during which the learning rate rises, from 0 to 1.
        anneal: Whether the learning rate falls after the warm-up. If false, it stays at its peak.
    """

    def __init__(self, optimizer: Optimizer, total_steps: int, warmup: float = 0.03, anneal: bool = True) -> None:
        require(0 <= warmup <= 1, f"scheduler.warmup must be a fraction of the updates, from 0 to 1, not {warmup}.")

        def factor(step: int) -> float:
            done = (step + 0.5) / total_steps
            return max(0.0, min(done / warmup if warmup else 1.0, 1 - done * anneal))

        super().__init__(optimizer, factor)


def scheduler_at(make: partial, optimiser: Optimizer, done: int, total: int, losses: Sequence[float]) -> Any:
    """Build a scheduler with `make`, and advance it through the first `done` of `total` updates.

    The scheduler is stepped again from the start instead of being loaded from a checkpoint, so that a run can resume
    with a different number of ranks, which changes the number of updates. `ReduceLROnPlateau` is instead stepped once
    for each of the finished epochs' `losses`. The result is then None, because it must not step after each update.
    """
    unset = inspect.signature(make.func).parameters.keys() - make.keywords.keys()
    settings: dict[str, Any] = dict.fromkeys(unset.intersection(TOTALS), total)
    rates = [group["lr"] for group in optimiser.param_groups]
    for key in ABSOLUTE_RATES:  # one rate for all parameter groups would override a pretrained encoder's lower rate
        if isinstance(make.keywords.get(key), int | float) and len(rates) > 1:
            settings[key] = [make.keywords[key] * rate / rates[0] for rate in rates]
    scheduler = make(optimiser, **settings)
    if isinstance(scheduler, OneCycleLR):
        require(
            scheduler.total_steps >= total,
            f"The scheduler ends after {scheduler.total_steps} of the {total} updates. Remove its total_steps.",
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
        if isinstance(scheduler, ReduceLROnPlateau):
            for loss in losses:
                scheduler.step(loss)
            return None
        # A LambdaLR's rate depends only on the step number, so earlier steps need not be replayed.
        if isinstance(scheduler, LambdaLR):
            scheduler.last_epoch = max(0, done - 1)
        for _ in range(done - max(0, scheduler.last_epoch)):
            scheduler.step()
    return scheduler
