"""The GPU's beam-search decoder, which searches many utterances at once. Importing this module needs Triton."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from ctxam.kernels.backend import Scores
from ctxam.kernels.checked import check_scores
from ctxam.kernels.gpu import beam
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.ragged import runs
from ctxam.kernels.reference import TENSORS_PER_CELL, cell_budget
from ctxam.runtime.errors import require
from ctxam.runtime.resources import to_device
from ctxam.search import tokens
from ctxam.search.beam_search import NOTHING, BeamSearch, Decoded, Pruning, SearchStatistics, Span
from ctxam.search.device_lattices import Records, pruned
from ctxam.search.lattice import Weights
from ctxam.search.lookahead import PHONE_COST

PROGRAMS = 256  # about two for each multiprocessor of a large GPU
PATHS_PER_TOKEN = 16  # initial paths per active state; the memory doubles for an utterance that needs more
LINKS_PER_FRAME = 512  # twice the CPU's estimate, because an overflow repeats the utterance's whole search
TRACES_PER_LINK = 4
MOST_ROOM = 1 << (63 - beam.WINNER_SHIFT.value)
MOST_LINKS = 1 << (beam.WINNER_SHIFT.value - beam.HISTORY_SHIFT.value)
MOST_WORDS = (1 << beam.HISTORY_SHIFT.value) - 2
Pending = Callable[[], Decoded]  # builds an utterance's lattice from the search's records, on the host


class _Acoustics(NamedTuple):
    scores: Tensor  # [N, E]: scaled, after subtracting each frame's best score
    futures: Tensor  # [N, G + 1]: the acoustic look-ahead
    offsets: Tensor  # [B + 1]
    tops: Tensor  # [N]: each frame's best score


class DeviceSearch:
    """The GPU decoder, which runs the Triton beam search on a copy of the CPU decoder's network on `device`.

    Utterances are searched in batches, longest first. An utterance that overflows its memory is searched again with
    twice as much.
    """

    def __init__(self, search: BeamSearch, backend: TritonBackend, device: torch.device) -> None:
        network = search.network
        loop = search.loop
        require(
            -network.arcs["label"].min() <= MOST_WORDS,
            f"The vocabulary is too large for the GPU decoder, whose limit is {MOST_WORDS:,} words. Use device=cpu.",
        )
        self.search = search
        self.backend = backend
        self.device = device
        labels = np.stack([loop.emissions, loop.states, network.log_stay.view(np.int32)], axis=1)
        columns = network.arc_offsets, network.arcs.view(np.int32), network.levels, labels, loop.places, loop.successors
        *self.network, self.places, self.successors = (
            torch.from_numpy(column.astype(np.int32, copy=False)).to(device) for column in columns
        )
        self.depth = int(network.levels.max()) + 1
        # The emissions of each phone state. The look-ahead takes the best of their scores.
        pairs = np.unique(np.stack([loop.states, loop.emissions]), axis=1)
        guiding = np.stack([np.repeat(np.arange(len(loop.places)), np.diff(loop.offsets)), loop.emissions[loop.guides]])
        self.states, self.emissions = torch.from_numpy(np.unique(np.hstack([pairs, guiding]), axis=1)).to(device)

    def _acoustics(self, scores: Scores, spans: np.ndarray, weights: Weights) -> _Acoustics:
        lengths = spans[:, 1] - spans[:, 0]
        offsets = to_device(np.cumsum([0, *lengths]), self.device)
        frames = to_device(np.concatenate([np.arange(start, end) for start, end in spans]), self.device)
        values = self.backend.evaluate(scores._replace(values=scores.values[frames])).float().contiguous()
        tops = values.amax(1)
        values.sub_(tops[:, None]).div_(weights.lm_weight)
        states = len(self.places)
        best = values.new_full((len(values), states), -torch.inf)
        best.scatter_reduce_(1, self.states.expand(len(values), -1), values[:, self.emissions], "amax")
        futures = self.backend.look_ahead(best, offsets, self.places, self.successors, float(PHONE_COST))
        return _Acoustics(values, futures, offsets, tops)

    def _room(self, pruning: Pruning, growth: int) -> int:
        return growth * (PATHS_PER_TOKEN * min(pruning.max_active, len(self.search.network.arcs)) + 4096)

    def _batch(
        self, scores: Scores, spans: np.ndarray, weights: Weights, pruning: Pruning, tracing: bool, growth: int
    ) -> list[Pending | None]:
        """Decode the frame ranges `spans` [B, 2] of `scores` in one launch of the search kernel.

        The search gets `growth` times as much memory as on a first attempt. Returns, for each span, a function that
        builds the span's `Decoded` result, or None if the span's search ran out of memory.
        """
        lengths = spans[:, 1] - spans[:, 0]
        wanted = growth * LINKS_PER_FRAME * (lengths + 1)
        # `wanted` is only a guess, so one search is tried at the limit before an utterance is refused.
        capacities = np.minimum(wanted, MOST_LINKS)
        room = self._room(pruning, growth)
        require(
            room <= MOST_ROOM and wanted.max() <= 2 * MOST_LINKS,
            "The search does not fit on the GPU. Lower max_active or the beams, or use device=cpu.",
        )
        acoustics = self._acoustics(scores, spans, weights)
        trace_capacities = 1 + TRACES_PER_LINK * capacities * tracing
        link_offsets, trace_offsets = (
            to_device(np.cumsum([0, *sizes]), self.device) for sizes in (capacities, trace_capacities)
        )
        slots = triton.next_power_of_2(2 * room)
        cells = beam.COLUMNS.value * room + 2 * (room + slots)
        programs = max(1, min(len(spans), PROGRAMS, TENSORS_PER_CELL * cell_budget(acoustics.scores) // cells))
        memory = self.places.new_empty(programs, beam.COLUMNS.value, room)
        keys, tables = (link_offsets.new_zeros(programs, size) for size in (room, slots))
        nodes, links = (self.places.new_zeros(int(capacities.sum()), width) for width in (3, 6))
        traces = self.places.new_zeros(int(trace_capacities.sum()), 3)
        counts = link_offsets.new_zeros(len(spans), beam.COUNTS.value)
        self.backend.launch(
            beam.BEAM_SEARCH,
            programs,
            int(lengths.sum()),
            *(
                *self.network,
                *acoustics[:3],
                link_offsets,
                trace_offsets,
                memory,
                keys,
                tables,
                nodes,
                links,
                traces,
                counts,
            ),
            *(len(spans), len(self.places), scores.num_emissions, room, slots, self.search.network.final, self.depth),
            *(min(pruning.max_active, room), tokens.MIN_ACTIVE, int(tracing), 1 / weights.lm_weight),
            *map(float, (weights.word_penalty, pruning.beam, pruning.lattice_beam)),
        )
        reports = counts.cpu().numpy()
        all_tops = acoustics.tops.cpu().numpy()
        require(np.isfinite(all_tops).all(), "The scorer gave NaN, or no finite score for some frame.")
        tops = np.split(all_tops, np.cumsum(lengths)[:-1])
        results: list[Pending | None] = [None] * len(spans)
        rows = np.flatnonzero(reports[:, beam.FULL.value] == 0)  # the utterances that fitted in their memory
        if not len(rows):
            return results
        device_rows = to_device(rows, self.device)

        def made(table: Tensor, offsets: Tensor, column: int) -> Records:
            total = int(reports[rows, column].sum())
            return Records.used(table, offsets[device_rows], counts[device_rows, column], total)

        def decoded(row: int, records: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Decoded:
            lattice = self.search.lattice(*records, tops[row], weights, pruning.lattice_beam, tracing)
            expanded, finished = reports[row, [beam.EXPANDED.value, beam.FINISHED.value]].tolist()
            return Decoded(lattice, lattice, SearchStatistics(int(lengths[row]), expanded, int(not finished)))

        kept_nodes, kept_links = pruned(
            made(nodes, link_offsets, beam.MADE_NODES.value),
            made(links, link_offsets, beam.MADE_LINKS.value),
            pruning.lattice_beam,
            self.backend.launch,
        )
        on_host = zip(
            kept_nodes.on_host(tokens.LATTICE_NODE),
            kept_links.on_host(tokens.LINK),
            made(traces, trace_offsets, beam.MADE_TRACES.value).on_host(tokens.TRACE),
            strict=True,
        )
        for row, records in zip(rows.tolist(), on_host, strict=True):
            results[row] = partial(decoded, row, records)
        return results

    @torch.no_grad()
    def __call__(
        self, scores: Scores, spans: Sequence[Span], weights: Weights, pruning: Pruning, tracing: bool = False
    ) -> list[Pending]:
        """Decode each of the `spans` (ranges of frames) of `scores` on the GPU.

        With `tracing`, the lattices' `segments` hold the state alignment of each link.

        Returns:
            For each span, a function that builds its result. The functions use only the CPU, in any thread.
        """
        check_scores(scores)
        require(
            scores.num_emissions == self.search.num_emissions,
            f"scores must have shape [T, {self.search.num_emissions}].",
        )
        table = np.array(spans, np.int64).reshape(-1, 2)
        lengths = table[:, 1] - table[:, 0]
        results: list[Pending] = [lambda: NOTHING] * len(spans)
        waiting = [row for row in np.argsort(-lengths, kind="stable").tolist() if lengths[row]]
        growth = 1
        while waiting:
            cells_per_frame = 3 * scores.num_emissions + growth * LINKS_PER_FRAME * (9 + 3 * TRACES_PER_LINK * tracing)
            batches = runs(lengths[waiting], max(1, TENSORS_PER_CELL * cell_budget(scores.values) // cells_per_frame))
            overflowed = []
            for rows in [waiting[run.start : run.stop] for run in batches]:
                for row, pending in zip(
                    rows, self._batch(scores, table[rows], weights, pruning, tracing, growth), strict=True
                ):
                    if pending is None:
                        overflowed.append(row)
                    else:
                        results[row] = pending
            waiting = overflowed
            growth *= 2
        return results
