"""Kernels for component posteriors and mixture statistics.

The input is a list of entries, each of which gives the occupancy (weight) of one emission at one frame. Entries are
grouped by emission, so that one mixture is evaluated on sixteen frames (a tile) at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled, inlined, kernel, not_inlined
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import log_densities, put_frame, transpose_frames, width_in_blocks
from ctxam.kernels.cpu.vector import BLOCK, LANES

NEGLIGIBLE = 1e-6  # most components' posteriors are below this, and skipping them gives most of the speed


@compiled
def group_by_emission(emissions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort P items by their `emissions` [P] with a counting sort, where `count` is the number of emissions.

    Returns the sorting order [P], and where each emission's items begin in that order [count + 1].
    """
    offsets = np.zeros(count + 2, np.int64)
    for emission in emissions:
        offsets[emission + 2] += 1
    for emission in range(count):
        offsets[emission + 2] += offsets[emission + 1]
    order = np.empty(len(emissions), np.int64)
    for entry in range(len(emissions)):
        order[offsets[emissions[entry] + 1]] = entry
        offsets[emissions[entry] + 1] += 1
    return order, offsets[:-1]


@not_inlined
def _posteriors(
    packed: Any, scratch: Any, features: Any, frames: Any, order: Any, first: int, count: int, emission: int
) -> None:
    """Compute the component posteriors of the mixture `emission` on up to sixteen frames of `features` [N, D].

    The frames are `frames[order[first : first + count]]`. The posteriors go to `scratch.ratios`, and the frames'
    log-likelihoods go to the first row of `scratch.tops`.
    """
    v.keep_loops_rolled()
    # An emission's frames are scattered over the batch, so each would miss the cache without a prefetch.
    for place in range(first + count, min(first + count + LANES, len(order) - LANES)):
        v.prefetch(frames, order[place + LANES])
        for dimension in range(0, features.shape[1] + LANES - 1, LANES):
            v.prefetch(features, frames[order[place]] * features.shape[1] + dimension)
    for lane in range(LANES):
        put_frame(features, frames[np.uint64(order[np.uint64(first + min(lane, count - 1))])], scratch, lane)
    transpose_frames(scratch)
    start = packed.offsets[emission]
    end = packed.offsets[emission + 1]
    log_densities(packed, scratch, packed.densities, start, end, np.int64(0))
    top = v.splat(-math.inf)
    total = v.splat(0.0)
    for row in range(end - start):
        weighted = v.add(v.load(scratch.logs, row), v.splat(packed.log_weights[start + row]))
        v.store(scratch.logs, row, weighted)
        top = v.maximum(top, weighted)
    for row in range(end - start):
        ratio = v.exp(v.subtract(v.load(scratch.logs, row), top))
        v.store(scratch.ratios, row, ratio)
        total = v.add(total, ratio)
    v.store(scratch.tops, 0, v.add(top, v.log(total)))
    scale = v.divide(v.splat(1.0), total)
    for row in range(end - start):
        v.store(scratch.ratios, row, v.multiply(v.load(scratch.ratios, row), scale))


