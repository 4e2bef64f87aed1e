"""Projected frames between passes. Projecting a batch again would cost more than a pass's statistics do."""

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

HELD_BYTES = 1 << 29  # on a CPU
GPU_SHARE = 0.5  # of the memory that is free at the first batch; the rest is for graphs, searches and networks
CACHED_SHARE = 0.3  # of the machine's memory, for the file. What fell out of the page cache would be slow to read.
PROJECTIONS = 3  # after so many, a batch is worth writing: aligning and decoding need fewer


class KeptFrames:
    """The frames of numbered batches.

    The first are held in memory. On a CPU, more go to a nameless file in the feature store. Only the batch in use is
    mapped, so the others are in memory that the system can take back.
    """

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._held: dict[int, Tensor] = {}
        self._written: dict[int, tuple[int, torch.Size]] = {}  # each one's place in the file, and its shape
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
        """A GPU's free memory is read for each batch, since other ranks or sets of features may be filling it."""
        if frames.is_cuda:
            return free_memory(frames.device) > self._gpu_reserve
        return (len(self._held) + 1) * frames.nbytes <= HELD_BYTES

    def get(self, number: int) -> Tensor | None:
        if number not in self._written:
            return self._held.get(number)
        place, shape = self._written[number]
        with self._lock:  # mapping moves the file's position
            frames = np.memmap(self._file, np.float32, "c", place, tuple(shape))
        # Statistics visit frames at random. If the system has taken the pages back, in order is four times as fast.
        frames.ravel()[:: mmap.PAGESIZE // frames.itemsize].max()
        return torch.from_numpy(frames)

    def offer(self, number: int, frames: Tensor) -> None:
        """Keep the float32 `frames` [N, D] that were just projected, if there is room."""
        with self._lock:
            self._offers[number] += 1
            if self._can_hold(frames):
                self._held[number] = frames
            elif self._offers[number] == PROJECTIONS:
                with suppress(OSError):  # a full or read-only disk costs only time
                    self._write(number, frames)

    def _write(self, number: int, frames: Tensor) -> None:
        if self._end + frames.nbytes <= self._room:
            self._file.seek(self._end)
            frames.numpy().tofile(self._file)
            self._written[number] = self._end, frames.shape
            self._end += frames.nbytes
