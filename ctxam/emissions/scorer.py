"""The interface through which the aligner, the decoder and the losses use an emission model."""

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
    """U segments of frames, each of which lies within one utterance and is scored by one emission.

    `starts` and `ends` are indices into the concatenated frames of a batch, and the `ends` are exclusive.
    """

    emissions: Tensor  # [U]
    starts: Tensor  # [U]
    ends: Tensor  # [U]


def running_sums(scores: Tensor) -> Tensor:
    """Return the cumulative sums of `scores` [N, ...] in float64, after a row of zeros: [N + 1, ...]."""
    return torch.cat([scores.new_zeros(1, *scores.shape[1:]), scores]).cumsum(0, dtype=torch.float64)


class Scorer(nn.Module, Stored, ScorerAliases, ABC):
    """The base class of emission models, whose `forward` maps features [B, T, D] to log scores [B, T', E].

    A subclass must define `forward` and `num_emissions`. It may return fewer frames than it is given. If `forward` has
    a parameter `lengths`, it is given padded batches with their lengths [B], and may return `(scores, lengths)`.
    Otherwise it is given one utterance at a time.

    The other methods have defaults that work for any such `forward`. A subclass may override them to save time or
    memory.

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

    _decoding_beam: ClassVar[float | None] = None  # if set, replaces the default beam of `Pruning` for this scorer

    @property
    @abstractmethod
    def num_emissions(self) -> int:
        """The number of emissions, E.

        It is the number of scores for each frame, and must match the tying of the HMMs that the scorer is used with.
        """

    @property
    def lazy(self) -> bool:
        """Whether the alignment and decoding kernels compute scores on demand, instead of `export` computing them all.

        A lazy scorer never stores the scores of all emissions, so a batch takes far less memory. The default is false.
        """
        return False

    @property
    def exported_width(self) -> int:
        """The number of values that `export` gives for each frame, if the scorer is not lazy.

        It determines the memory that the scores of a batch take. The default is `num_emissions`.
        """
        return self.num_emissions

    @property
    def context_width(self) -> int:
        """The number of neighbouring phones on either side that `expand_contexts` can use.

        The default is 1, which means triphones.
        """
        return 1

    def sizes(self) -> dict[str, int]:
        """Count the scorer's emissions and parameters, for a run's summary.

        Returns:
            The numbers of `emissions` and `parameters`. A subclass may add other counts.
        """
        return {"emissions": self.num_emissions, "parameters": sum(part.numel() for part in self.parameters())}

    def expand_contexts(self, hmms: HMMs, contexts: Tensor) -> tuple[HMMs, "Scorer"]:
        """Provide emissions for the contexts of a graph, if the scorer has too many contexts to list in advance.

        Args:
            hmms: The HMMs that the scorer is used with.
            contexts: The C phonetic contexts that need emissions, shape [C, 2·width + 2]. Each row holds a phone with
                `width` neighbours on either side, followed by the phone's position in its word.

        Returns:
            HMMs for those contexts, and a scorer that shares this scorer's parameters. By default, they are `hmms` and
            this scorer, unchanged.
        """
        return hmms, self

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """Prepare the scores of concatenated utterances for the alignment and decoding kernels, with no gradient.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1].

        Returns:
            By default, the scores of all emissions, shape [N', E], with the offsets of the utterances in those scores.
        """
        scores = score_utterances(self, features.split(offsets.diff().tolist()), self.num_emissions)
        lengths = offsets.new_tensor([len(utterance) for utterance in scores])
        return Scores(torch.cat(scores), offsets=offsets_of(lengths))

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        """Sum the log scores over each segment of frames, such as the frames that a lattice arc spends in one state.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1].
            segments: The emission, the first frame and the end of each of U segments, counted in output frames.
            backend: The kernels, for subclasses that use them.

        Returns:
            The differentiable sums in float64, shape [U].
        """
        sums = running_sums(
            torch.cat(score_utterances(self, features.split(offsets.diff().tolist()), self.num_emissions))
        )
        return sums[segments.ends, segments.emissions] - sums[segments.starts, segments.emissions]

    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """Give the scale of a gradient step for each parameter.

        In sequence training on lattices, the optimiser works on each parameter's change divided by this scale.

        Args:
            occupancy: The number of frames of each emission, shape [E].
            prior_frames: A number of frames that is added to each parameter's occupancy.

        Returns:
            The scales, by parameter name. A parameter that is not listed has the scale 1. By default, none is listed.
        """
        return {}
