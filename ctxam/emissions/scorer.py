"""What the aligner, the decoder and the losses need from a model of emissions."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.hmm.models import HMMs
from ctxam.kernels.backend import Backend, Scores
from ctxam.runtime.stored import Stored


class Stays(NamedTuple):
    """U runs of frames, each within one utterance and under one emission."""

    emissions: Tensor  # [U]
    starts: Tensor  # [U]
    ends: Tensor  # [U]


def running_sums(scores: Tensor) -> Tensor:
    """The float64 sums of the rows before each, and of all: [N, ...] -> [N + 1, ...]."""
    return torch.cat([scores.new_zeros(1, *scores.shape[1:]), scores]).cumsum(0, dtype=torch.float64)


class Scorer(nn.Module, Stored, ABC):
    """A module whose `forward` maps features [B, T, D] to log scores [B, T, E].

    The other methods have defaults in terms of that, and are there for scorers that can do better.
    """

    @property
    @abstractmethod
    def num_emissions(self) -> int: ...

    @property
    def lazy(self) -> bool:
        """Whether `export` leaves the work to the kernels, so that a batch of any size takes little memory."""
        return False

    @property
    def reach(self) -> int:
        """The phones on either side that `covering` can make use of."""
        return 1

    def sizes(self) -> dict[str, int]:
        """What a run's summary says of it."""
        return {"emissions": self.num_emissions, "parameters": sum(one.numel() for one in self.parameters())}

    def covering(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, "Scorer"]:
        """HMMs and a scorer with the same parameters, made for `contexts` [C, 2·reach + 2] if not all can be listed."""
        return hmms, self

    def _each(self, features: Tensor, offsets: Tensor) -> list[Tensor]:
        return [self(one[None])[0].float() for one in features.split(offsets.diff().tolist())]

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """What the kernels read, for utterances end to end: [N, D] and [B + 1]. By default, the dense scores."""
        return Scores(torch.cat(self._each(features, offsets)))

    def score_stays(self, features: Tensor, offsets: Tensor, stays: Stays, backend: Backend) -> Tensor:
        """The summed scores [U] of `stays`, in float64 and differentiable, for the inputs of `export`."""
        sums = running_sums(torch.cat(self._each(features, offsets)))
        return sums[stays.ends, stays.emissions] - sums[stays.starts, stays.emissions]

    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """The unit in which to move each parameter, by name, given the emissions' `occupancy` [E]. The default is 1."""
        return {}
