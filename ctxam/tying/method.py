"""The base class and the result type of the tying methods, and the functions that the methods share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.tying import NO_STATE, ListTying, Tying, phone_patterns
from ctxam.kernels.ragged import rank_within
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.runtime.settings import Settings
from ctxam.text.lexicon import Lexicon
from ctxam.tying.statistics import ContextStatistics

PatternClusters = tuple[Tensor, Tensor]  # patterns [P, 2·width + 2] and their clusters [P, K]


def tying_of_patterns(statistics: ContextStatistics, *rules: PatternClusters) -> ListTying:
    """Build a tying that tries the `rules` in order, and then falls back on monophones.

    Each rule is a pair of tensors: P patterns [P, 2·width + 2], which are contexts that may have wildcards, and the
    cluster of each of their K states [P, K]. A state whose cluster is `NO_STATE` takes the emission of its monophone
    state.
    """
    phones = statistics.phones
    device = statistics.contexts.device
    clusters = max((int(table.max()) + 1 for _, table in rules if table.numel()), default=0)
    fallback = ListTying.monophones(phones, device).emissions
    fallback = torch.where(fallback == NO_STATE, NO_STATE, fallback + clusters)
    patterns, table = map(
        torch.cat, zip(*rules, (phone_patterns(phones, statistics.window, device), fallback), strict=True)
    )
    table = torch.where(table == NO_STATE, fallback[centres(patterns) - 1], table)
    # A pattern that repeats an earlier pattern can never match, so it is dropped to save its emissions.
    _, same = patterns.unique(dim=0, return_inverse=True)
    first = rank_within(torch.zeros_like(same), same) == 0
    patterns = patterns[first]
    table = table[first]
    table[table != NO_STATE] = table[table != NO_STATE].unique(return_inverse=True)[1]
    return ListTying(phones, statistics.window, patterns, table)


class Tied(NamedTuple):
    """The result of a tying method.

    Args:
        tying: The table from each phone in context to the emissions of its states.
        findings: The method's diagnostics, in a form that JSON can hold. A stage writes them into its `stage.json`.
    """

    tying: Tying
    findings: dict[str, Any]

    @classmethod
    def from_clusters(cls, statistics: ContextStatistics, clusters: Tensor) -> "Tied":
        """Build the tying that gives one emission to each cluster of the states that were seen.

        Args:
            statistics: The statistics of C contexts, whose phones have up to K states.
            clusters: The cluster number of each state of each context, shape [C, K]. The numbers need not be
                consecutive. A state with a negative number takes the emission of its monophone's state, and so do the
                states of every context that was not seen.

        Returns:
            The tying, with no diagnostics in `findings`.

        Raises:
            CtxamError: If `clusters` does not have the shape [C, K].
        """
        shape = statistics.moments.occupancy.shape
        require(
            clusters.shape == shape,
            f"clusters must be {list(shape)}, not {list(clusters.shape)}. "
            "Give one cluster number for each state of each context.",
        )
        sizes = statistics.contexts.new_tensor(statistics.phones.states)[centres(statistics.contexts)]
        is_absent = torch.arange(shape[1], device=sizes.device) >= sizes[:, None]
        table = clusters.to(sizes).masked_fill(is_absent, NO_STATE).clamp(min=NO_STATE)
        return cls(tying_of_patterns(statistics, (statistics.contexts, table)), {})


@dataclass(kw_only=True)
class TyingMethod(Settings, ABC):
    """The base class of the state-tying methods.

    A tying method is a dataclass of settings with a `tie` method. Every stage that ties states accepts every tying
    method, so a subclass needs to define only its settings and `tie`.
    """

    _needs_triphones: ClassVar[bool] = False  # True if the method needs plain triphones, with no word positions.
    # True if a frame trains every unit that matches its context, and not only the first such unit.
    _overlaps: ClassVar[bool] = False

    @abstractmethod
    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Assign an emission to every state of every context, including the contexts that were never seen.

        Args:
            statistics: Single-Gaussian statistics of each HMM state in each context that was seen.
            lexicon: The pronunciations, for methods that need to know the words.

        Returns:
            The tying, on the device of the statistics, and the method's diagnostics in `findings`.
        """


def require_tying_method(tying: object, needs_subclass: bool = False) -> None:
    """Raise a `CtxamError` unless a stage's `tying` setting is a tying method.

    A stage that trains a network only calls `tie`, so it accepts any object with that method. A stage that trains
    Gaussian mixtures also reads the class attributes of `TyingMethod`, so it sets `needs_subclass` to accept only
    instances of that class.
    """
    require(
        isinstance(tying, TyingMethod) if needs_subclass else hasattr(tying, "tie"),
        "tying must be a ctxam.tying.TyingMethod. Set tying._target_ to a class such as ctxam.tying.DecisionTrees.",
    )


def warn_if_count_differs(made: int, wanted: int | None) -> None:
    """Warn if the number of tied states that were `made` is below or above the number that were `wanted`."""
    if wanted is not None and made < wanted:
        log.warning("%d tied states were asked for, but the data supports only %d.", wanted, made)
    elif wanted is not None and made > wanted:
        log.warning("%d tied states were asked for, but there cannot be fewer than %d.", wanted, made)
