"""The interface that every back end implements, and the types of its inputs and results.

Shapes use these letters: B utterances, N frames in a batch, D feature dimensions, E emissions, S states, A arcs, K
mixture components, G densities and P entries. An *emission* is an output distribution that HMM states use, such as a
tied state's mixture, and has one column in a matrix of scores. An *entry* is one element of a sparse matrix of frames
by emissions, or of frames by states.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.band import Band
from ctxam.kernels.chains import ChainPaths, Chains
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by, take_rows
from ctxam.kernels.scatter import weighted_scatter
from ctxam.kernels.terms import Terms
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.released import MixtureStatisticsAliases

EXIT = -1  # the successor of a phone state that may end its phone


class Scores(NamedTuple):
    """Emission scores for N frames: either a matrix of scores, or features with the mixtures that will score them.

    Mixtures are passed unevaluated, so that a back end computes only the scores that it needs.
    """

    values: Tensor  # features [N, D] if there are mixtures, else the scores themselves [N, E]
    mixtures: Mixtures | None = None
    terms: Terms | None = None  # if set, each emission is a weighted sum of the scores from `values` and `mixtures`
    offsets: Tensor | None = None  # [B + 1]: where each utterance begins, if the scorer changed the frame rate

    @property
    def num_emissions(self) -> int:
        """The number of emissions E that the scores cover."""
        if self.terms is not None:
            return len(self.terms.offsets) - 1
        return self.values.shape[1] if self.mixtures is None else len(self.mixtures)

    def select(self, emissions: Tensor) -> "Scores":
        """Return the scores of only the given `emissions` [U], which are renumbered from 0."""
        terms = self.terms and self.terms.select(emissions)
        if terms:
            emissions, bases = terms.bases.unique(return_inverse=True)
            terms = terms._replace(bases=bases)
        if self.mixtures is None:
            return self._replace(values=self.values[:, emissions], terms=terms)
        return self._replace(mixtures=self.mixtures.select(emissions), terms=terms)

    def frames(self, start: int, end: int) -> "Scores":
        """Return the scores of the frames from `start` up to but not including `end`."""
        return Scores(self.values[start:end], self.mixtures, self.terms)

    def terms_of(self, emissions: Tensor) -> tuple[Tensor, Tensor]:
        """Express the score of each of `emissions` [U] as a weighted sum of base scores.

        The base scores are the mixtures' log-likelihoods, or the columns of `values` if there are no mixtures. The
        results are the base scores' indices [U, J] and weights [U, J]. J is the number of terms in the longest sum, and
        shorter sums are padded with terms of weight zero.
        """
        if self.terms is None:
            return emissions[:, None], self.values.new_ones(len(emissions), 1)
        bases, weights = self.terms.select(emissions).padded()
        return bases, weights.to(self.values.dtype)


class Occupancies(NamedTuple):
    """Sparse occupancies: P entries, each of which gives a weight to one emission at one frame."""

    frames: Tensor  # [P]
    emissions: Tensor  # [P]
    weights: Tensor  # [P]


class Posteriors(NamedTuple):
    """The result of forward-backward or Viterbi, as sparse state posteriors.

    Each of the P entries gives the posterior (`weights`) of one state at one frame, and the entries are in order of
    frame. Viterbi gives one entry of weight 1 for each frame.
    """

    totals: Tensor  # [B], float64; −inf for an utterance with no path, which then has no entries
    frames: Tensor  # [P]
    states: Tensor  # [P]
    weights: Tensor  # [P]
    arc_counts: Tensor  # [A], float64


class Derivatives(NamedTuple):
    """Each utterance's total log score from forward-backward over a matrix of scores, and the totals' gradients.

    The gradients are taken with respect to the emission scores and to the graphs' initial, final and arc log weights.
    They equal the emissions' posteriors, the states' posteriors at the first and last frames, and the arcs' expected
    counts.
    """

    totals: Tensor  # [B], float64
    scores: Tensor  # [N, E]
    initial: Tensor  # [S]
    final: Tensor  # [S]
    arcs: Tensor  # [A]

    @classmethod
    def of(cls, posteriors: Posteriors, shape: torch.Size, offsets: Tensor, graphs: Graphs) -> "Derivatives":
        """Convert sparse state `posteriors` to the dense gradients of the totals, for scores of `shape` [N, E]."""
        cells = posteriors.frames * shape[1] + graphs.emissions[posteriors.states]
        owners = rows_of(graphs.state_offsets, len(graphs.emissions))
        initial, final = (
            sum_by(
                posteriors.weights * (posteriors.frames == frames[owners][posteriors.states]),
                posteriors.states,
                len(owners),
            )
            for frames in (offsets[:-1], offsets[1:] - 1)
        )
        return cls(
            posteriors.totals,
            sum_by(posteriors.weights, cells, shape.numel()).view(shape),
            initial,
            final,
            posteriors.arc_counts,
        )


@dataclass(init=False)  # the base class has the constructor
class MixtureStatistics(MixtureStatisticsAliases):
    """The sufficient statistics for re-estimating mixtures, summed in float64.

    `counts` are the occupancies. The `first_order` and `second_order` statistics are centred on the current means,
    which avoids cancellation when the variances are computed. Statistics of the same mixtures can be added with `+` or
    `sum`.
    """

    counts: Tensor  # [K]: Σ γ, per component
    first_order: Tensor  # [G, D]: Σ γ (x − μ)
    second_order: Tensor  # [G, D]: Σ γ (x − μ)², or Σ γ |x − μ| for Laplacians

    @classmethod
    def zeros(cls, mixtures: Mixtures) -> "MixtureStatistics":
        """Return empty statistics of the right size for `mixtures`, on the same device."""
        shapes = mixtures.densities.shape, mixtures.means.shape, mixtures.means.shape
        return cls(*(mixtures.means.new_zeros(shape, dtype=torch.float64) for shape in shapes))

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the three tensors of sums, for example to all-reduce them across processes."""
        return self.counts, self.first_order, self.second_order

    def __add__(self, other: "MixtureStatistics") -> "MixtureStatistics":
        require_type("A value that is added to MixtureStatistics", other, MixtureStatistics, "MixtureStatistics")
        same_size = self.counts.shape == other.counts.shape and self.first_order.shape == other.first_order.shape
        require(same_size, "These statistics come from mixtures of different sizes, so they cannot be added.")
        return MixtureStatistics(*(mine + theirs for mine, theirs in zip(self.tensors(), other.tensors(), strict=True)))

    def __radd__(self, zero: int) -> "MixtureStatistics":
        """Accept 0 on the left, so that the built-in `sum` works."""
        return self if zero == 0 else NotImplemented

    def __repr__(self) -> str:
        sizes = (
            f"components={len(self.counts)}, densities={len(self.first_order)}, dimension={self.first_order.shape[1]}"
        )
        return f"MixtureStatistics({sizes}, frames={self.counts.sum():.1f})"


