"""What the aligner, the decoder and the losses need from a model of emissions."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ctxam.emissions.frames import score_utterances
from ctxam.hmm.hmms import HMMs
from ctxam.kernels.backend import Backend, Scores
from ctxam.kernels.ragged import offsets_of
from ctxam.runtime.released import ScorerAliases
from ctxam.runtime.stored import Stored


class StateSegments(NamedTuple):
    """U runs of frames, each within one utterance and under one emission."""

    emissions: Tensor  # [U]
    starts: Tensor  # [U]
    ends: Tensor  # [U]


def running_sums(scores: Tensor) -> Tensor:
    """The float64 sums of the rows before each, and of all: [N, ...] -> [N + 1, ...]."""
    return torch.cat([scores.new_zeros(1, *scores.shape[1:]), scores]).cumsum(0, dtype=torch.float64)


class Scorer(nn.Module, Stored, ScorerAliases, ABC):
    """A module whose `forward` maps features [B, T, D] to log scores [B, T', E]. Give it that and `num_emissions`.

    It may give fewer frames than it reads. If `forward` has a parameter `lengths`, it is given padded batches with
    their lengths [B], and may return `(scores, lengths)`. Otherwise it is given one utterance at a time.

    The other methods have defaults in terms of `forward`, and are there for scorers that can do better.

    Examples:
        >>> class Halved(ctxam.Scorer):
        ...     num_emissions = 9
        ...
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.layer = torch.nn.Linear(13, 9)
        ...
        ...     def forward(self, features, lengths):
        ...         return self.layer(features[:, ::2]).log_softmax(2), (lengths + 1) // 2
        >>> Halved().export(torch.zeros(30, 13), torch.tensor([0, 9, 30])).offsets
        tensor([ 0,  5, 16])
    """

    _decoding_beam: ClassVar[float | None] = None  # the default for this kind of scorer, in place of `Pruning`'s

    @property
    @abstractmethod
    def num_emissions(self) -> int:
        """E."""

    @property
    def lazy(self) -> bool:
        """Whether `export` leaves the work to the kernels, so that a batch of any size takes little memory."""
        return False

    @property
    def exported_width(self) -> int:
        """The values that `export` gives for a frame, unless it is lazy."""
        return self.num_emissions

    @property
    def context_width(self) -> int:
        """The phones on either side that `expand_contexts` can make use of."""
        return 1

    def sizes(self) -> dict[str, int]:
        """What a run's summary says of it."""
        return {"emissions": self.num_emissions, "parameters": sum(part.numel() for part in self.parameters())}

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, "Scorer"]:
        """`hmms` and a scorer with the same parameters, for `contexts` [C, 2·width + 2] if not all can be listed."""
        return hmms, self

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """What the kernels read, for utterances end to end: `features` [N, D] and their `offsets` [B + 1].

        By default, the dense scores.
        """
        scores = score_utterances(self, features.split(offsets.diff().tolist()), self.num_emissions)
        lengths = offsets.new_tensor([len(utterance) for utterance in scores])
        return Scores(torch.cat(scores), offsets=offsets_of(lengths))

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        """The summed scores [U] of `segments`, in float64 and differentiable, for the inputs of `export`."""
        sums = running_sums(
            torch.cat(score_utterances(self, features.split(offsets.diff().tolist()), self.num_emissions))
        )
        return sums[segments.ends, segments.emissions] - sums[segments.starts, segments.emissions]

    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """The unit in which to move each parameter, by name, given the emissions' `occupancy` [E]. The default is 1.

        `prior_frames` are added to the frames that each parameter has seen.
        """
        return {}
