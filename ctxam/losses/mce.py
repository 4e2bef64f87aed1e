"""Minimum classification error, from the scores of a reference and its competitors."""

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import require


class MCELoss(nn.Module):
    """Minimum classification error: Σ sigmoid(ζ·d), with d a soft maximum of the competitors minus the reference.

    `SequenceLoss` decodes the competitors and scores the reference too.

    Args:
        competitors: the best so many hypotheses count.
        eta: the sharpness of the soft maximum.
        zeta: ζ, the slope of the sigmoid.

    Examples:
        >>> ctxam.MCELoss()(torch.tensor([-3.0]), torch.tensor([[-3.0, -torch.inf]]))
        tensor(0.5000)
    """

    def __init__(self, competitors: int = 20, eta: float = 1.0, zeta: float = 1.0) -> None:
        super().__init__()
        require(min(competitors, eta, zeta) > 0, "competitors, eta and zeta must be positive.")
        self.competitors = competitors
        self.eta = eta
        self.zeta = zeta

    def distances(self, reference: Tensor, hypotheses: Tensor) -> Tensor:
        """d [B], over each utterance's best competitors. It is −inf for one that has none."""
        require(
            hypotheses.dim() == 2 and hypotheses.shape[:1] == reference.shape,
            f"The scores must be [B] and [B, N], not {list(reference.shape)} and {list(hypotheses.shape)}.",
        )
        hypotheses = hypotheses.to(torch.promote_types(hypotheses.dtype, torch.float32))
        best = hypotheses.topk(min(self.competitors, hypotheses.shape[1])).values
        counts = (best > -torch.inf).sum(1)
        # A row of nothing but −inf would have a gradient of NaN.
        soft = (self.eta * best.masked_fill(counts[:, None] == 0, 0)).logsumexp(1) - counts.clamp(min=1).to(best).log()
        return (soft / self.eta - reference).masked_fill(counts == 0, -torch.inf)

    def forward(self, reference: Tensor, hypotheses: Tensor, scales: Tensor | None = None) -> Tensor:
        """From the total scores of the references [B] and of other word sequences [B, N], padded with −inf.

        `scales` [B] multiply each d, as to allow for length.
        """
        distances = self.distances(reference, hypotheses)
        return torch.sigmoid(self.zeta * (distances if scales is None else distances * scales)).sum()
