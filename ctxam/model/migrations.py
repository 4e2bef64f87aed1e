"""Migrations from each older format of `model.json` to the current format."""

from collections.abc import Callable
from typing import Any

from ctxam.runtime.errors import require

FORMAT = 3
EXTRACTORS = "FilterBank", "MFCC", "Landmarks", "PLP", "ModulationSpectrogram", "Streams", "Precomputed"
# The arguments that each format added to each class, with the values that reproduce the previous format's behaviour.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "Phones": {"topologies": {"mapping": {}}, "positional": False},
        "Window": {"silence": False},
        "HMMs": {"transition_tying": None, "graph_scale": 1.0},
        "AcousticModel": {"timing": None},
        "FMLLR": {"passes": 3},
        **{name: {"normalise": "mean", "normalise_by": "speaker"} for name in EXTRACTORS},
        "Landmarks": {"normalise": "mean", "normalise_by": "speaker", "max_gap": None},
    },
    # In this format, a lexicon may also name its language, and map its labels to the model's phones.
    3: {"Timing": {"posterior_scale": None, "adapts": False, "slopes": {"mapping": {}}}},
}


def _rewritten(described: Any, rewrite: Callable[[str, dict[str, Any]], dict[str, Any]]) -> Any:
    """Return the JSON description `described` with the constructor arguments of each object in it rewritten.

    An object's new arguments are `rewrite(class name, arguments)`.
    """
    if isinstance(described, list):
        return [_rewritten(part, rewrite) for part in described]
    if not isinstance(described, dict):
        return described
    parts = {key: _rewritten(part, rewrite) for key, part in described.items()}
    if isinstance(parts.get("class"), str) and "arguments" in parts:
        parts["arguments"] = rewrite(parts["class"], parts["arguments"])
    return parts


def migrated(described: Any, version: int) -> Any:
    """Convert a model's description from the format `version` to the current format."""
    require(version in range(1, FORMAT + 1), f"there is no format {version}")

    def add(kind: str, arguments: dict[str, Any]) -> dict[str, Any]:
        for later in range(version + 1, FORMAT + 1):
            arguments = arguments | ADDED[later].get(kind, {})
        return arguments

    return _rewritten(described, add)


def without_additions(described: Any) -> Any:
    """Remove from a model's JSON description each constructor argument that is just as a migration would add it.

    Later formats of `model.json` gave some classes new arguments. A migration adds these to an older model, with the
    values in `ADDED`, which keep the model's behaviour. Removing them again restores the description of a model that
    was saved in format 1, so the model's fingerprint (a hash that covers the description) does not change.
    """

    def remove(kind: str, arguments: dict[str, Any]) -> dict[str, Any]:
        additions = [item for version in ADDED.values() for item in version.get(kind, {}).items()]
        return {name: value for name, value in arguments.items() if (name, value) not in additions}

    return _rewritten(described, remove)
