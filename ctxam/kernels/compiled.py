"""The decorators that compile ctxam's CPU loops with numba, and the cache of the compiled code."""

import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from ctxam.kernels.linking import KernelCompiler, StepCompiler
from ctxam.runtime.progress import log, warn_once

F = TypeVar("F", bound=Callable[..., Any])
LONGEST_WAIT = 20  # seconds, for another process that is compiling the same kernel
KERNEL_FRAMES = 1 << 15  # with fewer frames, torch finishes before an optional kernel could be loaded
OTHER_FOLDER = "Set the environment variable NUMBA_CACHE_DIR to a writable folder, or every run recompiles kernels."
# Kernels are serial and release the GIL, so that they run on ctxam's threads. Numba's own threading would overwrite
# torch's thread count.
_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class _Cache(FunctionCache):
    """An on-disk cache of one compiled kernel. Unlike numba's own cache, it survives damaged files and a full disk."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            warn_once(
                f"Compiled kernels in {self.cache_path} are damaged. They are only a cache, so they are made again."
            )
            with suppress(OSError):
                self.flush()
            return None

    def compiling(self) -> FileLock:
        """Return the lock that a process holds while it compiles this kernel."""
        return FileLock(f"{self._cache_file._index_path}.lock", timeout=LONGEST_WAIT)

    def has(self, signature: Any, context: Any) -> bool:
        """Return whether the cache holds this kernel, compiled for the argument types `signature` and for this CPU."""
        with suppress(Exception):  # `load_overload` reports damage
            return self._index_key(signature, context.codegen()) in self._cache_file._load_index()
        return False

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            cause = getattr(error, "strerror", None) or error
            warn_once(f"Compiled kernels cannot be kept in {self.cache_path} ({cause}). {OTHER_FOLDER}")


def _one_process_at_a_time(dispatcher: Any, compile_: Callable[[Any], Any], signature: Any) -> Any:
    """Compile or load a kernel for `signature`, but first wait for any other process that is compiling that kernel.

    The other process puts the kernel in numba's cache, and loading it from there is quicker than compiling it again.
    """
    with global_compiler_lock, ExitStack() as held:
        if signature not in dispatcher.overloads and not dispatcher._cache.has(signature, dispatcher.targetctx):
            with suppress(OSError, NotImplementedError):  # a timeout, or a file system with no locks, costs only time
                held.enter_context(dispatcher._cache.compiling())
        return compile_(signature)


def _compile(function: F, **options: Any) -> F:
    dispatcher = _njit(**options)(function)
    try:
        dispatcher._cache = _Cache(function)  # like numba's `cache=True`, but with the more tolerant `_Cache`
        dispatcher.compile = partial(_one_process_at_a_time, dispatcher, dispatcher.compile)
    except RuntimeError:  # neither the install nor the home folder is writable
        _CompilationNotice.cached = False
    return cast(F, dispatcher)


def compiled(function: F) -> F:
    """Compile with numba a function that is called from Python and may allocate arrays."""
    return _compile(function)


def kernel(function: F) -> F:
    """Compile an inner loop that Python calls and that allocates no arrays.

    Numba's reference counting is switched off, so passing an array costs no atomic operation.
    """
    return _compile(function, pipeline_class=KernelCompiler, _nrt=False)


def bounds_checked(function: F) -> F:
    """Compile a non-allocating inner loop with numba, with bounds checks for indices that nothing has validated."""
    return _compile(function, pipeline_class=KernelCompiler, _nrt=False, boundscheck=True)


def inlined(function: F) -> F:
    """Compile a small helper of a `kernel`, which is inlined wherever it is called.

    Python cannot call such a helper, because numba's wrapper for calls from Python would be slow to compile. Numba
    compiles a helper again for each literal value that is passed to it, even the 0 at which a counter starts, so cast
    literals to a type such as `np.int64`.
    """
    return cast(F, _njit(pipeline_class=StepCompiler, _nrt=False, forceinline=True, no_cpython_wrapper=True)(function))


def not_inlined(function: F) -> F:
    """Compile with numba a kernel's helper function, when the helper is too large to be inlined at every call.

    Apart from the inlining, this decorator is the same as `inlined`, so Python cannot call the helper.
    """
    return cast(F, _njit(pipeline_class=StepCompiler, _nrt=False, forceinline=False, no_cpython_wrapper=True)(function))


class _CompilationNotice(event.Listener):
    """Logs one message when the first of ctxam's kernels is compiled, to explain the delay."""

    said = False
    cached = True

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("ctxam."):
            self.said = True
            if self.cached:
                log.info("Compiling kernels for this CPU. They are cached, so later runs skip this.")
            else:
                log.warning("Compiling kernels for this CPU, with no writable folder to keep them in. %s", OTHER_FOLDER)

    def on_end(self, ended: Any) -> None:
        """Do nothing, because only the start of compilation is reported."""


event.register("numba:compile", _CompilationNotice())
