"""The built-in networks. Any module built as `Kind(inputs, outputs, ...)` that maps [B, T, D] to logits can be one.

A module with a `context` is given that many more frames at either end, and gives no output for them.
"""

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import require


def _spliced(frames: Tensor, offsets: tuple[int, ...]) -> Tensor:
    """Frames at the rising `offsets` side by side: [B, T, D] -> [B, T − their span, D · their number]."""
    count = frames.shape[1] - (offsets[-1] - offsets[0])
    return torch.cat([frames.narrow(1, offset - offsets[0], count) for offset in offsets], dim=2)


class MLP(nn.Module):
    """Hidden layers over a window of frames."""

    chunk = 1  # neighbouring frames share no work here, so training draws each on its own

    def __init__(self, inputs: int, outputs: int, frames: int = 7, width: int = 700, layers: int = 2) -> None:
        super().__init__()
        require(frames > 0 and frames % 2 and min(width, layers) > 0, "frames must be odd, and all sizes positive.")
        self.context, sizes = frames // 2, [frames * inputs] + [width] * (layers - 1)
        self.hidden = nn.Sequential(*(layer for size in sizes for layer in (nn.Linear(size, width), nn.ReLU(True))))
        self.output = nn.Linear(width, outputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(self.hidden(_spliced(features, tuple(range(2 * self.context + 1)))))


class _Block(nn.Module):
    def __init__(self, width: int, bottleneck: int, step: int) -> None:
        super().__init__()
        self.step, self.norm = step, nn.LayerNorm(width)
        self.narrow, self.widen = nn.Linear(width, bottleneck, bias=False), nn.Linear(3 * bottleneck, width)

    def forward(self, frames: Tensor) -> Tensor:
        change = self.widen(_spliced(self.narrow(self.norm(frames)), (-self.step, 0, self.step)))
        return frames[:, self.step : -self.step] + change.relu()


class TDNN(nn.Module):
    """Residual time-delay layers. Each narrows the frames before it splices three, which spares most of the work."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int = 320,
        bottleneck: int = 96,
        steps: tuple[int, ...] = (1, 2, 3, 3, 3),
        noise: float = 0.2,
    ) -> None:
        super().__init__()
        require(min(width, bottleneck, *steps) > 0 and noise >= 0, "the sizes must be positive, and noise at least 0.")
        self.context, self.noise = 1 + sum(steps), noise
        self.first = nn.Linear(3 * inputs, width)
        self.blocks = nn.Sequential(*(_Block(width, bottleneck, step) for step in steps))
        self.last = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * bottleneck, bias=False))
        self.output = nn.Linear(2 * bottleneck, outputs)

    def forward(self, features: Tensor) -> Tensor:
        if self.training and self.noise:  # one shift per sequence, as another speaker or channel would give
            features = features + self.noise * torch.randn_like(features[:, :1])
        return self.output(self.last(self.blocks(self.first(_spliced(features, (-1, 0, 1))).relu())))
