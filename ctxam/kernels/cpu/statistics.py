"""Component posteriors and their sums. Entries are grouped by emission, so sixteen at a time share a tile."""

import math
from typing import Any

import numpy as np

from ctxam.kernels.compiled import compiled, inlined, kernel
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import log_densities
from ctxam.kernels.cpu.vector import LANES

NEGLIGIBLE = 1e-6  # most components' posteriors are below this, and skipping them is most of the speed


@compiled
def group(emissions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the entries [P] in order of emission, and each emission's offset [count + 1] among them."""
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


@kernel
def _posteriors(
    packed: Any, scratch: Any, features: Any, frames: Any, order: Any, first: int, count: int, emission: int
) -> None:
    """Fill `scratch.ratios` with the posteriors of the components of `emission`, for up to sixteen entries.

    Those are `count` of `order` from `first` on. The first row of `scratch.tops` gets their log-likelihoods.
    """
    # An emission's frames lie all over the batch, so each would otherwise be a wait for main memory.
    for place in range(first + count, min(first + count + LANES, len(order) - LANES)):
        v.prefetch(frames, order[place + LANES])
        for dimension in range(0, features.shape[1] + LANES - 1, LANES):
            v.prefetch(features, frames[order[place]] * features.shape[1] + dimension)
    for lane in range(LANES):
        frame = np.uint64(frames[order[first + min(lane, count - 1)]])
        for dimension in range(len(scratch.tile)):
            scratch.tile[dimension, lane] = features[frame, dimension]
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
    packed: Any, scratch: Any, features: Any, frames: Any, weights: Any, order: Any, offsets: Any, emissions: Any,
    out: Any,
) -> None:  # fmt: skip
    """Write each entry's log-likelihood to `out`."""
    for emission in emissions:
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            entries = order[first : min(first + LANES, offsets[emission + 1])]
            _posteriors(packed, scratch, features, frames, order, first, len(entries), emission)
            for lane in range(len(entries)):
                out[entries[lane]] = scratch.tops[0, lane]


@kernel
def share(
    packed: Any, scratch: Any, features: Any, frames: Any, weights: Any, order: Any, offsets: Any, emissions: Any,
    starts: Any, out: Any,
) -> None:  # fmt: skip
    """Write each entry's shares to `out`, from `starts[entry]` on."""
    for emission in emissions:
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            entries = order[first : min(first + LANES, offsets[emission + 1])]
            _posteriors(packed, scratch, features, frames, order, first, len(entries), emission)
            for lane in range(len(entries)):
                for row in range(packed.offsets[emission + 1] - packed.offsets[emission]):
                    out[starts[entries[lane]] + row] = scratch.ratios[row, lane] * weights[entries[lane]]


@inlined
def _add(
    features: Any, frame: Any, means: Any, density: Any, weight: Any, sums: Any, squares: Any, laplacian: Any
) -> None:
    for dimension in range(features.shape[1]):
        deviation = np.float64(features[frame, dimension] - means[density, dimension])
        sums[density, dimension] += weight * deviation
        squares[density, dimension] += weight * (abs(deviation) if laplacian else deviation * deviation)


@kernel
def accumulate(
    packed: Any, scratch: Any, features: Any, frames: Any, weights: Any, order: Any, offsets: Any, emissions: Any,
    means: Any, counts: Any, shifts: Any, spreads: Any,
) -> None:  # fmt: skip
    for emission in emissions:
        start = packed.offsets[emission]
        for first in range(offsets[emission], offsets[emission + 1], LANES):
            entries = order[first : min(first + LANES, offsets[emission + 1])]
            _posteriors(packed, scratch, features, frames, order, first, len(entries), emission)
            for row in range(packed.offsets[emission + 1] - start):
                density = np.uint64(packed.densities[start + row])
                for lane in range(len(entries)):
                    if scratch.ratios[row, lane] > NEGLIGIBLE:
                        weight = np.float64(scratch.ratios[row, lane] * weights[entries[lane]])
                        counts[start + row] += weight
                        frame = np.uint64(frames[entries[lane]])
                        _add(features, frame, means, density, weight, shifts, spreads, packed.laplacian)
