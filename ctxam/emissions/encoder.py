"""From a front end's frames to a network's raw outputs, for the scorers that put their own heads on those."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.emissions.frames import with_context
from ctxam.features.encoders import SpeechEncoder
from ctxam.features.extractor import Extractor
from ctxam.features.pretrained import Pretrained
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored


class Encoder(nn.Module, Stored):
    """Normalises the frames, and runs a network on them.

    Args:
        kind: the network is `kind(inputs, outputs, **settings)`.
        settings: see `kind`.
        outputs: of each frame.
        mean: [D], of the frames.
        scale: [D], one over their deviation.
        layers: the frames are this many layers of a pretrained encoder side by side, whose weighted sum is learned.
        pretrained: the description and the layers of such an encoder, to be trained here on frames of samples.
        weights: of all its modules.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self, kind: type[nn.Module], settings: dict[str, Any], outputs: int, mean: Tensor, scale: Tensor,
        layers: int = 1, pretrained: list[Any] | None = None, weights: dict[str, Tensor] | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.kind = kind
        self.settings = settings
        self.outputs = outputs
        self.layers = layers
        self.pretrained = pretrained
        with torch.device("cpu"):  # so that a seed gives the same start on any device
            self.speech = SpeechEncoder(*pretrained) if pretrained else None
            self.network = kind(self.speech.size if self.speech else len(mean) // layers, outputs, **settings)
            self.shares = nn.Parameter(torch.zeros(layers)) if layers > 1 else None
        self.context: int = getattr(self.network, "context", 0)
        self.stride: int = getattr(self.network, "stride", 1)
        self.register_buffer("mean", mean, persistent=False)
        self.register_buffer("scale", scale, persistent=False)
        self.to(mean.device)
        if weights is not None:
            self.load_state_dict(weights)

    @classmethod
    def on(cls, extractor: Extractor, network: Any, outputs: int, mean: Tensor, scale: Tensor) -> "Encoder":
        """An untrained one for the frames of `extractor`. `network` is a `functools.partial`."""
        arguments = network.func, network.keywords, outputs
        if not isinstance(extractor, Pretrained):
            return cls(*arguments, mean, scale)
        layers = list(extractor.layers or ())
        if not extractor.fine_tune:
            return cls(*arguments, mean, scale, len(layers))
        source = extractor.encoder(torch.device("cpu"))
        encoder = cls(
            *arguments, torch.zeros_like(mean), torch.ones_like(scale), len(layers), [source.description, layers]
        )
        assert encoder.speech
        encoder.speech.load_state_dict(copy.deepcopy(source.state_dict()))
        return encoder

    def arguments(self) -> dict[str, Any]:
        names = "kind", "settings", "outputs", "mean", "scale", "layers", "pretrained"
        return {name: getattr(self, name) for name in names} | {"weights": dict(self.state_dict())}

    def padded(self, features: Tensor) -> Tensor:
        """Whole utterances [B, T, D] with the context that `forward` needs."""
        return with_context(features, self.context).to(self.mean.dtype)

    def forward(self, features: Tensor, stride: int = 1) -> Tensor:
        """[B, T + 2·context, D] -> [B, T, outputs], or each `stride`-th of those frames."""
        features = (features - self.mean) * self.scale
        if self.speech:
            outputs = self.speech(features.flatten(1), features.shape[2]).unflatten(2, (self.layers, -1))
            features = nn.functional.layer_norm(outputs, outputs.shape[3:]).flatten(2)
        if self.shares is not None:
            layers = features.chunk(self.layers, 2)
            features = sum(share * layer for share, layer in zip(self.shares.softmax(0), layers, strict=True))  # type: ignore[assignment]
        skips = stride > 1 and self.stride % stride == 0
        outputs = self.network(features, stride) if skips else self.network(features)[:, ::stride]
        frames = len(range(0, features.shape[1] - 2 * self.context, stride))
        require(
            outputs.shape[1] == frames, f"The network gave {outputs.shape[1]} frames, not {frames}. Set its `context`."
        )
        return outputs.to(self.mean.dtype)
