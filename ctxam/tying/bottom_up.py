"""Tying by merging the states of contexts that were seen. The others fall back on broader patterns.

Each method has two forms. With `pools`, rare contexts are pooled by biphone, which a small corpus needs. Without, it is
the published one.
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
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added
from ctxam.text.lexicon import Lexicon
from ctxam.tying.clusters import Families
from ctxam.tying.method import Rules, Tied, TyingMethod, listed, say_if_fewer
from ctxam.tying.pools import ENOUGH_FRAMES, Pools, usual_count
from ctxam.tying.statistics import ContextStatistics, usual_size


def _states_of(statistics: ContextStatistics, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The seen states of the `chosen` [C] contexts: their rows, their places, and a number for each phone state."""
    rows, states = (chosen[:, None] & (statistics.moments.occupancy > 0)).nonzero(as_tuple=True)
    return rows, states, centres(statistics.contexts)[rows] * max(statistics.phones.states) + states


def _size(clusters: int | None, statistics: ContextStatistics) -> int:
    """The emissions that are wanted in all."""
    return clusters or sum(statistics.phones.states) + usual_size(statistics.frames)


def _exact(statistics: ContextStatistics, rows: Tensor, states: Tensor, clusters: Tensor) -> Rules:
    table = rows.new_full(statistics.moments.occupancy.shape, NO_STATE).index_put_((rows, states), clusters)
    return statistics.contexts[rows.unique()], table[rows.unique()]


def _commonest(
    statistics: ContextStatistics, rows: Tensor, states: Tensor, clusters: Tensor, columns: list[int]
) -> tuple[Rules, Tensor]:
    """For each pattern over `columns`: the cluster with most of its frames in each state, and its occurrences."""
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
    """Frequent contexts get their own states, and the others share those of biphones or of their phone.

    Args:
        min_count: a context is frequent if it occurs more often. Unset, it follows the amount of data.
        pools: whether each state of a rare context goes to the biphone on its own side, and not to its phone. Unset,
            it does, except in a stage that keeps its counts.
    """

    count_at_five_hours: ClassVar[float] = 100.0
    min_count: int | None = None
    pools: bool | None = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.min_count is None or self.min_count >= 0, "min_count must not be negative.")

    def _frequent(self, statistics: ContextStatistics) -> Tensor:
        usual = usual_count(self.count_at_five_hours, statistics.frames)
        return statistics.speech & (statistics.occurrences > (usual if self.min_count is None else self.min_count))

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        frequent = self._frequent(statistics)
        if self.pools is not None and not self.pools:
            rows, states, _ = _states_of(statistics, frequent)
            return Tied(
                listed(statistics, _exact(statistics, rows, states, torch.arange(len(rows), device=rows.device))), {}
            )
        pools = Pools.of(statistics, frequent)
        least = torch.where(pools.patterns < frequent.sum(), 0, ENOUGH_FRAMES)
        items = (pools.speech & (pools.moments.occupancy > least)).nonzero()[:, 0]
        return Tied(pools.tied(items, torch.arange(len(items), device=items.device)), {})


