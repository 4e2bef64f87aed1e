"""Launches the Triton kernels. Bucketing and the memory budget come from the torch back end."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ctxam.kernels.backend import (
    Derivatives,
    MixtureStatistics,
    Nodes,
    Occupancies,
    Posteriors,
    Scores,
    posterior_floor,
)
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.gpu import rows, scoring
from ctxam.kernels.gpu.denominator import DENOMINATOR
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.gpu.statistics import ACCUMULATE, SCORE_ENTRIES
from ctxam.kernels.gpu.sweeps import StateScores, Sweep
from ctxam.kernels.gpu.trees import DESCEND
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by
from ctxam.kernels.reference import TorchBackend

LOOKUP_CELLS = 1 << 27  # log densities of shared Gaussians held at once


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
    return (scoring.LAPLACIAN if mixtures.laplacian else scoring.GAUSSIAN).value


def _plain(mixtures: Mixtures) -> tuple[Tensor, Tensor, Tensor]:
    """Each weighted log density as constant [K] − Σ scale [G, D] · the squared or absolute deviation from the mean."""
    constants = mixtures.log_weights + mixtures.log_peaks()[mixtures.densities]
    return constants, mixtures.means, (1.0 if mixtures.laplacian else 0.5) / mixtures.spreads


def _grouped(labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The offsets [count + 1] of each label's run, and the order [N] that makes those runs."""
    return offsets_of(sum_by(torch.ones_like(labels), labels, count)), labels.argsort(stable=True)


