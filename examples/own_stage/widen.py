"""A stage of one's own. From this folder: ctxam train --config-dir=. +stage@stages.widen=widen out=RUN"""

import math
from dataclasses import dataclass

import torch

from ctxam.training import Stage


@dataclass(kw_only=True)
class Widen(Stage):
    """Scale every variance, and measure the likelihood that it costs."""

    factor: float = 1.0

    def step(self, model, job, iteration):
        with torch.no_grad():
            model.scorer.log_spreads += math.log(self.factor)
        job.align(model)
        return model
