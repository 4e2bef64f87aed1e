"""Building the objects that configs name by `_target_`, after checking their settings against their dataclasses."""

import math
import os
import sys
import types
from dataclasses import MISSING, asdict, fields, is_dataclass
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from omegaconf import DictConfig, OmegaConf

from ctxam.runtime.errors import CtxamError, require, suggest

T = TypeVar("T")
WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", types.NoneType: "null"}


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


def import_class(name: str) -> type:
    """A class by its dotted name. Modules in the working folder are found, as under `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return get_class(name)
    except (ImportError, ValueError) as error:
        raise CtxamError(
            f"{name} cannot be imported ({error.__cause__ or error}). Check the name and PYTHONPATH."
        ) from None


def resolved(node: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def build(node: DictConfig, place: str, base: type[T]) -> T:
    """The instance of `base` that `node` describes. `place` is its key, for messages."""
    settings = resolved(node)
    kind: Any = import_class(settings.pop("_target_"))
    suitable: bool = issubclass(kind, base) and is_dataclass(kind)
    require(suitable, f"{place}: {kind.__name__} must be a dataclass and a {base.__name__}.")
    hints = get_type_hints(kind)
    known = {field.name: field for field in fields(kind) if field.init}
    for key, value in settings.items():
        require(key in known, f"There is no key {place}.{key}. {suggest(key, known)}")
        if not _fits(value, hints[key]):
            raise CtxamError(f"{place}.{key} must be {_wanted(hints[key])}, not {value!r}.")
    for name, field in known.items():
        required = field.default is MISSING and field.default_factory is MISSING
        require(name in settings or not required, f"{place}.{name} is not set. Add {place}.{name}=...")
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise CtxamError(f"{place}: {error.__cause__}") from None


def described(node: DictConfig, instance: Any) -> dict[str, Any]:
    """The config of a built object, with its defaults filled in."""
    plain = {
        key: value
        for key, value in asdict(instance).items()
        if isinstance(value, str | int | float | list | dict | None)
    }
    return plain | resolved(node)
