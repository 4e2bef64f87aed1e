"""Dataclasses of settings, which are composed of parts and yet keep flat keys."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import MISSING, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, Generic, Literal, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np

from ctxam.runtime.errors import require, require_type, suggest

T = TypeVar("T")
P = TypeVar("P", covariant=True)
FIRST_RELEASE = "first release"


class Part(Generic[P]):
    """A dataclass that its owner has, and whose fields become the owner's own.

    With `trees = Part(DecisionTrees)` in its body, a stage takes `leaves=`, and `stage.trees` is a `DecisionTrees` with
    that many. `defaults` replace those of `kind`. Two parts may share a key.
    """

    def __init__(self, kind: type[P], **defaults: Any) -> None:
        self.kind: Any = kind
        self.defaults = defaults

    def __set_name__(self, owner: type, name: str) -> None:
        # This runs before the @dataclass decorator, which then finds the fields as if they had been written out.
        annotations = dict(inspect.get_annotations(owner))
        declared = {*annotations, *getattr(owner, "__dataclass_fields__", ())}
        hints = get_type_hints(self.kind)
        for setting in fields(self.kind):
            if setting.name in declared and setting.name not in self.defaults:
                continue
            copied = copy.copy(setting)
            copied.default = self.defaults.get(setting.name, setting.default)
            copied.kw_only = True
            annotations[setting.name] = hints[setting.name]
            setattr(owner, setting.name, copied)
        owner.__annotations__ = annotations

    def __get__(self, settings: Any, owner: type | None = None) -> P:
        if settings is None:
            return cast(P, self)
        return self.kind(**{setting.name: getattr(settings, setting.name) for setting in fields(self.kind)})


class Settings:
    """A base for dataclasses that check their fields."""

    def __post_init__(self) -> None:
        """Check the choices, and build each part, which checks its own fields. A subclass calls this first."""
        for setting in fields(cast(Any, self)):
            if get_origin(setting.type) is Literal:
                value = getattr(self, setting.name)
                choices = get_args(setting.type)
                require(value in choices, f'{setting.name} is "{value}". {suggest(str(value), choices)}')
        for owner in type(self).__mro__:
            for name, member in vars(owner).items():
                if isinstance(member, Part):
                    getattr(self, name)

    def require_defaults(self, cause: str, *names: str) -> None:
        """Refuse other values for the settings `names`, which `cause` leaves with no effect."""
        for name in names:
            require(getattr(self, name) == getattr(type(self), name), f"{name} has no effect with {cause}. Remove it.")


def added(default: T, *, released: Any = MISSING) -> T:
    """A field that the first release lacked. It behaved as the value `released` does, which is usually the default."""
    metadata = {FIRST_RELEASE: default if released is MISSING else released}
    if isinstance(default, list | dict):
        return field(default_factory=partial(copy.copy, default), metadata=metadata)
    return field(default=default, metadata=metadata)


def stable_repr(value: Any, order: Sequence[str] = ()) -> str:
    """`repr`, without the `added` fields that change nothing, so that a new setting voids no checkpoint or cache.

    The fields named in `order` come first.
    """
    if isinstance(value, list):
        return f"[{', '.join(map(stable_repr, value))}]"
    if not is_dataclass(value) or isinstance(value, type):
        return repr(value)
    settings = {setting.name: setting for setting in fields(value) if setting.repr}
    shown = []
    for name in dict.fromkeys([*order, *settings]):
        metadata = settings[name].metadata
        if FIRST_RELEASE not in metadata or metadata[FIRST_RELEASE] != getattr(value, name):
            shown.append(f"{name}={stable_repr(getattr(value, name))}")
    return f"{type(value).__qualname__}({', '.join(shown)})"


def overridden(settings: T, **values: float | None) -> T:
    """The dataclass `settings` with those of `values` that are not None."""
    given = {name: value for name, value in values.items() if value is not None}
    for name, value in given.items():
        require_type(name, value, int | float | np.number, "a number")
    return replace(cast(Any, settings), **given)
