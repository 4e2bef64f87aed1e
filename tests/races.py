"""Finding data races and stray addresses in Triton kernels, by watching every access in Triton's interpreter.

Three things count as hazards:
  - an access outside every argument of the launch;
  - two programs that touch one element, unless both only read it or both use atomics;
  - the same for two threads of one program, with no `tl.debug_barrier()` between them.

The interpreter has no threads, so one place in the tensors of one shape is taken to be one thread. A load with fewer
elements than the program has threads is made by several of them. Barriers inside reductions are not counted on. Threads
may store equal values to one element. One line may load, add and store, since only the storing thread uses its load.
"""

import os
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime import interpreter

SEVERAL = -1
ACCESS = np.dtype([(name, np.int64) for name in ("program", "phase", "thread", "line")])
CONFLICTS = {"load": ("store", "atomic"), "store": ("load", "store", "atomic"), "atomic": ("load", "store")}


def kernel_line():
    frame = sys._getframe()
    while frame.f_code.co_filename == __file__ or f"{os.sep}triton{os.sep}" in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


class Watcher:
    """Remembers the last load, store and atomic on each element. A phase is the time between two barriers."""

    def __init__(self):
        self.hazards = Counter()
        self.accesses = 0
        self.lines = {}

    def begin_launch(self, *arguments, num_warps=4, **_):
        storages = ((value.untyped_storage(), value.element_size()) for value in arguments if torch.is_tensor(value))
        self.buffers = {(storage.data_ptr(), storage.nbytes(), size) for storage, size in storages}
        self.threads, self.program, self.phase, self.history = 32 * num_warps, 0, 0, {}

    def begin_program(self, *_):
        self.program += 1
        self.phase += 1

    def barrier(self):
        self.phase += 1

    def load(self, pointers, mask, *_):
        self.access("load", pointers.data, mask.data)

    def atomic(self, operation, pointers, values, mask, *_):
        self.access("atomic", pointers.data, mask.data)

    def store(self, pointers, values, mask, *_):
        addresses, data, active = (np.broadcast_to(part.data, pointers.data.shape) for part in (pointers, values, mask))
        active = active.astype(bool)  # the interpreter keeps some masks as integers
        if self.buffer_of("store", addresses[active]) is None:
            return
        changes = interpreter._interpreter.load(addresses.copy(), active.copy(), data.copy(), data.dtype) != data
        self.access("store", addresses, active, changes)
        distinct_stores = set(zip(addresses[active].tolist(), map(repr, data[active].tolist()), strict=True))
        if len(distinct_stores) > len(set(addresses[active].tolist())):
            self.hazards[f"threads: different stores to one element at {kernel_line()}"] += 1

    def buffer_of(self, kind, addresses):
        if not addresses.size:
            return None
        low, high = int(addresses.min()), int(addresses.max())
        buffer = next((buffer for buffer in self.buffers if buffer[0] <= low and high < buffer[0] + buffer[1]), None)
        if buffer is None:  # the access must not go ahead, since it would corrupt this process
            self.hazards[f"{kind} at {kernel_line()} is out of bounds"] += 1
            raise IndexError("an address is out of bounds")
        return buffer

    def access(self, kind, pointers, mask, changes=True):
        places = np.flatnonzero(np.broadcast_to(mask, pointers.shape))
        addresses = pointers.ravel()[places].astype(np.int64)
        if (buffer := self.buffer_of(kind, addresses)) is None:
            return
        self.accesses += 1
        here = kernel_line()
        line = self.lines.setdefault(here, len(self.lines))
        cells = (addresses - buffer[0]) // buffer[2]
        threads = places + (hash(pointers.shape) % (1 << 30) << 24)
        if kind == "load" and pointers.size < self.threads:
            threads[:] = SEVERAL
        for other in (other for other in CONFLICTS[kind] if (buffer, other) in self.history):
            last = self.history[buffer, other][cells]
            by_program = (last["program"] != 0) & (last["program"] != self.program)
            by_thread = (last["phase"] == self.phase) & ((last["thread"] != threads) | (threads == SEVERAL))
            by_thread &= (
                np.broadcast_to(changes, pointers.shape).ravel()[places] if other == kind else last["line"] != line
            )
            for who, clashing in ("programs", by_program), ("threads", by_thread & ~by_program):
                for earlier in np.unique(last["line"][clashing]):
                    self.hazards[f"{who}: {other} at {list(self.lines)[earlier]}, then {kind} at {here}"] += 1
        if (buffer, kind) not in self.history:
            self.history[buffer, kind] = np.zeros(buffer[1] // buffer[2], ACCESS)
        self.remember(self.history[buffer, kind], cells, threads, line)

    def remember(self, history, cells, threads, line):
        last = history[cells]
        _, inverse, counts = np.unique(cells, return_inverse=True, return_counts=True)
        other_thread = (counts[inverse] > 1) | ((last["phase"] == self.phase) & (last["thread"] != threads))
        other_program = (last["program"] != 0) & (last["program"] != self.program)
        history["program"][cells] = np.where(other_program, SEVERAL, self.program)
        history["thread"][cells] = np.where(other_thread, SEVERAL, threads)
        history["phase"][cells], history["line"][cells] = self.phase, line


@contextmanager
def watching():
    """Yield a `Watcher`, whose `hazards` are those of the kernels that the interpreter runs within the block."""
    watcher = Watcher()

    def preceded(owner, name, hook):
        original = getattr(owner, name)

        def method(self, *arguments, **named):
            hook(*arguments, **named)
            return original(self, *arguments, **named)

        return mock.patch.object(owner, name, method)

    hooks = {
        "set_grid_idx": watcher.begin_program,
        "create_barrier": watcher.barrier,
        "create_masked_load": watcher.load,
        "create_masked_store": watcher.store,
        "create_atomic_rmw": watcher.atomic,
    }
    with ExitStack() as stack:
        stack.enter_context(preceded(interpreter.GridExecutor, "__call__", watcher.begin_launch))
        for name, hook in hooks.items():
            stack.enter_context(preceded(interpreter.InterpreterBuilder, name, hook))
        yield watcher
