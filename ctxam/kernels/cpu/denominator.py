"""Forward-backward over the LF-MMI denominator graph, on sixteen sequences at once, one in each SIMD lane.

`kernels/denominator.py` gives the recursion.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.kernels.compiled import inlined, kernel
from ctxam.kernels.cpu import vector as v
from ctxam.kernels.cpu.tiles import array, vectors
from ctxam.kernels.cpu.vector import LANES
from ctxam.kernels.denominator import Denominator

TINY = 1e-37


class DenominatorArrays(NamedTuple):
    """A `Denominator` as the NumPy arrays that the kernel takes, with its leak, initial and final probabilities."""

    in_offsets: np.ndarray
    sources: np.ndarray
    in_weights: np.ndarray
    out_offsets: np.ndarray
    targets: np.ndarray
    out_weights: np.ndarray
    firsts: np.ndarray
    loops: np.ndarray
    leaked: np.ndarray
    initial: np.ndarray
    final: np.ndarray

    @classmethod
    def of(cls, graph: Denominator, leak: float, whole: bool) -> "DenominatorArrays":
        """Convert `graph` to arrays, with the leaky-HMM coefficient `leak`.

        `whole` selects the initial and final probabilities of whole utterances. Otherwise those of chunks cut from
        utterances are used.
        """
        tensors = (
            *graph.incoming[:3],
            *graph.outgoing[:3],
            graph.firsts,
            graph.loops,
            leak * graph.average,
            *graph.ends(whole),
        )
        return cls._make(
            array(tensor, torch.float32 if tensor.is_floating_point() else torch.int32) for tensor in tensors
        )


class Workspace(NamedTuple):
    """The working memory of `sum_paths` for up to 16 sequences.

    Each array has 16 columns, one for each sequence. The comment on each field gives the array's number of rows.
    """

    rows: np.ndarray  # [(T + 1) · H]: the forward probabilities, before scaling
    scales: np.ndarray  # [T + 1]: the sum of each frame's forward probabilities
    endings: np.ndarray  # [T]: the scaled weight of ending after each frame
    states: np.ndarray  # [H]
    backward: np.ndarray  # [H]
    likelihoods: np.ndarray  # [E + 1]: the likelihoods of one frame
    occupancies: np.ndarray  # [E + 1]
    lanes: np.ndarray  # [1]: the factor on the final probabilities; 0 for a sequence that does not end at this frame

    @classmethod
    def make(cls, frames: int, states: int, emissions: int) -> "Workspace":
        """Allocate memory for the given numbers of `frames`, `states` and `emissions`."""
        sizes = (frames + 1) * states, frames + 1, frames, states, states, emissions + 1, emissions + 1, 1
        memory = cls._make(map(vectors, sizes))
        memory.likelihoods[:-1] = 1
        memory.likelihoods[-1] = 0
        return memory


@inlined
def _product(offsets: Any, columns: Any, weights: Any, row: Any, values: Any) -> Any:
    total = v.splat(0.0)
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        total = v.fma(v.splat(weights[entry]), v.load(values, columns[entry]), total)
    return total


@inlined
def _load_frame(likelihoods: Any, time: Any, out: Any) -> None:
    for first in range(0, likelihoods.shape[2], LANES):  # in blocks, which stay in the first-level cache
        for lane in range(len(likelihoods)):
            for emission in range(np.uint64(first), np.uint64(min(first + LANES, likelihoods.shape[2]))):
                out[emission, lane] = likelihoods[lane, time, emission]


@kernel
def sum_paths(
    graph: DenominatorArrays,
    likelihoods: np.ndarray,
    lengths: np.ndarray,
    frames: int,
    memory: Workspace,
    occupancies: np.ndarray,
) -> None:
    """Run forward-backward on B sequences at once, where B is at most 16.

    Args:
        graph: The denominator graph.
        likelihoods: Exponentials of the scores, shape [B, T, E].
        lengths: Number of valid frames in each sequence, shape [B].
        frames: The largest of `lengths`.
        memory: Working memory. The caller computes the totals from its `scales` and `endings` afterwards.
        occupancies: Receives the posterior of each emission at each frame, shape [B, T, E].
    """
    count = len(graph.firsts)
    rows = memory.rows
    y = memory.likelihoods
    for state in range(count):
        v.store(rows, state, v.splat(graph.initial[state]))
        v.store(memory.backward, state, v.splat(0.0))
    v.store(memory.scales, 0, v.splat(1.0))
    for time in range(frames):
        _load_frame(likelihoods, time, y)
        inverse = v.divide(v.splat(1.0), v.load(memory.scales, time))
        for state in range(count):
            v.store(
                memory.states, state, v.fma(v.load(rows, time * count + state), inverse, v.splat(graph.leaked[state]))
            )
        total = v.splat(TINY)
        ending = v.splat(0.0)
        for state in range(count):
            entered = _product(graph.in_offsets, graph.sources, graph.in_weights, state, memory.states)
            stayed = v.multiply(v.load(y, graph.loops[state]), v.load(memory.states, state))
            value = v.fma(v.load(y, graph.firsts[state]), entered, stayed)
            v.store(rows, (time + 1) * count + state, value)
            total = v.add(total, value)
            ending = v.fma(value, v.splat(graph.final[state]), ending)
        v.store(memory.scales, time + 1, total)
        v.store(memory.endings, time, v.divide(ending, total))

    leaked = v.splat(0.0)
    for time in range(frames - 1, -1, -1):
        _load_frame(likelihoods, time, y)
        for lane in range(LANES):
            ends = lane < len(lengths) and lengths[lane] == time + 1 and memory.endings[time, lane] > 0
            memory.lanes[0, lane] = 1 / memory.endings[time, lane] if ends else 0.0
        for emission in range(len(y)):
            v.store(memory.occupancies, emission, v.splat(0.0))
        before = v.divide(v.splat(1.0), v.load(memory.scales, time))
        inverse = v.divide(v.splat(1.0), v.load(memory.scales, time + 1))
        for state in range(count):
            first = graph.firsts[state]
            loop = graph.loops[state]
            backward = v.fma(
                v.load(memory.lanes, 0), v.splat(graph.final[state]), v.add(v.load(memory.backward, state), leaked)
            )
            backward = v.multiply(backward, inverse)
            looping = v.multiply(backward, v.load(y, loop))
            stayed = v.multiply(
                looping, v.fma(v.load(rows, time * count + state), before, v.splat(graph.leaked[state]))
            )
            # Mass that did not stay in the state has entered it. Subtracting avoids storing the two parts separately.
            entered = v.subtract(v.multiply(backward, v.load(rows, (time + 1) * count + state)), stayed)
            v.store(memory.occupancies, loop, v.add(v.load(memory.occupancies, loop), stayed))
            v.store(memory.occupancies, first, v.add(v.load(memory.occupancies, first), entered))
            v.store(memory.states, state, v.multiply(backward, v.load(y, first)))
            v.store(memory.backward, state, looping)
        leaked = v.splat(0.0)
        for state in range(count):
            onward = _product(graph.out_offsets, graph.targets, graph.out_weights, state, memory.states)
            backward = v.add(v.load(memory.backward, state), onward)
            v.store(memory.backward, state, backward)
            leaked = v.fma(v.splat(graph.leaked[state]), backward, leaked)
        for block in range(0, len(y) - 1, LANES):
            for lane in range(len(lengths)):
                for emission in range(np.uint64(block), np.uint64(min(block + LANES, len(y) - 1))):
                    occupancies[lane, time, emission] = memory.occupancies[emission, lane]
