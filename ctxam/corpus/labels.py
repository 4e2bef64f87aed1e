"""Time-stamped phone and word labels, such as a corpus's reference alignments."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar


class Label(NamedTuple):
    """A phone or word label, with its start and end in seconds."""

    start: float
    end: float
    phone: str


class _Timed(Protocol):
    @property
    def start(self) -> float: ...

    @property
    def end(self) -> float: ...


T = TypeVar("T", bound=_Timed)


def between_pauses(items: Sequence[T], pause: float) -> list[Sequence[T]]:
    """Split time-ordered `items`, such as words, into groups at every gap of at least `pause` between two items.

    `pause` is in the same unit as the items' `start` and `end` times.
    """
    cuts = [place for place, (item, after) in enumerate(pairwise(items), 1) if after.start - item.end >= pause]
    return [items[first:end] for first, end in pairwise([0, *cuts, len(items)])]
