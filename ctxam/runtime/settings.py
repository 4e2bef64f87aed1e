"""Dataclasses of settings, which check their values. A nested dataclass or `partial` is called a "part"."""

import copy
import math
import types
from collections.abc import Mapping
from dataclasses import MISSING, Field, field, fields, is_dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin

import numpy as np

from ctxam.runtime.errors import CtxamError, require, require_type, settings_of, suggest

T = TypeVar("T")
FIRST_RELEASE = "first release"
TYPES_IN_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", types.NoneType: "null"}


def part(default: T) -> T:
    """Declare a dataclass field that holds nested settings. Each instance gets its own deep copy of `default`."""
    return field(default_factory=partial(copy.deepcopy, default))


def defaults_of(kind: Any) -> dict[str, Any]:
    """Return the default of each constructor field of a dataclass, with `MISSING` for a field that has none."""
    settings = (setting for setting in fields(kind) if setting.init)
    return {one.name: one.default if one.default_factory is MISSING else one.default_factory() for one in settings}


def is_part(value: Any) -> bool:
    """Return whether `value` has settings of its own, as a dataclass instance and a `functools.partial` do."""
    return isinstance(value, partial) or (is_dataclass(value) and not isinstance(value, type))


def with_changes(settings: Any, changes: Mapping[str, Any]) -> Any:
    """Return a copy of `settings`, which is a dataclass, a `partial` or a mapping, with `changes` applied."""
    if isinstance(settings, Mapping):
        return {**settings, **changes}
    if isinstance(settings, partial):
        return partial(settings.func, *settings.args, **settings.keywords | dict(changes))
    hints = {setting.name: setting.type for setting in fields(settings)}
    for key, value in changes.items():
        require(key in hints, f'{type(settings).__name__} has no key "{key}". {suggest(str(key), hints)}')
        _check_python_setting(key, value, hints[key])
    return replace(settings, **changes)


class Settings:
    """A base class for dataclasses of settings, which checks the types of their fields.

    A field that holds nested settings may also be given a mapping, such as `tying={"leaves": 500}`. The field then gets
    its default settings, with the mapping's keys changed.
    """

    def __post_init__(self) -> None:
        """Check the types of the settings. A subclass's `__post_init__` calls this method first."""
        defaults = defaults_of(self)
        for setting in (setting for setting in fields(cast(Any, self)) if setting.init):
            value = getattr(self, setting.name)
            if isinstance(value, Mapping) and is_part(defaults[setting.name]):
                with settings_of(setting.name):
                    setattr(self, setting.name, with_changes(defaults[setting.name], value))
            _check_python_setting(setting.name, value, setting.type)

    def require_defaults(self, cause: str, *names: str) -> None:
        """Refuse settings that were changed although another setting leaves them without effect.

        Args:
            cause: The setting that leaves the others without effect, as it is to appear in the error message.
            *names: The names of the settings that must keep their defaults. A dotted name, such as `tying.leaves`,
                refers to a nested setting.

        Raises:
            CtxamError: If one of the named settings differs from its default.
        """
        usual = object.__new__(type(self))
        vars(usual).update(defaults_of(self))
        for name in names:
            value, default = map(attrgetter(name), (self, usual))
            if isinstance(value, partial) and isinstance(default, partial):
                value, default = (value.func, value.keywords), (default.func, default.keywords)
            require(value == default, f"{name} has no effect with {cause}. Remove it.")


def added(default: T, *, released: Any = MISSING) -> T:
    """Declare a dataclass field that ctxam's first release did not have.

    `released` is the value that gives the first release's behaviour. If it is not given, that value is `default`. While
    the field has that value it is left out of hashes, so older checkpoints and caches stay valid.
    """
    metadata = {FIRST_RELEASE: default if released is MISSING else released}
    if isinstance(default, list | dict):
        return field(default_factory=partial(copy.copy, default), metadata=metadata)
    return field(default=default, metadata=metadata)


def is_as_released(settings: Any, setting: Field) -> bool:
    """Return whether the field `setting` of the dataclass `settings` can be left out of hashes.

    That is so if the field was declared with `added`, and its value gives the behaviour of ctxam's first release.
    """
    return FIRST_RELEASE in setting.metadata and setting.metadata[FIRST_RELEASE] == getattr(settings, setting.name)


def stable_repr(value: Any) -> str:
    """Return a `repr` of `value` for hashing, which stays the same when a release adds a dataclass field.

    Fields that ctxam's first release lacked are declared with the function `added`. Such a field is left out of the
    `repr` unless its value makes ctxam behave differently from that release.
    """
    if isinstance(value, list):
        return f"[{', '.join(map(stable_repr, value))}]"
    if not is_dataclass(value) or isinstance(value, type):
        return repr(value)
    names = (setting.name for setting in fields(value) if setting.repr and not is_as_released(value, setting))
    return f"{type(value).__qualname__}({', '.join(f'{name}={stable_repr(getattr(value, name))}' for name in names)})"


def with_overrides(settings: T, **values: float | None) -> T:
    """Return a copy of the dataclass `settings` with the numeric fields that `values` names set to new values.

    A value of None leaves its field unchanged.
    """
    given = {name: value for name, value in values.items() if value is not None}
    for name, value in given.items():
        require_type(name, value, int | float | np.number, "a number")
    return replace(cast(Any, settings), **given)


def matches_type(value: Any, hint: Any) -> bool:
    """Return whether a config's `value` matches the type `hint`.

    Only numbers, booleans, strings, None, literals, unions, lists and dicts are checked. Any other type matches.
    """
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin is Literal:
        return value in parts
    if origin in (Union, types.UnionType):
        return any(matches_type(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(matches_type(item, parts[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(matches_type(item, parts[1]) for item in value.values())
    if hint is float:
        return type(value) in (int, float) and not math.isnan(value)
    return type(value) is hint if hint in TYPES_IN_WORDS else True  # the class that has the field checks any other type


def _type_in_words(hint: Any) -> str:
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin in (Literal, Union, types.UnionType):
        return " or ".join(str(part) if origin is Literal else _type_in_words(part) for part in parts)
    return {list: "a list such as [a,b]", dict: "a mapping such as {a:1}"}.get(origin) or TYPES_IN_WORDS[hint]


def check_setting(name: str, value: Any, hint: Any) -> None:
    """Refuse a `value` from a config that is not of the type `hint`."""
    if not matches_type(value, hint):
        raise CtxamError(f"{name} must be {_type_in_words(hint)}, not {value!r}.")


def _check_python_setting(name: str, value: Any, hint: Any) -> None:
    """Check loosely that a setting's `value`, given from Python and not in a config, has the type `hint`.

    A value that is not among the choices of a `Literal` is refused, and so is text where a number or a boolean is
    wanted. Nothing else is checked, since Python has many kinds of number and list.
    """
    kinds = set(get_args(hint) if get_origin(hint) in (Union, types.UnionType) else [hint]) - {types.NoneType}
    if get_origin(hint) is Literal or (isinstance(value, str) and kinds <= {int, float, bool}):
        check_setting(name, value, hint)
