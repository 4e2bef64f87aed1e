"""Evaluation of one mixture on a *tile* of sixteen frames at once.

Each frame is in one lane of a SIMD vector, and four densities are evaluated at a time, with their sums in registers. A
pool is a set of densities that mixtures share (see `Mixtures.pools`). Its densities are evaluated once for all those
mixtures.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.compiled import inlined, not_inlined
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.vector import BLOCK, LANES
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import offsets_of

UNDERFLOW = 1e-18  # a weighted sum below this is made of terms that `exp` has floored
HEADROOM = 60.0  # densities are divided by a reference this far below their pool's best, to use all of float32's range


class PackedMixtures(NamedTuple):
    """`Mixtures` in the memory layout of the CPU kernels, which score a tile of sixteen frames at a time."""

    coefficients: np.ndarray  # [G, 2D]: pairs (a, b); the distance is Σ (a·x + b)² or Σ |a·x + b|
    peaks: np.ndarray  # [G]: each log density at its mean
    offsets: np.ndarray  # [E + 1]
    densities: np.ndarray  # [K]
    weights: np.ndarray  # [K]
    log_weights: np.ndarray  # [K]
    rows: np.ndarray  # [K]: the row of `Scratch.logs` that holds each component's density
    members: np.ndarray  # [G]: the densities, pool by pool
    pools: np.ndarray  # [E, 4]: the pool's number, start and end in `members`, and first row of scratch
    laplacian: bool


class Scratch(NamedTuple):
    """One thread's working memory for evaluating mixtures on a tile, which is a group of sixteen frames."""

    tile: np.ndarray  # [D, 16]: the frames as columns; the memory behind it has W rows
    frames: np.ndarray  # [16, W]: the same frames as rows, which are padded to whole blocks
    logs: np.ndarray  # [R, 16]: log densities
    ratios: np.ndarray  # [R, 16]: the densities, divided by their pool's reference value
    tops: np.ndarray  # [E, 16]: the log of each pool's reference value
    expiries: np.ndarray  # [E]: the time at which each pool's rows will be out of date


def array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """Return `tensor` as a contiguous NumPy array of `dtype`, which shares its memory where possible."""
    return tensor.detach().to(dtype).contiguous().numpy()


def _pools(mixtures: Mixtures) -> tuple[Tensor, Tensor, Tensor]:
    """Assign each density a row of scratch memory. Return the fields `rows`, `members` and `pools` of `PackedMixtures`.

    A pool is a set of densities that mixtures share. A row holds one density's values on sixteen frames. A pool that
    serves several mixtures has rows of its own, so that its values can be reused. The pools that serve only one mixture
    all overwrite the same rows, at the end of the scratch memory.
    """
    pools = mixtures.pools
    sizes = torch.bincount(mixtures.pools)
    pool_densities = pools[mixtures.densities[mixtures.offsets[:-1]]]
    members = pools.argsort(stable=True)
    edges = offsets_of(sizes)
    kept = sizes * (torch.bincount(pool_densities) > 1)
    first = torch.where(kept > 0, kept.cumsum(0) - kept, kept.sum())
    rows = members.argsort() + (first - edges[:-1])[pools]
    return (
        rows[mixtures.densities],
        members,
        torch.stack([pool_densities, edges[pool_densities], edges[pool_densities + 1], first[pool_densities]], dim=1),
    )


def pack(mixtures: Mixtures) -> PackedMixtures:
    """Convert `mixtures` to the memory layout that the CPU's scoring and statistics kernels read."""
    scales = mixtures.spreads.reciprocal() if mixtures.laplacian else (2 * mixtures.spreads).rsqrt()
    rows, members, pools = _pools(mixtures)
    return PackedMixtures(
        array(torch.stack([scales, -mixtures.means * scales], dim=2).flatten(1), torch.float32),
        array(mixtures.log_peaks(), torch.float32),
        array(mixtures.offsets, torch.int64),
        array(mixtures.densities, torch.int64),
        array(mixtures.log_weights.exp(), torch.float32),
        array(mixtures.log_weights, torch.float32),
        array(rows, torch.int32),
        array(members, torch.int64),
        array(pools, torch.int64),
        mixtures.laplacian,
    )


def vectors(rows: int) -> np.ndarray:
    """Return an uninitialised float32 array [rows, 16], aligned so that each row fills one cache line."""
    memory = np.empty((rows + 1) * LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + rows * LANES].reshape(rows, LANES)


