"""A scorer that is a log-linear combination of several scorers."""

from collections import Counter
from typing import Any

from torch import Tensor, nn

from ctxam.emissions.scorer import Scorer, StateSegments
from ctxam.kernels.backend import Backend
from ctxam.runtime.errors import require


class BlendedScorer(Scorer):
    """A weighted sum of the log scores of `scorers`, which take the same features and have the same emissions."""

    def __init__(self, scorers: list[Scorer], weights: list[float]) -> None:
        super().__init__()
        require(
            len(scorers) == len(weights),
            f"Each scorer needs one weight, but there are {len(scorers)} scorers and {len(weights)} weights.",
        )
        require(
            len({scorer.num_emissions for scorer in scorers}) == 1,
            "Scorers can be blended only if they all have the same number of emissions.",
        )
        self.scorers: Any = nn.ModuleList(scorers)
        self.weights = weights

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments that rebuild this scorer."""
        return {"scorers": list(self.scorers), "weights": self.weights}

    @property
    def num_emissions(self) -> int:
        """The number of emissions, which is the same for all the scorers."""
        return self.scorers[0].num_emissions

    def sizes(self) -> dict[str, int]:
        """Return the number of emissions, and each other count of `Scorer.sizes` summed over the blended scorers.

        The other counts are those of the parameters and, for mixture scorers, of the mixtures and the Gaussians.
        """
        totals = sum((Counter(scorer.sizes()) for scorer in self.scorers), Counter[str]())
        return dict(totals) | super().sizes()

    def _weighted(self, scores: list[Tensor]) -> Tensor:
        first, *rest = (weight * part for weight, part in zip(self.weights, scores, strict=True))
        return sum(rest, first)

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` [B, T, D] to the weighted sum of the log scores, shape [B, T, E]."""
        return self._weighted([scorer(features) for scorer in self.scorers])

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        """Return the weighted sum of the scorers' total log scores for each of U segments of frames, shape [U]."""
        return self._weighted([scorer.score_segments(features, offsets, segments, backend) for scorer in self.scorers])

    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """Return the scale of a gradient step for the parameters of all the blended scorers, by parameter name."""
        return {
            f"scorers.{number}.{name}": size
            for number, scorer in enumerate(self.scorers)
            for name, size in scorer.step_sizes(occupancy, prior_frames).items()
        }
