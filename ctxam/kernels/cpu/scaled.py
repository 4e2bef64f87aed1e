"""Unpruned forward-backward on probabilities, not their logarithms, so that an arc costs only a multiplication.

When a few emissions score far above the rest, the states' probabilities span more than any float's range, even within
one frame. Each probability is therefore kept as two floats, mantissa · 2^exponent, and a sum takes the largest exponent
of its terms. This representation is exact to float32's precision at any range.

Sixteen states are computed at once. An arc's jump is its target state's number minus its source state's, and most arcs
have one of a few jumps, such as 0 for the self-loops. The arcs with one jump form a band (a diagonal of the transition
matrix), so their sources are adjacent in memory, and so are their targets. The few other arcs are followed one by one.
Each frame covers only the range of states that can be reached by then, and from which the end can still be reached.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled, inlined, not_inlined
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.vector import LANES, LN2, load_at, splat, store_at

LN2_HIGH = 0.693359375  # it has few bits, so its product with an exponent is exact
LOWEST_SHIFT = -60.0  # a term this many powers of two below the largest counts as zero
NEGLIGIBLE = 1e-15  # smaller posteriors would sink into denormals, which are slow
MANTISSA, EXPONENT = 0, 1
KEPT_FLOATS = 1 << 22
_local = threading.local()


class Arcs(NamedTuple):
    """One graph's A arcs, divided into D bands and R other arcs.

    A band is a diagonal of the transition matrix: it holds arcs that all jump by the same number of states. A band is
    stored as W values, one for each source state plus `margin` unused values on each side.
    """

    jumps: np.ndarray  # [D]: the target minus the source of each band's arcs
    bands: np.ndarray  # [2, D, W]: the weight of each source's arc
    band_of: np.ndarray  # [A]: each arc's band, or −1 if it is in none
    sources: np.ndarray  # [A]
    targets: np.ndarray  # [A]
    weights: np.ndarray  # [2, A]
    others: np.ndarray  # [R]: the arcs that are in no band
    margin: int
    lowest_jump: int  # the lowest jump of any arc, and at most 0
    highest_jump: int  # the highest jump of any arc, and at least 0


class Trellis(NamedTuple):
    """The working memory for T frames and P states. P is the graph's number of states, padded to a multiple of 16."""

    arriving: np.ndarray  # [2, T, P]: the forward probability before the frame's emission
    forward: np.ndarray  # [2, T, P]
    neighbour: np.ndarray  # [2, W]: the previous frame's values, or in the backward pass the next frame's
    row: np.ndarray  # [P]: one frame's scores, or its posteriors
    band_counts: np.ndarray  # [D, P]
    lows: np.ndarray  # [T]: the first state of each frame's range, rounded down to a multiple of 16
    highs: np.ndarray


@inlined
def _split(log_value: Any) -> Any:
    """Convert a logarithm to a mantissa from 1 to 2 and a base-2 exponent. A probability of zero gives 0 and −inf."""
    if log_value == -math.inf:
        return 0.0, -math.inf
    exponent = np.floor(log_value / LN2)
    return math.exp(min(max(log_value - exponent * LN2, 0.0), LN2)), exponent


@inlined
def _scale(shift: Any) -> Any:
    """Return 2^shift for a `shift` of at most 0, or 0 if `shift` is NaN or at most `LOWEST_SHIFT`.

    A shift is the difference of two base-2 exponents, so it is NaN when both exponents are −inf.
    """
    return 1.0 / (1 << np.int64(-shift)) if shift > LOWEST_SHIFT else 0.0


@inlined
def _scales(shifts: Any) -> Any:
    """Return 2^shift for each lane of the vector `shifts`, or 0 if the shift is NaN or at most `LOWEST_SHIFT`.

    The zero is computed as 2^−127, which has the bit pattern of zero in float32.
    """
    return v.power_of_two(v.above(shifts, splat(LOWEST_SHIFT), splat(-127.0)))


