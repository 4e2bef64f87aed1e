"""Launches the Triton kernels. Bucketing and the memory budget come from the torch back end."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from ctxam.kernels.backend import MixtureStatistics, Occupancies
from ctxam.kernels.gpu import programs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.padded import Neighbours
from ctxam.kernels.reference import TorchBackend

LOOKUP_CELLS = 1 << 27  # log densities of shared Gaussians held at once


class Blocks(NamedTuple):
    """Tile sizes. The defaults are conventional for a GPU, and have not been tuned on one."""

    frames: int = 64
    mixtures: int = 32
    dimensions: int = 16
    states: int = 512
    arcs: int = 4
    entries: int = 32


# The interpreter pays per operation, not per element.
INTERPRETER_BLOCKS = Blocks(frames=512, mixtures=128, dimensions=64, states=256, arcs=8, entries=4096)


class Expanded(NamedTuple):
    """Each log density as constant + linear·x + quadratic·x², about `centre`; see `score_mixtures` for Laplacians."""

    centre: Tensor
    constants: Tensor
    quadratic: Tensor
    linear: Tensor


def _expand(mixtures: Mixtures) -> Expanded:
    centre = mixtures.means.mean(0)
    means = (mixtures.means - centre).contiguous()
    if mixtures.laplacian:
        return Expanded(centre, mixtures.log_peaks(), mixtures.spreads.reciprocal().contiguous(), means)
    linear = (means / mixtures.spreads).contiguous()
    return Expanded(
        centre, mixtures.log_peaks() - 0.5 * (means * linear).sum(1), -0.5 / mixtures.spreads.contiguous(), linear
    )


def _kind(mixtures: Mixtures) -> int:
    return (programs.LAPLACIAN if mixtures.laplacian else programs.GAUSSIAN).value


class TritonBackend(TorchBackend):
    name = "triton"

    def __init__(self, blocks: Blocks | None = None) -> None:
        self.blocks = blocks or (INTERPRETER_BLOCKS if triton.knobs.runtime.interpret else Blocks())

    def launch(self, program: Any, count: int, *arguments: Tensor | int, **constants: int) -> None:
        """Run `count` instances. Outputs are made contiguous by their owners, so only inputs are ever copied."""
        values = [value.contiguous() if isinstance(value, Tensor) else value for value in arguments]
        device = next(value.device for value in values if isinstance(value, Tensor))
        if count:
            with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
                program[(count,)](*values, **constants)

    def _mix(
        self, values: Tensor, starts: Tensor, lengths: Tensor, emissions: Tensor, tables: tuple[Tensor, ...], kind: int
    ) -> Tensor:
        batch, width = emissions.shape
        frames = int(lengths.max())
        blocks = self.blocks
        out = values.new_zeros(batch, frames, width)
        count = batch * triton.cdiv(frames, blocks.frames) * triton.cdiv(width, blocks.mixtures)
        sizes = frames, width, values.shape[1]
        tiles = {"FRAMES": blocks.frames, "MIXTURES": blocks.mixtures, "DIMENSIONS": blocks.dimensions}
        self.launch(
            programs.score_mixtures, count, values, starts, lengths, emissions, *tables, out, *sizes, KIND=kind, **tiles
        )
        return out

    def score_own(self, mixtures: Mixtures, features: Tensor, emissions: Tensor, lengths: Tensor) -> Tensor:
        centre, constants, *terms = mixtures.packed(_expand)
        values = features - centre
        starts = lengths.cumsum(0) - lengths
        rows = (mixtures.offsets, mixtures.densities)
        if not mixtures.shared:
            tables = (*rows, mixtures.log_weights + constants[mixtures.densities], *terms)
            return self._mix(values, starts, lengths, emissions, tables, _kind(mixtures))
        # Shared densities are evaluated once, as mixtures of one, and then looked up.
        indices = torch.arange(len(constants) + 1, device=values.device)
        singles = (indices, indices, constants, *terms)
        logs = self._mix(values, starts[:1], lengths.sum()[None], indices[None, :-1], singles, _kind(mixtures))[0]
        return self._mix(logs, starts, lengths, emissions, (*rows, mixtures.log_weights, *terms), programs.LOOKUP.value)

    @torch.no_grad()
    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        every = torch.arange(len(mixtures), device=features.device)[None]
        chunks = features.split(max(1, LOOKUP_CELLS // len(mixtures.means))) if mixtures.shared else [features]
        return torch.cat(
            [self.score_own(mixtures, chunk, every, every.new_tensor([len(chunk)]))[0] for chunk in chunks]
        )

    def sweep(
        self, scores: Tensor, lengths: Tensor, start: Tensor, neighbours: Neighbours, viterbi: bool, backward: bool
    ) -> tuple[Tensor, Tensor]:
        out = scores.new_zeros(scores.shape)
        shifts = scores.new_zeros(scores.shape[:2])
        tensors = scores, lengths, start, neighbours.states.int(), neighbours.log_weights, out, shifts
        sizes = scores.shape[1], *neighbours.states.shape[1:]
        tiles = {"STATES": self.blocks.states, "ARCS": self.blocks.arcs}
        self.launch(programs.sweep, len(scores), *tensors, *sizes, VITERBI=viterbi, BACKWARD=backward, **tiles)
        return out, shifts

    def trace(self, forward: Tensor, lengths: Tensor, last: Tensor, incoming: Neighbours) -> Tensor:
        path = last.new_zeros(forward.shape[:2])
        tensors = forward, lengths, last, incoming.states, incoming.log_weights, path
        sizes = forward.shape[1], *incoming.states.shape[1:]
        self.launch(programs.trace, len(forward), *tensors, *sizes, ARCS=self.blocks.arcs)
        return path

    @torch.no_grad()
    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        constants = mixtures.log_weights + mixtures.log_peaks()[mixtures.densities]
        scales = (1.0 if mixtures.laplacian else 0.5) / mixtures.spreads
        model = mixtures.offsets, mixtures.densities, constants, mixtures.means, scales
        entries = len(occupancies.frames)
        dimensions = features.shape[1]
        self.launch(
            programs.accumulate,
            triton.cdiv(entries, self.blocks.entries),
            *(features, *occupancies, *model, *statistics.tensors(), entries, dimensions),
            KIND=_kind(mixtures),
            ENTRIES=self.blocks.entries,
            DIMENSIONS=triton.next_power_of_2(dimensions),
        )
