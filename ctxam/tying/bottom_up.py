"""Tying by merging the states of contexts that were seen. The others fall back on broader patterns."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE
from ctxam.hmm.tying import ANY, NO_STATE, ListTying, phone_patterns
from ctxam.kernels.ragged import rank_within, sum_by
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.text.lexicon import Lexicon
from ctxam.tying.clusters import Families
from ctxam.tying.method import Tied, TyingMethod, say_if_fewer
from ctxam.tying.statistics import ContextStatistics, usual_size

Rules = tuple[Tensor, Tensor]  # patterns [P, 2·width + 2] and their clusters [P, K]


def listed(statistics: ContextStatistics, *rules: Rules) -> ListTying:
    """The `rules` in order, then monophones. A state that a rule leaves open takes its monophone's emission."""
    phones = statistics.phones
    device = statistics.contexts.device
    clusters = max((int(table.max()) + 1 for _, table in rules if table.numel()), default=0)
    fallback = ListTying.monophones(phones, device).emissions
    fallback = torch.where(fallback == NO_STATE, NO_STATE, fallback + clusters)
    patterns, table = map(
        torch.cat, zip(*rules, (phone_patterns(phones, statistics.window, device), fallback), strict=True)
    )
    table = torch.where(table == NO_STATE, fallback[centres(patterns) - 1], table)
    # A monophone that an earlier rule hides completely would only waste emissions.
    _, same = patterns.unique(dim=0, return_inverse=True)
    first = rank_within(torch.zeros_like(same), same) == 0
    patterns = patterns[first]
    table = table[first]
    table[table != NO_STATE] = table[table != NO_STATE].unique(return_inverse=True)[1]
    return ListTying(phones, statistics.window, patterns, table)


def _states_of(statistics: ContextStatistics, min_count: float) -> tuple[Tensor, Tensor, Tensor]:
    """The seen states of the frequent contexts: their rows, their places, and a number for each phone state."""
    frequent = statistics.speech & (statistics.occurrences > min_count)
    rows, states = (frequent[:, None] & (statistics.moments.occupancy > 0)).nonzero(as_tuple=True)
    return rows, states, centres(statistics.contexts)[rows] * max(statistics.phones.states) + states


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
    """Frequent contexts get their own states, and the others share their phone's.

    Args:
        min_count: the occurrences that make a context frequent.
    """

    min_count: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.min_count >= 0, "min_count must not be negative.")

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        rows, states, _ = _states_of(statistics, self.min_count)
        return Tied(
            listed(statistics, _exact(statistics, rows, states, torch.arange(len(rows), device=rows.device))), {}
        )


@dataclass(kw_only=True)
class TwoStep(Untied):
    """Merge the closest states of frequent contexts, then those with too little data. The others get monophones.

    Args:
        clusters: emissions in all, monophones included; unset, it follows the amount of data.
        threshold: merge only pairs nearer than this.
        min_cluster_frames: a cluster with fewer is merged in the second step.
        distance: the loss in `likelihood`, or the `divergence` of the Gaussians.
    """

    clusters: int | None = None
    threshold: float | None = None
    min_cluster_frames: float = 100.0
    distance: Literal["likelihood", "divergence"] = "likelihood"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.clusters is None or self.clusters > 0, "clusters must be positive.")
        require(min(self.threshold or 0, self.min_cluster_frames) >= 0, "the limits must not be negative.")

    def _cluster(self, statistics: ContextStatistics, families: Families, states_each: int) -> Tensor:
        if self.clusters:
            count = (self.clusters - sum(statistics.phones.states)) // states_each
        else:
            count = usual_size(statistics.frames) // states_each if self.threshold is None else 0
        families.merge_down(count, math.inf if self.threshold is None else self.threshold)
        families.absorb(self.min_cluster_frames * states_each)
        return families.labels()

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        rows, states, kinds = _states_of(statistics, self.min_count)
        plain = statistics.moments.plain()
        labels = self._cluster(
            statistics, Families(plain[rows, states], kinds, self.distance, plain.variance_floor()), 1
        )
        tying = listed(statistics, _exact(statistics, rows, states, labels))
        say_if_fewer(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class GeneralisedTriphones(TwoStep):
    """The same merging on whole models: all the states of two contexts merge together."""

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        rows, states, _ = _states_of(statistics, self.min_count)
        plain = statistics.moments.plain()
        models, model_of = rows.unique(return_inverse=True)
        width = max(statistics.phones.states[SILENCE if statistics.window.silence else FIRST_SPEECH :])
        families = Families(
            plain[models, :width, 0], centres(statistics.contexts)[models], self.distance, plain.variance_floor()
        )
        labels = self._cluster(statistics, families, width)[model_of] * width + states
        tying = listed(statistics, _exact(statistics, rows, states, labels))
        if self.clusters and abs(tying.num_emissions - self.clusters) >= width:
            say_if_fewer(tying.num_emissions, self.clusters)
        return Tied(tying, {})


@dataclass(kw_only=True)
class CompleteLink(TyingMethod):
    """Merge all seen states by their farthest members. An unseen context follows its better-attested biphone.

    Args:
        clusters: emissions in all; unset, it follows the amount of data.
        min_cluster_frames: a cluster with fewer is merged with its nearest.
        distance: between two states' Gaussians.
    """

    clusters: int | None = None
    min_cluster_frames: float = 200.0
    distance: Literal["euclidean", "divergence", "mahalanobis", "bhattacharyya"] = "euclidean"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.clusters is None or self.clusters > 0, "clusters must be positive.")
        require(self.min_cluster_frames >= 0, "min_cluster_frames must not be negative.")

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        rows, states, kinds = _states_of(statistics, 0)
        plain = statistics.moments.plain()
        centre = statistics.window.context_width
        if len(rows) == 0:
            return Tied(listed(statistics), {})
        families = Families(plain[rows, states], kinds, self.distance, plain.variance_floor(), complete_link=True)
        families.absorb(self.min_cluster_frames)
        unclustered = sum(statistics.phones.states) - len(families.clusters)
        families.merge_down(self.clusters - unclustered if self.clusters else usual_size(statistics.frames))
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
        tying = listed(statistics, *rules, phones)
        correlation = families.cophenetic_correlation()
        say_if_fewer(tying.num_emissions, self.clusters)
        log.info("The cophenetic correlation is %.3f.", correlation)
        return Tied(tying, {"cophenetic_correlation": None if math.isnan(correlation) else correlation})
