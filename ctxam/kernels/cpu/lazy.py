"""Lazy evaluation of `Scores`: one emission on one tile of frames at a time, and only when a search needs it.

A tile is a window of 16 frames, the present frame and the next 15, which are scored together in one SIMD vector. Frame
t is in lane t modulo 16 of the vector. A search either jumps from tile to tile, or slides the tile on by one frame at a
time, so that no score is computed for a frame that has passed.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.kernels.backend import Scores
from ctxam.kernels.compiled import inlined, kernel, not_inlined
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import PackedMixtures, Scratch, array, load_tile, pack, score_tile, scratch_maker, vectors
from ctxam.kernels.cpu.vector import LANES

_FLOATS = np.zeros(0, np.float32)
_INDICES = np.zeros(0, np.int64)
NO_MIXTURES = PackedMixtures(
    _FLOATS.reshape(0, 0), _FLOATS, _INDICES, _INDICES, _FLOATS, _FLOATS, np.zeros(0, np.int32), _INDICES,
    _INDICES.reshape(0, 4), False,
)  # fmt: skip


class ScoreCache(NamedTuple):
    """One thread's cache of emission scores on a window of 16 frames, each computed when a search first needs it.

    `clock` counts the frames by which the window has moved. An emission's cached scores are valid while `clock` is
    below that emission's value in `expiries`.
    """

    packed: PackedMixtures
    scratch: Scratch
    term_offsets: np.ndarray  # empty if the emissions are the bases themselves
    term_bases: np.ndarray
    term_weights: np.ndarray
    bases: np.ndarray  # [M, 16]
    base_expiries: np.ndarray  # [M]
    scores: np.ndarray  # [E, 16]
    expiries: np.ndarray  # [E]
    clock: np.ndarray  # [1]: the number of frames by which the tile has moved on, over all utterances

    @classmethod
    def of(cls, scores: Scores) -> "ScoreCache":
        """Return an empty cache for `scores`."""
        packed = NO_MIXTURES if scores.mixtures is None else scores.mixtures.packed(pack)
        terms = (_INDICES, _INDICES, _FLOATS)
        bases = 0
        if scores.terms is not None:
            offsets, columns, weights = scores.terms
            terms = array(offsets, torch.int64), array(columns, torch.int64), array(weights, torch.float32)
            bases = scores._replace(terms=None).num_emissions
        caches = (part for size in (bases, scores.num_emissions) for part in (vectors(size), np.zeros(size, np.int64)))
        return cls._make([packed, scratch_maker(packed)(), *terms, *caches, np.zeros(1, np.int64)])


@inlined
def start_tile(source: Any, values: Any, start: Any) -> None:
    """Move the cache `source` to the 16 frames of `values` from `start`, and expire all its cached scores.

    `start` must be a multiple of 16.
    """
    source.clock[0] += LANES
    if len(source.packed.pools):
        load_tile(values, start, source.scratch)


@inlined
def slide_tile(source: Any, values: Any, time: Any) -> None:
    """Slide the 16-frame window of the cache `source` on by one frame.

    In the window, the frame `time` of `values` is replaced by the frame `time` + 16. `values` is not changed.
    """
    source.clock[0] += 1
    tile, frame = source.scratch.tile, np.uint64(min(time + LANES, len(values) - 1))
    for dimension in range(np.uint64(len(tile))):
        tile[dimension, np.uint64(time & (LANES - 1))] = values[frame, dimension]


@inlined
def is_stale(source: Any, emission: Any) -> Any:
    """Return whether the cache `source` lacks a valid score for `emission` on the current frame."""
    return source.expiries[np.uint64(emission)] <= source.clock[0]


@inlined
def _score_base(source: Any, values: Any, start: Any, base: Any, out: Any) -> Any:
    if len(source.packed.pools):
        return score_tile(source.packed, source.scratch, base, source.clock[0], out)
    for frame in range(start, start + out.shape[1]):
        out[base, frame & (LANES - 1)] = values[min(frame, len(values) - 1), base]
    return source.clock[0] + LANES


@not_inlined
def _score_terms(source: Any, values: Any, start: int, emission: int) -> int:
    v.keep_loops_rolled()
    total = v.splat(0.0)
    expiry = source.clock[0] + LANES
    for term in range(source.term_offsets[emission], source.term_offsets[emission + 1]):
        base = source.term_bases[term]
        if source.base_expiries[base] <= source.clock[0]:
            source.base_expiries[base] = _score_base(source, values, start, base, source.bases)
        expiry = min(expiry, source.base_expiries[base])
        total = v.fma(v.splat(source.term_weights[term]), v.load(source.bases, base), total)
    v.store(source.scores, emission, total)
    return expiry


@inlined
def score_emission(source: Any, values: Any, start: Any, emission: Any) -> None:
    """Score `emission` on the 16 frames of `values` from `start`, and cache the result in `source.scores`.

    If emissions are weighted sums of base scores (mixtures' log-likelihoods, or columns of `values`), each base score
    is computed once, however many emissions use it.
    """
    if len(source.term_offsets):
        source.expiries[emission] = _score_terms(source, values, start, emission)
    else:
        source.expiries[emission] = _score_base(source, values, start, emission, source.scores)


@kernel
def score_emissions(source: ScoreCache, values: np.ndarray, emissions: np.ndarray, out: np.ndarray) -> None:
    """Score the given `emissions` on every frame of `values`, through the score cache `source`.

    Args:
        source: This thread's cache.
        values: The features [N, D] if `source` has mixtures, and otherwise a matrix of scores with N rows.
        emissions: The emissions to score, shape [U].
        out: Receives the scores, shape [N, U].
    """
    for start in range(0, len(values), LANES):
        start_tile(source, values, start)
        for first in range(0, len(emissions), LANES):  # in blocks, so that whole cache lines are written
            end = min(first + LANES, len(emissions))
            for column in range(first, end):
                if is_stale(source, emissions[column]):
                    score_emission(source, values, start, emissions[column])
            for frame in range(np.uint64(start), np.uint64(min(start + LANES, len(values)))):
                lane = frame - np.uint64(start)
                for place in range(np.uint64(first), np.uint64(end)):
                    out[frame, place] = source.scores[np.uint64(emissions[place]), lane]
