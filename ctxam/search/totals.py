"""The summed weight of all paths through lattices, as a differentiable function of the links' scores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ctxam.search.paths import link_posteriors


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
    """Return the log of the summed weight of all paths through each of B lattices, shape [B].

    `scores`, `sources` and `targets` [L] describe the links of all the lattices, and `offsets` [B + 1] say where each
    lattice's links begin. The result is differentiable with respect to `scores`.
    """
    return _LatticeTotals.apply(scores, sources, targets, offsets)


def lattice_total(scores: Tensor, sources: np.ndarray, targets: np.ndarray) -> Tensor:
    """Return the log total weight of one lattice's paths as a scalar, from the `scores` [L] of its links."""
    return lattice_totals(scores, sources, targets, np.array([0, len(scores)]))[0]
