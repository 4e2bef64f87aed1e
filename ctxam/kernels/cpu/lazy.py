"""Any `Scores`, evaluated one emission and one tile of frames at a time, and only when asked for."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.kernels.backend import Scores
from ctxam.kernels.compiled import called, inlined, kernel
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import Packed, Scratch, array, load_tile, pack, score_tile, scratch_maker, vectors
from ctxam.kernels.cpu.vector import LANES

_FLOATS = np.zeros(0, np.float32)
_INDICES = np.zeros(0, np.int64)
NO_MIXTURES = Packed(
    _FLOATS.reshape(0, 0), _FLOATS, _INDICES, _INDICES, _FLOATS, _FLOATS, np.zeros(0, np.int32), _INDICES,
    _INDICES.reshape(0, 4), False,
)  # fmt: skip


class Source(NamedTuple):
    """One thread's view of some scores. Stamps say for which tile a row was last filled."""

    packed: Packed
    scratch: Scratch
    term_offsets: np.ndarray  # empty if the emissions are the bases themselves
    term_bases: np.ndarray
    term_weights: np.ndarray
    bases: np.ndarray  # [M, 16]
    base_stamps: np.ndarray  # [M]
    scores: np.ndarray  # [E, 16]
    stamps: np.ndarray  # [E]
    clock: np.ndarray  # [1]: the stamp of the present tile

    @classmethod
    def of(cls, scores: Scores) -> "Source":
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
    """Move on to the sixteen frames of `values` from `start`."""
    source.clock[0] += 1
    if len(source.packed.pools):
        load_tile(values, start, source.scratch.tile)


@inlined
def _score_base(source: Any, values: Any, start: Any, base: Any, out: Any) -> None:
    if len(source.packed.pools):
        score_tile(source.packed, source.scratch, base, source.clock[0], out, base)
    else:
        for lane in range(out.shape[1]):
            out[base, lane] = values[min(start + lane, len(values) - 1), base]


@called
def score_emission(source: Any, values: Any, start: int, emission: int) -> None:
    """Fill `source.scores[emission]` for the present tile. Each base is evaluated once, however many sums use it."""
    source.stamps[emission] = source.clock[0]
    if len(source.term_offsets) == 0:
        _score_base(source, values, start, emission, source.scores)
        return
    total = v.splat(0.0)
    for term in range(source.term_offsets[emission], source.term_offsets[emission + 1]):
        base = source.term_bases[term]
        if source.base_stamps[base] != source.clock[0]:
            source.base_stamps[base] = source.clock[0]
            _score_base(source, values, start, base, source.bases)
        total = v.fma(v.splat(source.term_weights[term]), v.load(source.bases, base), total)
    v.store(source.scores, emission, total)


@kernel
def score_some(source: Any, values: Any, emissions: Any, out: Any) -> None:
    """Fill `out` [N, U] with the scores of `emissions` [U]."""
    for start in range(0, len(values), LANES):
        start_tile(source, values, start)
        for first in range(0, len(emissions), LANES):  # in blocks, so that whole cache lines are written
            end = min(first + LANES, len(emissions))
            for column in range(first, end):
                score_emission(source, values, start, emissions[column])
            for frame in range(np.uint64(start), np.uint64(min(start + LANES, len(values)))):
                lane = frame - np.uint64(start)
                for place in range(np.uint64(first), np.uint64(end)):
                    out[frame, place] = source.scores[np.uint64(emissions[place]), lane]
