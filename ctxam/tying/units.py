"""Tying methods that choose units, such as whole triphone or biphone HMMs, by how often their contexts occur."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, centres
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.tying import NO_STATE, ListTying, TableTying, number_states
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require, require_positive, require_setting, unless_none
from ctxam.runtime.settings import added
from ctxam.text.lexicon import Lexicon
from ctxam.tying.method import Tied, TyingMethod, tying_of_patterns
from ctxam.tying.pools import backed_off, ranked_biphones, scaled_min_count
from ctxam.tying.statistics import ContextStatistics

COUNT_AT_FIVE_HOURS = 150.0
# A biphone needs only this share of `min_count`, because even a rare biphone is better than a monophone.
BIPHONE_SHARE = 0.25


def require_triphones(window: Window, purpose: str) -> None:
    """Raise an error unless `window` is plain triphones, with no word positions and no context for silence.

    `purpose` names the operation that needs such triphones, and begins the error message.
    """
    require(
        (window.left, window.right, window.position, window.silence) == (1, 1, False, False),
        f"{purpose} needs context=triphone, position=false and silence_context=false.",
    )


def _own_states(statistics: ContextStatistics, patterns: Tensor) -> ListTying:
    states = statistics.phones.states
    return tying_of_patterns(
        statistics, (patterns, number_states(patterns.new_tensor(states)[centres(patterns)], max(states)))
    )


@dataclass(kw_only=True)
class Remainders(TyingMethod):
    """Give each frequent triphone its own unit, and pool the remaining triphones into left or right biphone units.

    A unit is a phone HMM with its own emissions. A rare triphone `l-c+r` goes to the remainder unit `l-c+?` or `?-c+r`,
    where `?` stands for any phone. It takes whichever of the two covers more occurrences of rare triphones.

    Args:
        min_count: A triphone gets its own unit if it occurs at least this many times.
    """

    _needs_triphones: ClassVar[bool] = True
    min_count: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(min_count=self.min_count)

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Choose the triphone and remainder units, and give each of their states an emission.

        Args:
            statistics: The statistics of plain triphones, with no word positions and no context for silence.
            lexicon: Not used by this method.

        Returns:
            The tying, with no diagnostics in `findings`. A context that matches no unit takes its monophone's
            emissions.

        Raises:
            CtxamError: If the statistics are not of plain triphones.
        """
        require_triphones(statistics.window, "Backing off")
        contexts = statistics.contexts[statistics.speech]
        occurrences = statistics.occurrences[statistics.speech]
        frequent = occurrences >= self.min_count - 1e-6
        patterns, _, biphones = ranked_biphones(contexts[~frequent], occurrences[~frequent])
        return Tied(_own_states(statistics, torch.cat([contexts[frequent], patterns[biphones.amin(0).unique()]])), {})


@dataclass(kw_only=True)
class CountBackOff(Remainders):
    """Use a triphone if it occurs often enough, otherwise a biphone if that occurs often enough, otherwise the phone.

    Args:
        min_count: The number of occurrences that a triphone or a biphone needs to get its own states. By default, the
            number grows with the square root of the amount of speech, and is 150 for five hours.
        pools: Whether the states of a rare triphone back off to biphones separately: the left biphone for an early
            state, the right biphone for a late state, and the more frequent of the two for a middle state. A biphone
            then needs only a quarter of `min_count` occurrences. If false, all the states of a rare triphone take the
            more frequent biphone.
    """

    _overlaps: ClassVar[bool] = True
    min_count: int | None = None  # type: ignore[assignment]
    pools: bool = added(True, released=False)

    def __post_init__(self) -> None:
        TyingMethod.__post_init__(self)  # not that of `Remainders`, in which `min_count` is required
        require_positive(**unless_none(min_count=self.min_count))

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Choose the triphones and biphones that occur often enough, and give each of their states an emission.

        Args:
            statistics: The statistics of plain triphones, with no word positions and no context for silence.
            lexicon: Not used by this method.

        Returns:
            The tying, with no diagnostics in `findings`.

        Raises:
            CtxamError: If the statistics are not of plain triphones.
        """
        require_triphones(statistics.window, "Backing off")
        enough = (self.min_count or scaled_min_count(COUNT_AT_FIVE_HOURS, statistics.frames)) - 1e-6
        if self.pools:
            return Tied(backed_off(statistics, statistics.occurrences >= enough, BIPHONE_SHARE * enough), {})
        contexts = statistics.contexts[statistics.speech]
        occurrences = statistics.occurrences[statistics.speech]
        patterns, counts, _ = ranked_biphones(contexts, occurrences)
        return Tied(
            _own_states(statistics, torch.cat([contexts[occurrences >= enough], patterns[counts >= enough]])), {}
        )


@dataclass(kw_only=True)
class PhoneTransitions(TyingMethod):
    """Give each frequent pair of phones one emission, which the two states on either side of their boundary share.

    All other states keep the emissions of their monophones.

    Args:
        coverage: The most frequent pairs are chosen until they make up this share of all transitions between speech
            phones. It must be above 0 and at most 1.
    """

    _needs_triphones: ClassVar[bool] = True
    coverage: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(0 < self.coverage <= 1, "coverage", self.coverage, "above 0 and at most 1")

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Choose the most frequent pairs of phones, and give each pair one emission for its boundary.

        Args:
            statistics: The statistics of plain triphones, with no word positions and no context for silence.
            lexicon: Not used by this method.

        Returns:
            The tying, with the number of chosen pairs as `pairs` in `findings`.

        Raises:
            CtxamError: If the statistics are not of plain triphones, or a speech phone has fewer than three states.
        """
        require_triphones(statistics.window, "A transition unit")
        phones = statistics.phones
        left, centre, _, _ = statistics.contexts.T
        count = len(statistics.phones)
        require(
            min(phones.states[FIRST_SPEECH:]) >= 3,
            "PhoneTransitions needs every speech phone to have at least three states.",
        )
        pairs = sum_by(statistics.occurrences * (left >= FIRST_SPEECH), left * count + centre, count * count)
        counts, order = pairs.sort(descending=True, stable=True)
        chosen = order[(counts.cumsum(0) - counts < self.coverage * counts.sum()) & (counts > 0)]
        sizes = left.new_tensor(phones.states)
        numbers = sizes.sum() + torch.arange(len(chosen), device=left.device)
        units = torch.full_like(order, NO_STATE).index_copy(0, chosen, numbers).view(count, count)
        indices = torch.arange(count, device=left.device)
        left, centre, right = torch.cartesian_prod(indices, indices, indices).T
        table = number_states(sizes, max(phones.states))[centre.clamp(min=1)]
        rows = torch.arange(count**3, device=left.device)
        for places, unit in (0 * centre, units[left, centre]), (sizes[centre] - 1, units[centre, right]):
            table[rows, places] = torch.where(unit == NO_STATE, table[rows, places], unit)
        table, cells = table.unique(dim=0, return_inverse=True)
        return Tied(
            TableTying(phones, statistics.window, cells.view(count, count, count).int(), table), {"pairs": len(chosen)}
        )
