"""The resources of a job (device, kernel back end, ranks and folders), and helpers for devices and memory."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ctxam.runtime.caches import user_cache
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.ranks import Ranks


@dataclass(frozen=True)
class Resources:
    """The device, kernel back end, ranks, random seed and folders with which a job computes."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    backend: str = "auto"
    ranks: Ranks = field(default_factory=Ranks)
    seed: int = 0
    cache: Path = field(default_factory=user_cache)  # the cache folder for decoding graphs
    store: Path | None = None  # The folder for features and lattices. If it is None, features stay in memory.

    def __post_init__(self) -> None:
        require_float64(self.device, "Aligning, decoding and training with a model")


def has_float64(device: torch.device) -> bool:
    """Return whether `device` supports float64, which searches and statistics need. Apple's MPS does not."""
    return device.type != "mps"


def require_float64(device: torch.device, work: str) -> None:
    """Raise a `CtxamError` if `device` lacks float64. `work` names the caller's operation for the message."""
    require(has_float64(device), f"{work} needs float64, which {device} lacks. Move the model to the CPU with .cpu().")


def summing_device(device: torch.device) -> torch.device:
    """Return the device on which to sum over HMM paths: `device` itself, or the CPU if `device` lacks float64."""
    if has_float64(device):
        return device
    warnings.warn(f"{device.type} has no float64, so ctxam sums over the HMMs' paths on the CPU.", stacklevel=1)
    return torch.device("cpu")


def with_supported_dtype(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor`, or a float32 copy if the tensor is float64 and `device` does not support float64."""
    return tensor.float() if tensor.dtype == torch.float64 and not has_float64(device) else tensor


def pick_device(name: str, local_rank: int = 0) -> torch.device:
    """Return the device for `name`, which is auto, cpu or cuda.

    If a GPU is used, its index is `local_rank` (the process's rank on its machine) modulo the number of GPUs.
    """
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise CtxamError("device=cuda, but torch finds no GPU. Check the driver, or use device=cpu.")
    return torch.device("cuda", local_rank % torch.cuda.device_count())


@contextmanager
def deterministic() -> Iterator[None]:
    """Make torch use only deterministic algorithms within the block."""
    before = torch.are_deterministic_algorithms_enabled()
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # some versions of cuBLAS need it
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    """Return `array` as a tensor on `device`. A copy to a GPU is asynchronous, so the host does not wait for it."""
    tensor = with_supported_dtype(torch.from_numpy(array), device)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def memory_of(device: torch.device) -> float:
    """Return the total memory of `device` in bytes, or infinity if it is unknown.

    For the CPU, this is the least of the physical memory, the container's limit and the address-space limit.
    """
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for path in "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes":  # a container's limit
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # `ulimit -v`, which is −1 if there is no limit
    return min(limit for limit in limits if limit > 0)


def free_memory(device: torch.device) -> int:
    """Return the bytes that torch could still allocate on the GPU `device`, including its allocator's cache."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
