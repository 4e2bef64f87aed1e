"""How ctxam compiles loops for the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ctxam.runtime.progress import log

F = TypeVar("F", bound=Callable[..., Any])
# Serial and without the GIL, to run on our own threads: numba's would overwrite torch's thread count.
_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def _compile(function: F, **options: Any) -> F:
    try:
        return cast(F, _njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(F, _njit(**options)(function))


def compiled(function: F) -> F:
    """For loops that allocate arrays."""
    return _compile(function)


def kernel(function: F) -> F:
    """For hot loops, which may not allocate: without reference counts, passing an array costs no atomic operation."""
    return _compile(function, _nrt=False)


def guarded(function: F) -> F:
    """A `kernel` that checks its indices, for values that nothing else has checked."""
    return _compile(function, _nrt=False, boundscheck=True)


def inlined(function: F) -> F:
    """For the small steps of a `kernel`. Python cannot call them: the wrappers would be slow to compile.

    A step is compiled again for each literal that it is passed, even a counter's first value, so give those a type.
    """
    return cast(F, _njit(_nrt=False, forceinline=True, no_cpython_wrapper=True)(function))


def called(function: F) -> F:
    """As `inlined`, for a step that is too large to copy into each place that takes it."""
    return cast(F, _njit(_nrt=False, no_cpython_wrapper=True)(function))


class _Announce(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("ctxam."):
            self.said = True
            log.info("Compiling kernels for this CPU. They are cached, so later runs skip this.")

    def on_end(self, ended: Any) -> None:
        """Only the start is news."""


event.register("numba:compile", _Announce())
