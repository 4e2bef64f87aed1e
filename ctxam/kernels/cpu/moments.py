"""Accumulation of single-Gaussian statistics (the frames' count, sum and sum of squares) for `tying.moments`."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.compiled import kernel
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import array
from ctxam.runtime.threads import parallel_map, usable_threads

SAMPLED = 64  # one entry in this many is sampled to balance the threads
AHEAD = 8  # entries to prefetch ahead; the rows are scattered over a large table, so each would miss the cache


@kernel
def _add(values: np.ndarray, rows: np.ndarray, frames: np.ndarray, weights: np.ndarray, low: int, high: int) -> None:
    """Add the count, sum and sum of squares of weighted `frames` [N, D] to `rows` [N] of `values` [R, 1 + 2D].

    Only frames whose row is from `low` up to but not including `high` are added, so that threads can divide the rows.
    """
    dimensions = np.uint64(frames.shape[1])
    for entry in range(len(rows)):
        if low <= rows[entry] < high:
            coming = rows[min(entry + AHEAD, len(rows) - 1)]
            for column in range(0, values.shape[1] if coming != rows[entry] and low <= coming < high else 0, 8):
                v.prefetch(values, coming * values.shape[1] + column)
            row, frame, weight = values[rows[entry]], frames[entry], np.float64(weights[entry])
            row[0] += weight
            for dimension in range(dimensions):
                value = np.float64(frame[dimension])
                row[dimension + np.uint64(1)] += value * weight
                row[dimension + dimensions + np.uint64(1)] += value * value * weight


def add_moments(values: Tensor, rows: Tensor, frames: Tensor, weights: Tensor) -> None:
    """Accumulate the count, the sum and the sum of squares of float32 `frames` [N, D], weighted by `weights` [N].

    Frame n is added to row `rows[n]` of the float64 `values` [R, 1 + 2D]. Each thread takes a range of the rows, so the
    sums do not depend on the number of threads.
    """
    entries = array(rows, torch.int64), array(frames, torch.float32), array(weights, torch.float32)
    # Rows are far from equally common, so the ranges come from a sample of the entries.
    shares = np.linspace(0, 1, usable_threads() + 1)[1:-1]
    edges = [0, *np.quantile(entries[0][::SAMPLED], shares).astype(int).tolist(), len(values)]
    list(parallel_map(lambda ends: _add(values.numpy(), *entries, *ends), pairwise(edges)))
