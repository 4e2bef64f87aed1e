"""Lattice-free MMI's denominator, with one program for all the frames of a sequence. See `kernels/denominator.py`."""

import triton
import triton.language as tl

from ctxam.kernels.gpu.launcher import NEVER, Pointer, Program, Size

TINY = tl.constexpr(1e-37)


@triton.jit
def _product(
    offsets: Pointer,
    columns: Pointer,
    weights: Pointer,
    order: Pointer,
    places: tl.tensor,
    real: tl.tensor,
    values: Pointer,
) -> tuple[tl.tensor, tl.tensor]:
    """The rows at `places` in a `Sparse` matrix's order, and their products with `values`."""
    rows = tl.load(order + places, real, 0)
    first = tl.load(offsets + rows)
    sizes = tl.where(real, tl.load(offsets + rows + 1) - first, 0)
    total = tl.zeros(places.shape, tl.float32)
    for step in range(tl.max(sizes, 0)):
        used = step < sizes
        total += tl.load(weights + first + step, used, 0.0) * tl.load(values + tl.load(columns + first + step, used, 0))
    return rows, total


@triton.jit
def _likelihoods(frame: Pointer, emissions: Pointer, states: tl.tensor, real: tl.tensor) -> tl.tensor:
    return tl.load(frame + tl.load(emissions + states, real, 0), real & (states > 0), 0.0)


@triton.jit
def denominator(
    in_offsets: Pointer, sources: Pointer, in_weights: Pointer, in_order: Pointer,
    out_offsets: Pointer, targets: Pointer, out_weights: Pointer, out_order: Pointer,
    user_offsets: Pointer, users: Pointer, ones: Pointer, user_order: Pointer,
    firsts: Pointer, loops: Pointer, leaked: Pointer, initial: Pointer, final: Pointer,
    likelihoods: Pointer,  # [B, T, E]
    lengths: Pointer,  # [B]
    all_rows: Pointer,  # [B, T + 1, H]: before scaling
    all_scales: Pointer,  # [B, T + 1]
    scratch: Pointer,  # [B, 5, H]
    totals: Pointer,  # [B], float64
    occupancies: Pointer,  # [B, T, E]
    T: Size, H: Size, E: Size, STATES: tl.constexpr,
) -> None:  # fmt: skip
    sequence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sequence)
    rows = all_rows + sequence * (T + 1) * H
    scales = all_scales + sequence * (T + 1)
    shares = scratch + sequence * 5 * H  # two rows
    vector = shares + 2 * H
    looped = shares + 3 * H
    backwards = shares + 4 * H
    lanes = tl.arange(0, STATES)
    for block in range(0, H, STATES):
        tl.store(rows + block + lanes, tl.load(initial + block + lanes, block + lanes < H, 0.0), block + lanes < H)
    scale = tl.full([], 1.0, tl.float32)
    tl.store(scales, scale)
    ending = tl.zeros([], tl.float32)
    total = tl.zeros([], tl.float64)
    tl.debug_barrier()
    for time in range(length):
        frame = likelihoods + (sequence * T + time) * E
        for block in range(0, H, STATES):
            real = block + lanes < H
            before = tl.load(rows + time * H + block + lanes, real, 0.0) / scale
            tl.store(vector + block + lanes, before + tl.load(leaked + block + lanes, real, 0.0), real)
        tl.debug_barrier()
        sums = tl.zeros([STATES], tl.float32)
        endings = tl.zeros([STATES], tl.float32)
        for block in range(0, H, STATES):
            real = block + lanes < H
            states, value = _product(in_offsets, sources, in_weights, in_order, block + lanes, real, vector)
            value *= _likelihoods(frame, firsts, states, real)
            value += _likelihoods(frame, loops, states, real) * tl.load(vector + states)
            tl.store(rows + (time + 1) * H + states, value, real)
            sums += value
            endings += value * tl.load(final + states)
        scale = tl.sum(sums, 0) + TINY
        ending = tl.sum(endings, 0) / scale
        total += tl.log(scale).to(tl.float64)
        tl.store(scales + time + 1, scale)
        tl.debug_barrier()
    tl.store(totals + sequence, tl.where(ending > 0, total + tl.log(ending + TINY).to(tl.float64), NEVER))

    spilt = tl.zeros([], tl.float32)  # what the leak adds to each state's backward weight
    for step in range(tl.where(ending > 0, length, 0)):
        time = length - 1 - step
        frame = likelihoods + (sequence * T + time) * E
        for block in range(0, H, STATES):
            states = block + lanes
            real = states < H
            backward = tl.load(backwards + states, real & (step > 0), 0.0) + spilt
            backward += tl.load(final + states, real & (step == 0), 0.0) / ending
            backward /= tl.load(scales + time + 1)
            looping = backward * _likelihoods(frame, loops, states, real)
            before = tl.load(rows + time * H + states, real, 0.0) / tl.load(scales + time)
            stayed = looping * (before + tl.load(leaked + states, real, 0.0))
            tl.store(shares + states, backward * tl.load(rows + (time + 1) * H + states, real, 0.0) - stayed, real)
            tl.store(shares + H + states, stayed, real)
            tl.store(vector + states, backward * _likelihoods(frame, firsts, states, real), real)
            tl.store(looped + states, looping, real)
        tl.debug_barrier()
        for block in range(0, E, STATES):
            real = block + lanes < E
            emissions, occupancy = _product(user_offsets, users, ones, user_order, block + lanes, real, shares)
            tl.store(occupancies + (sequence * T + time) * E + emissions, occupancy, real)
        sums = tl.zeros([STATES], tl.float32)
        for block in range(0, H, STATES):
            real = block + lanes < H
            states, onward = _product(out_offsets, targets, out_weights, out_order, block + lanes, real, vector)
            onward += tl.load(looped + states)
            tl.store(backwards + states, onward, real)
            sums += onward * tl.load(leaked + states, real, 0.0)
        spilt = tl.sum(sums, 0)
        tl.debug_barrier()


DENOMINATOR = Program(
    denominator,
    tuple({"STATES": states, "num_warps": warps} for states, warps in ((512, 16), (256, 8), (1024, 16))),
    {"STATES": 4096},
)
