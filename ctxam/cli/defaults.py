"""Every key with its default: for one command line in `--cfg job`, and for all stages in `ctxam train --help`.

Those defaults live in dataclasses, which take seconds to import. So the commands read `keys.txt` and `keys.json`, which
`python -m ctxam.cli.defaults` writes again, and which a test keeps true.
"""

import inspect
import json
import textwrap
from collections.abc import Iterator
from dataclasses import MISSING, asdict, fields, is_dataclass
from functools import partial
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ctxam.cli.help import KEYS
from ctxam.cli.known_keys import KNOWN_KEYS
from ctxam.cli.objects import import_class
from ctxam.experiment.recipes import compose, names_in, read_config
from ctxam.inference.recogniser import PHONE_LM_WEIGHTS, PHONE_PRUNING
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_json, write_text
from ctxam.search.beam_search import Pruning
from ctxam.search.forced import WIDE_BEAM

PLAIN = str | int | float | list | tuple | dict | None
# What an unset key of a command stands for, where that is a fixed value.
UNSET = {
    "train": asdict(Pruning()),
    "decode": {"beam": Pruning.beam, "max_active": Pruning.max_active},
    "align": {"beam": WIDE_BEAM},
    "phones": asdict(PHONE_LM_WEIGHTS) | asdict(PHONE_PRUNING),
}


def _described(value: Any) -> Any:
    """A default as a config would give it."""
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if isinstance(value, partial):
        return with_defaults({"_target_": _name(value.func), "_partial_": True, **value.keywords})
    if is_dataclass(value):
        return {"_target_": _name(type(value))} | {
            key.name: _described(getattr(value, key.name)) for key in fields(value)
        }
    return value


def _name(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _defaults(kind: type) -> dict[str, Any]:
    if not is_dataclass(kind):
        parameters = inspect.signature(kind).parameters.values()
        return {key.name: _described(key.default) for key in parameters if isinstance(key.default, PLAIN)}
    defaults = {}
    for key in fields(kind):
        value = key.default if key.default_factory is MISSING else key.default_factory()
        if key.init:
            defaults[key.name] = "???" if value is MISSING else _described(value)
    return defaults


def with_defaults(node: Any) -> Any:
    """`node`, in which each object with a `_target_` also has the keys that were left to their defaults."""
    if isinstance(node, list):
        return list(map(with_defaults, node))
    if not isinstance(node, dict):
        return node
    given = {key: with_defaults(value) for key, value in node.items()}
    if "_target_" not in node:
        return given
    return {"_target_": node["_target_"]} | _defaults(import_class(node["_target_"])) | given


def show(config: DictConfig, command: str, package: str | None, resolve: bool) -> None:
    """Print `config`, or its part `package`."""
    filled = with_defaults(OmegaConf.to_container(config, resolve=resolve))
    filled |= {key: value for key, value in UNSET.get(command, {}).items() if filled.get(key, "") is None}
    for key in package.split(".") if package and package != "_global_" else ():
        require(isinstance(filled, dict) and key in filled, f"There is no key {package}.")
        filled = filled[key]
    print(OmegaConf.to_yaml(filled) if isinstance(filled, dict | list) else f"{filled}\n", end="")


def flat(node: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Each dotted key, with its value as an override would give it."""
    keys: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict) and value:
            theirs = not value.get("_target_", "ctxam").startswith("ctxam")
            keys |= flat({name: value[name] for name in ("_target_", "lr")} if theirs else value, f"{prefix}{key}.")
        elif key != "_partial_" and (prefix or key != "_target_"):
            nested = isinstance(value, list) and any(isinstance(item, dict) for item in value)
            keys[prefix + key] = (
                "[...]" if nested else value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            )
    return keys


def _paragraph(name: str, text: str) -> str:
    return textwrap.fill(
        f"{name}: {text}", 118, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
    )


def _group(group: str, *first: str) -> list[str]:
    """Each choice's keys. One that has all the keys of an earlier choice lists only what differs."""
    listed: dict[str, dict[str, str]] = {}
    lines = []
    for name in dict.fromkeys([*first, *names_in(group)]):
        keys = flat(with_defaults(read_config(group, name)))
        bases = [other for other in listed if listed[other].keys() <= keys.keys()]
        base = max(bases, key=lambda other: len(listed[other].items() & keys.items()), default=None)
        own = [f"{key}={value}" for key, value in keys.items() if listed.get(base or "", {}).get(key) != value]
        lines.append(_paragraph(name, " ".join([f"as {base}{'; ' * bool(own)}".strip()] * bool(base) + own)))
        listed[name] = keys
    return lines


def stages_of(experiment: str) -> Iterator[tuple[str, str, list[str]]]:
    """Each stage's name, its kind, and the overrides by which it differs from that kind."""
    kinds = {read_config("stage", kind)["_target_"]: kind for kind in names_in("stage")}
    for stage, node in compose(experiment)["stages"].items():
        kind = kinds[node["_target_"]]
        usual = flat(read_config("stage", kind))
        yield stage, kind, [f"{key}={value}" for key, value in flat(node).items() if usual.get(key) != value]


def _experiment(name: str) -> str:
    stages = (f"{stage} ({' '.join([kind, *changes])})" for stage, kind, changes in stages_of(name))
    return _paragraph(name, ", ".join(stages))


def listing() -> str:
    sections = {
        "experiment=, with each stage's name, kind and changes": list(map(_experiment, names_in("experiment"))),
        "stage@stages.NAME=, with the keys after stages.NAME.": _group("stage", "reestimate", "untied", "tree"),
        "features=, with the keys after features.": _group("features", "fbank", "mfcc"),
        "corpus=, with the keys after corpus.": _group("corpus"),
    }
    return "".join("\n".join(["", title, *lines, ""]) for title, lines in sections.items())


def known_keys() -> dict[str, str]:
    configs = (read_config(group, name) for group in ("corpus", "features", "stage") for name in names_in(group))
    return {config["_target_"]: " ".join(_defaults(import_class(config["_target_"]))) for config in configs}


if __name__ == "__main__":
    write_text(KEYS, listing())
    write_json(KNOWN_KEYS, known_keys())
