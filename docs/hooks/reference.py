"""The reference pages, made from the code."""

import dataclasses
import inspect
import re
from importlib import import_module

from ctxam.cli.defaults import flat, stages_of, with_defaults
from ctxam.cli.help import COMMANDS
from ctxam.cli.objects import import_class
from ctxam.cli.schema import SCHEMAS
from ctxam.experiment.recipes import names_in, read_config
from ctxam.runtime.files import CONFIGS
from ctxam.runtime.settings import Part

PACKAGES = "ctxam", "ctxam.features", "ctxam.tying", "ctxam.training", "ctxam.training.stages"
GROUPS = {"stage": "stages.NAME.", "features": "features.", "corpus": "corpus."}


def _table(heading: str, rows: list[list[str]]) -> str:
    lines = [heading.split(), ["---"] * len(heading.split()), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "&#124;") for cell in line) + " |\n" for line in lines)


def meanings(kind: type) -> dict[str, str]:
    """The `Args` of a class's docstring, with those of its bases and its parts."""
    found: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        for part in vars(base).values():
            found |= meanings(part.kind) if isinstance(part, Part) else {}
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
