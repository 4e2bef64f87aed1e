"""The Triton kernels. Program ids are widened to 64 bits before they meet a stride, so no offset can overflow."""

from typing import TypeAlias

import triton
import triton.language as tl

# Stands in for −inf as a running maximum, where −inf − (−inf) would be NaN.
LOWEST = tl.constexpr(-1e30)
GAUSSIAN = tl.constexpr(0)
LAPLACIAN = tl.constexpr(1)
LOOKUP = tl.constexpr(2)
Pointer: TypeAlias = tl.tensor
Size: TypeAlias = tl.tensor


@triton.jit
def score_mixtures(
    values: Pointer,  # [N, D] centred features; for LOOKUP, the log densities [N, G] with D = G
    starts: Pointer,  # [B]: each utterance's first frame
    lengths: Pointer,  # [B]
    emissions: Pointer,  # [B, U]: the mixtures that each utterance needs
    offsets: Pointer,  # [E + 1]
    densities: Pointer,  # [K]
    constants: Pointer,  # [K]: log weight, plus the part of the log density that no frame changes
    quadratic: Pointer,  # [G, D]: the coefficient of x², or the Laplacian's 1 / deviation
    linear: Pointer,  # [G, D]: the coefficient of x, or the Laplacian's mean
    out: Pointer,  # [B, T, U]
    T: Size,
    U: Size,
    D: Size,
    KIND: tl.constexpr,
    FRAMES: tl.constexpr,
    MIXTURES: tl.constexpr,
    DIMENSIONS: tl.constexpr,
) -> None:
    """A tile of frames by mixtures. Step m scores every mixture's m-th component and folds it into the sum."""
    frame_tiles = tl.cdiv(T, FRAMES)
    mixture_tiles = tl.cdiv(U, MIXTURES)
    program = tl.program_id(0).to(tl.int64)
    utterance = program // mixture_tiles // frame_tiles
    times = program // mixture_tiles % frame_tiles * FRAMES + tl.arange(0, FRAMES)
    columns = program % mixture_tiles * MIXTURES + tl.arange(0, MIXTURES)
    spoken = times < tl.load(lengths + utterance)
    wanted = columns < U
    rows = values + (tl.load(starts + utterance) + times) * D
    emission = tl.load(emissions + utterance * U + columns, mask=wanted, other=0)
    first = tl.load(offsets + emission)
    sizes = tl.where(wanted, tl.load(offsets + emission + 1) - first, 0)
    top = tl.full([FRAMES, MIXTURES], LOWEST, tl.float32)
    total = tl.zeros([FRAMES, MIXTURES], tl.float32)
    # A tile that lies wholly in the padding does no work.
    for step in range(tl.max(sizes, 0) * tl.max(spoken.to(tl.int64), 0)):
        present = step < sizes
        density = tl.load(densities + first + step, mask=present, other=0)
        score = tl.zeros([FRAMES, MIXTURES], tl.float32)
        if KIND == GAUSSIAN:
            for block in range(0, D, DIMENSIONS):
                dimensions = block + tl.arange(0, DIMENSIONS)
                inside = dimensions < D
                x = tl.load(rows[:, None] + dimensions[None, :], mask=spoken[:, None] & inside[None, :], other=0.0)
                places = density[None, :] * D + dimensions[:, None]
                # TF32 keeps ten bits, too few for the terms of an expanded square, which cancel.
                a = tl.load(quadratic + places, mask=inside[:, None], other=0.0)
                score = tl.dot(x * x, a, score, input_precision="ieee")
                b = tl.load(linear + places, mask=inside[:, None], other=0.0)
                score = tl.dot(x, b, score, input_precision="ieee")
        elif KIND == LAPLACIAN:
            for dimension in range(D):
                value = tl.load(rows + dimension, mask=spoken, other=0.0)
                mean = tl.load(linear + density * D + dimension)
                scale = tl.load(quadratic + density * D + dimension)
                score -= tl.abs(value[:, None] - mean[None, :]) * scale[None, :]
        else:
            score = tl.load(rows[:, None] + density[None, :], mask=spoken[:, None] & present[None, :], other=0.0)
        score += tl.load(constants + first + step, mask=present, other=-float("inf"))[None, :]
        higher = tl.maximum(top, score)
        total = total * tl.exp(top - higher) + tl.exp(score - higher)
        top = higher
    written = spoken[:, None] & wanted[None, :]
    result = top + tl.log(tl.where(written, total, 1.0))
    tl.store(out + (utterance * T + times[:, None]) * U + columns[None, :], result, mask=written)


