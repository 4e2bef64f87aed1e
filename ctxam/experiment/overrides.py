"""Translating command-line arguments into Hydra's override grammar, which reserves characters that paths use."""

import os
from collections.abc import Mapping
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

OBJECTS = ("corpus.", "features.", "stages.")
# A placeholder value for a stage's key that a `~` override deletes. The key is removed after the config is composed,
# because only then is it known which of the stage's nested settings holds the key.
DELETED = "<deleted>"


def quoted(text: str) -> str:
    """Return `text` as a quoted string in Hydra's grammar, with a leading `~` expanded to the home folder."""
    # A shell expands ~ only at the start of a word.
    return QuotedString(os.path.expanduser(text), Quote.single).with_quotes()


def _is_text(value: str, sweeping: bool, only_text: bool) -> bool:
    """Return whether an override's `value` must be quoted, so that Hydra takes it as literal text.

    `only_text` says that the key accepts only text, so that numbers and lists are quoted too. `sweeping` says that the
    command is a multirun, in which a value such as `a,b` stays unquoted unless it is an existing path.
    """
    try:
        override = OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return True
    parsed = override._value
    if isinstance(parsed, int | float):  # `objects.build` turns a number back into text if its key needs text.
        return only_text
    if override.is_sweep_override():
        return not sweeping or os.path.exists(value)
    is_collection = isinstance(parsed, list | dict)
    return isinstance(parsed, str) or (is_collection and only_text) or os.path.exists(value)


def translate(argument: str, sweeping: bool, types: Mapping[str, Any]) -> str:
    """Return a command-line `argument` as a Hydra override. `types` gives the type of each key of the command."""
    key, equals, value = argument.partition("=")
    if key.startswith("~stages.") and key.count(".") == 2 and "@" not in key:
        return f"++{key[1:]}={quoted(DELETED)}"
    if not equals or argument.startswith(("-", "~")):
        return argument
    name = key.lstrip("+")
    only_text = types.get(name) in (str, str | None)
    if name == "runs" and not set(value) & set("'\""):
        paths = [value] if os.path.exists(value) else filter(None, map(str.strip, value.strip("[]").split(",")))
        value = f"[{','.join(map(quoted, paths))}]"
    elif (only_text or name.startswith(OBJECTS)) and _is_text(value, sweeping and name != "out", only_text):
        value = quoted(value)
    # An object's config file lists only the keys that differ from its defaults, so `++` must add any other key.
    return f"{'++' if key.startswith(OBJECTS) else ''}{key}={value}"
