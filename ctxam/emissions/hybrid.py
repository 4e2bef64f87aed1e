"""The scorers of hybrid models, which divide a network's posteriors by the label priors."""

from abc import abstractmethod
from typing import Any

from torch import Tensor, nn

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.scorer import Scorer
from ctxam.hmm.hmms import HMMs

IGNORED = -100  # marks a frame that has no label
PRIOR_FRAMES = 20.0  # added to each label's count, so that dividing by a tiny prior cannot make a rare label win


class FrameScorer(Scorer):
    """The base class of hybrid scorers, whose network is trained to predict the aligned label of each frame."""

    @property
    @abstractmethod
    def encoder(self) -> Encoder:
        """The encoder network that reads the features, without any output heads that the scorer adds."""

    @property
    def num_labels(self) -> int:
        """The number of distinct frame labels. By default, each emission is a label."""
        return self.num_emissions

    def labels(self, hmms: HMMs, contexts: Tensor) -> Tensor:
        """Return the network's target label for each HMM state of C phones in context, shape [C, K].

        Each row of `contexts` [C, 2·width + 2] holds a phone with `width` neighbours on either side, followed by the
        phone's position in its word. K is the largest number of states that a phone has.
        """
        return hmms.tying(contexts)

    @abstractmethod
    def set_priors(self, counts: Tensor) -> None:
        """Set the label priors from `counts`, the number of frames that have each label."""

    @abstractmethod
    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        """Return whether the network predicts each frame's true label in `labels` [N], shape [N].

        `features` [N, D] holds concatenated utterances, and `offsets` has each utterance's first frame, followed by N.
        """


class NetworkScorer(FrameScorer):
    """A hybrid scorer, whose scores are log posteriors minus `prior_scale` times `log_priors` [E].

    Each of `streams` is a list of feature columns that is read by its own network, which is built as
    `kind(inputs, E, **settings)`. `Encoder` describes the other arguments.
    """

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
        """Return the constructor arguments that rebuild this scorer, including its weights."""
        inner = self.posteriors.arguments()
        own = {"log_priors": self.log_priors, "prior_scale": self.prior_scale}
        return {name: (inner | own)[name] for name in ("kind", "settings", *own, "streams", "mean", "scale", "weights")}

    @property
    def encoder(self) -> Encoder:
        """The encoder, whose outputs are the log posteriors."""
        return self.posteriors

    @property
    def num_emissions(self) -> int:
        """The number of scores for each frame."""
        return len(self.log_priors)

    def set_priors(self, counts: Tensor) -> None:
        """Set the priors from each emission's number of frames, `counts` [E], with additive smoothing."""
        self.log_priors.copy_((counts + PRIOR_FRAMES).log().log_softmax(0))

    def hits(self, features: Tensor, offsets: Tensor, labels: Tensor) -> Tensor:
        """Return whether each of `labels` [N] has the highest posterior at its frame."""
        return (self.export(features, offsets).values + self.prior_scale * self.log_priors).argmax(1) == labels

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` [B, T, D] to scores [B, T, E]. The first and last frames are repeated as context."""
        return self.posteriors(features)[0] - self.prior_scale * self.log_priors
