"""Where and with what a job computes."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import torch

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import user_cache
from ctxam.runtime.ranks import Ranks


@dataclass(frozen=True)
class Resources:
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    backend: str = "auto"
    ranks: Ranks = field(default_factory=Ranks)
    seed: int = 0
    cache: Path = field(default_factory=user_cache)  # for decoding graphs
    store: Path | None = None  # for features and lattices; unset, features stay in memory


def pick_device(name: str, local_rank: int = 0) -> torch.device:
    """`name` is auto, cpu or cuda."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise CtxamError("device=cuda, but torch finds no GPU. Check the driver, or use device=cpu.")
    return torch.device("cuda", local_rank % torch.cuda.device_count())


def usable_cores() -> int:
    """The cores that this process may use, within its affinity mask and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores
