"""Laying graphs and scores out for the `sweep` kernel, and reading its results."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.backend import Derivatives, Posteriors
from ctxam.kernels.gpu import trellis
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by

ENTRIES_PER_FRAME = 16  # a first guess; a batch that has more is swept again


class StateScores(NamedTuple):
    """State s scores Σⱼ factors[s, j] · values[first_rows[b] + t, columns[s, j]] at frame t of utterance b."""

    values: Tensor  # [rows, U]
    first_rows: Tensor  # [B]
    columns: Tensor  # [S, J]
    factors: Tensor  # [S, J]


def by_degree(degrees: Tensor, owners: Tensor) -> Tensor:
    """The states [S] of each of their `owners` graphs, those with most arcs first."""
    return ((owners << 32) - degrees).argsort(stable=True)


class Sweep:
    """For utterances of `lengths` [B], of which the longest has `longest` frames and all have `frames`."""

    def __init__(
        self, launch: Launcher, scores: StateScores, lengths: Tensor, longest: int, frames: int, graphs: Graphs
    ) -> None:
        self.launch = launch
        self.scores = scores
        self.graphs = graphs
        self.frames = frames
        self.offsets = offsets_of(lengths)
        self.interval = math.isqrt(longest) + 1
        self.rows = trellis.BACKWARD_ROWS.value + self.interval + longest // self.interval + 1
        states = len(graphs.emissions)
        owners = rows_of(graphs.state_offsets, states)
        arriving = sum_by(torch.ones_like(graphs.targets), graphs.targets, states)
        arcs = graphs.targets.argsort(stable=True)
        weights = graphs.log_weights.float()
        self.layout = (
            *(graphs.state_offsets.int(), graphs.log_initial.float(), graphs.log_final.float()),
            *(
                by_degree(arriving, owners).int(),
                offsets_of(arriving).int(),
                arcs,
                graphs.sources[arcs].int(),
                weights[arcs],
            ),
            *(
                by_degree(graphs.arc_offsets.diff(), owners).int(),
                graphs.arc_offsets.int(),
                graphs.targets.int(),
                weights,
            ),
        )

    def _run(
        self, output: int, floor: float, room: Tensor, entries: tuple[Tensor, ...], ends: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The totals [B], the arcs' counts [A], and the entries that each utterance has [B]."""
        values, first_rows, columns, factors = self.scores
        batch = len(self.graphs)
        totals = values.new_zeros(batch, dtype=torch.float64)
        arc_counts = totals.new_zeros(len(self.graphs.targets))
        sizes = room.new_zeros(batch)
        memory = values.new_empty(len(columns) * self.rows), values.new_empty(self.frames)
        self.launch(
            trellis.SWEEP,
            batch,
            self.frames * len(columns) // batch,
            *(values, first_rows, columns.int(), factors, self.offsets, *self.layout, *memory, totals, arc_counts),
            *(room, *entries, sizes, ends, values.shape[1], columns.shape[1], self.interval, self.rows, floor),
            OUTPUT=output,
        )
        return totals, arc_counts, sizes

    def posteriors(self, starts: Tensor, viterbi: bool, floor: float) -> Posteriors:
        """With the frames of utterance b counted from `starts[b]`."""
        per_frame = 1 if viterbi else ENTRIES_PER_FRAME
        room = self.offsets * per_frame
        capacity = self.frames * per_frame
        output = (trellis.BEST_PATH if viterbi else trellis.ENTRIES).value
        while True:
            times, states = room.new_zeros(2, capacity, dtype=torch.int32)
            weights = self.scores.values.new_ones(capacity)
            totals, arc_counts, sizes = self._run(output, floor, room, (times, states, weights), weights)
            count, missing = torch.stack([sizes.sum(), (sizes - room.diff()).max()]).tolist()
            if missing <= 0:
                break
            room = offsets_of(sizes)
            capacity = count
        firsts = offsets_of(sizes)
        owners = rows_of(firsts, count)
        steps = torch.arange(count, device=room.device) - firsts[owners]
        places = room[owners] + steps
        frames = starts[owners] + (steps if viterbi else times[places])
        return Posteriors(totals, frames, states[places].long(), weights[places], arc_counts)

    def derivatives(self, floor: float) -> Derivatives:
        """For plain scores. States that share an emission meet in atomics, so the last bits vary from run to run."""
        occupancies = torch.zeros_like(self.scores.values, memory_format=torch.contiguous_format)
        ends = occupancies.new_zeros(len(self.graphs.emissions), 2)
        unused = self.offsets.int()
        totals, arc_counts, _ = self._run(trellis.DENSE.value, floor, self.offsets, (unused, unused, occupancies), ends)
        return Derivatives(totals, occupancies, ends[:, 0], ends[:, 1], arc_counts)
