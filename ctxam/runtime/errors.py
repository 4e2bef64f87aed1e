"""The one error that users are meant to see."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


class CtxamError(ValueError):
    """Bad input. The message names the place, the cause and the way out, so it needs no traceback."""


class MissingPackageError(CtxamError):
    """An optional package is not installed. The message says how to install it."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or all of them."""
    choices = sorted(choices)
    if nearest := get_close_matches(name, choices, n=1):
        return f'Did you mean "{nearest[0]}"?'
    return f"Choose from: {', '.join(choices)}."


def require(condition: object, message: str) -> None:
    if not condition:
        raise CtxamError(message)


def wrong_type(name: str, value: object, accepted: str) -> str:
    return f"{name} must be {accepted}, not {type(value).__name__}."


def require_type(name: str, value: object, kinds: Any, accepted: str) -> None:
    """Refuse an argument that is none of `kinds`. `accepted` says them in words."""
    if not isinstance(value, kinds):
        raise CtxamError(wrong_type(name, value, accepted))


def some_of(names: Sequence[str], most: int = 10) -> str:
    """The first of `names`, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def one_line(error: BaseException) -> str:
    """Describe `error` in one line. A compiler's message can run to pages, and gives the cause last."""
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1][:300]}"
