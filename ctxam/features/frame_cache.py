"""Caching the front end's output frames, which are called projected frames, between passes over the data.

Projecting a batch costs more than accumulating its statistics.
"""

import mmap
import shutil
import tempfile
import threading
import weakref
from collections import Counter
from contextlib import suppress
from functools import cached_property
from typing import IO

import numpy as np
import torch
from torch import Tensor

from ctxam.runtime.resources import Resources, free_memory, memory_of

HELD_BYTES = 1 << 29  # the most bytes of frames that are held in memory on a CPU
# The cache may fill this share of the GPU memory that is free at the first batch. The rest is left for graphs, searches
# and networks.
GPU_SHARE = 0.5
CACHED_SHARE = 0.3  # The cache file is limited to this share of RAM, since reads that miss the page cache are slow.
# A batch is written to disk when it has been projected this many times. Aligning and decoding need fewer passes.
PROJECTIONS = 3


class FrameCache:
    """A cache of each batch's projected frames, which are the front end's outputs, keyed by the batch's number.

    The first batches are held in memory. On a CPU, further batches go to a temporary file in the feature store's
    folder. Only the batches in use are memory-mapped, so the operating system can reclaim the pages of the other
    batches.
    """

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._held: dict[int, Tensor] = {}
        self._written: dict[int, tuple[int, torch.Size]] = {}  # each batch's file offset and shape
        self._end = 0
        self._offers = Counter[int]()
        self._lock = threading.Lock()

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(dir=self._resources.store)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @cached_property
    def _room(self) -> float:
        resources = self._resources
        if resources.store is None or resources.device.type != "cpu":
            return 0
        free = shutil.disk_usage(resources.store).free
        return min(CACHED_SHARE * memory_of(resources.device), free / 4) / resources.ranks.size

    @cached_property
    def _gpu_reserve(self) -> float:
        return (1 - GPU_SHARE) * free_memory(self._resources.device)

    def _can_hold(self, frames: Tensor) -> bool:
        """Return whether `frames` fit in memory. Free GPU memory is queried each time, as other jobs may use it."""
        if frames.is_cuda:
            return free_memory(frames.device) > self._gpu_reserve
        return (len(self._held) + 1) * frames.nbytes <= HELD_BYTES

    def get(self, number: int) -> Tensor | None:
        """Return the cached frames [N, D] of the batch `number`, or None if they are not cached."""
        if number not in self._written:
            return self._held.get(number)
        place, shape = self._written[number]
        with self._lock:  # mapping moves the file's position
            frames = np.memmap(self._file, np.float32, "c", place, tuple(shape))
        # Statistics visit frames at random. Touching evicted pages in order first reloads them four times as fast.
        frames.ravel()[:: mmap.PAGESIZE // frames.itemsize].max()
        return torch.from_numpy(frames)

    def offer(self, number: int, frames: Tensor) -> None:
        """Cache the projected float32 `frames` [N, D] of the batch `number`, if there is room."""
        with self._lock:
            self._offers[number] += 1
            if self._can_hold(frames):
                self._held[number] = frames
            elif self._offers[number] == PROJECTIONS:
                with suppress(OSError):  # If the disk is full or read-only, the batch is projected again.
                    self._write(number, frames)

    def _write(self, number: int, frames: Tensor) -> None:
        if self._end + frames.nbytes <= self._room:
            self._file.seek(self._end)
            frames.numpy().tofile(self._file)
            self._written[number] = self._end, frames.shape
            self._end += frames.nbytes
