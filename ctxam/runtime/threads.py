"""A shared thread pool for work that releases the GIL. Its size is `torch.get_num_threads()`."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import TypeVar

import torch

from ctxam.runtime.cores import usable_cores

T = TypeVar("T")
R = TypeVar("R")
_INLINE = ContextVar("inline", default=False)
_driver = threading.local()
MOST_DRIVERS = 8  # the most threads of `map_overlapped`, each of which holds a batch in memory


def _become_worker(gpu: int | None, ready: threading.Barrier) -> None:
    if gpu is not None:
        torch.cuda.set_device(gpu)  # a new thread starts on GPU 0, which may be another rank's
    # This call runs torch's lazy per-thread set-up, which would otherwise undo `set_num_threads` later.
    torch.get_num_threads()
    torch.set_grad_enabled(False)
    torch.set_num_threads(1)  # the pool provides the parallelism; this also makes nested maps run inline
    ready.wait()


@cache
def _worker_pool(threads: int, process: int, gpu: int | None) -> ThreadPoolExecutor:
    """Return the pool of `threads` worker threads, which use the GPU with index `gpu` if that is not None.

    `process` is the process id. It is part of the cache key, because a forked process does not inherit the threads.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ctxam")
    list(pool.map(partial(_become_worker, gpu), [threading.Barrier(threads)] * threads))
    torch.set_num_threads(threads)  # the workers changed the default that new threads inherit
    return pool


@cache
def _driver_pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of threads on which `map_overlapped` runs its items.

    Each of these threads runs the serial steps of one item, and sends the item's `parallel_map` work to the separate
    pool from `_worker_pool`.
    """

    def become_driver(ready: threading.Barrier) -> None:
        _driver.threads = threads
        _become_worker(None, ready)

    count = min(threads, MOST_DRIVERS)
    # The pool is created on this thread, since creating it changes the creating thread's thread count.
    _worker_pool(threads, process, None)
    drivers = ThreadPoolExecutor(count, thread_name_prefix="ctxam-driver")
    list(drivers.map(become_driver, [threading.Barrier(count)] * count))
    torch.set_num_threads(threads)
    return drivers


def _submit(threads: int, function: Callable[[T], R], item: T) -> Future[R]:
    """Queue `function(item)` on the pool. Its GPU work runs on the caller's CUDA stream, and so stays in order."""
    if not torch.cuda.is_initialized():
        return _worker_pool(threads, os.getpid(), None).submit(function, item)
    stream = torch.cuda.current_stream()

    def on_stream() -> R:
        with torch.cuda.stream(stream):
            return function(item)

    return _worker_pool(threads, os.getpid(), torch.cuda.current_device()).submit(on_stream)


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Make `parallel_map` and the other mapping functions run on the calling thread within the block."""
    token = _INLINE.set(True)
    try:
        yield
    finally:
        _INLINE.reset(token)


@contextmanager
def with_threads_of(processes: int) -> Iterator[None]:
    """Within the block, multiply this process's thread count by `processes`, up to the number of usable cores.

    This is for work that one rank does while the others wait.
    """
    own = torch.get_num_threads()
    torch.set_num_threads(max(own, min(own * processes, usable_cores())))
    try:
        yield
    finally:
        torch.set_num_threads(own)


def usable_threads() -> int:
    """Return the number of threads that `parallel_map` and the other mapping functions may use from this thread."""
    return 1 if _INLINE.get() else getattr(_driver, "threads", 0) or torch.get_num_threads()


def _in_order(futures: Iterator[Future[R]], most: int) -> Iterator[R]:
    """Yield the results of `futures` in order, with no more than `most` of them submitted and not yet consumed."""
    waiting: deque[Future[R]] = deque()
    try:
        for future in futures:
            waiting.append(future)
            if len(waiting) >= most:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def parallel_map(function: Callable[[T], R], items: Iterable[T], queue: int = 8) -> Iterator[R]:
    """Map `function` over `items` on the thread pool, in order, with up to `queue` pending items per thread."""
    threads = usable_threads()
    if threads == 1:
        yield from map(function, items)
        return
    yield from _in_order((_submit(threads, function, item) for item in items), queue * threads)


def map_overlapped(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield `function(item)` for each of `items` in order, working on several items at once.

    This is for CPU work that itself calls `parallel_map`. The single-threaded steps of one item then run while the
    thread pool does the parallel steps of another. Gradients are disabled on the threads that run the items.
    """
    threads = usable_threads()
    if threads == 1 or len(items) < 2 or hasattr(_driver, "threads") or torch.cuda.is_initialized():
        yield from map(function, items)
        return
    drivers = _driver_pool(threads, os.getpid())
    yield from _in_order((drivers.submit(function, item) for item in items), min(threads, MOST_DRIVERS) + 1)


def on_one_thread(function: Callable[[], R]) -> R:
    """Call `function` with torch and `parallel_map` limited to one thread, for work too small to gain from threads."""
    threads = usable_threads()
    return function() if threads == 1 else _submit(threads, copy_context().run, function).result()


def map_one_ahead(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map `function` over `items`, computing the next result on the pool while the caller uses the current one."""
    threads = usable_threads()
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
    """Yield `function(item)` for the items of all `batches`, in order.

    The thread pool works on one batch while the calling thread takes the next batch from `batches`.
    """
    threads = usable_threads()
    waiting: list[Future[R]] = []
    for batch in batches:
        if threads == 1:
            yield from map(function, batch)
            continue
        earlier, waiting = waiting, [_submit(threads, function, item) for item in batch]
        yield from (future.result() for future in earlier)
    yield from (future.result() for future in waiting)
