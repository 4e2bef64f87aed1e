"""Splicing of frames and their projection by a matrix of few rows, such as LDA, without storing the spliced frames."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.compiled import inlined, kernel
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import array, vectors
from ctxam.kernels.cpu.vector import BLOCK, LANES
from ctxam.runtime.threads import parallel_map


@inlined
def _step(columns: Any, place: Any, value: Any, totals: Any) -> Any:
    factor = v.splat(value)
    return (
        v.fma(factor, v.load_at(columns, place), totals[0]),
        v.fma(factor, v.load_at(columns, place + LANES), totals[1]),
        v.fma(factor, v.load_at(columns, place + 2 * LANES), totals[2]),
    )


@inlined
def _write(totals: Any, row: Any, out: Any, frame: Any) -> None:
    v.store_at(row, 0, totals[0])
    v.store_at(row, LANES, totals[1])
    v.store_at(row, 2 * LANES, totals[2])
    for dimension in range(np.uint64(out.shape[1])):
        out[np.uint64(frame), dimension] = row[dimension]


@kernel
def _project(frames: np.ndarray, columns: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    """Splice one utterance's frames and multiply them by a matrix. The first and last frames repeat at the edges.

    Args:
        frames: The utterance's features, shape [T, d].
        columns: The transposed matrix, padded with zeros, shape [window · d, BLOCK].
        row: Scratch memory, shape [BLOCK].
        out: Receives the projected frames, shape [T, rows of the matrix].
    """
    last = len(frames) - 1
    size = frames.shape[1]
    window = len(columns) // size
    for frame in range(0, len(frames), 2):
        this = following = v.splat(0.0), v.splat(0.0), v.splat(0.0)
        for tap in range(window):
            earlier = np.uint64(min(max(frame + tap - window // 2, 0), last))
            later = np.uint64(min(max(frame + 1 + tap - window // 2, 0), last))
            for dimension in range(size):
                place = (tap * size + dimension) * BLOCK
                this = _step(columns, place, frames[earlier, np.uint64(dimension)], this)
                following = _step(columns, place, frames[later, np.uint64(dimension)], following)
        _write(this, row, out, frame)
        if frame < last:
            _write(following, row, out, frame + 1)


def project(frames: Tensor, offsets: Tensor, matrix: Tensor) -> Tensor:
    """Splice `frames` [N, d] with their neighbours and multiply them by `matrix`, as `FrontEnd.forward` does.

    `offsets` [B + 1] divide the frames into utterances, and `matrix` has at most `BLOCK` rows. The result is float32,
    shape [N, rows of the matrix].
    """
    values = array(frames, torch.float32)
    columns = vectors(matrix.shape[1] * BLOCK // LANES).reshape(-1, BLOCK)
    columns[:] = array(torch.nn.functional.pad(matrix.T, (0, BLOCK - len(matrix))), torch.float32)
    out = np.empty((len(values), len(matrix)), np.float32)

    def fill(utterance: slice) -> None:
        _project(values[utterance], columns, np.empty(BLOCK, np.float32), out[utterance])

    list(parallel_map(fill, (slice(*ends) for ends in pairwise(offsets.tolist()))))
    return torch.from_numpy(out)
