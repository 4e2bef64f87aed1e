"""Making many lasting objects, and many large passing ones, quickly."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The options of glibc's `mallopt`.
TRIM_THRESHOLD, TOP_PAD, MMAP_MAX = -1, -2, -4


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause the garbage collector, whose searches are wasted while many objects are made that will all last."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def reuse_large_blocks() -> None:
    """Make the C library keep large freed blocks for this process, unless the environment has settings of its own.

    By default each large tensor gets fresh pages from the kernel, which takes a fifth of the time of training. This
    changes the whole process, so only the commands call it.
    """
    is_tuned = "GLIBC_TUNABLES" in os.environ or any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        library = ctypes.CDLL(None)
        for option, value in (MMAP_MAX, 0), (TRIM_THRESHOLD, 1 << 30), (TOP_PAD, 1 << 26):
            library.mallopt(option, value)
