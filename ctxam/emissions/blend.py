"""Several scorers as one."""

from typing import Any

from torch import Tensor, nn

from ctxam.emissions.scorer import Scorer, StateSegments
from ctxam.kernels.backend import Backend
from ctxam.runtime.errors import require


class BlendedScorer(Scorer):
    """A weighted sum of the log scores of `scorers`, which take the same features and have the same emissions."""

    def __init__(self, scorers: list[Scorer], weights: list[float]) -> None:
        super().__init__()
        require(len(scorers) == len(weights), "Each scorer needs a weight.")
        require(len({scorer.num_emissions for scorer in scorers}) == 1, "The scorers differ in their emissions.")
        self.scorers: Any = nn.ModuleList(scorers)
        self.weights = weights

    def arguments(self) -> dict[str, Any]:
        return {"scorers": list(self.scorers), "weights": self.weights}

    @property
    def num_emissions(self) -> int:
        return self.scorers[0].num_emissions

    def sizes(self) -> dict[str, int]:
        return {what: size for scorer in self.scorers for what, size in scorer.sizes().items()} | super().sizes()

    def _weighted(self, scores: list[Tensor]) -> Tensor:
        first, *rest = (weight * part for weight, part in zip(self.weights, scores, strict=True))
        return sum(rest, first)

    def forward(self, features: Tensor) -> Tensor:
        """[B, T, D] -> [B, T, E]."""
        return self._weighted([scorer(features) for scorer in self.scorers])

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        return self._weighted([scorer.score_segments(features, offsets, segments, backend) for scorer in self.scorers])

    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        return {
            f"scorers.{number}.{name}": size
            for number, scorer in enumerate(self.scorers)
            for name, size in scorer.step_sizes(occupancy, prior_frames).items()
        }
