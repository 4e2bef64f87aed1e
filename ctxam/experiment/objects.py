"""Building the objects that configs name by `_target_`, after checking their settings against their classes."""

import inspect
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import MISSING, is_dataclass
from functools import partial
from typing import Any, TypeVar, get_type_hints

from hydra.errors import InstantiationException
from hydra.utils import get_method, instantiate

from ctxam.runtime.errors import CtxamError, SettingError, require, suggest
from ctxam.runtime.fingerprints import code_checksums
from ctxam.runtime.released import is_built_in
from ctxam.runtime.settings import check_setting, defaults_of, is_part, matches_type
from ctxam.training.released import moved_keys

T = TypeVar("T")
Node = dict[str, Any]


def import_class(name: Any) -> Any:
    """Return a class or a function by its dotted name. Modules in the working folder are found, as by `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return name if callable(name) else get_method(name)
    except (ImportError, ValueError) as error:
        raise CtxamError(
            f"{name} cannot be imported ({error.__cause__ or error}). Check the name and PYTHONPATH."
        ) from None


def _checked(node: Node, default: Any, place: str, typed: Mapping[str, str]) -> Node:
    """Check the keys and types of the config `node` at the key `place`, and return it ready for Hydra's `instantiate`.

    The keys are checked against the class that the node's `_target_` names. If it has no `_target_`, they are checked
    against `default`, the default value of the setting at `place`.
    """
    kind: Any = import_class(node["_target_"]) if "_target_" in node else getattr(default, "func", type(default))
    node = node | {"_partial_": True} if "_target_" in node and isinstance(default, partial) else dict(node)
    if not (is_dataclass(kind) or is_built_in(kind)):
        for key in node:
            is_sweep = re.fullmatch(r"[-\d.e]+(,[-\d.e]+)+", typed.get(f"{place}.{key}", ""))
            require(not is_sweep, f"{place}.{key} has several values. Add --multirun, or write a list as [a,b].")
        return node
    defaults = defaults_of(kind) if is_dataclass(kind) else dict.fromkeys(inspect.signature(kind).parameters)
    hints = get_type_hints(kind if is_dataclass(kind) else kind.__init__)
    for key in (key for key in node if not key.startswith("_")):
        path, value = f"{place}.{key}", node[key]
        require(key in defaults, f"There is no key {path}. {suggest(key, [*defaults, *moved_keys(kind)])}")
        if isinstance(value, dict) and ("_target_" in value or is_part(defaults[key])):
            node[key] = _checked(value, defaults[key], path, typed)
        elif is_part(defaults[key]):
            require(
                is_part(value),
                f"{path} is a group of settings, not a single value. Set {path}.KEY=VALUE, or choose another "
                f"option with {key}@{path}=NAME.",
            )
        else:
            is_name = (
                isinstance(value, int | float) and not matches_type(value, hints[key]) and matches_type("", hints[key])
            )
            node[key] = typed.get(path, str(value)) if is_name else value  # such as a folder that is named 2024
            check_setting(path, node[key], hints[key])
    for key in (key for key, value in defaults.items() if value is MISSING and "_target_" in node):
        require(key in node, f"{place}.{key} is not set. Add {place}.{key}=...")
    return node


def build(node: Node, place: str, base: type[T], typed: Mapping[str, str]) -> T:
    """Build the instance of `base` that the config `node` describes. `place` is the node's key, for error messages.

    `typed` maps each overridden key to the text that the user typed on the command line. A setting that needs text can
    then keep a value such as `007`, which Hydra would parse as a number.
    """
    kind = import_class(node["_target_"])
    require(
        isinstance(kind, type) and issubclass(kind, base) and is_dataclass(kind),
        f"{place}: {kind.__name__} must be a dataclass and a subclass of {base.__name__}.",
    )
    try:
        built = instantiate(_checked(node, None, place, typed), _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, SettingError):
            # Hydra ends its message with the key of the nested part that refused its settings, if a part did.
            part = re.findall(r"\nfull_key: (\S+)$", str(error))
            raise CtxamError(".".join([place, *part, str(error.__cause__)])) from None
        raise CtxamError(f"{place}: {error.__cause__}") from None
    code_checksums(built)  # checksum the user's source files before they can be edited
    return built
