"""Networks as a scorer."""

from abc import abstractmethod
from typing import Any

from torch import Tensor, nn

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.scorer import Scorer
from ctxam.hmm.hmms import HMMs

IGNORED = -100  # the label of a frame that has none
PRIOR_FRAMES = 20.0  # added to each label's count, or dividing by a rare one's prior would make it win everywhere


class FrameScorer(Scorer):
    """A scorer whose network learns a label for each frame."""

    @property
    @abstractmethod
    def encoder(self) -> Encoder:
        """The network, without any heads."""

    @property
    def num_labels(self) -> int:
        return self.num_emissions

    def labels(self, hmms: HMMs, contexts: Tensor) -> Tensor:
        """Those of the states of `contexts`: [C, 2·width + 2] -> [C, K]."""
        return hmms.tying(contexts)

    @abstractmethod
    def set_priors(self, counts: Tensor) -> None:
        """From the frames of each label."""

    @abstractmethod
    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        """Whether the network names each of `labels` [N], for utterances end to end."""


class NetworkScorer(FrameScorer):
    """Log posteriors minus `prior_scale` times `log_priors` [E]. The networks are `kind(inputs, E, **settings)`."""

    log_priors: Tensor

    def __init__(
        self, kind: type[nn.Module], settings: dict[str, Any], streams: list[list[int]], mean: Tensor, scale: Tensor,
        log_priors: Tensor, prior_scale: float = 1.0, weights: dict[str, Tensor] | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.prior_scale = prior_scale
        self.posteriors = Encoder(kind, settings, len(log_priors), mean, scale, weights=weights, streams=streams)
        self.register_buffer("log_priors", log_priors)
        self.eval()

    def arguments(self) -> dict[str, Any]:
        inner = self.posteriors.arguments()
        own = {"log_priors": self.log_priors, "prior_scale": self.prior_scale}
        return {name: (inner | own)[name] for name in ("kind", "settings", *own, "streams", "mean", "scale", "weights")}

    @property
    def encoder(self) -> Encoder:
        return self.posteriors

    @property
    def num_emissions(self) -> int:
        return len(self.log_priors)

    def set_priors(self, counts: Tensor) -> None:
        self.log_priors.copy_((counts + PRIOR_FRAMES).log().log_softmax(0))

    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        return (self.export(features, offsets).values + self.prior_scale * self.log_priors).argmax(1) == labels

    def forward(self, features: Tensor) -> Tensor:
        """[B, T, D] -> [B, T, E]. The edge frames repeat."""
        return self.posteriors(features)[0] - self.prior_scale * self.log_priors
