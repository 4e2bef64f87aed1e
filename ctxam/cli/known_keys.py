"""Refusing a mistyped key of a built-in stage, corpus or extractor before torch is imported."""

import json
from collections.abc import Collection, Iterable
from pathlib import Path

from omegaconf import DictConfig

from ctxam.runtime.errors import require, suggest

KNOWN_KEYS = Path(__file__).with_name("keys.json")  # by `_target_`; see `defaults.py`


def require_keys(place: str, keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        require(key in known or key == "_target_", f"There is no key {place}.{key}. {suggest(key, known)}")


def check_built_in_keys(config: DictConfig) -> None:
    known = json.loads(KNOWN_KEYS.read_text(encoding="utf-8"))
    nodes = {f"stages.{name}": node for name, node in config.get("stages", {}).items()}
    for place, node in ({name: config.get(name) for name in ("corpus", "features")} | nodes).items():
        if isinstance(node, DictConfig) and str(node.get("_target_")) in known:
            require_keys(place, map(str, node), known[node._target_].split())