@kernel
def score(
    packed: Any, scratch: Any, features: np.ndarray, frames: np.ndarray, weights: np.ndarray, order: np.ndarray,
    offsets: np.ndarray, emissions: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Compute the log-likelihood of each entry (a pair of a frame and an emission) that has one of `emissions`.

    Args:
        packed: The mixtures, as a `tiles.PackedMixtures`.
        scratch: This thread's `tiles.Scratch`.
        features: The batch's features, shape [N, D].
        frames: The frame of each entry, shape [P].
        weights: Unused. This kernel takes the same leading arguments as `component_occupancies` and `accumulate`.
        order: The entries in order of emission, from `group_by_emission`, shape [P].
        offsets: Where each emission's entries begin in `order`, shape [E + 1].
        emissions: The emissions that this call works on.
        out: Receives the log-likelihoods, shape [P].
    """
    for emission in emissions:
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            entries = order[first : min(first + LANES, offsets[emission + 1])]
            _posteriors(packed, scratch, features, frames, order, first, len(entries), emission)
            for lane in range(len(entries)):
                out[entries[lane]] = scratch.tops[0, lane]


@kernel
def component_occupancies(
    packed: Any, scratch: Any, features: np.ndarray, frames: np.ndarray, weights: np.ndarray, order: np.ndarray,
    offsets: np.ndarray, emissions: np.ndarray, starts: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Divide the weight of each entry (a frame with an emission) among its mixture's components, by posterior.

    Args:
        packed: The mixtures, as a `tiles.PackedMixtures`.
        scratch: This thread's `tiles.Scratch`.
        features: The batch's features, shape [N, D].
        frames: The frame of each entry, shape [P].
        weights: The occupancy of each entry, shape [P].
        order: The entries in order of emission, from `group_by_emission`, shape [P].
        offsets: Where each emission's entries begin in `order`, shape [E + 1].
        emissions: The emissions that this call works on.
        starts: Where each entry's components begin in `out`, shape [P + 1].
        out: Receives each component's posterior times its entry's weight.
    """
    for emission in emissions:
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            entries = order[first : min(first + LANES, offsets[emission + 1])]
            _posteriors(packed, scratch, features, frames, order, first, len(entries), emission)
            for lane in range(len(entries)):
                for row in range(packed.offsets[emission + 1] - packed.offsets[emission]):
                    out[starts[entries[lane]] + row] = scratch.ratios[row, lane] * weights[entries[lane]]


class TileSums(NamedTuple):
    """One thread's scratch memory for `accumulate`. W is the feature dimension, padded to a multiple of `BLOCK`."""

    mean: np.ndarray  # [W]
    weights: np.ndarray  # [16]
    first_order: np.ndarray  # [W]: one density's centred first-order statistics over the tile
    second_order: np.ndarray  # [W]: the same density's centred second-order statistics

    @classmethod
    def make(cls, dimensions: int) -> "TileSums":
        """Allocate the memory for features of the given number of `dimensions`."""
        width = width_in_blocks(dimensions)
        return cls._make(np.zeros(shape, np.float32) for shape in (width, LANES, width, width))


@inlined
def _add(sums: Any, frames: Any, place: Any, start: Any, weight: Any, totals: Any, laplacian: Any) -> Any:
    deviation = v.subtract(v.load_at(frames, place + start), v.load_at(sums.mean, start))
    size = v.absolute(deviation) if laplacian else v.multiply(deviation, deviation)
    return v.fma(weight, deviation, totals[0]), v.fma(weight, size, totals[1])


@inlined
def _sum_lanes(sums: Any, frames: Any, lanes: Any, laplacian: Any) -> Any:
    """Sum one density's centred statistics over the rows of `frames` [16, W] that the bit mask `lanes` selects.

    The weighted sums go to `sums.first_order` and `sums.second_order`, which has absolute deviations if `laplacian`.
    Returns the total weight of the selected frames.
    """
    total = 0.0
    for start in range(0, len(sums.mean), BLOCK):
        first = second = third = v.splat(0.0), v.splat(0.0)
        left = lanes
        total = 0.0
        while left:
            lane = v.lowest_bit(left)
            left &= left - 1
            total += sums.weights[np.uint64(lane)]
            weight = v.splat(sums.weights[np.uint64(lane)])
            place = lane * len(sums.mean)
            first = _add(sums, frames, place, start, weight, first, laplacian)
            second = _add(sums, frames, place, start + LANES, weight, second, laplacian)
            third = _add(sums, frames, place, start + 2 * LANES, weight, third, laplacian)
        v.store_at(sums.first_order, start, first[0])
        v.store_at(sums.first_order, start + LANES, second[0])
        v.store_at(sums.first_order, start + 2 * LANES, third[0])
        v.store_at(sums.second_order, start, first[1])
        v.store_at(sums.second_order, start + LANES, second[1])
        v.store_at(sums.second_order, start + 2 * LANES, third[1])
    return total


@kernel
def accumulate(
    packed: Any, scratch: Any, features: np.ndarray, frames: np.ndarray, weights: np.ndarray, order: np.ndarray,
    offsets: np.ndarray, emissions: np.ndarray, sums: TileSums, means: np.ndarray, counts: np.ndarray,
    first_order: np.ndarray, second_order: np.ndarray,
) -> None:  # fmt: skip
    """Add the entries (weighted frames) of the given `emissions` to the mixtures' float64 statistics.

    Groups of at most sixteen entries are summed in float32, and each group's sums are then added in float64.

    Args:
        packed: The mixtures, as a `tiles.PackedMixtures`.
        scratch: This thread's `tiles.Scratch`.
        features: The batch's features, shape [N, D].
        frames: The frame of each entry, shape [P].
        weights: The occupancy of each entry, shape [P].
        order: The entries in order of emission, from `group_by_emission`, shape [P].
        offsets: Where each emission's entries begin in `order`, shape [E + 1].
        emissions: The emissions that this call works on.
        sums: This thread's scratch memory for one tile's sums.
        means: The densities' means, shape [G, D].
        counts: The components' occupancies, shape [K].
        first_order: The centred first-order statistics, shape [G, D].
        second_order: The centred second-order statistics, or the absolute deviations for Laplacians, shape [G, D].
    """
    dimensions = np.uint64(features.shape[1])
    tile_weights = scratch.tops
    for emission in emissions:
        start = packed.offsets[emission]
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            count = min(LANES, offsets[emission + 1] - first)
            _posteriors(packed, scratch, features, frames, order, first, count, emission)
            for lane in range(count):
                tile_weights[0, lane] = weights[np.uint64(order[first + lane])]
            for row in range(packed.offsets[emission + 1] - start):
                ratios = v.load(scratch.ratios, row)
                lanes = v.negative_bits(v.subtract(v.splat(NEGLIGIBLE), ratios)) & ((1 << count) - 1)
                if not lanes:
                    continue
                density = np.uint64(packed.densities[start + row])
                v.store_at(sums.weights, 0, v.multiply(ratios, v.load(tile_weights, 0)))
                for dimension in range(dimensions):
                    sums.mean[dimension] = means[density, dimension]
                counts[start + row] += _sum_lanes(sums, scratch.frames, lanes, packed.laplacian)
                for dimension in range(dimensions):
                    first_order[density, dimension] += sums.first_order[dimension]
                    second_order[density, dimension] += sums.second_order[dimension]