class TreeNodes(NamedTuple):
    """Decision trees as flat tensors.

    Node n is either a leaf, or asks question `asks[n]` and leads to node `branches[n]` + the answer, which is 0 or 1.
    """

    asks: Tensor  # [nodes]: the question of each node; negative at leaves
    branches: Tensor  # [nodes]: the child for the answer "no"; the next node is the child for "yes"
    columns: Tensor  # [Q]: the attribute that each question asks about
    members: Tensor  # [Q, V]: each question's answer for each value of its attribute


def posterior_floor(beam: float) -> float:
    """Return the value below which a search with the given `beam` drops a state posterior from its results.

    The floor is negligible for an infinite beam, and larger for a finite beam, since pruning is approximate anyway.
    """
    return 1e-20 if math.isinf(beam) else 1e-3


class Backend(ABC):
    """The numerical operations that a back end provides: scoring, searching and accumulating statistics.

    A back end trusts its inputs, because `CheckedBackend` wraps it and checks them. The inputs and results of a call
    are all on one device. No method records gradients.
    """

    name: str
    prunes = False  # whether `search` prunes with the beam
    uses_bands = False  # whether `search_band` keeps to the band

    @abstractmethod
    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        """Return the log-likelihood [N, E] of every frame of `features` [N, D] under every mixture."""

    @abstractmethod
    def search(self, scores: Scores, offsets: Tensor, graphs: Graphs, viterbi: bool, beam: float) -> Posteriors:
        """Run forward-backward or Viterbi, where graph b covers the frames from `offsets[b]` to `offsets[b + 1]`.

        A back end may drop paths that fall more than `beam` behind the frame's best path in log score.
        """

    @abstractmethod
    def score_entries(self, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor) -> Tensor:
        """Return the log-likelihood [P] of each of `frames` [P] under the matching mixture in `emissions` [P]."""

    @abstractmethod
    def responsibilities(self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> Tensor:
        """Divide each weight in `occupancies` among the components of its emission's mixture, by their posteriors.

        The result is one flat tensor, which holds the components' occupancies for each entry of `occupancies` in turn.
        """

    @abstractmethod
    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        """Add the mixture statistics of `features` [N, D], weighted by `occupancies`, to `statistics` in place."""

    def accumulate_batches(
        self, mixtures: Mixtures, batches: Iterable[tuple[Tensor, Occupancies]], statistics: MixtureStatistics
    ) -> None:
        """Add the statistics of each of `batches`, which are features [N, D] with their occupancies, in order."""
        for features, occupancies in batches:
            self.accumulate(mixtures, features, occupancies, statistics)

    @abstractmethod
    def maximise_rows(self, counts: Tensor, inverses: Tensor, optima: Tensor, sweeps: int) -> Tensor:
        """Estimate B fMLLR or MLLT transforms row by row, for `adaptation.rows.maximise`. All tensors are float64.

        A transform has D rows of W values, where W is D + 1 if the transform has an offset and otherwise D. The
        quadratic and linear terms are those of the objective that `adaptation.rows.RowStatistics` gives.

        Args:
            counts: Total occupancy of each transform's statistics, shape [B].
            inverses: Inverse of each row's quadratic term, shape [B, D, W, W].
            optima: For each row, the inverse of the quadratic term times the linear term, shape [B, D, W].
            sweeps: Number of passes over all the rows.

        Returns:
            The transforms, shape [B, D, W].
        """

    @abstractmethod
    def denominator(
        self, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
    ) -> tuple[Tensor, Tensor]:
        """Run forward-backward over the denominator graph of lattice-free MMI.

        Args:
            graph: The denominator graph, which all the sequences share.
            likelihoods: Exponentials of the scores, each at most 1, shape [B, T, E].
            lengths: Number of valid frames in each sequence, shape [B].
            leak: The leaky-HMM coefficient: the probability per frame of jumping to the average state distribution.
            whole: Whether the sequences are whole utterances. Otherwise they are chunks cut from utterances, which may
                begin and end in the middle of the graph.

        Returns:
            The log of the total weight of each sequence's paths, shape [B] in float64, and the posterior of each
            emission at each frame, shape [B, T, E].
        """

    def search_band(self, scores: Scores, offsets: Tensor, graphs: Graphs, band: Band) -> Posteriors:
        """Run Viterbi as `search` does, with permission to skip the states outside `band`.

        The band gives a range of states for each run of frames. A back end whose `uses_bands` is false ignores it.
        """
        return self.search(scores, offsets, graphs, True, math.inf)

    def search_chains(self, values: Tensor, lengths: Tensor, chains: Chains) -> ChainPaths:
        """Find the best alignment of each token sequence in `chains` to the scores `values` [B, T, E].

        Only the first `lengths` [B] frames of each utterance are used.
        """
        graphs = chains.graphs()
        rows, times = (torch.arange(values.shape[1], device=lengths.device) < lengths[:, None]).nonzero(as_tuple=True)
        frames = values[rows, times]
        is_fault = ~(frames < math.inf)
        is_read = torch.zeros(len(values), values.shape[2], dtype=torch.bool, device=values.device)
        is_read[rows_of(graphs.state_offsets, len(graphs.emissions)), graphs.emissions] = True
        faults = sum_by((is_fault & is_read[rows]).any(1).long(), rows, len(values))
        best = self.search(Scores(frames.masked_fill_(is_fault, 0)), offsets_of(lengths), graphs, True, math.inf)
        rows, times = rows[best.frames], times[best.frames]
        states = best.states - graphs.state_offsets[rows]
        places = lengths.new_full(values.shape[:2], -1)
        places[rows, times] = states if chains.blank is None else (states // 2).masked_fill(states % 2 == 0, -1)
        return ChainPaths(best.totals.masked_fill(faults > 0, math.nan), places)

    def row_statistics(
        self, weights: Tensor, linear_weights: Tensor | None, vectors: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the linear and quadratic terms of the fMLLR or MLLT objective for G groups of vectors, in float64.

        The `vectors` v [N, W] are features with a 1 appended for fMLLR, or deviations from the densities' means for
        MLLT. `offsets` [G + 1] divide them into groups, such as speakers. `weights` and `linear_weights` [N, D] give
        each vector's weight in each of the transform's D rows.

        For row i, the linear term is Σₙ linear_weights[n, i] · vₙ, or zero if `linear_weights` is None, and the
        quadratic term is Σₙ weights[n, i] · vₙvₙᵀ. The results have the shapes [G, D, W] and [G, D, W, W].
        """
        groups = [slice(*ends) for ends in pairwise(offsets.tolist())]
        quadratic = torch.stack([weighted_scatter(weights[group], vectors[group]) for group in groups])
        if linear_weights is None:
            return torch.zeros_like(quadratic[..., 0]), quadratic
        return torch.stack([linear_weights[group].double().T @ vectors[group].double() for group in groups]), quadratic

    def look_ahead(self, tops: Tensor, offsets: Tensor, places: Tensor, successors: Tensor, cost: float) -> Tensor:
        """Run Viterbi backwards over a loop of G phone states, for the GPU decoder's acoustic look-ahead.

        A phone state is one HMM state of a phone, whatever its context. In the loop, any phone may follow any phone.

        Args:
            tops: The highest score among each phone state's emissions at each frame, shape [N, G].
            offsets: Where each utterance's frames begin, shape [B + 1].
            places: Each state's position in its phone, counted from 0, shape [G], int32.
            successors: The states that may follow each state, shape [G, J], int32. `EXIT` means that the phone may end,
                and lower values are padding.
            cost: The penalty that is subtracted from a path's score when it leaves one phone for the next.

        Returns:
            For each frame and state, the best score that a path in that state can gain on the later frames, shape
            [N, G + 1]. The last column is the best score of entering any phone at that frame. Each frame's values are
            relative to the best path that starts at that frame.
        """
        futures = tops.new_zeros(len(tops), len(places) + 1)
        for start, end in pairwise(offsets.tolist()):
            future = tops.new_zeros(len(places))
            for frame in reversed(range(start, end)):
                best = tops[frame] + future
                top = best.max().clamp(min=-1e30)
                best = best - top
                opening = best.masked_fill(places != 0, -1e30).max().clamp(min=-1e30)
                futures[frame, :-1], futures[frame, -1] = future - top, opening
                onward = best[successors.clamp(min=0)].masked_fill(successors < 0, -math.inf)
                future = best.maximum(torch.where(successors == EXIT, opening - cost, onward).amax(1))
        return futures

    def descend(self, trees: TreeNodes, nodes: Tensor, attributes: Tensor) -> Tensor:
        """Walk N items, such as phone contexts, down the decision `trees`, and return the leaves [N] that they reach.

        `nodes` [N] are the nodes at which the items start, and `attributes` [N, A] hold each item's values of the A
        attributes that the trees' questions can ask about.
        """
        nodes = nodes.clone()
        moving = (trees.asks[nodes] >= 0).nonzero()[:, 0]
        while len(moving):
            asked = trees.asks[nodes[moving]]
            nodes[moving] = (
                trees.branches[nodes[moving]] + trees.members[asked, attributes[moving, trees.columns[asked]]]
            )
            moving = moving[trees.asks[nodes[moving]] >= 0]
        return nodes

    def forward_backward(self, values: Tensor, offsets: Tensor, graphs: Graphs, beam: float) -> Derivatives:
        """Run forward-backward on the dense scores `values` [N, E], and return the posteriors as dense gradients."""
        return Derivatives.of(self.search(Scores(values), offsets, graphs, False, beam), values.shape, offsets, graphs)

    def densify(self, scores: Scores) -> Scores:
        """Return `scores` with any mixtures replaced by their log-likelihoods on every frame.

        If `scores.terms` defines the emissions as weighted sums of those log-likelihoods, the sums are not computed,
        and the result keeps the same `terms`.
        """
        if scores.mixtures is None:
            return scores
        return Scores(self.score(scores.mixtures, scores.values), None, scores.terms)

    def for_decoder(self, scores: Scores) -> Scores:
        """Return `scores` on the CPU for the decoder.

        Any mixtures are evaluated first, unless this back end leaves the decoder to evaluate only those that it needs.
        """
        dense = self.densify(scores)
        return Scores(dense.values.float().cpu(), None, dense.terms and Terms(*(part.cpu() for part in dense.terms)))

    def evaluate(self, scores: Scores) -> Tensor:
        """Return the score of every emission at every frame, shape [N, E]."""
        dense = self.densify(scores)
        return dense.values if dense.terms is None else dense.terms.combine(dense.values)

    def evaluate_entries(self, scores: Scores, frames: Tensor, emissions: Tensor) -> Tensor:
        """Return the score [P] of each of `frames` [P] under the matching emission in `emissions` [P]."""
        if scores.terms is not None:
            terms, owners = take_rows(scores.terms.offsets, emissions)
            bases = self.evaluate_entries(scores._replace(terms=None), frames[owners], scores.terms.bases[terms])
            return sum_by(bases * scores.terms.weights[terms], owners, len(frames))
        if scores.mixtures is None:
            return scores.values[frames, emissions]
        return self.score_entries(scores.mixtures, scores.values, frames, emissions)
