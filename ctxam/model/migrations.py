"""From each older format of `model.json` to the present one."""

from collections.abc import Callable
from typing import Any

from ctxam.runtime.errors import require

FORMAT = 3
EXTRACTORS = "FilterBank", "MFCC", "Landmarks", "PLP", "ModulationSpectrogram", "Streams", "Precomputed"
# By format and class: the arguments that it added, with the values that mean what the format before did.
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
    """`described` with the arguments of each object through `rewrite`, which also gets its class."""
    if isinstance(described, list):
        return [_rewritten(part, rewrite) for part in described]
    if not isinstance(described, dict):
        return described
    parts = {key: _rewritten(part, rewrite) for key, part in described.items()}
    if isinstance(parts.get("class"), str) and "arguments" in parts:
        parts["arguments"] = rewrite(parts["class"], parts["arguments"])
    return parts


def migrated(described: Any, version: int) -> Any:
    """A description in the format `version`, in the present one."""
    require(version in range(1, FORMAT + 1), f"there is no format {version}")

    def add(kind: str, arguments: dict[str, Any]) -> dict[str, Any]:
        for later in range(version + 1, FORMAT + 1):
            arguments = arguments | ADDED[later].get(kind, {})
        return arguments

    return _rewritten(described, add)


def without_additions(described: Any) -> Any:
    """A description without what a migration would add. That of a model from format 1 is then as it was there."""

    def remove(kind: str, arguments: dict[str, Any]) -> dict[str, Any]:
        additions = [item for version in ADDED.values() for item in version.get(kind, {}).items()]
        return {name: value for name, value in arguments.items() if (name, value) not in additions}

    return _rewritten(described, remove)