@triton.jit
def sweep(
    scores: Pointer,  # [B, T, S]
    lengths: Pointer,  # [B]
    start: Pointer,  # [B, S]
    neighbours: Pointer,  # [B, S, A]
    log_weights: Pointer,  # [B, S, A]
    out: Pointer,  # [B, T, S]
    shifts: Pointer,  # [B, T]
    T: Size,
    S: Size,
    A: Size,
    VITERBI: tl.constexpr,
    BACKWARD: tl.constexpr,
    STATES: tl.constexpr,
    ARCS: tl.constexpr,
) -> None:
    """One program runs all the frames of one utterance, in blocks of states. See `TorchBackend.sweep`."""
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    shift = tl.zeros([], tl.float32)
    for step in range(length):
        frame = utterance * T + (length - 1 - step if BACKWARD else step)
        before = (frame + 1 if BACKWARD else frame - 1) * S
        best = tl.full([STATES], -float("inf"), tl.float32)
        for block in range(0, S, STATES):
            states = block + tl.arange(0, STATES)
            real = states < S
            if step == 0:
                value = tl.load(start + utterance * S + states, mask=real, other=-float("inf"))
            else:
                top = tl.full([STATES], LOWEST, tl.float32)
                total = tl.zeros([STATES], tl.float32)
                for first in range(0, A, ARCS):
                    arcs = first + tl.arange(0, ARCS)
                    places = (utterance * S + states[:, None]) * A + arcs[None, :]
                    used = real[:, None] & (arcs < A)[None, :]
                    other = before + tl.load(neighbours + places, mask=used, other=0)
                    arriving = tl.load(out + other) + tl.load(scores + other) - shift
                    arriving += tl.load(log_weights + places, mask=used, other=-float("inf"))
                    higher = tl.maximum(top, tl.max(arriving, 1))
                    if not VITERBI:
                        total = total * tl.exp(top - higher) + tl.sum(tl.exp(arriving - higher[:, None]), 1)
                    top = higher
                reached = top > LOWEST
                if not VITERBI:
                    top += tl.log(tl.where(reached, total, 1.0))
                value = tl.where(reached, top, -float("inf"))
            tl.store(out + frame * S + states, value, mask=real)
            best = tl.maximum(best, value + tl.load(scores + frame * S + states, mask=real, other=0.0))
        shift = tl.max(best, 0)
        shift = tl.where(shift > LOWEST, shift, 0.0)
        tl.store(shifts + frame, shift)
        # The next frame gathers from this frame's row of `out`, which other threads of this program wrote. The
        # barrier makes those writes visible. One is enough: each row is written once, so no read can meet a later
        # write, and no other program touches this utterance.
        tl.debug_barrier()


@triton.jit
def trace(
    forward: Pointer,  # [B, T, S]
    lengths: Pointer,  # [B]
    last: Pointer,  # [B]
    neighbours: Pointer,  # [B, S, A]
    log_weights: Pointer,  # [B, S, A]
    path: Pointer,  # [B, T]
    T: Size,
    S: Size,
    A: Size,
    ARCS: tl.constexpr,
) -> None:
    """Follow the best path back. No barrier: it reads only what an earlier launch wrote, and never reads `path`."""
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    state = tl.load(last + utterance)
    tl.store(path + utterance * T + length - 1, state)
    for step in range(1, length):
        frame = utterance * T + length - 1 - step
        row = (utterance * S + state) * A
        best = tl.full([], -float("inf"), tl.float32)
        taken = tl.zeros([], tl.int32)
        for first in range(0, A, ARCS):
            arcs = first + tl.arange(0, ARCS)
            arriving = tl.load(forward + frame * S + tl.load(neighbours + row + arcs, mask=arcs < A, other=0))
            arriving += tl.load(log_weights + row + arcs, mask=arcs < A, other=-float("inf"))
            top = tl.max(arriving, 0)
            taken = tl.where(top > best, first + tl.argmax(arriving, 0), taken).to(tl.int32)
            best = tl.maximum(best, top)
        state = tl.load(neighbours + row + taken)
        tl.store(path + frame, state)


@triton.jit
def accumulate(
    features: Pointer,  # [N, D]
    frames: Pointer,  # [P]
    emissions: Pointer,  # [P]
    weights: Pointer,  # [P]
    offsets: Pointer,  # [E + 1]
    densities: Pointer,  # [K]
    constants: Pointer,  # [K]: log weight plus log peak
    means: Pointer,  # [G, D]
    scales: Pointer,  # [G, D]: 1 / (2 variance), or 1 / deviation
    counts: Pointer,  # [K], float64
    shifts: Pointer,  # [G, D], float64
    spreads: Pointer,  # [G, D], float64
    P: Size,
    D: Size,
    KIND: tl.constexpr,
    ENTRIES: tl.constexpr,
    DIMENSIONS: tl.constexpr,
) -> None:
    """Two passes over each entry's components: one for the normaliser, one to add. Programs meet only in atomics."""
    entries = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)
    dimensions = tl.arange(0, DIMENSIONS)
    real = entries < P
    inside = (dimensions < D)[None, :]
    frame = tl.load(frames + entries, mask=real, other=0)
    x = tl.load(features + frame[:, None] * D + dimensions[None, :], mask=inside, other=0.0)
    weight = tl.load(weights + entries, mask=real, other=0.0)
    emission = tl.load(emissions + entries, mask=real, other=0)
    first = tl.load(offsets + emission)
    sizes = tl.where(real, tl.load(offsets + emission + 1) - first, 0)
    top = tl.full([ENTRIES], LOWEST, tl.float32)
    total = tl.where(real, 0.0, 1.0)
    for adding in tl.static_range(2):
        for step in range(tl.max(sizes, 0)):
            present = step < sizes
            places = tl.load(densities + first + step, mask=present, other=0)[:, None] * D + dimensions[None, :]
            deviation = x - tl.load(means + places, mask=inside, other=0.0)
            spread = tl.abs(deviation) if KIND == LAPLACIAN else deviation * deviation
            score = tl.load(constants + first + step, mask=present, other=-float("inf"))
            score -= tl.sum(spread * tl.load(scales + places, mask=inside, other=0.0), 1)
            if adding:
                posterior = tl.exp(score - top) / total
                counted = present & (posterior > 1e-6)  # skipping the negligible ones saves most of the atomics
                share = (posterior * weight).to(tl.float64)
                cells = counted[:, None] & inside
                tl.atomic_add(counts + first + step, share, mask=counted, sem="relaxed")
                tl.atomic_add(shifts + places, share[:, None] * deviation.to(tl.float64), mask=cells, sem="relaxed")
                tl.atomic_add(spreads + places, share[:, None] * spread.to(tl.float64), mask=cells, sem="relaxed")
            else:
                higher = tl.maximum(top, score)
                total = total * tl.exp(top - higher) + tl.exp(score - higher)
                top = higher
