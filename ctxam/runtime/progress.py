"""Logging and progress reports: bars with the remaining time on a terminal, and plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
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


class _FileHandler(logging.FileHandler):
    """A log file handler that warns once if it cannot write, as on a full disk, and does not stop the run."""

    failed = False

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(error := sys.exception(), OSError):
            super().handleError(record)
        elif not self.failed:
            self.failed = True
            console.print(f"warning: {self.baseFilename}: {error.strerror}. The log is incomplete.", style="yellow")

    def close(self) -> None:
        with suppress(OSError):  # The failure to write the buffered records has been reported already.
            super().close()


@contextmanager
def _logging_to(*handlers: logging.Handler) -> Iterator[None]:
    level, propagate, others = log.level, log.propagate, log.handlers
    log.setLevel(logging.INFO)
    log.propagate = False
    log.handlers = [*(other for other in others if not isinstance(other, _ConsoleHandler)), *handlers]
    try:
        yield
    finally:
        log.handlers, log.propagate = others, propagate
        log.setLevel(level)
        for handler in handlers:
            handler.close()


def warnings_on_terminal() -> AbstractContextManager[None]:
    """Return a context manager that prints warnings to the terminal, for use while a command has no log file."""
    return _logging_to(_ConsoleHandler(logging.WARNING))


@contextmanager
def reporting(file: Path | None) -> Iterator[None]:
    """Send log messages to the terminal and to `file`. If `file` is None, as on every rank but 0, discard them."""
    if file is None:
        with _logging_to(logging.NullHandler()):
            yield
        return
    handler = _FileHandler(file, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    with _logging_to(_ConsoleHandler(), handler):
        yield


@cache
def warn_once(message: str) -> None:
    """Log `message` as a warning, but only the first time that this process passes that message."""
    log.warning("%s", message)


@cache
def _bars() -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    return Progress(*columns, console=console, transient=True)


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield `items`, and report the progress towards `total` as a bar on a terminal, or else as log lines."""
    if console.is_terminal and any(
        isinstance(handler, _ConsoleHandler) and not handler.level for handler in log.handlers
    ):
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
        if done == 1:  # the first item may include compilation, so the rate is measured on the others
            start = last = now
        elif now - last > SECONDS_BETWEEN_LINES and done < total:
            left = (now - start) / (done - 1) * (total - done)
            last = now
            log.info("%s: %d of %d, about %.0f s left", description, done, total, left)


class Stopwatch:
    """A timer that accumulates in `seconds` the wall-clock time of each named phase."""

    def __init__(self, *phases: str) -> None:
        self.seconds = dict.fromkeys(phases, 0.0)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the duration of the block to the time of `phase`."""
        started = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - started

    def rounded(self) -> dict[str, float]:
        """Return the seconds of each phase, rounded to two decimals."""
        return {phase: round(seconds, 2) for phase, seconds in self.seconds.items()}
