"""The Python code that lays out graphs and scores for the `sweep` kernel of `gpu/trellis.py`, and reads its results."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.backend import Derivatives, Posteriors
from ctxam.kernels.gpu import trellis
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.gpu.programs import Program
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by

ENTRIES_PER_FRAME = 16  # initial space for posteriors; a batch that needs more is searched again


class StateRanges(NamedTuple):
    """The range of states that a path may be in during each of G segments, which are runs of up to `span` frames.

    The segments cover the frames of B utterances.
    """

    span: int
    first_segments: Tensor  # [B]
    starts: Tensor  # [G]: the segment's first frame
    lengths: Tensor  # [G]
    lows: Tensor  # [G]: the first state of the segment's range
    highs: Tensor  # [G]: the state after the last of the segment's range


class StateScores(NamedTuple):
    """The emission scores of the states, as the `sweep` kernel reads them.

    At frame t of segment g, the score of state s is the sum over j of

        factors[s, j] · values[first_values[g] + t · strides[g] + columns[s + column_shifts[g], j]]
    """

    values: Tensor
    column_shifts: Tensor  # [G]
    first_values: Tensor  # [G]
    strides: Tensor  # [G]
    columns: Tensor  # [·, J]
    factors: Tensor  # [S, J]


def by_degree(degrees: Tensor, owners: Tensor) -> Tensor:
    """Return the order [S] that sorts states by their graph, and then from the most arcs to the fewest.

    `degrees` [S] is each state's number of arcs, and `owners` [S] is the index of each state's graph.
    """
    return ((owners << 32) - degrees).argsort(stable=True)


class Sweep:
    """One search of non-empty utterances of `lengths` [B] through `graphs`, within the given `ranges` of states."""

    def __init__(
        self, launch: Launcher, scores: StateScores, ranges: StateRanges, lengths: Tensor, graphs: Graphs
    ) -> None:
        self.launch = launch
        self.scores = scores
        self.ranges = ranges
        self.graphs = graphs
        longest, self.frames = torch.stack([lengths.max(), lengths.sum()]).tolist()
        self.offsets = offsets_of(lengths)
        self.interval = math.isqrt(longest) + 1
        self.rows = trellis.BACKWARD_ROWS.value + self.interval + longest // self.interval + 1

    def _layout(self, program: Program) -> tuple[Tensor, ...]:
        """Return the graphs as the `sweep` kernel's arguments from `state_offsets` to `out_weights`, in that order."""
        graphs = self.graphs
        states = len(graphs.emissions)
        arriving = sum_by(torch.ones_like(graphs.targets), graphs.targets, states)
        arcs = graphs.targets.argsort(stable=True)
        weights = graphs.log_weights.float()
        if program is trellis.BAND_VITERBI:
            in_order = out_order = torch.arange(states, dtype=torch.int32, device=arcs.device)
        else:
            owners = rows_of(graphs.state_offsets, states)
            in_order = by_degree(arriving, owners).int()
            out_order = in_order if program is trellis.VITERBI else by_degree(graphs.arc_offsets.diff(), owners).int()
        return (
            *(graphs.state_offsets.int(), graphs.log_initial.float(), graphs.log_final.float()),
            *(in_order, offsets_of(arriving).int(), arcs, graphs.sources[arcs].int(), weights[arcs]),
            *(out_order, graphs.arc_offsets.int(), graphs.targets.int(), weights),
        )

    def _run(
        self, program: Program, floor: float, room: Tensor, entries: tuple[Tensor, ...], ends: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Launch `program`, a variant of the `sweep` kernel.

        The kernel writes the frames, states and weights of sparse posteriors to the three tensors `entries`. Each
        utterance's space in those tensors begins at its offset in `room` [B + 1], and posteriors up to `floor` are
        dropped. The dense variant instead writes the emission occupancies to the last of `entries`, and the state
        posteriors of the first and last frames to `ends` [S, 2].

        Returns the total log scores [B], the arc counts [A], and the number of sparse posteriors that each utterance
        has [B].
        """
        values, *placing, columns, factors = self.scores
        segments = torch.stack([self.ranges.lows, self.ranges.highs, *placing], dim=1)
        batch = len(self.graphs)
        totals = values.new_zeros(batch, dtype=torch.float64)
        arc_counts = totals.new_zeros(len(self.graphs.targets))
        sizes = room.new_zeros(batch)
        memory = values.new_empty(len(factors) * self.rows), values.new_empty(self.frames)
        self.launch(
            program,
            batch,
            self.frames * len(factors) // batch,
            *(values, segments, self.ranges.first_segments, columns.int(), factors, self.offsets),
            *(*self._layout(program), *memory, totals, arc_counts, room, *entries, sizes, ends),
            *(self.ranges.span, columns.shape[1], self.interval, self.rows, floor),
        )
        return totals, arc_counts, sizes

    def posteriors(self, program: Program, starts: Tensor, floor: float = 0.0) -> Posteriors:
        """Run `program`, a Viterbi or forward-backward kernel, and return the sparse state posteriors.

        The frames of utterance b are numbered from `starts[b]` in the result. Posteriors up to `floor` are dropped.
        """
        viterbi = program is not trellis.FORWARD_BACKWARD
        per_frame = 1 if viterbi else ENTRIES_PER_FRAME
        room = self.offsets * per_frame
        capacity = self.frames * per_frame
        while True:
            times, states = (room.new_zeros(capacity, dtype=torch.int32) for _ in range(2))
            weights = self.scores.values.new_ones(capacity)
            totals, arc_counts, sizes = self._run(program, floor, room, (times, states, weights), weights)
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
        """Run forward-backward on dense scores, and return the posteriors as gradients.

        The posteriors of states that share an emission are summed by atomic additions in no fixed order, so the last
        bits of the sums vary from run to run.
        """
        occupancies = torch.zeros_like(self.scores.values, memory_format=torch.contiguous_format)
        ends = occupancies.new_zeros(len(self.graphs.emissions), 2)
        unused = self.offsets.int()
        totals, arc_counts, _ = self._run(trellis.LOSS, floor, self.offsets, (unused, unused, occupancies), ends)
        return Derivatives(totals, occupancies, ends[:, 0], ends[:, 1], arc_counts)
