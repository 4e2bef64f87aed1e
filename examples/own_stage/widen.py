"""A stage of one's own. From this folder: ctxam train --config-dir=. +stage@stages.widen=widen out=RUN"""

import math
from dataclasses import dataclass

import torch

from ctxam.training import Stage, State


@dataclass(kw_only=True)
class Widen(Stage):
    """Scale every variance, and measure the likelihood that it costs."""

    factor: float = 1.0

    def iterate(self, state: State) -> State:
        before = state.align().log_likelihood
        with torch.no_grad():
            state.model.mixture_scorer("Widening").log_spreads.add_(math.log(self.factor))
        state.data.record.plot(cost=before - state.align().log_likelihood)
        return state
