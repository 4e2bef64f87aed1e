"""The Triton back end.

It inherits from the torch back end the grouping of utterances by length into buckets that fit in memory, and the
methods that run in place of a Triton kernel that fails.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import torch
import triton
from torch import Tensor

from ctxam.kernels.backend import (
    Derivatives,
    MixtureStatistics,
    Occupancies,
    Posteriors,
    Scores,
    TreeNodes,
    posterior_floor,
)
from ctxam.kernels.band import Band
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.gpu import rows, trellis
from ctxam.kernels.gpu.beam import LOOK_AHEAD
from ctxam.kernels.gpu.launcher import KernelUnavailable, Launcher
from ctxam.kernels.gpu.programs import padded_width
from ctxam.kernels.gpu.recursions import sum_paths
from ctxam.kernels.gpu.segments import Segments, score_segments
from ctxam.kernels.gpu.statistics import ACCUMULATE, SCORE_ENTRIES
from ctxam.kernels.gpu.sweeps import StateRanges, StateScores, Sweep
from ctxam.kernels.gpu.trees import DESCEND
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by
from ctxam.kernels.reference import TorchBackend

Method = TypeVar("Method", bound=Callable[..., Any])
WHOLE_UTTERANCE = (1 << 31) - 1  # a segment length, in frames, that is longer than any utterance


def falls_back_to_torch(method: Method) -> Method:
    """Decorate a method to run without gradients, and to fall back to `TorchBackend` if its kernel is unavailable."""

    @wraps(method)
    @torch.no_grad()
    def guarded(self: TorchBackend, *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except KernelUnavailable:  # the launcher has warned
            return getattr(TorchBackend, method.__name__)(self, *arguments)

    return cast(Method, guarded)


def _density_parameters(mixtures: Mixtures) -> tuple[Tensor, Tensor, Tensor]:
    """Return the constants [K], means [G, D] and scales [G, D] that the statistics kernels take.

    A component's weighted log density is its constant − Σ scale · the squared or absolute deviation from the mean.
    """
    constants = mixtures.log_weights + mixtures.log_peaks()[mixtures.densities]
    return constants, mixtures.means, (1.0 if mixtures.laplacian else 0.5) / mixtures.spreads


def _grouped(labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Group `labels` [N], which are integers from 0 to `count` − 1, by value.

    Returns where each value begins among the sorted labels [count + 1], and the stable order [N] that sorts the labels.
    """
    return offsets_of(sum_by(torch.ones_like(labels), labels, count)), labels.argsort(stable=True)


