"""Settings as flat, canonical text, by which two runs can be compared key by key."""

import os
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor

from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.own_code import own_code
from ctxam.runtime.settings import is_as_released


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    parts: Any = ()
    if is_dataclass(value) and not isinstance(value, type):
        yield key, type(value)
        shown = (setting for setting in fields(value) if setting.repr and not is_as_released(value, setting))
        parts = ((setting.name, getattr(value, setting.name)) for setting in shown)
    elif isinstance(value, partial):
        yield key, value.func
        parts = [*enumerate(value.args), *value.keywords.items()]
    elif isinstance(value, dict) and value:
        parts = value.items()
    elif isinstance(value, list | tuple) and not all(isinstance(part, int | float) for part in value):
        parts = enumerate(value)
    else:
        yield key, value
    for name, part in parts:
        yield from _leaves(f"{key}.{name}", part)


def _text(value: Any) -> str:
    if isinstance(value, type | FunctionType):
        # A class of ctxam's or torch's may move to another module.
        package = value.__module__.partition(".")[0]
        return f"{package if package in ('ctxam', 'torch') else value.__module__}.{value.__qualname__}"
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        return f"{Path(value).name} with checksum {file_digest(Path(value))}"
    if isinstance(value, Tensor | np.ndarray):
        return f"an array with checksum {digest(value.tolist())}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def code_of(settings: Any) -> dict[str, str]:
    """Return the `own_code` of every class, function and object in `settings`."""
    values = (value for _, value in _leaves("", settings))
    return own_code(
        value if isinstance(value, type | FunctionType) else type(value)
        for value in values
        if type(value).__module__.partition(".")[0] != "numpy"
    )


def described(key: str, settings: Any) -> dict[str, str]:
    """Return each value in `settings` as text, by its dotted name below `key`.

    A file counts by its content and not by its folder. A setting that was `added` and changes nothing is left out.
    """
    return {name: _text(value) for name, value in _leaves(key, settings)}
