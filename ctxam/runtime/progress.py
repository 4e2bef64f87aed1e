"""Progress: bars with time left on a terminal, plain lines anywhere else."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 20.0

log = logging.getLogger("ctxam")
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        console.print(("warning: " if warning else "") + record.getMessage(), style="yellow" if warning else None)


@contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    level = log.level
    propagate = log.propagate
    log.setLevel(logging.INFO)
    log.propagate = False
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        handler.close()


@contextmanager
def reporting(file: Path | None) -> Iterator[None]:
    """Send messages to the terminal and to `file`. With no file, as on every rank but the first, drop them."""
    if file is None:
        with _logging_to(logging.NullHandler()):
            yield
        return
    handler = logging.FileHandler(file, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    with _logging_to(_ConsoleHandler()), _logging_to(handler):
        yield


@cache
def _bars() -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    return Progress(*columns, console=console, transient=True)


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield `items`, showing how far along they are."""
    if console.is_terminal and any(isinstance(handler, _ConsoleHandler) for handler in log.handlers):
        bars = _bars()
        bars.start()
        task = bars.add_task(description, total=total)
        try:
            for item in items:
                yield item
                bars.advance(task)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()
        return
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if done == 1:  # the first may have paid for compiling, so the pace is taken from the others
            start = last = now
        elif now - last > SECONDS_BETWEEN_LINES and done < total:
            left = (now - start) / (done - 1) * (total - done)
            last = now
            log.info("%s: %d of %d, about %.0f s left", description, done, total, left)


class Stopwatch:
    """The `seconds` spent in each of some `phases`."""

    def __init__(self, *phases: str) -> None:
        self.seconds = dict.fromkeys(phases, 0.0)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - started

    def rounded(self) -> dict[str, float]:
        return {phase: round(seconds, 2) for phase, seconds in self.seconds.items()}
