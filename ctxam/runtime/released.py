"""The released names of members that have been renamed. ctxam itself uses none of them.

A class gets its aliases by inheriting them from here. Those of stages need higher layers, so they are in
`training/released.py`.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, ClassVar


class Alias:
    """A read-only property for today's attribute, which may be a dotted `path`."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else attrgetter(self.path)(instance)

    def __set__(self, instance: object, value: Any) -> None:
        raise AttributeError(f"Set {self.path} instead.")


def is_built_in(kind: type) -> bool:
    """Whether ctxam itself defines the class."""
    return kind.__module__.startswith("ctxam.")


def built_in(instance: object, name: str) -> Callable[..., Any]:
    """Return ctxam's own member `name` of `instance`, past any override, which is what `super()` asks an alias for."""
    owner = next(kind for kind in type(instance).__mro__ if is_built_in(kind) and name in vars(kind))
    return vars(owner)[name].__get__(instance)


class _Overridable:
    """A user's subclass may override a member under either of its names."""

    _renamed: ClassVar[dict[str, str]] = {}  # today's name of each released one

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_built_in(cls):
            return
        for pair in cls._renamed.items():
            for defined, other in pair, pair[::-1]:
                if defined in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[defined])


class ScorerAliases(_Overridable):
    _renamed: ClassVar = {"covering": "expand_contexts", "reach": "context_width", "score_stays": "score_segments"}
    reach = property(lambda self: built_in(self, "context_width"))

    def covering(self, hmms: Any, contexts: Any) -> Any:
        return built_in(self, "expand_contexts")(hmms, contexts)

    def score_stays(self, features: Any, offsets: Any, stays: Any, backend: Any) -> Any:
        return built_in(self, "score_segments")(features, offsets, stays, backend)


class ModelAliases(_Overridable):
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
        return built_in(self, "expand_contexts")(contexts)


class LexiconAliases:
    spelling = Alias("headword")


class RanksAliases:
    add = Alias("all_reduce")


class WindowAliases:
    reach = Alias("context_width")


class StateAlignmentAliases:
    moves = Alias("transition_counts")
    failures = Alias("failure_messages")
