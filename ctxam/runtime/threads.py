"""One thread pool for work that releases the GIL. `torch.get_num_threads()` is the only setting."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
_INLINE = ContextVar("inline", default=False)


def _become_worker(card: int | None, ready: threading.Barrier) -> None:
    if card is not None:
        torch.cuda.set_device(card)  # a new thread starts on card 0, which may be another rank's
    torch.get_num_threads()  # runs torch's lazy per-thread set-up now, or it would undo the next line later
    torch.set_grad_enabled(False)
    torch.set_num_threads(1)  # the pool is the parallelism; this also makes nested maps run inline
    ready.wait()


@cache
def _made_pool(threads: int, process: int, card: int | None) -> ThreadPoolExecutor:
    """Keyed by process too, because threads do not survive a fork."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ctxam")
    list(pool.map(partial(_become_worker, card), [threading.Barrier(threads)] * threads))
    torch.set_num_threads(threads)  # the workers changed the default that new threads inherit
    return pool


def _submit(threads: int, function: Callable[[T], R], item: T) -> Future[R]:
    """Queue `function(item)` on the pool. Its GPU work joins the caller's CUDA stream, which keeps the two in order."""
    if not torch.cuda.is_initialized():
        return _made_pool(threads, os.getpid(), None).submit(function, item)
    stream = torch.cuda.current_stream()

    def on_stream() -> R:
        with torch.cuda.stream(stream):
            return function(item)

    return _made_pool(threads, os.getpid(), torch.cuda.current_device()).submit(on_stream)


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Within the block, the maps of this module run on the calling thread and never wait for the pool."""
    token = _INLINE.set(True)
    try:
        yield
    finally:
        _INLINE.reset(token)


def _usable_threads() -> int:
    return 1 if _INLINE.get() else torch.get_num_threads()


def parallel_map(function: Callable[[T], R], items: Iterable[T], queue: int = 8) -> Iterator[R]:
    """`map` on all threads, in order, with `queue` items per thread in hand at a time."""
    threads = _usable_threads()
    if threads == 1:
        yield from map(function, items)
        return
    waiting: deque[Future[R]] = deque()
    try:
        for item in items:
            waiting.append(_submit(threads, function, item))
            if len(waiting) >= queue * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def one_ahead(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, with each result made on one of the pool's threads while the caller works on the one before."""
    threads = _usable_threads()
    if threads == 1:
        yield from map(function, items)
        return
    futures = (_submit(threads, function, item) for item in items)
    future = next(futures, None)
    while future:
        result = future.result()
        future = next(futures, None)
        yield result


def map_behind(function: Callable[[T], R], batches: Iterable[Iterable[T]]) -> Iterator[R]:
    """`map` over the items of all `batches`, in order. The pool maps one batch while the caller makes the next."""
    threads = _usable_threads()
    waiting: list[Future[R]] = []
    for batch in batches:
        if threads == 1:
            yield from map(function, batch)
            continue
        earlier, waiting = waiting, [_submit(threads, function, item) for item in batch]
        yield from (future.result() for future in earlier)
    yield from (future.result() for future in waiting)
