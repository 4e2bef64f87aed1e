"""From what people type to Hydra's override grammar."""

import os

from hydra.core.override_parser.types import Quote, QuotedString

# Keys whose values are paths or phone symbols, which may hold anything that the grammar reserves.
LITERAL = {"out", "model", "data", "lm", "lexicon", "ref", "hyp", "other", "init", "cache", "store", "phone", "context"}
LITERAL |= {"root", "train", "dev", "test", "groups", "url", "questions", "test_lexicon", "hierarchy", "bigram", "fold"}
LITERAL |= {"rescore", "labels", "picture", "source", "alignments", "name"}
OBJECTS = ("corpus.", "features.", "stages.")


def _is_literal(key: str, value: str, sweeping: bool) -> bool:
    name = key.rsplit(".", 1)[-1]
    if name not in LITERAL or key.startswith("hydra."):
        return False
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    listed = name == "train" and value.startswith("[") and value.endswith("]")
    grammar = value == "null" or quoted or listed or (sweeping and "," in value and name != "out")
    return not grammar or os.path.exists(value)


def _quoted(path: str) -> str:
    # A shell expands ~ only at the start of a word.
    return QuotedString(os.path.expanduser(path), Quote.single).with_quotes()


def translate(argument: str, sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    if not equals or argument.startswith(("-", "~")):
        return argument
    if key == "runs" and not set(value) & set("'\""):
        paths = [value] if os.path.exists(value) else filter(None, map(str.strip, value.strip("[]").split(",")))
        value = f"[{','.join(map(_quoted, paths))}]"
    elif _is_literal(key.lstrip("+"), value, sweeping):
        value = _quoted(value)
    # An object's file lists only what differs from its defaults, so its other keys have to be added.
    return f"{'++' if key.startswith(OBJECTS) else ''}{key}={value}"
