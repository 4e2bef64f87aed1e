"""Bottom-up tying, which merges the states of seen contexts. Unseen contexts back off to biphones or monophones.

Each method has two forms. With `pools=true`, rare contexts are pooled by biphone, which a small corpus needs. With
`pools=false`, there is no such pooling, as in the published versions of the methods.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE
from ctxam.hmm.tying import ANY, NO_STATE, Tying
from ctxam.kernels.ragged import rank_within, sum_by
from ctxam.runtime.errors import require_not_negative, require_positive, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.text.lexicon import Lexicon
from ctxam.tying.clusters import Families
from ctxam.tying.method import PatternClusters, Tied, TyingMethod, tying_of_patterns, warn_if_count_differs
from ctxam.tying.pools import ENOUGH_FRAMES, Pools, scaled_min_count
from ctxam.tying.statistics import ContextStatistics, default_tied_states


def _states_of(statistics: ContextStatistics, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """List the HMM states that have training frames, in the contexts that the mask `chosen` [C] selects.

    Returns each state's row in `statistics.contexts`, its index within the phone, and the id of its monophone state.
    """
    rows, states = (chosen[:, None] & (statistics.moments.occupancy > 0)).nonzero(as_tuple=True)
    return rows, states, centres(statistics.contexts)[rows] * max(statistics.phones.states) + states


def _target_emissions(clusters: int | None, statistics: ContextStatistics) -> int:
    """Return the total number of emissions to aim for: `clusters`, or a number that suits the amount of data."""
    return clusters or sum(statistics.phones.states) + default_tied_states(statistics.frames)


def _seen_context_rules(
    statistics: ContextStatistics, rows: Tensor, states: Tensor, clusters: Tensor
) -> PatternClusters:
    """Return the tying rules that map the clustered states of seen contexts to their clusters.

    For each of n states, `rows` gives the row in `statistics.contexts`, `states` the index within the phone, and
    `clusters` the cluster. The result is the contexts, and a table [contexts, states] of their clusters.
    """
    table = rows.new_full(statistics.moments.occupancy.shape, NO_STATE).index_put_((rows, states), clusters)
    return statistics.contexts[rows.unique()], table[rows.unique()]


def _majority_rules(
    statistics: ContextStatistics, rows: Tensor, states: Tensor, clusters: Tensor, columns: list[int]
) -> tuple[PatternClusters, Tensor]:
    """Make tying rules for unseen contexts, by a majority vote of the seen contexts that partly match them.

    Each rule has a pattern: a context in which only the given `columns` are specified, such as a left biphone. Each
    state of a pattern takes the cluster that holds the most frames of the seen states that match it. For each seen
    state, `rows` gives the row in `statistics.contexts`, `states` the index within the phone, and `clusters` the
    cluster. Returns the rules, and the number of occurrences of each pattern.
    """
    patterns = torch.full_like(statistics.contexts[rows], ANY)
    patterns[:, columns] = statistics.contexts[rows][:, columns]
    patterns, pattern_of = patterns.unique(dim=0, return_inverse=True)
    width = max(statistics.phones.states)
    votes, vote_of = torch.stack([pattern_of * width + states, clusters], dim=1).unique(dim=0, return_inverse=True)
    frames = sum_by(statistics.moments.occupancy[rows, states], vote_of, len(votes))
    cells, winners = votes[rank_within(frames, votes[:, 0].contiguous()) == 0].T
    table = rows.new_full((len(patterns) * width,), NO_STATE).index_put_((cells,), winners).view(-1, width)
    return (patterns, table), sum_by(statistics.occurrences[rows] * (states == 0), pattern_of, len(patterns))


@dataclass(kw_only=True)
class Untied(TyingMethod):
    """Give each frequent context its own states, and let rare contexts share biphone or monophone states.

    Args:
        min_count: A context is frequent if it occurs more than this many times. By default, this threshold grows with
            the square root of the amount of speech, and is 100 for five hours.
        pools: Whether each state of a rare context backs off to a biphone instead of to the monophone: the left biphone
            for an early state, the right biphone for a late state, and the more frequent of the two for a middle state.
            None (`null` in a config) means true, except in a stage with `keep_counts=true`, where it means false.
    """

    count_at_five_hours: ClassVar[float] = 100.0
    min_count: int | None = None
    pools: bool | None = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_not_negative(**unless_none(min_count=self.min_count))

    def _frequent(self, statistics: ContextStatistics) -> Tensor:
        usual = scaled_min_count(self.count_at_five_hours, statistics.frames)
        return statistics.speech & (statistics.occurrences > (usual if self.min_count is None else self.min_count))

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Give each state of each frequent context its own emission, and back the other contexts off.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: Not used by this method.

        Returns:
            The tying, with no diagnostics in `findings`.
        """
        frequent = self._frequent(statistics)
        if self.pools is not None and not self.pools:
            rows, states, _ = _states_of(statistics, frequent)
            return Tied(
                tying_of_patterns(
                    statistics,
                    _seen_context_rules(statistics, rows, states, torch.arange(len(rows), device=rows.device)),
                ),
                {},
            )
        pools = Pools.of(statistics, frequent)
        least = torch.where(pools.patterns < frequent.sum(), 0, ENOUGH_FRAMES)
        items = (pools.speech & (pools.moments.occupancy > least)).nonzero()[:, 0]
        return Tied(pools.tied(items, torch.arange(len(items), device=items.device)), {})


