"""Viterbi through one chain of tokens, such as a CTC transcript, sixteen tokens at a time and with no back-pointers.

The forward pass keeps the Viterbi scores of only every K-th frame, as checkpoints. A path advances by at most one token
a frame, so in each block of K frames the traceback recomputes the scores of only K tokens. An hour of speech then needs
megabytes, where back-pointers would need gigabytes.

One frame's Viterbi scores, called a column of the trellis, are stored as an array of two rows: one for the tokens, and
one for the blank before each token. Token i is at index i + 1. Index 0 of the tokens' row is the start state, which a
path is in before the first frame, and the blanks' row ends with the blank after the last token.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled, inlined, not_inlined
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.vector import LANES, load_at, splat, store_at

NO_BLANK = -1
TOKENS, BLANKS = 0, 1


class Chain(NamedTuple):
    """A chain of L tokens, and the memory for a Viterbi search of it.

    The arrays' width W is L + 2, plus 16 values of padding so that the last SIMD vector can be read whole.
    """

    size: int  # L
    tokens: np.ndarray  # [W]: the score column of each index; an index with no token repeats a column that is in use
    blank: int
    skips: np.ndarray  # [W]: 0 where a token may directly follow the token before it, and else −inf
    column: np.ndarray  # [2, W]
    checkpoints: np.ndarray  # [blocks, 2, W]: the column before each block of K frames
    window: np.ndarray  # [K + 1, 2, K + 2 + 16]: the part of a block's columns that the traceback can reach


@inlined
def _advance(scores: Any, time: int, chain: Any, before: Any, after: Any, low: int, high: int, origin: Any) -> bool:
    """Advance the Viterbi scores of a token `chain` by the frame `time`, for the indices `low` to `high` − 1.

    The previous frame's trellis column is read from `before`, and the new column is written to `after`, which may be
    the same array. `low`, `high` and `origin` are indices into a whole column, where token i is at i + 1. The two
    arrays may hold only part of a column, and their first element is that of the index `origin`. Returns whether the
    `scores` that were read are free of NaN and +inf.
    """
    row = scores[time]
    blank = splat(-math.inf if chain.blank == NO_BLANK else row[chain.blank])
    peaks = v.maximum(splat(0.0), blank)  # `maximum` returns its second argument if that is NaN
    width = before.shape[1]
    for first in range(low + ((high - low - 1) & -LANES), low - 1, -LANES):  # downwards, so updating in place works
        place = first - origin
        earlier = load_at(before, place - 1)
        pause = load_at(before, width + place)
        own = v.gather(row, chain.tokens, first)
        best = v.maximum(v.maximum(load_at(before, place), pause), v.add(earlier, load_at(chain.skips, first)))
        store_at(after, place, v.add(best, own))
        store_at(after, width + place, v.add(v.maximum(pause, earlier), blank))
        peaks = v.add(peaks, v.maximum(splat(0.0), own))
    return v.negative_bits(v.subtract(peaks, splat(math.inf))) == (1 << LANES) - 1


@not_inlined
def _forward(scores: Any, chain: Any) -> float:
    """Run the Viterbi forward pass over `scores` [T, E], filling `chain.checkpoints` and `chain.column`.

    The best score is subtracted at each checkpoint to keep float32 precise. Returns the sum of the subtracted scores,
    or NaN if a score that was read is NaN or +inf.
    """
    frames = len(scores)
    size = chain.size
    block = len(chain.window) - 1
    column = chain.column
    for index in range(column.shape[1]):
        column[TOKENS, index] = column[BLANKS, index] = -math.inf
    column[TOKENS, 0] = 0.0
    subtracted = 0.0
    for time in range(frames):
        # Only indices from `low` to `high` can be reached by this frame and can still reach the chain's end.
        low = max(1, size + 1 - (frames - time))
        high = min(time + 1, size + 1) + 1
        if time % block == 0:
            top = np.float32(-math.inf)
            for index in range(low - 1, high):
                top = max(top, column[BLANKS, index], column[TOKENS, min(index, size)])
            top = top if top > -math.inf else np.float32(0.0)
            subtracted += float(top)
            for row in range(2):
                for index in range(column.shape[1]):
                    column[row, index] -= top
                    chain.checkpoints[time // block, row, index] = column[row, index]
        if not _advance(scores, time, chain, column, column, low, high, np.int64(0)):
            return math.nan
        column[TOKENS, 0] = -math.inf
    return subtracted


@not_inlined
def _best_path(scores: Any, chain: Any, places: np.ndarray) -> float:
    """Find the best path through `chain` for `scores` [T, E], and return the path's score.

    Each frame's position in the chain is written to `places` [T]. The caller must fill `places` with −1, and frames
    that are aligned to the blank keep that value. There must be at least as many frames as tokens. Of paths with equal
    scores, the path that reaches each state earliest wins.
    """
    subtracted = _forward(scores, chain)
    size = chain.size
    is_blank = chain.column[BLANKS, size + 1] >= chain.column[TOKENS, size]
    index = size + 1 if is_blank else size
    total = subtracted + chain.column[BLANKS if is_blank else TOKENS, index]
    if not total > -math.inf:
        return total
    window = chain.window
    block = len(window) - 1
    for number in range(len(chain.checkpoints) - 1, -1, -1):
        start = number * block
        count = min(block, len(scores) - start)
        origin = max(0, index - count - 1)
        for row in range(2):
            for place in range(index + 1 - origin):
                window[0, row, place] = chain.checkpoints[number, row, origin + place]
        for step in range(count):
            low = max(1, index - count + step + 1)
            _advance(scores, start + step, chain, window[step], window[step + 1], low, index + 1, origin)
            window[step + 1, TOKENS, 0] = -math.inf
        for step in range(count - 1, -1, -1):
            earlier = window[step, TOKENS, index - origin - 1]
            pause = window[step, BLANKS, index - origin]
            if is_blank:
                if earlier > pause:
                    is_blank = False
                    index -= 1
                continue
            places[start + step] = index - 1
            earlier += chain.skips[index]
            if window[step, TOKENS, index - origin] < max(pause, earlier):
                is_blank = pause >= earlier
                index -= not is_blank
    return total


@compiled
def best_chain_paths(
    scores: np.ndarray, frames: np.ndarray, tokens: np.ndarray, sizes: np.ndarray, blank: int, rows: np.ndarray,
    totals: np.ndarray, places: np.ndarray,
) -> None:  # fmt: skip
    """Find the best path through the chains of some utterances of a batch.

    Args:
        scores: Float32 scores with any strides, shape [B, T, E].
        frames: Number of valid frames in each utterance, shape [B].
        tokens: The score column of each token, shape [B, L].
        sizes: Number of tokens in each chain, shape [B].
        blank: The blank's column, or `NO_BLANK`.
        rows: The indices of the utterances to search.
        totals: Receives each best path's score, shape [B]. It must be filled with −inf, which means no path.
        places: Receives each frame's position in its chain, shape [B, T]. It must be filled with −1.
    """
    for row in rows:
        length, own = frames[row], tokens[row, : sizes[row]]
        if length < max(len(own), 1):
            continue
        width = len(own) + 2 + LANES
        block = max(LANES, int((length * width / 8) ** (1 / 3)))  # balances the checkpoints' and window's memory
        padded = np.full(width, own[0] if len(own) else max(blank, 0))
        skips = np.zeros(width, np.float32)
        for place in range(1, len(own)):
            padded[place + 1] = own[place]
            if blank != NO_BLANK and own[place] == own[place - 1]:
                skips[place + 1] = -math.inf
        column = np.empty((2, width), np.float32)
        checkpoints = np.empty((-(-length // block), 2, width), np.float32)
        window = np.full((block + 1, 2, block + 2 + LANES), -math.inf, np.float32)
        chain = Chain(len(own), padded, blank, skips, column, checkpoints, window)
        totals[row] = _best_path(scores[row, :length], chain, places[row])
