"""Argument checks that every call of a back end passes through.

The kernels check nothing themselves, so a wrong shape or index that got past this module could crash the process.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ctxam.kernels.backend import Backend, Derivatives, MixtureStatistics, Occupancies, Posteriors, Scores
from ctxam.kernels.band import Band, FrameSegments
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import rises
from ctxam.runtime.errors import require


def _check_indices(name: str, indices: Tensor, limit: int) -> None:
    require(indices.dim() == 1 and indices.dtype == torch.int64, f"{name} must be a 1-D int64 tensor.")
    if len(indices):
        lowest, highest = torch.stack(indices.aminmax()).tolist()
        require(lowest >= 0 and highest < limit, f"{name} must be from 0 to {limit - 1}, not {lowest} to {highest}.")


def _check_offsets(name: str, offsets: Tensor, end: int, least_step: int = 0) -> None:
    require(offsets.dim() == 1 and len(offsets) and offsets.dtype == torch.int64, f"{name} must be a 1-D int64 tensor.")
    require(rises(offsets, end, least_step), f"{name} must rise from 0 to {end}, in steps of at least {least_step}.")


def _check_mixtures(mixtures: Mixtures) -> None:
    require(
        mixtures.means.dim() == 2 and mixtures.spreads.shape == mixtures.means.shape,
        "The mixtures' means and spreads (variances) must both have the shape [densities, dimension].",
    )
    require(
        mixtures.log_weights.shape == mixtures.densities.shape,
        "The mixtures' log_weights and densities must have the same length: one value for each component.",
    )
    _check_indices("The mixtures' densities", mixtures.densities, len(mixtures.means))
    _check_offsets("The mixtures' offsets", mixtures.offsets, len(mixtures.densities), least_step=1)


def _check_features(mixtures: Mixtures, features: Tensor) -> None:
    mixtures.packed(_check_mixtures)  # cached, so that each set of mixtures is checked once
    dimension = mixtures.means.shape[1]
    require(
        features.dim() == 2 and features.shape[1] == dimension,
        f"The mixtures take features [N, {dimension}], not {list(features.shape)}.",
    )
    device = mixtures.means.device
    require(features.device == device, f"The features are on {features.device}, but the mixtures are on {device}.")


def _check_entries(mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor, *weights: Tensor) -> None:
    _check_features(mixtures, features)
    require(
        all(column.shape == frames.shape for column in (emissions, *weights)),
        "The tensors of frame indices, emission indices and weights (if any) differ in length. They list the pairs of "
        "a frame and an emission to evaluate, so each tensor needs one value for each pair.",
    )
    _check_indices("The indices of the frames", frames, len(features))
    _check_indices("The indices of the emissions", emissions, len(mixtures))


def check_scores(scores: Scores) -> None:
    """Raise a `CtxamError` unless a kernel can safely evaluate every emission of `scores` on every frame."""
    values = scores.values
    if scores.mixtures is not None:
        _check_features(scores.mixtures, values)
    else:
        require(values.dim() == 2, f"Scores must be [N, E] (frames by emissions), not {list(values.shape)}.")
        require(values.numel() == 0 or values.max() < math.inf, "The scores have NaN or +inf.")
    if scores.terms is not None:
        require(
            scores.terms.weights.shape == scores.terms.bases.shape,
            "scores.terms.bases and scores.terms.weights must have the same length: one value for each term of the "
            "weighted sums that give the emission scores.",
        )
        _check_offsets("scores.terms.offsets", scores.terms.offsets, len(scores.terms.bases), least_step=1)
        _check_indices("scores.terms.bases", scores.terms.bases, scores._replace(terms=None).num_emissions)


def _check_search(scores: Scores, offsets: Tensor, graphs: Graphs) -> None:
    check_scores(scores)
    graphs.check(scores.num_emissions, scores.values.device)
    _check_offsets("The utterances' offsets", offsets, len(scores.values))
    require(len(graphs) == len(offsets) - 1, f"There are {len(graphs)} graphs for {len(offsets) - 1} utterances.")


def _check_band(band: Band, offsets: Tensor, graphs: Graphs) -> None:
    expected = FrameSegments.of(offsets, band.segments.span)
    given, wanted = (torch.cat(segments[1:]) for segments in (band.segments, expected))
    fitting = band.lows.shape == band.highs.shape == expected.starts.shape
    require(
        fitting and torch.equal(given, wanted),
        "The search band, which limits the states that Viterbi visits in each run of frames, does not match these "
        "utterances' frames. Build the band from the same frame offsets that the search is given.",
    )
    first, end = graphs.state_offsets[expected.utterances], graphs.state_offsets[expected.utterances + 1]
    inside = (first <= band.lows) & (band.lows <= band.highs) & (band.highs <= end)
    require(inside.all(), "Each range of states in the search band must lie within its own utterance's graph.")


class CheckedBackend(Backend):
    """A back end that checks the arguments of each call, and then passes the call on to the back end `unchecked`."""

    def __init__(self, unchecked: Backend) -> None:
        self.unchecked = unchecked
        self.name = unchecked.name
        self.prunes = unchecked.prunes
        self.uses_bands = unchecked.uses_bands

    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        _check_features(mixtures, features)
        return self.unchecked.score(mixtures, features)

    def search(self, scores: Scores, offsets: Tensor, graphs: Graphs, viterbi: bool, beam: float) -> Posteriors:
        _check_search(scores, offsets, graphs)
        return self.unchecked.search(scores, offsets, graphs, viterbi, beam)

    def search_band(self, scores: Scores, offsets: Tensor, graphs: Graphs, band: Band) -> Posteriors:
        _check_search(scores, offsets, graphs)
        _check_band(band, offsets, graphs)
        return self.unchecked.search_band(scores, offsets, graphs, band)

    def forward_backward(self, values: Tensor, offsets: Tensor, graphs: Graphs, beam: float) -> Derivatives:
        _check_search(Scores(values), offsets, graphs)
        return self.unchecked.forward_backward(values, offsets, graphs, beam)

    def score_entries(self, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor) -> Tensor:
        _check_entries(mixtures, features, frames, emissions)
        return self.unchecked.score_entries(mixtures, features, frames, emissions)

    def responsibilities(self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> Tensor:
        _check_entries(mixtures, features, *occupancies)
        return self.unchecked.responsibilities(mixtures, features, occupancies)

    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        self.accumulate_batches(mixtures, [(features, occupancies)], statistics)

    def accumulate_batches(
        self, mixtures: Mixtures, batches: Iterable[tuple[Tensor, Occupancies]], statistics: MixtureStatistics
    ) -> None:
        def checked() -> Iterator[tuple[Tensor, Occupancies]]:
            for features, occupancies in batches:
                _check_entries(mixtures, features, *occupancies)
                yield features, occupancies

        shapes = [tensor.shape for tensor in statistics.tensors()]
        require(
            shapes == [mixtures.densities.shape, mixtures.means.shape, mixtures.means.shape],
            "These statistics are for mixtures of another size. Start new statistics for these mixtures.",
        )
        self.unchecked.accumulate_batches(mixtures, checked(), statistics)

    def row_statistics(
        self, weights: Tensor, linear_weights: Tensor | None, vectors: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        fitting = len(weights) == len(vectors) and (linear_weights is None or linear_weights.shape == weights.shape)
        require(
            fitting and weights.dim() == vectors.dim() == 2,
            "fMLLR and MLLT statistics need vectors [N, W], and weights and linear_weights [N, D] with the same N.",
        )
        _check_offsets("The offsets that divide the vectors into groups", offsets, len(vectors))
        return self.unchecked.row_statistics(weights, linear_weights, vectors, offsets)

    def maximise_rows(self, counts: Tensor, inverses: Tensor, optima: Tensor, sweeps: int) -> Tensor:
        batch, dimension, width = optima.shape
        fitting = counts.shape == (batch,) and inverses.shape == (*optima.shape, width) and dimension <= width
        require(
            fitting,
            "To estimate B fMLLR or MLLT transforms of D rows and W columns, the arguments must be counts [B], "
            "inverses [B, D, W, W] and optima [B, D, W], with D ≤ W.",
        )
        return self.unchecked.maximise_rows(counts, inverses, optima, sweeps)

    def denominator(
        self, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
    ) -> tuple[Tensor, Tensor]:
        count = graph.num_emissions
        require(
            likelihoods.shape[2:] == (count,), f"The scores must be [B, T, {count}], not {list(likelihoods.shape)}."
        )
        require(lengths.shape == likelihoods.shape[:1], "lengths must have the shape [B]: one for each sequence.")
        return self.unchecked.denominator(graph, likelihoods, lengths.clamp(0, likelihoods.shape[1]), leak, whole)

    def for_decoder(self, scores: Scores) -> Scores:
        if scores.mixtures is not None:  # the decoder checks the rest
            _check_features(scores.mixtures, scores.values)
        return self.unchecked.for_decoder(scores)
