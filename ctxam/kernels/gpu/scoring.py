"""The kernels that score tiles (runs of frames) under mixtures. `gpu/segments.py` lays their inputs out.

Mixtures differ in their numbers of components, so if each column of a GPU block held one whole mixture, a third of the
block would be padding. Instead, each mixture is cut into pieces of a few components. `score_pieces` evaluates the
components by a matrix product on the tensor cores, and sums each piece's weighted densities in registers. `sum_pieces`
then adds up each mixture's pieces. If the mixtures share densities, each density is a piece of its own.
"""

import triton
import triton.language as tl

from ctxam.kernels.gpu.programs import LOWEST, NEVER, Pointer, Program, Size, add_in_logs

FRAMES = tl.constexpr(64)  # the frames in a tile
DEPTH = tl.constexpr(16)  # the columns of the features that one step of the matrix product takes
# The columns of the table of tiles.
FIRST_FRAME, NUM_FRAMES, FIRST_PIECE, NUM_PIECES, FIRST_SUM, FIRST_COLUMN, NUM_COLUMNS, FIRST_SCORE, FIELDS = map(
    tl.constexpr, range(9)
)


@triton.jit(do_not_specialize=["splits", "P", "D"])
def score_pieces(
    tiles: Pointer,  # [tiles, FIELDS]: the table of tiles
    features: Pointer,  # [N, W]: x² and then x, for the centred features x; for Laplacians, x alone
    pieces: Pointer,  # the pieces that each tile needs
    coefficients: Pointer,  # [pieces · P, W]: of x² and of x; for Laplacians, the mean and then 1 / deviation
    constants: Pointer,  # [pieces · P]: the part of each weighted log density that no frame changes
    sums: Pointer,  # output: for each tile, the log sums [its pieces, FRAMES]
    splits: Size,  # the number of programs that share a tile
    P: Size,  # the number of components in a piece
    D: Size,  # the feature dimension
    W: Size,  # the padded length of a row; a multiple of DEPTH, so Triton may specialise on it
    LAPLACIAN: tl.constexpr,  # whether the densities are Laplacians, and not Gaussians
    PRECISION: tl.constexpr,  # the `input_precision` of the matrix product
    PIECES: tl.constexpr,  # the pieces in a block
) -> None:
    """Score tiles (runs of `FRAMES` frames) under pieces of mixtures, each of which has `P` components.

    For each frame of a tile and each piece that the tile needs, `sums` receives the log of the sum of the piece's
    weighted densities.
    """
    tile = tiles + tl.program_id(0).to(tl.int64) // splits * FIELDS
    times = tl.arange(0, FRAMES)
    frames = features + (tl.load(tile + FIRST_FRAME) + tl.minimum(times, tl.load(tile + NUM_FRAMES) - 1)) * W
    count = tl.load(tile + NUM_PIECES).to(tl.int32)
    for block in range(tl.program_id(0) % splits * PIECES, count, splits * PIECES):
        places = block + tl.arange(0, PIECES)
        firsts = tl.load(pieces + tl.load(tile + FIRST_PIECE) + places, places < count, 0) * P
        top = tl.full([FRAMES, PIECES], LOWEST, tl.float32)
        total = tl.zeros([FRAMES, PIECES], tl.float32)
        for component in range(P):
            rows = coefficients + (firsts + component) * W
            score = tl.zeros([FRAMES, PIECES], tl.float32)
            if LAPLACIAN:
                for dimension in range(D):
                    deviation = tl.load(frames + dimension)[:, None] - tl.load(rows + dimension)[None, :]
                    score -= tl.abs(deviation) * tl.load(rows + D + dimension)[None, :]
            else:
                for first in range(0, W, DEPTH):
                    columns = first + tl.arange(0, DEPTH)
                    left = tl.load(frames[:, None] + columns[None, :])
                    right = tl.load(rows[None, :] + columns[:, None])
                    score = tl.dot(left, right, score, input_precision=PRECISION)
            top, total = add_in_logs(top, total, score + tl.load(constants + firsts + component)[None, :])
        cells = sums + tl.load(tile + FIRST_SUM) + places[None, :] * FRAMES + times[:, None]
        tl.store(cells, top + tl.log(total), (places < count)[None, :])


