"""A network of one's own. From this folder:

ctxam train --config-dir=. experiment=chain network@stages.chain.network=conformer out=RUN
"""

from torch import Tensor, nn
from torchaudio import models


class Conformer(nn.Module):
    """A convolution that takes every third frame, Conformer blocks, and an output layer."""

    def __init__(self, inputs: int, outputs: int, width: int = 144, layers: int = 4, dropout: float = 0.1) -> None:
        super().__init__()
        self.front = nn.Conv1d(inputs, width, kernel_size=5, stride=3)
        self.blocks = models.Conformer(width, 4, 4 * width, layers, depthwise_conv_kernel_size=15, dropout=dropout)
        self.output = nn.Linear(width, outputs)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Map `features` [B, T, D] with `lengths` [B] to outputs [B, T', E] with their lengths [B]."""
        hidden, lengths = self.blocks(self.front(features.mT).mT.relu(), (lengths - 5) // 3 + 1)
        return self.output(hidden), lengths
