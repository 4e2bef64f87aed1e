"""Losses that weigh the reference against its competitors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ctxam.runtime.errors import require
from ctxam.search.paths import link_posteriors


class MCELoss(nn.Module):
    """Minimum classification error: Σ sigmoid(ζ·d), with d a soft maximum of the competitors minus the reference."""

    def __init__(self, competitors: int = 20, eta: float = 1.0, zeta: float = 1.0) -> None:
        super().__init__()
        require(min(competitors, eta, zeta) > 0, "competitors, eta and zeta must be positive.")
        self.competitors, self.eta, self.zeta = competitors, eta, zeta

    def distances(self, reference: Tensor, hypotheses: Tensor) -> Tensor:
        """d [B], over each utterance's best competitors. It is −inf for one that has none."""
        require(
            hypotheses.dim() == 2 and hypotheses.shape[:1] == reference.shape,
            f"The scores must be [B] and [B, N], not {list(reference.shape)} and {list(hypotheses.shape)}.",
        )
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


class _LatticeTotals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, sources: np.ndarray, targets: np.ndarray, offsets: np.ndarray) -> Tensor:
        values, totals = scores.detach().double().cpu().numpy(), np.full(len(offsets) - 1, -np.inf)
        posteriors, sizes = np.zeros_like(values), np.diff(offsets)
        for number in np.flatnonzero(sizes):
            own = slice(offsets[number], offsets[number + 1])
            totals[number], posteriors[own] = link_posteriors(sources[own], targets[own], values[own])
        ctx.posteriors, ctx.sizes = torch.from_numpy(posteriors).to(scores), torch.from_numpy(sizes).to(scores.device)
        return torch.from_numpy(totals).to(scores)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream.repeat_interleave(ctx.sizes) * ctx.posteriors, None, None, None


def lattice_totals(scores: Tensor, sources: np.ndarray, targets: np.ndarray, offsets: np.ndarray) -> Tensor:
    """The log of the summed weight of each lattice's paths [B], from the `scores` [L] of their links end to end."""
    return _LatticeTotals.apply(scores, sources, targets, offsets)