@triton.jit(do_not_specialize=["splits"])
def sum_pieces(
    tiles: Pointer,  # [tiles, FIELDS]: the table of tiles
    sums: Pointer,  # from `score_pieces`
    emissions: Pointer,  # the mixture of each column of each tile
    pool_places: Pointer,  # for each of those columns, where its pool begins among the tile's pieces
    term_offsets: Pointer,  # [E + 1]: where each mixture begins in `term_places` and `term_weights`
    term_places: Pointer,  # a piece's place in its pool
    term_weights: Pointer,  # the log weight of that piece in the mixture
    scores: Pointer,  # output: for each tile, [its frames, its columns]
    splits: Size,  # the number of programs that share a tile
    COLUMNS: tl.constexpr,  # the mixtures in a block
) -> None:
    """Compute the mixtures' log-likelihoods by adding up the partial sums that `score_pieces` wrote.

    Each partial sum covers one piece (a few components) of a mixture, on one tile (a run of `FRAMES` frames).
    """
    tile = tiles + tl.program_id(0).to(tl.int64) // splits * FIELDS
    times = tl.arange(0, FRAMES)
    frames = sums + tl.load(tile + FIRST_SUM) + times
    count = tl.load(tile + NUM_COLUMNS).to(tl.int32)
    for block in range(tl.program_id(0) % splits * COLUMNS, count, splits * COLUMNS):
        columns = block + tl.arange(0, COLUMNS)
        real = columns < count
        listed = tl.load(tile + FIRST_COLUMN) + columns
        emission = tl.load(emissions + listed, real, 0)
        pool = tl.load(pool_places + listed, real, 0)
        first = tl.load(term_offsets + emission)
        sizes = tl.where(real, tl.load(term_offsets + emission + 1) - first, 0).to(tl.int32)
        top = tl.full([COLUMNS, FRAMES], LOWEST, tl.float32)
        total = tl.zeros([COLUMNS, FRAMES], tl.float32)
        for step in range(tl.max(sizes, 0)):
            # A mixture that has no more terms reads its last piece again, with a weight of zero.
            piece = pool + tl.load(term_places + first + tl.minimum(step, sizes - 1), real, 0)
            weight = tl.load(term_weights + first + step, step < sizes, NEVER)
            top, total = add_in_logs(top, total, tl.load(frames[None, :] + piece[:, None] * FRAMES) + weight[:, None])
        written = real[:, None] & (times < tl.load(tile + NUM_FRAMES))[None, :]
        cells = scores + tl.load(tile + FIRST_SCORE) + times[None, :].to(tl.int64) * count + columns[:, None]
        tl.store(cells, top + tl.log(tl.where(written, total, 1.0)), written)


def _choices(name: str, *pairs: tuple[int, int]) -> tuple[dict[str, int], ...]:
    return tuple({name: size, "num_warps": warps} for size, warps in pairs)


GAUSSIAN_PIECES = Program(
    "Gaussian scoring",
    score_pieces,
    _choices("PIECES", (64, 4), (32, 4)),
    {"PIECES": 512},
    check="scoring",
    constants={"LAPLACIAN": False},
)
LAPLACIAN_PIECES = Program(
    "Laplacian scoring",
    score_pieces,
    _choices("PIECES", (32, 4), (64, 8)),
    {"PIECES": 512},
    check="Laplacian scoring",
    constants={"LAPLACIAN": True},
)
SUM_PIECES = Program("mixture sums", sum_pieces, _choices("COLUMNS", (16, 4), (32, 8)), {"COLUMNS": 256}, "scoring")
