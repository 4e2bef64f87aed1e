"""Losses that weigh the reference against its competitors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require
from ctxam.search.paths import best_paths, has_sentence, link_posteriors
from ctxam.training.lattices import LatticeBatch


class MCELoss(nn.Module):
    """Minimum classification error: Σ sigmoid(ζ·d), with d a soft maximum of the competitors minus the reference.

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
        values = scores.detach().double().cpu().numpy()
        totals = np.full(len(offsets) - 1, -np.inf)
        posteriors = np.zeros_like(values)
        sizes = np.diff(offsets)
        for number in np.flatnonzero(sizes):
            links = slice(offsets[number], offsets[number + 1])
            totals[number], posteriors[links] = link_posteriors(sources[links], targets[links], values[links])
        ctx.posteriors = torch.from_numpy(posteriors).to(scores)
        ctx.sizes = torch.from_numpy(sizes).to(scores.device)
        return torch.from_numpy(totals).to(scores)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream.repeat_interleave(ctx.sizes) * ctx.posteriors, None, None, None


def lattice_totals(scores: Tensor, sources: np.ndarray, targets: np.ndarray, offsets: np.ndarray) -> Tensor:
    """The log of the summed weight of each lattice's paths [B], from the `scores` [L] of their links end to end."""
    return _LatticeTotals.apply(scores, sources, targets, offsets)


def mmi_loss(scores: Tensor, lattices: LatticeBatch) -> Tensor:
    """Σ log denominator − log numerator over the pieces, from the whole `scores` [L] of the links."""
    denominators, numerators = lattice_totals(scores, lattices.sources, lattices.targets, lattices.offsets).chunk(2)
    has_reference = [
        links.stop > links.start
        and has_sentence(lattices.sources[links], lattices.targets[links], lattices.words[links], words)
        for links, words in lattices.pieces()
    ]
    # A lattice that lacks the reference gets it, or that piece's loss would have no lower bound.
    completed = denominators.logaddexp(numerators)
    return (torch.where(scores.new_tensor(has_reference, dtype=torch.bool), denominators, completed) - numerators).sum()


def competitor_scores(scores: Tensor, lattices: LatticeBatch, count: int) -> Tensor:
    """The scores [P, count] of each piece's best word sequences other than its reference, padded with −inf."""
    values = scores.detach().cpu().numpy()
    links = [np.zeros(0, np.int64)]
    cells = [np.zeros(0, np.int64)]
    pieces = list(lattices.pieces())
    for row, (piece, reference) in enumerate(pieces):
        words = lattices.words[piece]
        paths = best_paths(lattices.sources[piece], lattices.targets[piece], words, values[piece], count + 1)
        others = [path for path in paths if not np.array_equal(words[path][words[path] >= 0], reference)]
        for rank, path in enumerate(others[:count]):
            links.append(path + piece.start)
            cells.append(np.full(len(path), row * count + rank))
    link_of, cell_of = (torch.from_numpy(np.concatenate(column)).to(scores.device) for column in (links, cells))
    empty = torch.bincount(cell_of, minlength=len(pieces) * count) == 0
    return sum_by(scores[link_of], cell_of, len(empty)).masked_fill(empty, -torch.inf).view(len(pieces), count)
