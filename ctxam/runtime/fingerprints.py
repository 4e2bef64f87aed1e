"""Describing settings as flat, canonical text, so that two runs can be compared key by key."""

import inspect
import os
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn

from ctxam.runtime.files import digest
from ctxam.runtime.outputs import checksum
from ctxam.runtime.own_code import array_checksum, own_code
from ctxam.runtime.settings import is_as_released


def _other_than_defaults(call: partial) -> dict[str, Any]:
    """Return the keyword arguments of `call` that differ from its function's defaults, or that name a file.

    The config that a run saves lists the default values too. Leaving defaults out gives that config the same hash as
    the original config, which did not list them.
    """
    try:
        parameters = inspect.signature(call.func).parameters.values()
    except ValueError:  # some compiled functions have no signature
        return call.keywords
    defaults = {one.name: _text(one.default) for one in parameters if one.default is not one.empty}
    return {
        key: value
        for key, value in call.keywords.items()
        if _named_content(value)
        or not isinstance(value, str | float | int | list | tuple | None)
        or _text(value) != defaults.get(key)
    }


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    parts: Any = ()
    if is_dataclass(value) and not isinstance(value, type):
        yield key, type(value)
        shown = (setting for setting in fields(value) if setting.repr and not is_as_released(value, setting))
        parts = ((setting.name, getattr(value, setting.name)) for setting in shown)
    elif isinstance(value, partial):
        yield key, value.func
        parts = [*enumerate(value.args), *_other_than_defaults(value).items()]
    elif isinstance(value, dict) and value:
        parts = value.items()
    elif isinstance(value, list | tuple) and not all(isinstance(part, int | float) for part in value):
        parts = enumerate(value)
    else:
        yield key, value
    for name, part in parts:
        yield from _leaves(f"{key}.{name}", part)


def _named_content(value: Any) -> str | None:
    """Return a checksum of the file or the model folder that `value` names, if it names one."""
    if not isinstance(value, str | os.PathLike) or not value:
        return None
    return checksum(Path(value)) if os.path.isfile(value) or os.path.isfile(Path(value, "model.json")) else None


def _text(value: Any) -> str:
    if isinstance(value, type | FunctionType):
        # A class of ctxam's or torch's may move to another module.
        package = value.__module__.partition(".")[0]
        return f"{package if package in ('ctxam', 'torch') else value.__module__}.{value.__qualname__}"
    if content := _named_content(value):
        return f"{Path(value).name} with checksum {content}"
    if isinstance(value, Tensor | np.ndarray):
        return f"an array with checksum {array_checksum(value)}"
    if isinstance(value, nn.Module):
        tensors = [(name, array_checksum(one)) for name, one in chain(value.named_parameters(), value.named_buffers())]
        return f"a {type(value).__name__} with checksum {digest(repr(value), tensors)}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def code_checksums(settings: Any) -> dict[str, str]:
    """Return checksums of the user's own code behind every class, function and object in `settings`."""
    values = [value for _, value in _leaves("", settings)]
    values += [part for value in values if isinstance(value, nn.Module) for part in value.modules()]
    return own_code(value if isinstance(value, type | FunctionType) else type(value) for value in values)


def classes_in(settings: Any) -> list[type]:
    """Return every class that occurs in `settings`, including the classes of nested settings."""
    return [value for _, value in _leaves("", settings) if isinstance(value, type)]


def checksums_beyond_repr(settings: Any) -> tuple[dict[str, str], dict[str, str]]:
    """Return checksums of the things that `settings` depends on but that `repr(settings)` does not show.

    The first mapping covers the user's own code. The second covers the contents of the files, tensors and torch modules
    that are among the settings.
    """
    hidden = (
        leaf
        for leaf in _leaves("", settings)
        if isinstance(leaf[1], Tensor | np.ndarray | nn.Module) or _named_content(leaf[1])
    )
    return code_checksums(settings), {name: _text(value) for name, value in hidden}


def settings_as_text(key: str, settings: Any) -> dict[str, str]:
    """Flatten the nested `settings` into a mapping from dotted names, which begin with `key`, to values as text.

    A file is described by its name and a checksum of its content, so moving it does not change the text. A field that
    is declared with `runtime.settings.added` is left out while its value gives the behaviour of ctxam's first release.
    """
    return {name: _text(value) for name, value in _leaves(key, settings)}
