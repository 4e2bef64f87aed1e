"""`ctxam doctor`, which checks the installation. Its output has no path or user name, so it suits a bug report."""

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
from ctxam.kernels.select import select_backend
from ctxam.kernels.selfcheck import CHECKS, Problem, Sizes, fault
from ctxam.runtime.cluster import join_job
from ctxam.runtime.ranks import Ranks
from ctxam.search.searchers import decoder_disagreement

PACKAGES = "ctxam", "torch", "triton", "numba", "numpy", "soundfile", "kaldifst", "hydra-core"
TIMED = Sizes(frames=1500)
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
    gpu = torch.cuda.get_device_properties(device)
    return f"{device}, {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"


def _milliseconds(work: Callable[[], object], device: torch.device) -> float:
    """Run `work` twice and return the milliseconds of the second run, since the first may compile and autotune."""
    for _ in range(2):
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return 1000 * (time.perf_counter() - started)


def _block_faults(check: str, device: torch.device) -> Iterator[str]:
    """Test the Triton kernels of the self-check named `check` at every block size that they may be launched with.

    A message is yielded for each kernel and block size that fails.
    """
    from ctxam.kernels.gpu.launcher import Launcher
    from ctxam.kernels.gpu.verification import PROGRAMS, block_fault

    for program in (program for program in PROGRAMS if program.check == check):
        for blocks in Launcher().choices(program):
            if problem := block_fault(program, blocks, None, device):
                yield f"{program.name} with {dict(blocks)}: {problem}"


def _kernels(name: str, device: torch.device, timing: bool) -> Iterator[str]:
    backend: Backend = select_backend(name, device).unchecked
    triton = backend.name == "triton"
    if name == "auto" and device.type == "cuda" and not triton:
        yield f"  triton: {FAILED}, it cannot be imported"
    for check, prepare in CHECKS.items():
        if problem := (triton and "; ".join(_block_faults(check, device))) or fault(check, backend, device):
            yield f"  {backend.name} {check}: {FAILED}, {problem}"
        else:
            speed = (
                f", {_milliseconds(partial(prepare(Problem(TIMED, device)), backend), device):.1f} ms" if timing else ""
            )
            yield f"  {backend.name} {check}: ok{speed}"
    if triton:
        problem = decoder_disagreement(backend, device)
        yield f"  triton decoder: {f'{FAILED}, {problem}' if problem else 'ok'}"


def _collective(ranks: Ranks, device: torch.device) -> str:
    if ranks.size == 1:
        return "Sum over ranks: not tried; start this with torchrun or srun"
    values = torch.full((SUMMED_VALUES,), ranks.rank + 1.0, device=device)
    ranks.all_reduce(values)
    (wrong,) = ranks.total(float((values != ranks.size * (ranks.size + 1) / 2).sum()))
    speed = f"{values.nbytes >> 20} MiB in {_milliseconds(lambda: ranks.all_reduce(values), device):.1f} ms"
    library = "gloo" if ranks.nccl_group is None else "NCCL"
    return f"Sum over {ranks.size} ranks by {library}: {FAILED if wrong else 'ok'}, {speed}"


def run(config: DictConfig) -> None:
    """Print the versions, the devices and the results of the kernel checks. Exit with status 1 if a check fails."""
    check_resources(config)
    with join_job(config.device, config.threads) as (ranks, device):
        if ranks.first:
            print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
            print(", ".join(f"{package} {_version(package)}" for package in PACKAGES))
            toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda or 'absent'}"
            print(f"{toolkit}, {torch.cuda.device_count()} GPUs")
            frames = TIMED.utterances * TIMED.frames
            print(f"Kernels are checked against the torch reference, and timed on {frames:,} frames.", flush=True)
        lines = [f"Rank {ranks.rank}: {_described(device)}, {torch.get_num_threads()} threads"]
        lines += [line for line in _kernels(config.backend, device, ranks.first) if ranks.first or FAILED in line]
        report = "\n".join([*ranks.join(lines), _collective(ranks, device)])
        if ranks.first:
            print(report)
    if FAILED in report:
        sys.exit(1)
