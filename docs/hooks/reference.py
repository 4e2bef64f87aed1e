"""The reference pages, made from the code."""

import dataclasses
import inspect
import json
import re
from collections.abc import Iterator
from functools import cache
from importlib import import_module

from omegaconf import OmegaConf

from ctxam.cli.defaults import with_defaults
from ctxam.cli.help import COMMANDS
from ctxam.cli.schema import SCHEMAS
from ctxam.experiment.objects import import_class
from ctxam.experiment.recipes import recipe
from ctxam.runtime.files import CONFIGS

PACKAGES = "ctxam", "ctxam.functional", "ctxam.features", "ctxam.tying", "ctxam.training", "ctxam.training.stages"
GROUPS = {"stage": "stages.NAME.", "features": "features.", "corpus": "corpus."}
GROUPS |= {part: f"stages.NAME.{part}." for part in ("tying", "network", "criterion", "optimiser", "scheduler")}


def names_in(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


@cache
def read_config(group: str, name: str) -> dict:
    """One option of a group. A stage has the options that it takes from other groups."""
    config = OmegaConf.to_container(OmegaConf.load(CONFIGS / group / f"{name}.yaml"))
    for default in (default for default in config.pop("defaults", ()) if default != "_self_"):
        ((place, choice),) = default.items()
        part = place.partition("@")[2]
        config |= {part: read_config(part, choice)} if choice else {}
    return config


def flat(node: dict, prefix: str = "") -> dict[str, str]:
    """Each dotted key, with its value as an override would give it. Of torch's classes, only the rate is shown."""
    if not node.get("_target_", "ctxam").startswith("ctxam"):
        node = {key: node[key] for key in ("_target_", "lr") if key in node}
    keys: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict) and value:
            keys |= flat(value, f"{prefix}{key}.")
        elif key != "_partial_" and (key != "_target_" or prefix.removesuffix(".") in GROUPS):
            nested = isinstance(value, list) and any(isinstance(item, dict) for item in value)
            text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            keys[prefix + key] = "[...]" if nested else text
    return keys


def stages_of(experiment: str) -> Iterator[tuple[str, str, list[str]]]:
    """Each stage's name, its kind, and the overrides by which it differs from that kind."""
    kinds = {read_config("stage", kind)["_target_"]: kind for kind in names_in("stage")}
    for stage, node in recipe(experiment).config["stages"].items():
        kind = kinds[node["_target_"]]
        usual = flat(read_config("stage", kind))
        yield stage, kind, [f"{key}={value}" for key, value in flat(node).items() if usual.get(key) != value]


def _table(heading: str, rows: list[list[str]]) -> str:
    lines = [heading.split(), ["---"] * len(heading.split()), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "&#124;") for cell in line) + " |\n" for line in lines)


def meanings(kind: type) -> dict[str, str]:
    """The `Args` of a class's docstring, with those of its bases."""
    found: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.cleandoc(base.__doc__ or ""), re.M)
        entries = re.findall(r"^    (\w+): (.*(?:\n     .*)*)", section[1] if section else "", re.M)
        found |= {name: " ".join(text.split()) for name, text in entries}
    return found


def _keys(config: dict) -> list[list[str]]:
    filled = with_defaults(config)
    rows = []
    for key, value in flat(filled).items():
        *path, name = key.removesuffix("._target_").split(".")
        owner = filled
        for step in path:
            owner = owner[step]
        meaning = meanings(import_class(owner["_target_"])).get(name, "")
        rows.append([f"`{key}`", "required" if value == "???" else f"`{value}`", meaning])
    return rows


def group_page(group: str) -> str:
    parts = [f"# Keys of each `{group}`\n\nThey go after `{GROUPS[group]}`.\n"]
    for name in names_in(group):
        config = read_config(group, name)
        summary = inspect.getdoc(import_class(config["_target_"])).split("\n\n")[0]
        parts += [f"## {name}\n\n{summary}\n", _table("Key Default Meaning", _keys(config))]
    return "\n".join(parts)


def experiments_page() -> str:
    parts = [
        "# Experiments\n\nEach is a list of stages, which keep their [defaults](stage.md) but for these changes.\n"
    ]
    for name in names_in("experiment"):
        about = (CONFIGS / "experiment" / f"{name}.yaml").read_text(encoding="utf-8").splitlines()[1].lstrip("# ")
        rows = [
            [f"`{stage}`", f"[`{kind}`](stage.md#{kind})", " ".join(f"`{change}`" for change in changes)]
            for stage, kind, changes in stages_of(name)
        ]
        parts += [f"## {name}\n\n{about}\n", _table("Stage Kind Changes", rows)]
    return "\n".join(parts)


def commands_page() -> str:
    parts = ["# Commands\n\nWhere a default is `null`, the text above the table says what that stands for.\n"]
    for name, text in COMMANDS.items():
        defaults = flat(dataclasses.asdict(SCHEMAS[name]()))
        own = {key: value for key, value in defaults.items() if key not in ("corpus", "features", "stages")}
        rows = [[f"`{key}`", "required" if value == "???" else f"`{value}`"] for key, value in own.items()]
        parts += [f"## {name}\n\n```text\n{text}```\n", _table("Key Default", rows)]
    return "\n".join(parts)


def package_page(package: str) -> str:
    return f"# `{package}`\n\n" + "".join(f"::: {package}.{name}\n\n" for name in import_module(package).__all__)


def pages() -> dict[str, str]:
    """By their paths on the site."""
    made = {"commands": commands_page(), "experiment": experiments_page()}
    made |= {group: group_page(group) for group in GROUPS}
    made |= {package: package_page(package) for package in PACKAGES}
    return {f"reference/{name}.md": text for name, text in made.items()}