class TritonBackend(TorchBackend):
    """The GPU back end, which computes in float32 with Triton kernels.

    Its searches do not prune with a beam, but Viterbi can be limited to a `Band`, a range of states for each run of
    frames. If a kernel does not work on the GPU, the torch back end does that kernel's work, unless the `launcher`
    requires Triton.
    """

    name = "triton"
    uses_bands = True

    def __init__(self, launcher: Launcher | None = None) -> None:
        self.launch = launcher or Launcher()

    @falls_back_to_torch
    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        every = torch.arange(len(mixtures), device=features.device)
        ends = torch.arange(2, device=features.device)
        whole = Segments(ends[:1], ends[1:] * len(features), ends * len(mixtures), every)
        return score_segments(self.launch, mixtures, features, whole).view(len(features), len(mixtures))

    def _state_scores(self, scores: Scores, ranges: StateRanges, graphs: Graphs) -> StateScores:
        bases, factors = scores.terms_of(graphs.emissions)
        if scores.mixtures is None:
            strides = torch.full_like(ranges.starts, scores.values.shape[1])
            return StateScores(scores.values, 0 * strides, ranges.starts * strides, strides, bases, factors)
        # Many states of a segment use the same mixture, so each distinct mixture is scored once.
        count = len(scores.mixtures)
        first_rows = offsets_of(ranges.highs - ranges.lows)
        shifts = first_rows[:-1] - ranges.lows
        owners = rows_of(first_rows)
        states = torch.arange(len(owners), device=owners.device) - shifts[owners]
        keys, columns = (owners[:, None] * count + bases[states]).unique(return_inverse=True)
        column_offsets = torch.searchsorted(keys, torch.arange(len(first_rows), device=keys.device) * count)
        segments = Segments(ranges.starts, ranges.lengths, column_offsets, keys % count)
        try:
            values = score_segments(self.launch, scores.mixtures, scores.values, segments)
        except KernelUnavailable:
            values = self.score_entries(scores.mixtures, scores.values, *segments.entries())
        columns -= column_offsets[owners, None]
        return StateScores(values, shifts, segments.score_offsets()[:-1], column_offsets.diff(), columns, factors)

    def _full_sweep(self, scores: Scores, starts: Tensor, lengths: Tensor, graphs: Graphs) -> Sweep:
        utterances = torch.arange(len(graphs), device=starts.device)
        states = graphs.state_offsets
        ranges = StateRanges(WHOLE_UTTERANCE, utterances, starts, lengths, states[:-1], states[1:])
        return Sweep(self.launch, self._state_scores(scores, ranges, graphs), ranges, lengths, graphs)

    @falls_back_to_torch
    def search_bucket(
        self, scores: Scores, starts: Tensor, lengths: Tensor, graphs: Graphs, viterbi: bool, floor: float
    ) -> Posteriors:
        program = trellis.VITERBI if viterbi else trellis.FORWARD_BACKWARD
        return self._full_sweep(scores, starts, lengths, graphs).posteriors(program, starts, floor)

    @falls_back_to_torch
    def search_band(self, scores: Scores, offsets: Tensor, graphs: Graphs, band: Band) -> Posteriors:
        lengths = offsets.diff()
        if len(graphs) and lengths.all():
            segments = band.segments
            ranges = StateRanges(segments.span, segments.offsets[:-1], segments.starts, segments.lengths, *band[1:])
            with suppress(torch.OutOfMemoryError):  # the full search below divides a batch that does not fit
                return Sweep(
                    self.launch, self._state_scores(scores, ranges, graphs), ranges, lengths, graphs
                ).posteriors(trellis.BAND_VITERBI, offsets[:-1])
        return super().search_band(scores, offsets, graphs, band)

    @falls_back_to_torch
    def forward_backward(self, values: Tensor, offsets: Tensor, graphs: Graphs, beam: float) -> Derivatives:
        lengths = offsets.diff()
        if (
            torch.are_deterministic_algorithms_enabled()
            or not len(graphs)
            or not (lengths * graphs.state_offsets.diff()).all()
        ):
            return super().forward_backward(values, offsets, graphs, beam)
        return self._full_sweep(Scores(values), offsets[:-1], lengths, graphs).derivatives(posterior_floor(math.inf))

    def _score_entries(
        self,
        mixtures: Mixtures,
        features: Tensor,
        frames: Tensor,
        emissions: Tensor,
        kept: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """Return the log-likelihood [P] of each of `frames` [P] under the matching mixture in `emissions` [P].

        `kept` is an optional pair of tensors, `starts` and `components`. If it is given, the weighted log densities of
        the components of `emissions[p]` on `frames[p]` are also written to `components`, from the index `starts[p]` on.
        """
        out = features.new_zeros(len(frames))
        width = padded_width(features.shape[1])
        self.launch(
            SCORE_ENTRIES[mixtures.laplacian],
            lambda blocks: triton.cdiv(len(frames), triton.cdiv(blocks["CELLS"], width)),
            len(frames) * width,
            *(
                features,
                frames,
                emissions,
                mixtures.offsets,
                mixtures.densities,
                *mixtures.packed(_density_parameters),
                out,
            ),
            *(*(kept or (frames, out)), len(frames), features.shape[1], int(kept is not None)),
            width=width,
        )
        return out

    @falls_back_to_torch
    def score_entries(self, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor) -> Tensor:
        return self._score_entries(mixtures, features, frames, emissions)

    @falls_back_to_torch
    def responsibilities(self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> Tensor:
        starts = offsets_of(mixtures.offsets.diff()[occupancies.emissions])
        entries = rows_of(starts)
        logs = features.new_zeros(len(entries))
        totals = self._score_entries(mixtures, features, occupancies.frames, occupancies.emissions, (starts, logs))
        return (logs - totals[entries]).exp() * occupancies.weights[entries]

    @falls_back_to_torch
    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        offsets, order = _grouped(occupancies.emissions, len(mixtures))
        frames, emissions, weights = (column[order] for column in occupancies)
        likelihoods = self.score_entries(mixtures, features, frames, emissions)
        width = padded_width(features.shape[1])
        self.launch(
            ACCUMULATE[mixtures.laplacian],
            len(mixtures.means),
            len(frames) * width,
            *(features, frames, weights, likelihoods, offsets, *_grouped(mixtures.densities, len(mixtures.means))),
            *(mixtures.owners, *mixtures.packed(_density_parameters), *statistics.tensors(), features.shape[1]),
            width=width,
        )

    @falls_back_to_torch
    def row_statistics(
        self, weights: Tensor, linear_weights: Tensor | None, vectors: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape = len(offsets) - 1, weights.shape[1], vectors.shape[1]
        linear = weights.new_zeros(shape, dtype=torch.float64)
        quadratic = linear.new_zeros(*shape, shape[2])
        linear_weights = torch.zeros_like(weights) if linear_weights is None else linear_weights
        self.launch(
            rows.ROW_STATISTICS,
            lambda blocks: shape[0] * shape[1] * triton.cdiv(shape[2], blocks["SIDE"]) ** 2,
            weights.numel(),
            *(weights, linear_weights, vectors, offsets, linear, quadratic, *shape[1:]),
        )
        return linear, quadratic

    @falls_back_to_torch
    def maximise_rows(self, counts: Tensor, inverses: Tensor, optima: Tensor, sweeps: int) -> Tensor:
        batch, dimension, width = optima.shape
        out = torch.eye(dimension, width, dtype=optima.dtype, device=optima.device).repeat(batch, 1, 1)
        arguments = counts, inverses, optima, out, dimension, width, sweeps
        self.launch(rows.MAXIMISE_ROWS, batch, batch, *arguments, width=padded_width(width))
        return out

    @falls_back_to_torch
    def denominator(
        self, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
    ) -> tuple[Tensor, Tensor]:
        return sum_paths(self.launch, graph, likelihoods, lengths, leak, whole)

    @falls_back_to_torch
    def look_ahead(self, tops: Tensor, offsets: Tensor, places: Tensor, successors: Tensor, cost: float) -> Tensor:
        futures = tops.new_zeros(len(tops), len(places) + 1)
        arguments = tops, offsets, places, successors, futures, *successors.shape, cost
        self.launch(LOOK_AHEAD, len(offsets) - 1, len(tops), *arguments, width=padded_width(len(places)))
        return futures

    @falls_back_to_torch
    def descend(self, trees: TreeNodes, nodes: Tensor, attributes: Tensor) -> Tensor:
        leaves = nodes.new_zeros(len(nodes))
        arguments = *trees, nodes, attributes, leaves, *attributes.shape, trees.members.shape[1]
        self.launch(DESCEND, lambda blocks: triton.cdiv(len(nodes), blocks["ITEMS"]), len(nodes), *arguments)
        return leaves