@dataclass(kw_only=True)
class TwoStep(Untied):
    """Cluster states bottom-up in two steps: merge the closest pairs, then merge the clusters with too few frames.

    The items that are clustered are the states of frequent contexts and, with `pools`, the states of rare contexts
    pooled by biphone. Only items that belong to the same state of the same phone can merge.

    Args:
        min_count: A context is frequent, so that its states are items of their own, if it occurs more than this many
            times. By default, this threshold grows with the square root of the amount of speech, and is 20 for five
            hours.
        pools: Whether each state of a rare context is pooled by a biphone: the left biphone for an early state, the
            right biphone for a late state, and the more frequent of the two for a middle state. If false, rare contexts
            share the monophone's states, as in the published method.
        clusters: The total number of emissions, including those of monophones. By default, merging stops at
            `threshold`, or, if that is not set either, at a number that suits the amount of data.
        threshold: The first step merges only pairs whose distance is below this value. By default, there is no limit.
        min_cluster_frames: The second step merges each cluster that has fewer frames than this into its nearest
            cluster.
        distance: The distance between two clusters: `likelihood`, the log-likelihood that merging them loses, or
            `divergence`, the divergence between their Gaussians.
    """

    count_at_five_hours: ClassVar[float] = 20.0
    clusters: int | None = None
    threshold: float | None = None
    min_cluster_frames: float = 100.0
    distance: Literal["likelihood", "divergence"] = "likelihood"
    pools: bool = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(**unless_none(clusters=self.clusters))
        require_not_negative(min_cluster_frames=self.min_cluster_frames, **unless_none(threshold=self.threshold))

    def _cluster(self, statistics: ContextStatistics, families: Families, states_each: int) -> Tensor:
        if self.clusters:
            # With biphone pools, a clustered phone keeps no monophone emissions, so these are not counted.
            others = sum(statistics.phones.states) - self.pools * states_each * len(families.clusters)
            count = (self.clusters - others) // states_each
        else:
            count = default_tied_states(statistics.frames) // states_each if self.threshold is None else 0
            count += self.pools * len(families.clusters)
        families.merge_down(count, math.inf if self.threshold is None else self.threshold)
        families.absorb(self.min_cluster_frames * states_each)
        return families.labels()

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Cluster the states of each phone, and give each cluster one emission.

        A warning is logged if the number of emissions differs from `clusters`.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: Not used by this method.

        Returns:
            The tying, with no diagnostics in `findings`.
        """
        frequent = self._frequent(statistics)
        tying: Tying
        if self.pools:
            pools = Pools.of(statistics, frequent)
            items, families = pools.families_by(self.distance, _target_emissions(self.clusters, statistics))
            tying = pools.tied(items, self._cluster(statistics, families, 1))
        else:
            rows, states, kinds = _states_of(statistics, frequent)
            diagonal = statistics.moments.diagonal_over_groups()
            families = Families(diagonal[rows, states], kinds, self.distance, diagonal.variance_floor())
            tying = tying_of_patterns(
                statistics, _seen_context_rules(statistics, rows, states, self._cluster(statistics, families, 1))
            )
        warn_if_count_differs(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class GeneralisedTriphones(TwoStep):
    """Cluster whole triphone models bottom-up, so that all the states of two frequent contexts merge together.

    The settings are those of `TwoStep`. With `pools`, each state of a rare context is tied to the same state of one of
    the merged models: the model that gives the highest likelihood to that state's frames in one of the context's
    biphones. This is the left biphone for an early state, the right biphone for a late state, and the more frequent of
    the two for a middle state.
    """

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Cluster the frequent contexts of each phone, and give each state of each cluster one emission.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: Not used by this method.

        Returns:
            The tying, with no diagnostics in `findings`.
        """
        frequent = self._frequent(statistics)
        rows, states, _ = _states_of(statistics, frequent)
        diagonal = statistics.moments.diagonal_over_groups()
        models, model_of = rows.unique(return_inverse=True)
        width = max(statistics.phones.states[SILENCE if statistics.window.silence else FIRST_SPEECH :])
        families = Families(
            diagonal[models, :width, 0], centres(statistics.contexts)[models], self.distance, diagonal.variance_floor()
        )
        labels = self._cluster(statistics, families, width)[model_of] * width + states
        tying: Tying
        if self.pools:
            pools = Pools.of(statistics, frequent)
            items = pools.tying.emissions[frequent.cumsum(0)[rows] - 1, states]
            tying = pools.tied(items, labels.unique(return_inverse=True)[1])
        else:
            tying = tying_of_patterns(statistics, _seen_context_rules(statistics, rows, states, labels))
        if self.clusters and abs(tying.num_emissions - self.clusters) >= width:
            warn_if_count_differs(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class CompleteLink(TyingMethod):
    """Cluster states by complete linkage, in which two clusters are as far apart as their farthest members.

    Args:
        clusters: The total number of emissions. By default, a number that suits the amount of data.
        min_cluster_frames: A cluster that has fewer frames than this is merged into its nearest cluster.
        distance: The distance between the Gaussians of two states: `euclidean`, `divergence`, `mahalanobis` or
            `bhattacharyya`.
        pools: Whether to cluster the frequent contexts together with the states of rare contexts pooled by biphone, as
            `TwoStep` does. If false, all the states that were seen are clustered, and each state of an unseen context
            joins the cluster that holds the most frames of that state in the more frequent of the context's two
            biphones.
    """

    clusters: int | None = None
    min_cluster_frames: float = 200.0
    distance: Literal["euclidean", "divergence", "mahalanobis", "bhattacharyya"] = "euclidean"
    pools: bool = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(**unless_none(clusters=self.clusters))
        require_not_negative(min_cluster_frames=self.min_cluster_frames)

    def _merge_down(self, statistics: ContextStatistics, families: Families) -> None:
        unclustered = sum(statistics.phones.states) - len(families.clusters)
        families.merge_down(self.clusters - unclustered if self.clusters else default_tied_states(statistics.frames))

    def _of_pools(self, statistics: ContextStatistics) -> tuple[Tying, Families]:
        pools = Pools.of(
            statistics, statistics.occurrences > scaled_min_count(TwoStep.count_at_five_hours, statistics.frames)
        )
        items, families = pools.families_by(
            self.distance, _target_emissions(self.clusters, statistics), complete_link=True
        )
        self._merge_down(statistics, families)
        families.absorb(self.min_cluster_frames)
        return pools.tied(items, families.labels()), families

    def _of_all_states(self, statistics: ContextStatistics) -> tuple[Tying, Families]:
        rows, states, kinds = _states_of(statistics, statistics.speech & (statistics.occurrences > 0))
        diagonal = statistics.moments.diagonal_over_groups()
        centre = statistics.window.context_width
        families = Families(diagonal[rows, states], kinds, self.distance, diagonal.variance_floor(), complete_link=True)
        if len(rows) == 0:
            return tying_of_patterns(statistics), families
        families.absorb(self.min_cluster_frames)
        self._merge_down(statistics, families)
        seen = statistics, rows, states, families.labels()
        (left, left_counts), (right, right_counts) = (
            _majority_rules(*seen, [centre, centre + side]) for side in (-1, 1)
        )
        order = torch.cat([left_counts, right_counts]).argsort(descending=True, stable=True)
        biphones = torch.cat([left[0], right[0]])[order], torch.cat([left[1], right[1]])[order]
        phones = _majority_rules(*seen, [centre])[0]
        by_phone = rows.new_full((len(statistics.phones), phones[1].shape[1]), NO_STATE).index_put_(
            (centres(phones[0]),), phones[1]
        )
        rules = [
            (patterns, torch.where(table == NO_STATE, by_phone[centres(patterns)], table))
            for patterns, table in (_seen_context_rules(*seen), biphones)
        ]
        return tying_of_patterns(statistics, *rules, phones), families

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Cluster the states of each phone by complete linkage, and give each cluster one emission.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: Not used by this method.

        Returns:
            The tying, with `cophenetic_correlation` in `findings`. That is the correlation between the distances of
            pairs of states and the heights at which the pairs merge, or None if it is not defined.
        """
        tying, families = self._of_pools(statistics) if self.pools else self._of_all_states(statistics)
        correlation = families.cophenetic_correlation()
        warn_if_count_differs(tying.num_emissions, self.clusters)
        log.info("The cophenetic correlation, between states' distances and their merge heights, is %.3f.", correlation)
        return Tied(tying, {"cophenetic_correlation": None if math.isnan(correlation) else correlation})
