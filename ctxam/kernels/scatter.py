"""Weighted scatter matrices, as matrix products."""

import torch
from torch import Tensor

from ctxam.kernels.precision import product_dtype
from ctxam.runtime.threads import parallel_map

CHUNK = 512  # the outer products of this many frames stay in the cache
GPU_CHUNK = 1 << 15


def weighted_scatter(weights: Tensor, vectors: Tensor) -> Tensor:
    """Return Σₙ weights[n, i] · vₙvₙᵀ in float64, shape [D, W, W], for `weights` [N, D] and `vectors` v [N, W]."""
    weights, vectors = weights.to(product_dtype(weights)), vectors.to(product_dtype(vectors))
    width = vectors.shape[1]
    size = GPU_CHUNK if vectors.is_cuda else CHUNK
    # Row k of the folded product pairs value i with value (i + k) mod W. Half the rows cover a symmetric matrix.
    half = width // 2 + 1

    def part(pair: tuple[Tensor, Tensor]) -> Tensor:
        total = weights.new_zeros(half * width, weights.shape[1])
        for left, right in zip(pair[0].split(size), pair[1].split(size), strict=True):
            columns = right.T.contiguous()
            turned = torch.cat([columns, columns[: half - 1]]).unfold(0, width, 1).transpose(1, 2)
            total.addmm_((turned * columns).flatten(0, 1), left)
        return total.double()

    parts = parallel_map(part, zip(weights.split(8 * size), vectors.split(8 * size), strict=True))
    folded = sum(parts, weights.new_zeros(half * width, weights.shape[1], dtype=torch.float64)).T
    first = torch.arange(width, device=vectors.device).repeat(half)
    second = (first + torch.arange(half, device=vectors.device).repeat_interleave(width)) % width
    scatter = folded.new_zeros(len(folded), width, width)
    scatter[:, first, second] = scatter[:, second, first] = folded
    return scatter
