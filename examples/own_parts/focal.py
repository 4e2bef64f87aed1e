"""A criterion of one's own. From this folder:

ctxam train --config-dir=. experiment=hybrid criterion@stages.hybrid.criterion=focal out=RUN
"""

from torch import Tensor, nn


class Focal(nn.Module):
    """Cross-entropy that gives less weight to the frames that are already right (Lin et al., 2017)."""

    def __init__(self, gamma: float = 1.0) -> None:
        super().__init__()
        self.gamma = gamma

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Tensor) -> Tensor:
        """Return the loss of log posteriors `outputs` [B, T, E] against `targets` [B, T], which are -100 if unknown."""
        losses = nn.functional.nll_loss(outputs.mT, targets, reduction="none")
        return (losses * (1 - (-losses.detach()).exp()) ** self.gamma).mean()
