"""`ctxam doctor`. It prints no path and no user's name, so that its output can go into a bug report."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata

import torch
from omegaconf import DictConfig

from ctxam.cli.session import check_resources
from ctxam.kernels.backend import Backend
from ctxam.kernels.select import untested_backend
from ctxam.kernels.selfcheck import checks, fault
from ctxam.runtime.cluster import join_job
from ctxam.runtime.ranks import Ranks
from ctxam.search.searchers import decoder_disagreement

PACKAGES = "ctxam", "torch", "torchaudio", "triton", "numba", "numpy", "soundfile", "kaldifst", "hydra-core"
TIMED_FRAMES = 3000
SUMMED_VALUES = 1 << 22
FAILED = "FAILED"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def _described(device: torch.device) -> str:
    if device.type != "cuda":
        return f"CPU with {torch.backends.cpu.get_cpu_capability()}"
    card = torch.cuda.get_device_properties(device)
    return f"{device}, {card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"


def _milliseconds(work: Callable[[], object], device: torch.device) -> float:
    """Of the second of two runs, since the first may compile and tune."""
    for _ in range(2):
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return 1000 * (time.perf_counter() - started)


def _kernels(name: str, device: torch.device, timing: bool) -> Iterator[str]:
    try:
        backend: Backend = untested_backend(name, device)
    except ImportError as error:
        yield f"  kernels: {FAILED}, {error}"
        return
    timed = checks(device, TIMED_FRAMES) if timing else {}
    for kernel, check in checks(device).items():
        if problem := fault(check, backend):
            yield f"  {backend.name} {kernel}: {FAILED}, {problem}"
        else:
            speed = f", {_milliseconds(partial(timed[kernel], backend), device):.1f} ms" if timing else ""
            yield f"  {backend.name} {kernel}: ok{speed}"
    if backend.name == "triton":
        problem = decoder_disagreement(backend, device)
        yield f"  triton decoder: {f'{FAILED}, {problem}' if problem else 'ok'}"


def _collective(ranks: Ranks, device: torch.device) -> str:
    if ranks.size == 1:
        return "Sum over ranks: not tried; start this with torchrun"
    values = torch.full((SUMMED_VALUES,), ranks.rank + 1.0, device=device)
    ranks.all_reduce(values)
    (wrong,) = ranks.total(float((values != ranks.size * (ranks.size + 1) / 2).sum()))
    speed = f"{values.nbytes >> 20} MiB in {_milliseconds(lambda: ranks.all_reduce(values), device):.1f} ms"
    library = "gloo" if ranks.cards is None else "NCCL"
    return f"Sum over {ranks.size} ranks by {library}: {FAILED if wrong else 'ok'}, {speed}"


def run(config: DictConfig) -> None:
    check_resources(config)
    with join_job(config.device, config.threads) as (ranks, device):
        if ranks.first:
            print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
            print(", ".join(f"{package} {_version(package)}" for package in PACKAGES))
            print(f"CUDA {torch.version.cuda or 'absent'}, {torch.cuda.device_count()} cards")
            print(f"Kernels are checked against the torch reference, and timed on {TIMED_FRAMES:,} frames.", flush=True)
        lines = [f"Rank {ranks.rank}: {_described(device)}, {torch.get_num_threads()} threads"]
        lines += [line for line in _kernels(config.backend, device, ranks.first) if ranks.first or FAILED in line]
        report = "\n".join([*ranks.join(lines), _collective(ranks, device)])
        if ranks.first:
            print(report)
    if FAILED in report:
        sys.exit(1)
