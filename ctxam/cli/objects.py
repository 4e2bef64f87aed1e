"""Building the objects that configs name by `_target_`, after checking their settings against their dataclasses."""

import os
import sys
from dataclasses import MISSING, asdict, fields, is_dataclass
from typing import Any, TypeVar, cast, get_type_hints

from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from omegaconf import DictConfig, OmegaConf

from ctxam.cli.known_keys import require_keys
from ctxam.runtime.described import code_of
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.settings import check_setting

T = TypeVar("T")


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
    require_keys(place, settings, known)
    for key, value in settings.items():
        check_setting(f"{place}.{key}", value, hints[key])
    for name, field in known.items():
        required = field.default is MISSING and field.default_factory is MISSING
        require(name in settings or not required, f"{place}.{name} is not set. Add {place}.{name}=...")
    try:
        built = instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise CtxamError(f"{place}: {error.__cause__}") from None
    code_of(built)  # this reads the user's files while they are still those that were imported
    return built


def described(node: DictConfig, instance: Any) -> dict[str, Any]:
    """The config of a built object, with its defaults filled in."""
    plain = {
        key: value
        for key, value in asdict(instance).items()
        if isinstance(value, str | int | float | list | dict | None)
    }
    return plain | resolved(node)
