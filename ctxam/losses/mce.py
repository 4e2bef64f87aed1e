"""Minimum classification error, from the scores of a reference and its competitors."""

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import require, require_positive


class MCELoss(nn.Module):
    """The minimum classification error (MCE) loss, a smooth count of the utterances that are misrecognised.

    The loss is Σ sigmoid(ζ·d) over the utterances. The misclassification measure d is the amount by which a soft
    maximum of the competing hypotheses' scores exceeds the score of the reference transcript. This class takes those
    scores as its inputs, whereas `SequenceLoss` first computes them by decoding and aligning.

    Args:
        competitors: The number of best-scoring competing hypotheses that count for each utterance.
        eta: The sharpness of the soft maximum. With a large value, only the best competitor matters.
        zeta: The slope ζ of the sigmoid.

    Examples:
        >>> ctxam.MCELoss()(torch.tensor([-3.0]), torch.tensor([[-3.0, -torch.inf]]))
        tensor(0.5000)
    """

    def __init__(self, competitors: int = 20, eta: float = 1.0, zeta: float = 1.0) -> None:
        super().__init__()
        require_positive(competitors=competitors, eta=eta, zeta=zeta)
        self.competitors = competitors
        self.eta = eta
        self.zeta = zeta

    def distances(self, reference: Tensor, hypotheses: Tensor) -> Tensor:
        """Compute each utterance's misclassification measure d, from its best competitors.

        Args:
            reference: The total log score of each reference, shape [B].
            hypotheses: The total log scores of other word sequences, padded with −inf, shape [B, N].

        Returns:
            The soft maximum of the competitors' scores minus the reference's score, shape [B]. It is −inf for an
            utterance with no competitors.

        Raises:
            CtxamError: If the shapes do not agree.
        """
        require(
            hypotheses.dim() == 2 and hypotheses.shape[:1] == reference.shape,
            f"The shapes of the reference and hypothesis scores must be [B] and [B, N], not {list(reference.shape)} "
            f"and {list(hypotheses.shape)}.",
        )
        hypotheses = hypotheses.to(torch.promote_types(hypotheses.dtype, torch.float32))
        best = hypotheses.topk(min(self.competitors, hypotheses.shape[1])).values
        counts = (best > -torch.inf).sum(1)
        # A row of nothing but −inf would have a gradient of NaN.
        soft = (self.eta * best.masked_fill(counts[:, None] == 0, 0)).logsumexp(1) - counts.clamp(min=1).to(best).log()
        return (soft / self.eta - reference).masked_fill(counts == 0, -torch.inf)

    def forward(self, reference: Tensor, hypotheses: Tensor, scales: Tensor | None = None) -> Tensor:
        """Compute the loss of a minibatch.

        Args:
            reference: The total log score of each reference, shape [B].
            hypotheses: The total log scores of other word sequences, padded with −inf, shape [B, N].
            scales: A factor on each utterance's misclassification measure, for example to normalise for length, shape
                [B]. By default, 1.

        Returns:
            A scalar, the sum of the utterances' losses. Each of those is from 0 to 1.

        Raises:
            CtxamError: If the shapes do not agree.
        """
        distances = self.distances(reference, hypotheses)
        return torch.sigmoid(self.zeta * (distances if scales is None else distances * scales)).sum()
