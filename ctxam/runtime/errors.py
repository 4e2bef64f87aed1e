"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class CtxamError(ValueError):
    """Bad input. The message names the place, the cause and the way out, so it needs no traceback."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or all of them."""
    choices = sorted(choices)
    if nearest := get_close_matches(name, choices, n=1):
        return f'Did you mean "{nearest[0]}"?'
    return f"Choose from: {', '.join(choices)}."


def require(condition: object, message: str) -> None:
    if not condition:
        raise CtxamError(message)


class Settings:
    """A base for dataclasses of settings that combine by inheritance."""

    def __post_init__(self) -> None:
        """Each subclass calls `super()` here and checks its own fields, so all the checks run."""

    def require_defaults(self, cause: str, *names: str) -> None:
        """Refuse other values for settings that `cause` leaves with no effect."""
        for name in names:
            require(getattr(self, name) == getattr(type(self), name), f"{name} has no effect with {cause}. Remove it.")
