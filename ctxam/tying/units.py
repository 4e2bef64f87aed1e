"""Units chosen by how often their contexts occur."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.corpus.lexicon import Lexicon
from ctxam.hmm.contexts import Window, centres
from ctxam.hmm.tying import ANY, ListTying, number_states
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import require
from ctxam.tying.bottom_up import listed
from ctxam.tying.method import Tied, TyingMethod
from ctxam.tying.statistics import ContextStatistics


def require_triphones(window: Window, purpose: str) -> None:
    require(
        (window.left, window.right, window.position) == (1, 1, False),
        f"{purpose} needs context=triphone and position=false.",
    )


def _biphones(contexts: Tensor, occurrences: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The biphones of `contexts` [C] as patterns, the commonest first; their counts; and each context's better one."""
    sides = contexts.repeat(2, 1, 1)
    sides[0, :, 2] = sides[1, :, 0] = ANY
    patterns, rows = sides.flatten(0, 1).unique(dim=0, return_inverse=True)
    counts, order = sum_by(occurrences.repeat(2), rows, len(patterns)).sort(descending=True, stable=True)
    return patterns[order], counts, order.argsort()[rows].view(2, -1).amin(0)


def _own_states(statistics: ContextStatistics, patterns: Tensor) -> ListTying:
    states = statistics.phones.states
    return listed(statistics, (patterns, number_states(patterns.new_tensor(states)[centres(patterns)], max(states))))


@dataclass(kw_only=True)
class Remainders(TyingMethod):
    """Frequent triphones get units. Each other one goes to `l-c+?` or `?-c+r`, whichever has more such occurrences."""

    min_count: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.min_count > 0, "min_count must be positive.")

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        require_triphones(statistics.window, "Backing off")
        contexts, occurrences = statistics.contexts[statistics.speech], statistics.occurrences[statistics.speech]
        frequent = occurrences >= self.min_count - 1e-6
        patterns, _, better = _biphones(contexts[~frequent], occurrences[~frequent])
        return Tied(_own_states(statistics, torch.cat([contexts[frequent], patterns[better.unique()]])), {})


@dataclass(kw_only=True)
class CountBackOff(Remainders):
    """A triphone if it was seen often enough, else its better-attested biphone if that was, else its phone."""

    min_count: int = 100

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        require_triphones(statistics.window, "Backing off")
        contexts, occurrences = statistics.contexts[statistics.speech], statistics.occurrences[statistics.speech]
        (patterns, counts, _), enough = _biphones(contexts, occurrences), self.min_count - 1e-6
        return Tied(
            _own_states(statistics, torch.cat([contexts[occurrences >= enough], patterns[counts >= enough]])), {}
        )
