"""Aliases that keep renamed members working under the names that earlier releases gave them.

ctxam itself uses none of the aliases. A class gets its aliases by inheriting them from this module. The aliases of
training stages depend on packages that `runtime` may not import, so they are in `training/released.py`.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, ClassVar


class Alias:
    """A read-only property that forwards to the attribute at `path`, which may be dotted."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else attrgetter(self.path)(instance)

    def __set__(self, instance: object, value: Any) -> None:
        raise AttributeError(f"Set {self.path} instead.")


def is_built_in(kind: type) -> bool:
    """Return whether the class `kind` is defined in ctxam."""
    return kind.__module__.startswith("ctxam.")


def built_in(instance: object, name: str) -> Callable[..., Any]:
    """Return ctxam's own member `name` of `instance`, bypassing any override in a user's subclass.

    A member's alias (its name in an earlier release) forwards to the member through this function. A user's override
    may call the alias through `super()`, and the alias would recurse without end if it called that override again.
    """
    owner = next(kind for kind in type(instance).__mro__ if is_built_in(kind) and name in vars(kind))
    return vars(owner)[name].__get__(instance)


class _Overridable:
    """A base that lets a user's subclass override a renamed member under either its old or its current name."""

    _renamed: ClassVar[dict[str, str]] = {}  # maps each old name to the current one

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_built_in(cls):
            return
        for pair in cls._renamed.items():
            for defined, other in pair, pair[::-1]:
                if defined in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[defined])


class ScorerAliases(_Overridable):
    """The names that earlier releases gave to members of `Scorer`."""

    _renamed: ClassVar = {"covering": "expand_contexts", "reach": "context_width", "score_stays": "score_segments"}
    reach = property(lambda self: built_in(self, "context_width"))

    def covering(self, hmms: Any, contexts: Any) -> Any:
        """Call `expand_contexts`. Earlier releases named that method `covering`."""
        return built_in(self, "expand_contexts")(hmms, contexts)

    def score_stays(self, features: Any, offsets: Any, stays: Any, backend: Any) -> Any:
        """Call `score_segments`. Earlier releases named that method `score_stays`."""
        return built_in(self, "score_segments")(features, offsets, stays, backend)


class ModelAliases(_Overridable):
    """The names that earlier releases gave to members of a model."""

    _renamed: ClassVar = {
        "adapter": "adaptation_model",
        "covering": "expand_contexts",
        "reach": "context_width",
        "twin": "trained_adaptation",
    }
    adapter = property(lambda self: built_in(self, "adaptation_model"))
    reach = property(lambda self: built_in(self, "context_width"))
    twin = property(lambda self: built_in(self, "trained_adaptation"))

    def covering(self, contexts: Any) -> Any:
        """Call `expand_contexts`. Earlier releases named that method `covering`."""
        return built_in(self, "expand_contexts")(contexts)


class LexiconAliases:
    """A mixin that provides `spelling`, the name that earlier releases gave to `Lexicon.headword`."""

    spelling = Alias("headword")


class RanksAliases:
    """A mixin that provides `add`, the name that earlier releases gave to `Ranks.all_reduce`."""

    add = Alias("all_reduce")


class WindowAliases:
    """A mixin that provides `reach`, the name that earlier releases gave to a context window's `context_width`."""

    reach = Alias("context_width")


class StateAlignmentAliases:
    """The names that earlier releases gave to members of `StateAlignment`."""

    moves = Alias("transition_counts")
    failures = Alias("failure_messages")


class MixtureStatisticsAliases:
    """A mixin that gives `MixtureStatistics` the old names `shifts` and `spreads`, which can be read and set.

    They stand for `first_order` and `second_order`, and the constructor takes either name. If it gets both, the value
    under the old name is used, because `dataclasses.replace(statistics, shifts=new)` also passes the unchanged
    `first_order`.
    """

    shifts = property(attrgetter("first_order"), lambda self, sums: setattr(self, "first_order", sums))
    spreads = property(attrgetter("second_order"), lambda self, sums: setattr(self, "second_order", sums))

    def __init__(
        self, counts: Any, first_order: Any = None, second_order: Any = None, *, shifts: Any = None, spreads: Any = None
    ) -> None:
        self.counts = counts
        self.first_order = first_order if shifts is None else shifts
        self.second_order = second_order if spreads is None else spreads
        if self.first_order is None or self.second_order is None:
            raise TypeError("MixtureStatistics needs counts, first_order and second_order.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():  # a pickle from an earlier release has the old names
            setattr(self, name, value)
