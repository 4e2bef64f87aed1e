"""What the aligner and the decoder need from a model of emissions."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from ctxam.kernels.backend import Scores
from ctxam.runtime.stored import Stored


class Scorer(nn.Module, Stored, ABC):
    """A module whose `forward` maps features [B, T, D] to log scores [B, T, E]."""

    @property
    @abstractmethod
    def num_emissions(self) -> int: ...

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """What the kernels read, for utterances end to end: [N, D] and [B + 1]. By default, the dense scores."""
        return Scores(torch.cat([self(one[None])[0] for one in features.split(offsets.diff().tolist())]).float())