@compiled
def _sort_arcs(graph: Any, width: int) -> Arcs:
    """Group the arcs of `graph`, a `trellis.Graph`, into bands (diagonals of the transition matrix) and the rest.

    `width` is the graph's number of states, rounded up to a multiple of 16.
    """
    states = len(graph.emissions)
    first = graph.arc_offsets[0]
    count = graph.arc_offsets[-1] - first
    sources = np.empty(count, np.int64)
    targets = np.empty(count, np.int64)
    uses = np.zeros(2 * states, np.int64)  # the number of arcs with each jump, from −states on
    for state in range(states):
        for arc in range(graph.arc_offsets[state] - first, graph.arc_offsets[state + 1] - first):
            sources[arc] = state
            targets[arc] = graph.targets[first + arc] - graph.first
            uses[states + targets[arc] - state] += 1
    jumps = np.empty(len(uses), np.int64)
    band_of_jump = np.full(len(uses), -1)
    band_count = margin = lowest = highest = 0
    for jump in range(-states, states):
        if uses[states + jump]:
            lowest = min(lowest, jump)
            highest = max(highest, jump)
        if uses[states + jump] * LANES >= width:  # with this many arcs, a band beats single arcs
            band_of_jump[states + jump] = band_count
            jumps[band_count] = jump
            band_count += 1
            margin = max(margin, abs(jump))
    bands = np.zeros((2, band_count, width + 2 * margin), np.float32)
    bands[EXPONENT] = -math.inf
    band_of = np.empty(count, np.int64)
    weights = np.empty((2, count), np.float32)
    others = np.empty(count, np.int64)
    other_count = 0
    for arc in range(count):
        weights[MANTISSA, arc], weights[EXPONENT, arc] = _split(np.float64(graph.log_weights[first + arc]))
        band = band_of_jump[states + targets[arc] - sources[arc]]
        place = margin + sources[arc]
        if band >= 0 and bands[MANTISSA, band, place] == 0 < weights[MANTISSA, arc]:
            bands[MANTISSA, band, place] = weights[MANTISSA, arc]
            bands[EXPONENT, band, place] = weights[EXPONENT, arc]
        else:
            band = -1
            others[other_count] = arc
            other_count += 1
        band_of[arc] = band
    return Arcs(
        jumps[:band_count], bands, band_of, sources, targets, weights, others[:other_count], margin, lowest, highest
    )


