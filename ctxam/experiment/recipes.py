"""The named experiments, for Python. They are the files that Hydra composes for the commands, read without it."""

import pkgutil
from functools import partial
from typing import Any, NamedTuple

import yaml

from ctxam.features.extractor import Extractor
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.files import CONFIGS
from ctxam.training.stage import Stage

DEFAULT_FEATURES = "mfcc"


class Recipe(NamedTuple):
    extractor: Extractor
    stages: dict[str, Stage]


def names_in(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def read_config(group: str, name: str) -> dict[str, Any]:
    require(name in names_in(group), f'There is no {group} "{name}". {suggest(name, names_in(group))}')
    return yaml.safe_load((CONFIGS / group / f"{name}.yaml").read_text(encoding="utf-8"))


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}


def compose(experiment: str) -> dict[str, Any]:
    """Its `stages`, and its `features` if it chooses them. It knows only the kinds of default that those files use."""
    config = read_config("experiment", experiment)
    composed: dict[str, Any] = {}
    for default in config.pop("defaults"):
        if isinstance(default, str):
            composed = composed if default == "_self_" else _merged(composed, compose(default))
            continue
        ((place, choice),) = default.items()
        if place == "override /features":
            composed["features"] = read_config("features", choice)
        else:
            composed = _merged(
                composed, {"stages": {place.removeprefix("/stage@stages."): read_config("stage", choice)}}
            )
    return _merged(composed, config)


def _built(node: Any) -> Any:
    if not (isinstance(node, dict) and "_target_" in node):
        return node
    kind = pkgutil.resolve_name(node["_target_"])
    settings = {key: _built(value) for key, value in node.items() if not key.startswith("_")}
    return partial(kind, **settings) if node.get("_partial_") else kind(**settings)


def recipe(experiment: str) -> Recipe:
    config = compose(experiment)
    features = config.get("features") or read_config("features", DEFAULT_FEATURES)
    return Recipe(_built(features), {name: _built(node) for name, node in config["stages"].items()})