class TritonBackend(TorchBackend):
    name = "triton"

    def __init__(self, launcher: Launcher | None = None) -> None:
        self.launch = launcher or Launcher()

    def _mix(
        self,
        values: Tensor,
        starts: Tensor,
        lengths: Tensor,
        frames: int,
        emissions: Tensor,
        tables: tuple[Tensor, ...],
        kind: int,
    ) -> Tensor:
        batch, width = emissions.shape
        out = values.new_zeros(batch, frames, width)

        def grid(blocks: Mapping[str, int]) -> int:
            return batch * triton.cdiv(frames, blocks["FRAMES"]) * triton.cdiv(width, blocks["MIXTURES"])

        arguments = values, starts, lengths, emissions, *tables, out, frames, width, values.shape[1]
        self.launch(scoring.SCORE_MIXTURES, grid, out.numel(), *arguments, KIND=kind)
        return out

    def _score_needed(
        self, mixtures: Mixtures, features: Tensor, emissions: Tensor, offsets: Tensor, longest: int
    ) -> Tensor:
        """The scores [B, longest, U] of `emissions` [B, U], for utterances that lie end to end."""
        centre, constants, *terms = mixtures.packed(_expand)
        values = features - centre
        spans = offsets[:-1], offsets.diff(), longest
        components = mixtures.offsets, mixtures.densities
        if not mixtures.shared:
            tables = *components, mixtures.log_weights + constants[mixtures.densities], *terms
            return self._mix(values, *spans, emissions, tables, _kind(mixtures))
        # Shared densities are evaluated once, as mixtures of one, and then looked up.
        indices = torch.arange(len(constants) + 1, device=values.device)
        singles = indices, indices, constants, *terms
        logs = self._mix(values, offsets[:1], offsets[-1:], len(values), indices[None, :-1], singles, _kind(mixtures))
        return self._mix(logs[0], *spans, emissions, (*components, mixtures.log_weights, *terms), scoring.LOOKUP.value)

    @torch.no_grad()
    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        every = torch.arange(len(mixtures), device=features.device)[None]
        ends = torch.arange(2, device=features.device)
        chunks = features.split(max(1, LOOKUP_CELLS // len(mixtures.means))) if mixtures.shared else [features]
        scores = [self._score_needed(mixtures, chunk, every, ends * len(chunk), len(chunk))[0] for chunk in chunks]
        return torch.cat(scores) if mixtures.shared else scores[0]

    def _state_scores(
        self, scores: Scores, starts: Tensor, lengths: Tensor, longest: int, graphs: Graphs
    ) -> StateScores:
        bases, factors = scores.terms_of(graphs.emissions)
        if scores.mixtures is None:
            return StateScores(scores.values, starts, bases, factors)
        # An utterance's states repeat their mixtures, so only its distinct ones are scored.
        count = len(scores.mixtures)
        owners = rows_of(graphs.state_offsets, len(bases))[:, None]
        keys, pairs = (owners * count + bases).unique(return_inverse=True)
        utterances = keys // count
        places = torch.arange(len(keys), device=keys.device) - torch.searchsorted(utterances, utterances)
        needed = keys.new_zeros(len(graphs), int(places.max()) + 1).index_put_((utterances, places), keys % count)
        offsets = offsets_of(lengths)
        utterance_of = rows_of(offsets)
        frames = torch.arange(len(utterance_of), device=keys.device) + (starts - offsets[:-1])[utterance_of]
        values = self._score_needed(scores.mixtures, scores.values[frames], needed, offsets, longest)
        first_rows = torch.arange(len(graphs), device=keys.device) * longest
        return StateScores(values.flatten(0, 1), first_rows, places[pairs], factors)

    def _sweep(self, scores: Scores, starts: Tensor, lengths: Tensor, graphs: Graphs) -> Sweep:
        longest, frames = torch.stack([lengths.max(), lengths.sum()]).tolist()
        return Sweep(
            self.launch, self._state_scores(scores, starts, lengths, longest, graphs), lengths, longest, frames, graphs
        )

    def search_bucket(
        self, scores: Scores, starts: Tensor, lengths: Tensor, graphs: Graphs, viterbi: bool, floor: float
    ) -> Posteriors:
        return self._sweep(scores, starts, lengths, graphs).posteriors(starts, viterbi, floor)

    @torch.no_grad()
    def forward_backward(self, values: Tensor, offsets: Tensor, graphs: Graphs, beam: float) -> Derivatives:
        lengths = offsets.diff()
        if (
            torch.are_deterministic_algorithms_enabled()
            or not len(graphs)
            or not (lengths * graphs.state_offsets.diff()).all()
        ):
            return super().forward_backward(values, offsets, graphs, beam)
        return self._sweep(Scores(values), offsets[:-1], lengths, graphs).derivatives(posterior_floor(math.inf))

    def _score_entries(
        self,
        mixtures: Mixtures,
        features: Tensor,
        frames: Tensor,
        emissions: Tensor,
        kept: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """`kept` has each entry's place in a tensor for its components' weighted log densities, and that tensor."""
        out = features.new_zeros(len(frames))
        width = triton.next_power_of_2(features.shape[1])
        self.launch(
            SCORE_ENTRIES,
            lambda blocks: triton.cdiv(len(frames), triton.cdiv(blocks["CELLS"], width)),
            len(frames) * width,
            *(features, frames, emissions, mixtures.offsets, mixtures.densities, *mixtures.packed(_plain), out),
            *(*(kept or (frames, out)), len(frames), features.shape[1]),
            LAPLACIAN=mixtures.laplacian,
            KEEP=kept is not None,
            DIMENSIONS=width,
        )
        return out

    @torch.no_grad()
    def score_entries(self, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor) -> Tensor:
        return self._score_entries(mixtures, features, frames, emissions)

    @torch.no_grad()
    def responsibilities(self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> Tensor:
        starts = offsets_of(mixtures.offsets.diff()[occupancies.emissions])
        entries = rows_of(starts)
        logs = features.new_zeros(len(entries))
        totals = self._score_entries(mixtures, features, occupancies.frames, occupancies.emissions, (starts, logs))
        return (logs - totals[entries]).exp() * occupancies.weights[entries]

    @torch.no_grad()
    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        offsets, order = _grouped(occupancies.emissions, len(mixtures))
        frames, emissions, weights = (column[order] for column in occupancies)
        likelihoods = self._score_entries(mixtures, features, frames, emissions)
        width = triton.next_power_of_2(features.shape[1])
        self.launch(
            ACCUMULATE,
            len(mixtures.means),
            len(frames) * width,
            *(features, frames, weights, likelihoods, offsets, *_grouped(mixtures.densities, len(mixtures.means))),
            *(mixtures.owners, *mixtures.packed(_plain), *statistics.tensors(), features.shape[1]),
            LAPLACIAN=mixtures.laplacian,
            DIMENSIONS=width,
        )

    @torch.no_grad()
    def row_statistics(
        self, weights: Tensor, pulls: Tensor | None, vectors: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape = len(offsets) - 1, weights.shape[1], vectors.shape[1]
        linear = weights.new_zeros(shape, dtype=torch.float64)
        quadratic = linear.new_zeros(*shape, shape[2])
        self.launch(
            rows.ROW_STATISTICS,
            lambda blocks: shape[0] * shape[1] * triton.cdiv(shape[2], blocks["SIDE"]) ** 2,
            weights.numel(),
            *(
                weights,
                torch.zeros_like(weights) if pulls is None else pulls,
                vectors,
                offsets,
                linear,
                quadratic,
                *shape[1:],
            ),
        )
        return linear, quadratic

    @torch.no_grad()
    def maximise_rows(self, counts: Tensor, inverses: Tensor, pulls: Tensor, sweeps: int) -> Tensor:
        batch, dimension, width = pulls.shape
        out = torch.eye(dimension, width, dtype=pulls.dtype, device=pulls.device).repeat(batch, 1, 1)
        arguments = counts, inverses, pulls, out, dimension, width, sweeps
        self.launch(rows.MAXIMISE_ROWS, batch, batch, *arguments, SIDE=triton.next_power_of_2(width))
        return out

    @torch.no_grad()
    def denominator(
        self, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
    ) -> tuple[Tensor, Tensor]:
        batch, frames, emissions = likelihoods.shape
        states = len(graph.firsts)
        totals = likelihoods.new_full((batch,), -torch.inf, dtype=torch.float64)
        occupancies = likelihoods.new_zeros(likelihoods.shape)
        memory = (likelihoods.new_empty(batch, size) for size in ((frames + 1) * states, frames + 1, 5 * states))
        self.launch(
            DENOMINATOR,
            batch,
            batch * frames * states,
            *(*graph.incoming, *graph.outgoing, *graph.users, graph.firsts, graph.loops, leak * graph.average),
            *(*graph.ends(whole), likelihoods, lengths, *memory, totals, occupancies, frames, states, emissions),
        )
        return totals, occupancies

    def descend(self, trees: Nodes, nodes: Tensor, attributes: Tensor) -> Tensor:
        leaves = nodes.new_zeros(len(nodes))
        arguments = *trees, nodes, attributes, leaves, *attributes.shape, trees.members.shape[1]
        self.launch(DESCEND, lambda blocks: triton.cdiv(len(nodes), blocks["ITEMS"]), len(nodes), *arguments)
        return leaves
