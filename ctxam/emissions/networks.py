"""The built-in networks for hybrid and lattice-free MMI models.

The networks take no sequence lengths. Each has an attribute `context`, and is given that many extra frames at either
end, for which it gives no output. A network that has an attribute `stride` is also passed that number in training, and
then gives an output only for every `stride`-th frame.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import require, require_not_negative, require_positive, require_setting

VARIANCE_FLOOR = 0.01  # keeps the gradient of a pooled standard deviation finite


def _spliced(frames: Tensor, offsets: tuple[int, ...]) -> Tensor:
    """Splice `frames` [B, T, D] by concatenating, at each time, the frames at the increasing time `offsets`.

    There is no padding, so the result has shape [B, T − (last offset − first offset), D · len(offsets)].
    """
    count = frames.shape[1] - (offsets[-1] - offsets[0])
    return torch.cat([frames.narrow(1, offset - offsets[0], count) for offset in offsets], dim=2)


def _rectified(layer: nn.Linear, frames: Tensor) -> Tensor:
    """Apply the linear `layer` and then a ReLU to `frames` [B, T, D].

    The batch and time axes are flattened first. On a three-dimensional input, a linear layer returns a view, and an
    in-place ReLU on a view makes autograd copy the tensor three times.
    """
    return layer(frames.flatten(0, 1)).relu_().unflatten(0, frames.shape[:2])


def _moving_means(frames: Tensor, reach: int) -> Tensor:
    """Return the moving average [B, T, D] of `frames` [B, T, D], over up to `reach` frames on either side."""
    places = torch.arange(frames.shape[1], device=frames.device)
    starts, ends = (places - reach).clamp(min=0), (places + reach + 1).clamp(max=len(places))
    # The overall mean is subtracted first, so that the cumulative sums of a long recording keep their precision.
    overall = frames.detach().mean(1, keepdim=True)
    sums = nn.functional.pad((frames - overall).cumsum(1), (0, 0, 1, 0))
    return overall + (sums.index_select(1, ends) - sums.index_select(1, starts)) / (ends - starts)[:, None]


class MLP(nn.Module):
    """A multilayer perceptron with ReLU units, over a window of spliced frames.

    Args:
        inputs: The number of values in each input frame.
        outputs: The number of scores for each frame.
        frames: The number of frames in the input window. It must be odd.
        width: The number of units in each hidden layer.
        layers: The number of hidden layers.
    """

    chunk = 1  # Training samples chunks of one frame, because an MLP shares no computation between neighbouring frames.

    def __init__(self, inputs: int, outputs: int, frames: int = 7, width: int = 700, layers: int = 2) -> None:
        super().__init__()
        require_setting(frames > 0 and frames % 2, "frames", frames, "odd and positive")
        require_positive(width=width, layers=layers)
        self.context = frames // 2
        sizes = [frames * inputs] + [width] * (layers - 1)
        self.hidden = nn.Sequential(*(layer for size in sizes for layer in (nn.Linear(size, width), nn.ReLU(True))))
        self.output = nn.Linear(width, outputs)

    def forward(self, features: Tensor) -> Tensor:
        """Compute the outputs for every frame that has a full window.

        Args:
            features: The frames, with `context` extra frames at either end, shape [B, T + 2·context, inputs]. The
                context is `frames // 2`.

        Returns:
            Unnormalised scores, shape [B, T, outputs].
        """
        windows = _spliced(features, tuple(range(2 * self.context + 1)))
        # The batch and time axes are flattened, because an in-place ReLU on a view makes autograd copy the tensor.
        return self.output(self.hidden(windows.flatten(0, 1)).unflatten(0, windows.shape[:2]))


class _Block(nn.Module):
    def __init__(self, width: int, bottleneck: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.narrow = nn.Linear(width, bottleneck, bias=False)
        self.widen = nn.Linear(3 * bottleneck, width)

    def forward(self, frames: Tensor, step: int, dropout: float) -> Tensor:
        change = _rectified(self.widen, _spliced(self.narrow(self.norm(frames)), (-step, 0, step)))
        # Dropout draws one gain per sequence and unit, which needs far fewer random numbers than a gain per frame.
        if dropout:
            gains = torch.empty_like(change[:, :1]).uniform_(1 - dropout, 1 + dropout)
            return torch.addcmul(frames[:, step:-step], change, gains)
        return frames[:, step:-step] + change


class _Convolutions(nn.ModuleList):
    """A stack of convolutions over 3 frames by 3 frequency bands. Each layer halves the number of bands."""

    def __init__(self, bands: int, channels: tuple[int, ...]) -> None:
        super().__init__(nn.Conv2d(before, after, 3) for before, after in pairwise((1, *channels)))
        self.size = channels[-1] * math.ceil(bands / 2 ** len(channels))

    def forward(self, features: Tensor, stride: int) -> Tensor:
        """Convolve `features` [B, T, bands], and keep every `stride`-th output frame.

        Each layer loses one frame at either end, so the result has shape [B, ⌈(T − 2 · layers) / stride⌉, size].
        """
        maps = features[..., None].permute(0, 3, 1, 2)  # with the channels last in memory, which is faster
        # The time stride differs between calls, but a Conv2d has a fixed stride, so its weights go to `conv2d`.
        for layer in cast(Iterable[nn.Conv2d], self):
            step = stride if layer is self[-1] else 1
            maps = nn.functional.conv2d(maps, layer.weight, layer.bias, (step, 2), (0, 1)).relu_()
        return maps.permute(0, 2, 3, 1).flatten(2)


class _StatisticsPooling(nn.Module):
    """A layer that adds to each frame a projection of the hidden units' moving mean and standard deviation.

    Those statistics characterise the speaker.
    """

    def __init__(self, width: int, bottleneck: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(width, bottleneck)
        self.widen = nn.Linear(2 * bottleneck, width, bias=False)

    def forward(self, frames: Tensor, reach: int, step: int) -> Tensor:
        """Add a projection of the moving mean and standard deviation of the hidden units to `frames` [B, T, width].

        The window of each frame takes every `step`-th frame, up to `reach · step` frames away on either side.
        """
        hidden = _rectified(self.narrow, nn.functional.layer_norm(frames, frames.shape[2:]))
        hidden = hidden.to(torch.promote_types(hidden.dtype, torch.float32))
        powers = torch.cat([hidden, hidden.square()], dim=2)
        moments = torch.empty_like(powers)
        for first in range(min(step, frames.shape[1])):
            moments[:, first::step] = _moving_means(powers[:, first::step], reach)
        means, squares = moments.chunk(2, dim=2)
        deviations = ((squares - means.square()).clamp(min=0) + VARIANCE_FLOOR).sqrt()
        return frames + self.widen(torch.cat([means, deviations], dim=2).to(frames.dtype))


class TDNN(nn.Module):
    """A time-delay network of residual layers, each of which splices three frames after a linear bottleneck.

    Splicing after the bottleneck saves most of the computation. If all `steps` are multiples of a number n, the layers
    need only every n-th frame. Training then skips the other frames, which are much like their neighbours, and so
    covers n times as much speech for the same work.

    Args:
        inputs: The number of values in each input frame.
        outputs: The number of scores for each frame.
        width: The number of units in each time-delay layer.
        bottleneck: The size to which each layer projects a frame before it splices three frames.
        steps: The distance between the three spliced frames, in frames, with one entry for each time-delay layer.
        noise: The scale of a random affine distortion of each training sequence's features, which imitates another
            speaker or channel. Zero turns the distortion off.
        dropout: The strength of dropout in training, from 0 to 1. Each unit is multiplied by a random gain between 1 −
            `dropout` and 1 + `dropout`, which is constant over a sequence.
        channels: Each number adds a convolution over time and frequency with that many channels, in front of the
            time-delay layers. Convolutions suit filter banks with no deltas. By default there are none.
        pooling: The number of frames on either side that a statistics-pooling layer covers. That layer comes after a
            third of the time-delay layers, and adds a projection of the hidden units' mean and standard deviation to
            each frame. It adapts the network to the speaker with no first decoding pass. A value of 120 is usual, and 0
            turns pooling off. Pooling does not add to `context`, because its window stops at the ends of the sequence.
    """

    chunk = 120

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int = 320,
        bottleneck: int = 96,
        steps: tuple[int, ...] = (3, 3, 3, 3, 3),
        noise: float = 0.3,
        dropout: float = 0.4,
        channels: tuple[int, ...] = (),
        pooling: int = 0,
    ) -> None:
        super().__init__()
        require_positive(width=width, bottleneck=bottleneck)
        require_setting(all(step > 0 for step in steps), "steps", steps, "a list of positive numbers")
        require_setting(all(size > 0 for size in channels), "channels", channels, "a list of positive numbers")
        require_not_negative(noise=noise)
        require_setting(0 <= dropout <= 1, "dropout", dropout, "from 0 to 1")
        self.context = max(1, len(channels)) + sum(steps)
        self.stride = math.gcd(*steps) or 1
        require(
            pooling == 0 or pooling >= self.stride,
            f"pooling must be 0, or at least the network's stride of {self.stride} frames, but it is {pooling}.",
        )
        self.pooling = pooling
        self.steps = steps
        self.noise = noise
        self.dropout = dropout
        self.convolutions = _Convolutions(inputs, channels) if channels else None
        self.first = nn.Linear(self.convolutions.size if self.convolutions else 3 * inputs, width)
        self.blocks = nn.ModuleList(_Block(width, bottleneck) for _ in steps)
        self.statistics = _StatisticsPooling(width, bottleneck) if pooling else None
        self.last = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * bottleneck, bias=False))
        self.output = nn.Linear(2 * bottleneck, outputs)

    def forward(self, features: Tensor, stride: int = 1) -> Tensor:
        """Compute the outputs for every `stride`-th frame.

        Args:
            features: The frames, with `context` extra frames at either end, shape [B, T + 2·context, inputs].
            stride: The number of input frames for each output. It must divide every entry of `steps`.

        Returns:
            Unnormalised scores, shape [B, ⌈T / stride⌉, outputs].
        """
        # A random affine map of each sequence's features imitates another speaker or channel.
        if self.training and self.noise:
            count, _, size = features.shape
            maps = self.noise * torch.randn(count, size + 1, size, device=features.device)
            features = features + torch.baddbmm(maps[:, :1], features, maps[:, 1:], alpha=size**-0.5)
        if self.convolutions:
            windows = self.convolutions(features, stride)
        else:
            windows = _spliced(features, (-1, 0, 1))[:, ::stride]
        frames = _rectified(self.first, windows)
        dropout = self.dropout * self.training
        layers = [(block, step // stride, dropout) for block, step in zip(self.blocks, self.steps, strict=True)]
        if self.statistics:
            layers.insert(len(layers) // 3, (self.statistics, self.pooling // self.stride, self.stride // stride))
        for layer, *settings in layers:
            frames = layer(frames, *settings)
        return self.output(self.last(frames))
