"""Scoring many frames under many mixtures."""

import triton
import triton.language as tl

from ctxam.kernels.gpu.launcher import LOWEST, NEVER, Pointer, Program, Size

GAUSSIAN = tl.constexpr(0)
LAPLACIAN = tl.constexpr(1)
LOOKUP = tl.constexpr(2)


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
        score += tl.load(constants + first + step, mask=present, other=NEVER)[None, :]
        higher = tl.maximum(top, score)
        total = total * tl.exp(top - higher) + tl.exp(score - higher)
        top = higher
    written = spoken[:, None] & wanted[None, :]
    result = top + tl.log(tl.where(written, total, 1.0))
    tl.store(out + (utterance * T + times[:, None]) * U + columns[None, :], result, mask=written)


SCORE_MIXTURES = Program(
    score_mixtures,
    choices=tuple(
        {"FRAMES": frames, "MIXTURES": mixtures, "DIMENSIONS": 16, "num_warps": warps}
        for frames, mixtures, warps in ((32, 32, 8), (32, 16, 4), (64, 16, 8))
    ),
    interpreted={"FRAMES": 512, "MIXTURES": 128, "DIMENSIONS": 64},
)
