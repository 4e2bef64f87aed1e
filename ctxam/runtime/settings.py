"""Dataclasses of settings, which are composed of parts and yet keep flat keys."""

import copy
import inspect
import math
import types
from collections.abc import Sequence
from dataclasses import MISSING, Field, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, Generic, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from ctxam.runtime.errors import CtxamError, require, require_type

T = TypeVar("T")
P = TypeVar("P", covariant=True)
FIRST_RELEASE = "first release"
WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", types.NoneType: "null"}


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
        """Check the types, and build each part, which checks its own fields. A subclass calls this first."""
        for setting in fields(cast(Any, self)):
            if setting.init:
                _check_python_setting(setting.name, getattr(self, setting.name), setting.type)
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


def is_as_released(settings: Any, setting: Field) -> bool:
    """Whether a field of `settings` was `added`, and has the value that means what the first release did."""
    return FIRST_RELEASE in setting.metadata and setting.metadata[FIRST_RELEASE] == getattr(settings, setting.name)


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
        if not is_as_released(value, settings[name]):
            shown.append(f"{name}={stable_repr(getattr(value, name))}")
    return f"{type(value).__qualname__}({', '.join(shown)})"


def overridden(settings: T, **values: float | None) -> T:
    """The dataclass `settings` with those of `values` that are not None."""
    given = {name: value for name, value in values.items() if value is not None}
    for name, value in given.items():
        require_type(name, value, int | float | np.number, "a number")
    return replace(cast(Any, settings), **given)


def _fits(value: Any, hint: Any) -> bool:
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin is Literal:
        return value in parts
    if origin in (Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(_fits(item, parts[1]) for item in value.values())
    if hint is float:
        return type(value) in (int, float) and not math.isnan(value)
    return type(value) is hint if hint in WORDS else True  # any other type is its owner's to check


def _wanted(hint: Any) -> str:
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin in (Literal, Union, types.UnionType):
        return " or ".join(str(part) if origin is Literal else _wanted(part) for part in parts)
    return {list: "a list such as [a,b]", dict: "a mapping such as {a:1}"}.get(origin) or WORDS[hint]


def check_setting(name: str, value: Any, hint: Any) -> None:
    """Refuse a `value` from a config that is not of the type `hint`."""
    if not _fits(value, hint):
        raise CtxamError(f"{name} must be {_wanted(hint)}, not {value!r}.")


def _check_python_setting(name: str, value: Any, hint: Any) -> None:
    """Refuse an unknown choice, or text for a number. Python has many kinds of number and list, and they all pass."""
    kinds = set(get_args(hint) if get_origin(hint) in (Union, types.UnionType) else [hint]) - {types.NoneType}
    if get_origin(hint) is Literal or (isinstance(value, str) and kinds <= {int, float, bool}):
        check_setting(name, value, hint)
