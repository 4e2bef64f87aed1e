"""What the ways of tying have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from ctxam.hmm.tying import Tying
from ctxam.runtime.progress import log
from ctxam.runtime.settings import Settings
from ctxam.text.lexicon import Lexicon
from ctxam.tying.statistics import ContextStatistics


class Tied(NamedTuple):
    tying: Tying
    findings: dict[str, Any]  # what the method noticed, in a form that JSON can hold


@dataclass(kw_only=True)
class TyingMethod(Settings, ABC):
    @abstractmethod
    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """A table that gives every context an emission, on the statistics' device. `lexicon` names the words."""


def say_if_fewer(made: int, wanted: int | None) -> None:
    if wanted is not None and made < wanted:
        log.warning("%d tied states were asked for, but the data supports only %d.", wanted, made)
    elif wanted is not None and made > wanted:
        log.warning("%d tied states were asked for, but there cannot be fewer than %d.", wanted, made)
