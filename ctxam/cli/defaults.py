"""Filling in a config's default values, for `--cfg job` and for a run's `config.yaml`."""

import inspect
from dataclasses import MISSING, asdict, is_dataclass
from functools import partial
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ctxam.experiment.objects import import_class
from ctxam.experiment.recipes import Recipe
from ctxam.inference.recogniser import PHONE_LM_WEIGHTS, PHONE_PRUNING
from ctxam.runtime.errors import require
from ctxam.runtime.settings import defaults_of, is_part
from ctxam.search.beam_search import Pruning
from ctxam.search.forced import WIDE_BEAM

# For each command, this table gives the effective values of keys whose default is null, where those values are fixed.
UNSET: dict[str, dict[str, Any]] = {
    "train": {"max_active": Pruning.max_active, "lattice_beam": Pruning.lattice_beam},
    "decode": {"max_active": Pruning.max_active},
    "align": {"beam": WIDE_BEAM},
    "phones": asdict(PHONE_LM_WEIGHTS) | asdict(PHONE_PRUNING),
}


def _defaults(kind: Any) -> dict[str, Any]:
    if is_dataclass(kind):
        return {key: "???" if value is MISSING else value for key, value in defaults_of(kind).items()}
    parameters = inspect.signature(kind).parameters.values()
    return {one.name: one.default for one in parameters if isinstance(one.default, str | int | float | tuple | None)}


def with_defaults(value: Any, default: Any = None) -> Any:
    """Return a part of a config, `value`, as plain dicts, lists and scalars, with every unset key at its default.

    A dict with a `_target_` takes its defaults from the arguments of that class. A dict without one takes them from
    `default`, which is the settings object that the dict overrides.
    """
    if isinstance(value, partial):
        return with_defaults({"_target_": value.func, "_partial_": True, **value.keywords})
    if is_part(value):
        return with_defaults({"_target_": type(value), **{key: getattr(value, key) for key in defaults_of(value)}})
    if isinstance(value, list | tuple):
        return list(map(with_defaults, value))
    if not isinstance(value, dict):
        name = f"{value.__module__}.{value.__qualname__}" if hasattr(value, "__qualname__") else str(value)
        return value if isinstance(value, str | int | float | None) else name
    if "_target_" in value:
        defaults = {"_target_": None} | _defaults(import_class(value["_target_"]))
    else:
        defaults = with_defaults(default) if is_part(default) else {}
    return {key: with_defaults(one, defaults.get(key)) for key, one in (defaults | value).items()}


def show(config: DictConfig, command: str, package: str | None, resolve: bool) -> None:
    """Print `config` as YAML with all its defaults, or only the part of it at the dotted key `package`."""
    is_recipe = command == "train"
    plain = (
        Recipe(config, HydraConfig.get(), resolve).config
        if is_recipe
        else OmegaConf.to_container(config, resolve=resolve)
    )
    filled = with_defaults(plain)
    filled |= {key: value for key, value in UNSET.get(command, {}).items() if filled.get(key, "") is None}
    for key in package.split(".") if package and package != "_global_" else ():
        if isinstance(filled, dict) and key not in filled:  # a flat key of versions 0.1 and 0.2, such as `leaves`
            filled = next((part for part in filled.values() if isinstance(part, dict) and key in part), {})
        require(isinstance(filled, dict) and key in filled, f"There is no key {package}.")
        filled = filled[key]
    print(OmegaConf.to_yaml(filled) if isinstance(filled, dict | list) else f"{filled}\n", end="")
