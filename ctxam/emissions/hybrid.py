"""Networks as a scorer."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.emissions.frames import with_context
from ctxam.emissions.scorer import Scorer
from ctxam.hmm.hmms import HMMs
from ctxam.runtime.errors import require

IGNORED = -100  # the label of a frame that has none
PRIOR_FRAMES = 20.0  # added to each label's count, or dividing by a rare one's prior would make it win everywhere


class FrameScorer(Scorer):
    """A scorer that learns a label for each frame.

    Its module `posteriors` has a `context`, a `stride` and a `mean`, and gives the log posteriors of `labels=`.
    """

    posteriors: Any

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


class StreamNetworks(nn.Module):
    """One network for each of `streams`, which are columns of the features, after `mean` and `scale` [D]."""

    mean: Tensor
    scale: Tensor

    def __init__(self, networks: list[nn.Module], streams: list[list[int]], mean: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.streams = streams
        self.context: int = getattr(networks[0], "context", 0)
        self.stride: int = getattr(networks[0], "stride", 1)
        self.register_buffer("mean", mean, persistent=False)
        self.register_buffer("scale", scale, persistent=False)

    def forward(self, features: Tensor, sparse: bool = False, labels: Tensor | None = None) -> Tensor:
        """The streams' mean log posteriors: [B, T + 2·context, D] -> [B, T, E]; if `sparse`, of each `stride`-th.

        With `labels` [B, T / stride], it gives only theirs.
        """
        if labels is not None:
            return -nn.functional.nll_loss(
                self(features, True).flatten(0, 1), labels.flatten(), reduction="none"
            ).view_as(labels)
        features = (features - self.mean) * self.scale
        pairs = zip(self.networks, self.streams, strict=True)
        strides = [self.stride] * (sparse and self.stride > 1)
        logits = (network(features[..., columns], *strides) for network, columns in pairs)
        first, *rest = (stream.to(self.mean.dtype).log_softmax(2) for stream in logits)
        frames = len(range(0, features.shape[1] - 2 * self.context, *strides))
        require(first.shape[1] == frames, f"The network gave {first.shape[1]} frames, not {frames}. Set its `context`.")
        return sum(rest, first) / len(self.streams) if rest else first


class NetworkScorer(FrameScorer):
    """Log posteriors minus `prior_scale` times `log_priors` [E]. The networks are `kind(inputs, E, **settings)`."""

    log_priors: Tensor

    def __init__(
        self, kind: type[nn.Module], settings: dict[str, Any], streams: list[list[int]], mean: Tensor, scale: Tensor,
        log_priors: Tensor, prior_scale: float = 1.0, weights: dict[str, Tensor] | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.kind = kind
        self.settings = settings
        self.prior_scale = prior_scale
        with torch.device("cpu"):  # so that a seed gives the same start on any device
            networks = [kind(len(columns), len(log_priors), **settings) for columns in streams]
        self.posteriors = StreamNetworks(networks, streams, mean, scale).to(mean.device)
        self.register_buffer("log_priors", log_priors)
        if weights is not None:
            self.posteriors.load_state_dict(weights)
        self.eval()

    def arguments(self) -> dict[str, Any]:
        inner = {name: getattr(self.posteriors, name) for name in ("streams", "mean", "scale")}
        plain = {name: getattr(self, name) for name in ("kind", "settings", "log_priors", "prior_scale")}
        return plain | inner | {"weights": dict(self.posteriors.state_dict())}

    @property
    def num_emissions(self) -> int:
        return len(self.log_priors)

    def set_priors(self, counts: Tensor) -> None:
        self.log_priors.copy_((counts + PRIOR_FRAMES).log().log_softmax(0))

    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        return (self.export(features, offsets).values + self.prior_scale * self.log_priors).argmax(1) == labels

    def forward(self, features: Tensor) -> Tensor:
        """[B, T, D] -> [B, T, E]. The edge frames repeat."""
        padded = with_context(features, self.posteriors.context).to(self.log_priors.dtype)
        return self.posteriors(padded) - self.prior_scale * self.log_priors