@compiled
def _ranges(graph: Any, arcs: Arcs, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the range [low, high) of states that can be on a complete path at each frame.

    `graph` is a `trellis.Graph`. Both results have the shape [frames], are multiples of 16, and never decrease from one
    frame to the next.
    """
    states = len(graph.emissions)
    before = np.empty(states, np.int64)  # the fewest frames before each state, and after it
    after = np.empty(states, np.int64)
    for state in range(states):
        before[state] = 0 if graph.log_initial[state] > -math.inf else frames
        after[state] = 0 if graph.log_final[state] > -math.inf else frames
    changed = True
    while changed:
        changed = False
        for arc in range(len(arcs.sources)):
            if before[arcs.sources[arc]] + 1 < before[arcs.targets[arc]]:
                before[arcs.targets[arc]] = before[arcs.sources[arc]] + 1
                changed = True
            mirrored = len(arcs.sources) - 1 - arc
            if after[arcs.targets[mirrored]] + 1 < after[arcs.sources[mirrored]]:
                after[arcs.sources[mirrored]] = after[arcs.targets[mirrored]] + 1
                changed = True
    lows = np.full(frames, states & -LANES)
    highs = np.zeros(frames, np.int64)
    for state in range(states):
        if before[state] + after[state] < frames:
            highs[before[state]] = (state + LANES) & -LANES
            lows[frames - 1 - after[state]] = min(lows[frames - 1 - after[state]], state & -LANES)
    for time in range(1, frames):
        highs[time] = max(highs[time], highs[time - 1])
        lows[frames - 1 - time] = min(lows[frames - 1 - time], lows[frames - time])
    return lows, highs


@inlined
def _arrive(arcs: Any, trellis: Any, time: Any) -> None:
    """Propagate the previous frame's forward probabilities along the `arcs` into the frame `time`.

    The probabilities are read from `trellis.neighbour`, and their sums are written to `trellis.arriving`.
    """
    mantissas = trellis.arriving[MANTISSA, time]
    exponents = trellis.arriving[EXPONENT, time]
    before_mantissas = trellis.neighbour[MANTISSA]
    before_exponents = trellis.neighbour[EXPONENT]
    band_mantissas = arcs.bands[MANTISSA]
    band_exponents = arcs.bands[EXPONENT]
    stride = len(before_mantissas)
    for start in range(trellis.lows[time], trellis.highs[time], LANES):
        top = splat(-math.inf)
        for band in range(len(arcs.jumps)):
            source = arcs.margin + start - arcs.jumps[band]
            top = v.maximum(
                v.add(load_at(before_exponents, source), load_at(band_exponents, band * stride + source)), top
            )
        total = splat(0.0)
        for band in range(len(arcs.jumps)):
            source = arcs.margin + start - arcs.jumps[band]
            exponent = v.add(load_at(before_exponents, source), load_at(band_exponents, band * stride + source))
            mantissa = v.multiply(load_at(before_mantissas, source), load_at(band_mantissas, band * stride + source))
            total = v.fma(mantissa, _scales(v.subtract(exponent, top)), total)
        store_at(mantissas, start, total)
        store_at(exponents, start, top)
    for arc in arcs.others:
        place = arcs.margin + arcs.sources[arc]
        target = arcs.targets[arc]
        brought = before_exponents[place] + arcs.weights[EXPONENT, arc]
        largest = max(brought, exponents[target])
        added = before_mantissas[place] * arcs.weights[MANTISSA, arc] * _scale(brought - largest)
        mantissas[target] = mantissas[target] * _scale(exponents[target] - largest) + added
        exponents[target] = largest


@inlined
def _emit(arcs: Any, trellis: Any, time: Any, shift: Any) -> Any:
    """Multiply the probabilities that arrive in each state at `time` by the states' emission likelihoods.

    The log-likelihoods are read from `trellis.row`. The products are divided by 2^`shift`, and written to
    `trellis.forward` and `trellis.neighbour`. Returns the largest base-2 exponent of the results.
    """
    top = splat(-math.inf)
    for start in range(trellis.lows[time], trellis.highs[time], LANES):
        score = load_at(trellis.row, start)
        whole = v.nearest(v.multiply(score, splat(1 / LN2)))
        rest = v.fma(whole, splat(LN2_HIGH - LN2), v.fma(whole, splat(-LN2_HIGH), score))
        rest = v.minimum(v.maximum(rest, splat(-1.0)), splat(1.0))  # the remainder of a huge or infinite score is noise
        product = v.multiply(load_at(trellis.arriving[MANTISSA, time], start), v.exp_near_zero(rest))
        carry = v.exponent(product)
        mantissa = v.multiply(product, v.power_of_two(v.subtract(splat(0.0), carry)))
        arrived = v.subtract(load_at(trellis.arriving[EXPONENT, time], start), splat(shift))
        exponent = v.add(arrived, v.add(whole, carry))
        store_at(trellis.forward[MANTISSA, time], start, mantissa)
        store_at(trellis.forward[EXPONENT, time], start, exponent)
        store_at(trellis.neighbour[MANTISSA], arcs.margin + start, mantissa)
        store_at(trellis.neighbour[EXPONENT], arcs.margin + start, exponent)
        top = v.maximum(exponent, top)
    return v.largest(top)


@not_inlined
def _forward(values: Any, graph: Any, arcs: Any, trellis: Any) -> float:
    """Run the forward pass over the scores `values` [T, E], and return the log of the total weight of all paths.

    The last frame's state posteriors are left in `trellis.row`.
    """
    states = len(graph.emissions)
    row = trellis.row
    for state in range(len(row)):
        initial = np.float64(graph.log_initial[state]) if state < states else -math.inf
        trellis.arriving[MANTISSA, 0, state], trellis.arriving[EXPONENT, 0, state] = _split(initial)
    shifts: Any = 0.0
    shift = np.float32(0)
    for time in range(len(values)):
        if time:
            _arrive(arcs, trellis, time)
        scores = values[time]
        for state in range(np.uint64(trellis.lows[time]), np.uint64(min(trellis.highs[time], states))):
            row[state] = scores[np.uint64(graph.emissions[state])]
        shifts += shift
        shift = _emit(arcs, trellis, time, shift)
        if shift == -math.inf:
            return -math.inf

    last = trellis.forward[:, len(values) - 1]
    ending = range(trellis.lows[-1], min(trellis.highs[-1], states))
    top = -math.inf
    for state in ending:
        top = max(top, LN2 * last[EXPONENT, state] + graph.log_final[state])
    if top == -math.inf:
        return -math.inf
    mass = 0.0
    for state in range(len(row)):
        row[state] = 0
    for state in ending:
        row[state] = last[MANTISSA, state] * math.exp(LN2 * last[EXPONENT, state] + graph.log_final[state] - top)
        mass += row[state]
    for state in range(states):
        row[state] /= mass
    return LN2 * shifts + top + math.log(mass)


@inlined
def _flow_back(arcs: Any, trellis: Any, time: Any, low: Any, high: Any, arc_counts: Any) -> None:
    """Compute the posteriors of the states `low` to `high` − 1 at `time` from the next frame's posteriors.

    A state's posterior is divided among its incoming arcs in proportion to their forward probabilities. The results go
    to `trellis.row`, and the arcs' shares are added to `trellis.band_counts` or `arc_counts`.

    Probabilities are stored as a mantissa and a base-2 exponent. The two rows of `trellis.neighbour` must describe the
    next frame: the first holds each state's posterior divided by its mantissa in `trellis.arriving`, and the second
    holds the state's exponent in `trellis.arriving`.
    """
    mantissas = trellis.forward[MANTISSA, time]
    exponents = trellis.forward[EXPONENT, time]
    ratios = trellis.neighbour[MANTISSA]
    arrived = trellis.neighbour[EXPONENT]
    for start in range(low, high, LANES):
        posterior = splat(0.0)
        for band in range(len(arcs.jumps)):
            source = band * len(ratios) + arcs.margin + start
            target = arcs.margin + start + arcs.jumps[band]
            exponent = v.add(load_at(exponents, start), load_at(arcs.bands[EXPONENT], source))
            mantissa = v.multiply(load_at(mantissas, start), load_at(arcs.bands[MANTISSA], source))
            shift = v.minimum(splat(0.0), v.subtract(exponent, load_at(arrived, target)))  # meaningless if unreached
            share = v.multiply(mantissa, _scales(shift))
            flow = v.multiply(share, load_at(ratios, target))
            posterior = v.add(posterior, flow)
            count = band * len(mantissas) + start
            store_at(trellis.band_counts, count, v.add(load_at(trellis.band_counts, count), flow))
        store_at(trellis.row, start, posterior)
    for arc in arcs.others:
        place = arcs.margin + arcs.targets[arc]
        state = arcs.sources[arc]
        if ratios[place] > 0 and low <= state < high and exponents[state] > -math.inf:
            scale = _scale(exponents[state] + arcs.weights[EXPONENT, arc] - arrived[place])
            flowed = mantissas[state] * arcs.weights[MANTISSA, arc] * scale * ratios[place]
            trellis.row[state] += flowed
            arc_counts[arc] += flowed


@not_inlined
def _backward(graph: Any, arcs: Any, trellis: Any, occupancies: Any, arc_counts: Any) -> None:
    """Run the backward pass, adding the posteriors to `occupancies` [T, E] and counting the use of each arc.

    The pass starts from the last frame's state posteriors in `trellis.row`, and skips states with no posterior.
    """
    states = len(graph.emissions)
    row = trellis.row
    low: Any = np.int64(0)
    high = len(row)
    for place in range(trellis.neighbour.shape[1]):
        trellis.neighbour[MANTISSA, place] = 0
    for time in range(len(occupancies) - 1, -1, -1):
        for state in range(trellis.highs[time], high):  # these states cannot be reached this early
            row[state] = 0
        low = max(low, trellis.lows[time])
        high = min(high, trellis.highs[time])
        if time < len(occupancies) - 1:
            _flow_back(arcs, trellis, time, low, high, arc_counts)
        first = high
        last = low
        occupancy = occupancies[time]
        for start in range(low, high, LANES):
            posterior = v.above(load_at(row, start), splat(NEGLIGIBLE), splat(0.0))
            mantissa = v.maximum(load_at(trellis.arriving[MANTISSA, time], start), splat(0.5))  # avoids dividing by 0
            store_at(row, start, posterior)
            store_at(trellis.neighbour[MANTISSA], arcs.margin + start, v.divide(posterior, mantissa))
            store_at(trellis.neighbour[EXPONENT], arcs.margin + start, load_at(trellis.arriving[EXPONENT, time], start))
            if v.negative_bits(v.subtract(splat(0.0), posterior)):
                first = min(first, start)
                last = start + LANES
                for state in range(start, min(last, states)):
                    occupancy[np.uint64(graph.emissions[state])] += row[state]
        low = max(first - arcs.highest_jump, 0) & -LANES
        high = min(last - arcs.lowest_jump, len(row))


def scratch_for(frames: int, states: int) -> np.ndarray:
    """Return this thread's scratch memory for a forward-backward trellis of `frames` by `states`.

    A small buffer is reused between calls, because the page faults of a new buffer cost as much as the computation.
    """
    size = 4 * frames * (states + LANES)
    if size > KEPT_FLOATS:
        return np.empty(size, np.float32)
    if len(getattr(_local, "scratch", ())) <= size:
        # Once glibc has freed a block this large, it reuses smaller blocks, such as each training step's gradients,
        # instead of returning them to the system.
        np.empty(KEPT_FLOATS + KEPT_FLOATS // 2, np.float32)
        _local.scratch = np.empty(2 * size + 1, np.float32)
    return _local.scratch


@compiled
def sum_paths(
    values: np.ndarray, graph: Any, scratch: np.ndarray, occupancies: np.ndarray, ends: np.ndarray, counts: np.ndarray
) -> float:
    """Run forward-backward on one utterance, and return the log of the total weight of all its paths.

    Args:
        values: The emission scores, shape [T, E].
        graph: The utterance's `trellis.Graph`.
        scratch: Memory from `scratch_for`.
        occupancies: The emissions' posteriors are added to this array, shape [T, E].
        ends: Receives the state posteriors of the first and the last frame, for the whole batch, shape [2, S].
        counts: Receives the arcs' expected counts, for the whole batch, shape [A]. It must be zero at first.
    """
    frames = len(values)
    states = len(graph.emissions)
    if frames == 0 or states == 0:
        return -math.inf
    width = (states + LANES - 1) & -LANES
    arcs = _sort_arcs(graph, width)
    cells = scratch[: 4 * frames * width].reshape((2, 2, frames, width))
    neighbour = np.zeros((2, width + 2 * arcs.margin), np.float32)
    neighbour[EXPONENT] = -math.inf
    band_counts = np.zeros((len(arcs.jumps), width), np.float32)
    lows, highs = _ranges(graph, arcs, frames)
    trellis = Trellis(cells[0], cells[1], neighbour, np.zeros(width, np.float32), band_counts, lows, highs)
    total = _forward(values, graph, arcs, trellis)
    if total == -math.inf:
        return total
    arc_counts = counts[graph.arc_offsets[0] : graph.arc_offsets[-1]]
    for state in range(states):
        ends[1, graph.first + state] = trellis.row[state]
    _backward(graph, arcs, trellis, occupancies, arc_counts)
    for state in range(states):
        ends[0, graph.first + state] = trellis.row[state]
    for arc in range(len(arc_counts)):
        if arcs.band_of[arc] >= 0:
            arc_counts[arc] = trellis.band_counts[arcs.band_of[arc], arcs.sources[arc]]
    return total
