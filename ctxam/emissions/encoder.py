"""The wrapper that normalises features and runs a network on them, for scorers that add their own heads."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.emissions.contract import build_network, call_with_lengths, frame_rate, reads_lengths
from ctxam.features.encoders import SpeechEncoder
from ctxam.features.extractor import Extractor
from ctxam.features.pretrained import Pretrained
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.stored import Stored


class Encoder(nn.Module, Stored):
    """A module that normalises the frames and runs any network on them, as `(features, lengths) -> (outputs, lengths)`.

    Args:
        kind: The network's class. It is built as `kind(inputs, outputs, **settings)` if it accepts those arguments, and
            otherwise as `kind(inputs, **settings)` followed by a linear output layer.
        settings: The other arguments of `kind`.
        outputs: The number of values in each output frame.
        mean: The mean of the frames, shape [D].
        scale: The reciprocal of the frames' standard deviation, shape [D].
        layers: The number of layers of a pretrained encoder whose outputs are concatenated in each frame. The network
            reads a weighted sum of those outputs, and the weights are learnt.
        pretrained: The arguments `description` and `layers` of a `SpeechEncoder`, which is a pretrained encoder that is
            fine-tuned inside this module. The input frames are then blocks of audio samples.
        weights: A state dict to load.
        streams: Lists of feature columns. If they are given, each list is read by its own network, and the outputs are
            the mean of those networks' log posteriors.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self, kind: type[nn.Module], settings: dict[str, Any], outputs: int, mean: Tensor, scale: Tensor,
        layers: int = 1, pretrained: list[Any] | None = None, weights: dict[str, Tensor] | None = None,
        streams: list[list[int]] | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.kind = kind
        self.settings = settings
        self.outputs = outputs
        self.layers = layers
        self.pretrained = pretrained
        self.streams = streams
        # Weights are initialised on the CPU, so that a seed gives the same weights on any device.
        with torch.device("cpu"):
            self.speech = SpeechEncoder(*pretrained) if pretrained else None
            sizes = list(map(len, streams)) if streams else [self.speech.size if self.speech else len(mean) // layers]
            networks = [build_network(kind, size, outputs, settings) for size in sizes]
            self.subsampling, self.context = frame_rate(networks[0], sizes[0])
            self.shares = nn.Parameter(torch.zeros(layers)) if layers > 1 else None
        if streams:
            self.networks = nn.ModuleList(networks)
        else:
            self.network = networks[0]
        self._reads_lengths = reads_lengths(networks[0])
        # Training on frame labels needs an output only for every `stride`-th frame.
        self.stride: int = self.subsampling if self._reads_lengths else getattr(networks[0], "stride", 1)
        self.register_buffer("mean", mean, persistent=False)
        self.register_buffer("scale", scale, persistent=False)
        self.to(mean.device)
        if weights is not None:
            self.load_state_dict(weights)

    @classmethod
    def on(cls, extractor: Extractor, network: Any, outputs: int, mean: Tensor, scale: Tensor) -> "Encoder":
        """Build an untrained encoder for the frames of `extractor`.

        `network` is a `functools.partial` that holds the network's class and its settings.
        """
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
        """Return the constructor arguments that rebuild this encoder, including its weights."""
        names = ["kind", "settings", "outputs", "mean", "scale", "layers", "pretrained"]
        if self.streams:
            names.append("streams")
        return {name: getattr(self, name) for name in names} | {"weights": dict(self.state_dict())}

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, stride: int = 1, has_context: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Run the network. Outside training, a sequence's outputs do not depend on the rest of its batch.

        Args:
            features: Shape [B, T, D].
            lengths: The number of valid frames in each sequence, shape [B]. By default, all T.
            stride: The number of input frames for each output. If the network subsamples by a larger factor, its
                outputs are repeated to give this frame rate.
            has_context: Whether `features` already include the `self.context` extra frames that the network needs at
                either end, which T and `lengths` do not count. Otherwise the first and last frames are repeated.

        Returns:
            The outputs, shape [B, ⌈T / stride⌉, outputs], and their lengths, shape [B].
        """
        margin = 2 * self.context
        frames = features.shape[1] - margin * has_context
        all_whole = lengths is None
        lengths = torch.full((len(features),), frames, device=features.device) if lengths is None else lengths
        if not has_context:
            places = torch.arange(-self.context, frames + self.context, device=features.device)
            places = places.minimum(lengths[:, None] - 1).clamp(min=0)
            features = features.gather(1, places[..., None].expand(-1, -1, features.shape[2])).to(self.mean.dtype)
        if self.training or all_whole:
            outputs = self._outputs(features, lengths, stride)
        else:  # Few networks mask their padding in every layer, so sequences of each length are run separately.
            outputs = self.mean.new_zeros(len(features), -(-frames // stride), self.outputs)
            for length in set(lengths.tolist()) - {0}:
                rows = (lengths == length).nonzero()[:, 0]
                part = self._outputs(features[rows, : length + margin], lengths[rows], stride)
                outputs[rows, : part.shape[1]] = part
        return outputs, (lengths + stride - 1) // stride

    def _outputs(self, features: Tensor, lengths: Tensor, stride: int) -> Tensor:
        features = (features - self.mean) * self.scale
        if self.speech:
            outputs = self.speech(features.flatten(1), features.shape[2]).unflatten(2, (self.layers, -1))
            features = nn.functional.layer_norm(outputs, outputs.shape[3:]).flatten(2)
        if self.shares is not None:
            layers = features.chunk(self.layers, 2)
            features = sum(share * layer for share, layer in zip(self.shares.softmax(0), layers, strict=True))  # type: ignore[assignment]
        if not self.streams:
            return self._run(self.network, features, lengths, stride)
        pairs = zip(self.networks, self.streams, strict=True)
        first, *rest = (
            self._run(one, features[..., columns], lengths, stride).log_softmax(2) for one, columns in pairs
        )
        return sum(rest, first) / len(self.streams) if rest else first

    def _run(self, network: nn.Module, features: Tensor, lengths: Tensor, stride: int) -> Tensor:
        frames = features.shape[1] - 2 * self.context
        wanted = len(range(0, frames, stride))
        if self._reads_lengths:
            lengths = lengths.clamp(min=1) + 2 * self.context
            # Networks size their padding masks by the longest sequence.
            outputs, _ = call_with_lengths(network, features[:, : int(lengths.max())], lengths)
            places = torch.arange(wanted, device=features.device) * stride // self.subsampling
            outputs = outputs[:, places.clamp(max=outputs.shape[1] - 1)]
        elif stride > 1 and self.stride % stride == 0:
            outputs = network(features, stride)
            require_type(f"With a `stride`, the output of {self.kind.__name__}", outputs, Tensor, "a tensor [B, T, E]")
        else:
            outputs = call_with_lengths(network, features, lengths)[0][:, ::stride]
        require(
            outputs.shape[1:] == (wanted, self.outputs),
            f"{self.kind.__name__} gave {outputs.shape[1]} frames of {outputs.shape[2]} values, not {wanted} frames "
            f"of {self.outputs} values. A network that returns fewer frames than it is given must take and return "
            "`lengths`, or have an attribute `context` with the number of frames that it drops at either end.",
        )
        return outputs.to(self.mean.dtype)