@dataclass(kw_only=True)
class TwoStep(Untied):
    """Merge the closest states of frequent contexts and of pools, then those with too little data. See `Untied`.

    Args:
        clusters: emissions in all, monophones included; unset, it follows the amount of data.
        threshold: merge only pairs nearer than this.
        min_cluster_frames: a cluster with fewer is merged in the second step.
        distance: the loss in `likelihood`, or the `divergence` of the Gaussians.
    """

    count_at_five_hours: ClassVar[float] = 20.0
    clusters: int | None = None
    threshold: float | None = None
    min_cluster_frames: float = 100.0
    distance: Literal["likelihood", "divergence"] = "likelihood"
    pools: bool = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.clusters is None or self.clusters > 0, "clusters must be positive.")
        require(min(self.threshold or 0, self.min_cluster_frames) >= 0, "the limits must not be negative.")

    def _cluster(self, statistics: ContextStatistics, families: Families, states_each: int) -> Tensor:
        if self.clusters:
            # With pools, the clusters take the place of their phones' own states.
            others = sum(statistics.phones.states) - self.pools * states_each * len(families.clusters)
            count = (self.clusters - others) // states_each
        else:
            count = usual_size(statistics.frames) // states_each if self.threshold is None else 0
            count += self.pools * len(families.clusters)
        families.merge_down(count, math.inf if self.threshold is None else self.threshold)
        families.absorb(self.min_cluster_frames * states_each)
        return families.labels()

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        frequent = self._frequent(statistics)
        tying: Tying
        if self.pools:
            pools = Pools.of(statistics, frequent)
            items, families = pools.families_by(self.distance, _size(self.clusters, statistics))
            tying = pools.tied(items, self._cluster(statistics, families, 1))
        else:
            rows, states, kinds = _states_of(statistics, frequent)
            plain = statistics.moments.plain()
            families = Families(plain[rows, states], kinds, self.distance, plain.variance_floor())
            tying = listed(statistics, _exact(statistics, rows, states, self._cluster(statistics, families, 1)))
        say_if_fewer(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class GeneralisedTriphones(TwoStep):
    """The same merging on whole models: all the states of two frequent contexts merge together.

    With `pools`, each state of a rare context is that of the model which best explains the biphone on its side.
    """

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        frequent = self._frequent(statistics)
        rows, states, _ = _states_of(statistics, frequent)
        plain = statistics.moments.plain()
        models, model_of = rows.unique(return_inverse=True)
        width = max(statistics.phones.states[SILENCE if statistics.window.silence else FIRST_SPEECH :])
        families = Families(
            plain[models, :width, 0], centres(statistics.contexts)[models], self.distance, plain.variance_floor()
        )
        labels = self._cluster(statistics, families, width)[model_of] * width + states
        tying: Tying
        if self.pools:
            pools = Pools.of(statistics, frequent)
            items = pools.tying.emissions[frequent.cumsum(0)[rows] - 1, states]
            tying = pools.tied(items, labels.unique(return_inverse=True)[1])
        else:
            tying = listed(statistics, _exact(statistics, rows, states, labels))
        if self.clusters and abs(tying.num_emissions - self.clusters) >= width:
            say_if_fewer(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class CompleteLink(TyingMethod):
    """Merge states by their farthest members.

    Args:
        clusters: emissions in all; unset, it follows the amount of data.
        min_cluster_frames: a cluster with fewer is merged with its nearest.
        distance: between two states' Gaussians.
        pools: cluster frequent contexts and pools of the rare ones, as `TwoStep` does. Otherwise all seen states are
            clustered, and an unseen context follows its better-attested biphone.
    """

    clusters: int | None = None
    min_cluster_frames: float = 200.0
    distance: Literal["euclidean", "divergence", "mahalanobis", "bhattacharyya"] = "euclidean"
    pools: bool = added(True, released=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.clusters is None or self.clusters > 0, "clusters must be positive.")
        require(self.min_cluster_frames >= 0, "min_cluster_frames must not be negative.")

    def _merge_down(self, statistics: ContextStatistics, families: Families) -> None:
        unclustered = sum(statistics.phones.states) - len(families.clusters)
        families.merge_down(self.clusters - unclustered if self.clusters else usual_size(statistics.frames))

    def _of_pools(self, statistics: ContextStatistics) -> tuple[Tying, Families]:
        pools = Pools.of(
            statistics, statistics.occurrences > usual_count(TwoStep.count_at_five_hours, statistics.frames)
        )
        items, families = pools.families_by(self.distance, _size(self.clusters, statistics), complete_link=True)
        self._merge_down(statistics, families)
        families.absorb(self.min_cluster_frames)
        return pools.tied(items, families.labels()), families

    def _of_all_states(self, statistics: ContextStatistics) -> tuple[Tying, Families]:
        rows, states, kinds = _states_of(statistics, statistics.speech & (statistics.occurrences > 0))
        plain = statistics.moments.plain()
        centre = statistics.window.context_width
        families = Families(plain[rows, states], kinds, self.distance, plain.variance_floor(), complete_link=True)
        if len(rows) == 0:
            return listed(statistics), families
        families.absorb(self.min_cluster_frames)
        self._merge_down(statistics, families)
        seen = statistics, rows, states, families.labels()
        (left, left_counts), (right, right_counts) = (_commonest(*seen, [centre, centre + side]) for side in (-1, 1))
        order = torch.cat([left_counts, right_counts]).argsort(descending=True, stable=True)
        biphones = torch.cat([left[0], right[0]])[order], torch.cat([left[1], right[1]])[order]
        phones = _commonest(*seen, [centre])[0]
        by_phone = rows.new_full((len(statistics.phones), phones[1].shape[1]), NO_STATE).index_put_(
            (centres(phones[0]),), phones[1]
        )
        rules = [
            (patterns, torch.where(table == NO_STATE, by_phone[centres(patterns)], table))
            for patterns, table in (_exact(*seen), biphones)
        ]
        return listed(statistics, *rules, phones), families

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        tying, families = self._of_pools(statistics) if self.pools else self._of_all_states(statistics)
        correlation = families.cophenetic_correlation()
        say_if_fewer(tying.num_emissions, self.clusters)
        log.info("The cophenetic correlation is %.3f.", correlation)
        return Tied(tying, {"cophenetic_correlation": None if math.isnan(correlation) else correlation})
