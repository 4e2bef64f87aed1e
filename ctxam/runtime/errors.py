"""The errors that ctxam shows to users, and helpers that check input and word the messages."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class CtxamError(ValueError):
    """This error is raised when an input, a setting or a file cannot be used.

    Its message names the place, the cause and the remedy, so the `ctxam` command prints it without a traceback and
    exits with status 2. It is a subclass of `ValueError`.
    """


class MissingPackageError(CtxamError):
    """An optional package is not installed. The message says how to install it."""


class SettingError(CtxamError):
    """A setting or an argument has a value that is not allowed. The message begins with the setting's name."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice closest to `name`, or that lists all `choices` if none is close."""
    choices = sorted(choices)
    if nearest := get_close_matches(name, choices, n=1):
        return f'Did you mean "{nearest[0]}"?'
    return f"Choose from: {', '.join(choices)}."


def require(condition: object, message: str) -> None:
    """Raise a `CtxamError` with `message` unless `condition` is true."""
    if not condition:
        raise CtxamError(message)


def require_setting(is_allowed: object, name: str, value: object, allowed: str) -> None:
    """Raise a `SettingError` that names a setting, its value and what is allowed, unless `is_allowed` is true.

    The message reads "`name` must be `allowed`, not `value`."

    For a setting that comes from a config, `experiment.objects.build` extends the name to the full config key, such as
    `stages.chain.chunk` for `chunk`.
    """
    if not is_allowed:
        shown = f'"{value}"' if isinstance(value, str) else value
        raise SettingError(f"{name} must be {allowed}, not {shown}.")


@contextmanager
def settings_of(part: str) -> Iterator[None]:
    """Prefix the setting's name with `part` and a dot in any `SettingError` that the block raises.

    `part` is the key of a group of nested settings. For example, if `part` is `tying`, an error about `leaves` becomes
    an error about `tying.leaves`.
    """
    try:
        yield
    except SettingError as error:
        raise SettingError(f"{part}.{error}") from None


def require_positive(**settings: float) -> None:
    """Raise a `SettingError` for the first of `settings` that is not above zero. None and NaN are refused too."""
    for name, value in settings.items():
        require_setting(value is not None and value > 0, name, value, "positive")


def require_not_negative(**settings: float) -> None:
    """Raise a `SettingError` for the first of `settings` that is not at least zero. None and NaN are refused too."""
    for name, value in settings.items():
        require_setting(value is not None and value >= 0, name, value, "at least 0")


def unless_none(**settings: float | None) -> dict[str, float]:
    """Return the optional `settings` that have a value, for checks such as `require_positive(**unless_none(a=a))`."""
    return {name: value for name, value in settings.items() if value is not None}


def wrong_type(name: str, value: object, accepted: str) -> str:
    """Return the error message for an argument `name` whose `value` has the wrong type.

    `accepted` describes the allowed types in words, as in "lm must be the path of an ARPA file, not int."
    """
    return f"{name} must be {accepted}, not {type(value).__name__}."


def require_type(name: str, value: object, kinds: Any, accepted: str) -> None:
    """Raise a `CtxamError` unless `value` is an instance of `kinds`, which `accepted` describes in words."""
    if not isinstance(value, kinds):
        raise CtxamError(wrong_type(name, value, accepted))


def some_of(names: Sequence[str], most: int = 10) -> str:
    """Join up to `most` of `names` with commas for a message, and say how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def one_line(error: BaseException) -> str:
    """Return the type of `error` and the last line of its message, which in a long compiler error gives the cause."""
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1][:300]}"