def width_in_blocks(dimensions: int) -> int:
    """Return the feature dimension `dimensions`, rounded up to a multiple of `BLOCK`."""
    return -(-dimensions // BLOCK) * BLOCK


def scratch_maker(packed: PackedMixtures) -> Callable[[], Scratch]:
    """Return a function that allocates a new `Scratch` of the right size for `packed`."""
    pools = packed.pools
    dimensions = packed.coefficients.shape[1] // 2
    rows = max((pools[:, 3] + pools[:, 2] - pools[:, 1]).max(initial=0), np.diff(packed.offsets).max(initial=0))
    width = width_in_blocks(dimensions)

    def make() -> Scratch:
        frames = vectors(width).reshape(LANES, width)
        frames[:] = 0
        tables = map(vectors, (int(rows), int(rows), len(pools)))
        return Scratch._make([vectors(width)[:dimensions], frames, *tables, np.zeros(len(pools), np.int64)])

    return make


@inlined
def _step(x: Any, coefficients: Any, density: Any, column: Any, total: Any, laplacian: Any) -> Any:
    z = v.fma(x, v.splat(coefficients[density, column]), v.splat(coefficients[density, column + np.uint64(1)]))
    return v.add(total, v.absolute(z)) if laplacian else v.fma(z, z, total)


@inlined
def _four_densities(packed: Any, scratch: Any, a: Any, b: Any, c: Any, d: Any, row: Any, laplacian: Any) -> None:
    first = second = third = fourth = v.splat(0.0)
    for dimension in range(len(scratch.tile)):
        x = v.load(scratch.tile, dimension)
        column = np.uint64(2 * dimension)
        first = _step(x, packed.coefficients, a, column, first, laplacian)
        second = _step(x, packed.coefficients, b, column, second, laplacian)
        third = _step(x, packed.coefficients, c, column, third, laplacian)
        fourth = _step(x, packed.coefficients, d, column, fourth, laplacian)
    v.store(scratch.logs, row, v.subtract(v.splat(packed.peaks[a]), first))
    v.store(scratch.logs, row + 1, v.subtract(v.splat(packed.peaks[b]), second))
    v.store(scratch.logs, row + 2, v.subtract(v.splat(packed.peaks[c]), third))
    v.store(scratch.logs, row + 3, v.subtract(v.splat(packed.peaks[d]), fourth))


@inlined
def _one_density(packed: Any, scratch: Any, density: Any, row: Any, laplacian: Any) -> None:
    even = odd = v.splat(0.0)  # two sums, to hide the latency of the additions
    dimensions = len(scratch.tile)
    for pair in range(dimensions // 2):
        column = np.uint64(4 * pair)
        even = _step(v.load(scratch.tile, 2 * pair), packed.coefficients, density, column, even, laplacian)
        column += np.uint64(2)
        odd = _step(v.load(scratch.tile, 2 * pair + 1), packed.coefficients, density, column, odd, laplacian)
    if dimensions % 2:
        column = np.uint64(2 * dimensions - 2)
        even = _step(v.load(scratch.tile, dimensions - 1), packed.coefficients, density, column, even, laplacian)
    v.store(scratch.logs, row, v.subtract(v.splat(packed.peaks[density]), v.add(even, odd)))


@inlined
def _log_densities(packed: Any, scratch: Any, densities: Any, start: Any, end: Any, row: Any, laplacian: Any) -> None:
    while start + 4 <= end:
        # Unsigned, so that numba adds no test for negative indices.
        a = np.uint64(densities[np.uint64(start)])
        b = np.uint64(densities[np.uint64(start + 1)])
        c = np.uint64(densities[np.uint64(start + 2)])
        d = np.uint64(densities[np.uint64(start + 3)])
        _four_densities(packed, scratch, a, b, c, d, row, laplacian)
        start = start + 4
        row = row + 4
    for index in range(start, end):
        _one_density(packed, scratch, np.uint64(densities[np.uint64(index)]), row + index - start, laplacian)


@inlined
def log_densities(packed: Any, scratch: Any, densities: Any, start: Any, end: Any, row: Any) -> None:
    """Evaluate `densities[start:end]` on the sixteen frames in `scratch.tile`.

    The log densities are written to consecutive rows of `scratch.logs`, starting at `row`.
    """
    if packed.laplacian:  # a constant in each branch keeps the test out of the inner loops
        _log_densities(packed, scratch, densities, start, end, row, np.bool_(True))
    else:
        _log_densities(packed, scratch, densities, start, end, row, np.bool_(False))


@inlined
def put_frame(features: Any, frame: Any, scratch: Any, lane: Any) -> None:
    """Copy a `frame` of `features` to the row `lane` of `scratch.frames`."""
    dimensions = features.shape[1]
    source, target = frame * dimensions, lane * scratch.frames.shape[1]
    if dimensions < LANES:
        for dimension in range(np.uint64(dimensions)):
            scratch.frames[np.uint64(lane), dimension] = features[np.uint64(frame), dimension]
        return
    for block in range(0, dimensions, LANES):
        start = min(block, dimensions - LANES)  # the last vector overlaps the one before, to stay inside the frame
        v.store_at(scratch.frames, target + start, v.load_at(features, source + start))


@inlined
def transpose_frames(scratch: Any) -> None:
    """Transpose the sixteen frames in `scratch.frames` [16, W] into `scratch.tile` [D, 16]."""
    for column in range(0, len(scratch.tile), LANES):
        v.transpose(scratch.frames, column, scratch.tile)


@not_inlined
def load_tile(features: Any, start: Any, scratch: Any) -> None:
    """Copy the sixteen frames of `features` [N, D] from `start` on into the columns of `scratch.tile` [D, 16].

    If fewer than sixteen frames remain, the last frame is repeated.
    """
    v.keep_loops_rolled()
    for lane in range(LANES):
        put_frame(features, min(start + lane, len(features) - 1), scratch, lane)
    transpose_frames(scratch)


@inlined
def _weigh(packed: Any, scratch: Any, component: Any, total: Any) -> Any:
    index = np.uint64(component)
    return v.fma(v.splat(packed.weights[index]), v.load(scratch.ratios, packed.rows[index]), total)


@not_inlined
def score_tile(packed: Any, scratch: Any, emission: int, now: int, out: np.ndarray) -> int:
    """Write the log-likelihoods of the mixture `emission` on the 16 frames in `scratch.tile` to `out[emission]`.

    `now` is the current time in frames. Returns the time at which the scores go out of date, which is `now` + 16, or
    earlier if they reuse shared densities that were evaluated for another mixture.
    """
    v.keep_loops_rolled()
    mixture = np.uint64(emission)
    pool = np.uint64(packed.pools[mixture, 0])
    first = packed.pools[mixture, 1]
    row = packed.pools[mixture, 3]
    start = packed.offsets[mixture]
    end = packed.offsets[mixture + np.uint64(1)]
    if scratch.expiries[pool] <= now:
        scratch.expiries[pool] = now + LANES
        last_row = row + packed.pools[mixture, 2] - first
        log_densities(packed, scratch, packed.members, first, packed.pools[mixture, 2], row)
        top = v.load(scratch.logs, row)
        for index in range(row + 1, last_row):
            top = v.maximum(top, v.load(scratch.logs, index))
        top = v.subtract(top, v.splat(HEADROOM))
        for index in range(row, last_row):
            v.store(scratch.ratios, index, v.exp(v.subtract(v.load(scratch.logs, index), top)))
        v.store(scratch.tops, pool, top)
    top = v.load(scratch.tops, pool)
    even = v.splat(0.0)
    odd = v.splat(0.0)
    for pair in range(start, end - 1, 2):  # two sums, to hide the latency of the additions
        even = _weigh(packed, scratch, pair, even)
        odd = _weigh(packed, scratch, pair + 1, odd)
    total = v.add(even, _weigh(packed, scratch, end - 1, odd) if (end - start) % 2 else odd)
    if v.negative_bits(v.subtract(total, v.splat(UNDERFLOW))):
        # This mixture lies far below the best of its pool, so its sum underflowed and is redone in the log domain.
        top = v.splat(-math.inf)
        total = v.splat(0.0)
        for component in range(start, end):
            density = v.load(scratch.logs, packed.rows[component])
            top = v.maximum(top, v.add(density, v.splat(packed.log_weights[component])))
        for component in range(start, end):
            density = v.load(scratch.logs, packed.rows[component])
            total = v.add(total, v.exp(v.subtract(v.add(density, v.splat(packed.log_weights[component])), top)))
    v.store(out, emission, v.add(top, v.log(total)))
    return scratch.expiries[pool]
