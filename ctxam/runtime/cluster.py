"""Joining the other processes of a job that srun, torchrun or submitit started."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

import torch
import torch.distributed as dist

from ctxam.runtime import slurm
from ctxam.runtime.cores import usable_cores
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import pick_device

TIMEOUT = timedelta(hours=6)  # Ranks wait this long for a slow rank, such as a rank that builds a large graph.
# Ranks synchronise over gloo before each NCCL call, so only a dead rank exceeds this timeout.
NCCL_TIMEOUT = timedelta(minutes=20)
JOIN_TIMEOUT = timedelta(minutes=5)  # srun starts its tasks together, so a task this late will never arrive


def _with_nccl_group(ranks: Ranks, device: torch.device) -> Ranks:
    """Return `ranks` with an NCCL process group if each rank has its own GPU. NCCL supports no other layout."""
    gpu = (socket.gethostname(), str(torch.cuda.get_device_properties(device).uuid)) if device.type == "cuda" else None
    gpus = ranks.gather(gpu)
    if None not in gpus and len(set(gpus)) == ranks.size and dist.is_nccl_available():
        return replace(ranks, nccl_group=dist.new_group(backend="nccl", timeout=NCCL_TIMEOUT))
    if ranks.first and any(gpus):
        print(
            f"warning: {ranks.size} ranks share {len(set(gpus) - {None})} GPU(s), so their sums go through host memory "
            "and not over NCCL. Start one rank for each GPU: torchrun --nproc-per-node gpu.",
            file=sys.stderr,
        )
    return ranks


def _meet_tasks(step: slurm.Step) -> dist.Store:
    """Wait for all the tasks of an srun step to connect, and return the key-value store that they share."""
    host, port = slurm.first_rank_address(step)
    try:
        shared = dist.TCPStore(host, port, is_master=step.rank == 0, timeout=JOIN_TIMEOUT, wait_for_workers=False)
        # The step's name keeps its tasks out of another job that has the same port.
        store = dist.PrefixStore(f"ctxam-{step.job}.{step.number}", shared)
        store.set(f"task-{step.rank}", "")
        store.wait([f"task-{rank}" for rank in range(step.tasks)])
    except dist.DistError as error:
        if "failed to listen" in str(error):  # torch raises the same type for a host that cannot be reached
            raise CtxamError(f"Rank 0 cannot listen on port {port}. Set MASTER_PORT to a free port.") from None
        raise CtxamError(
            f"srun started {step.tasks} tasks, but they did not all meet at {host}:{port} within "
            f"{JOIN_TIMEOUT.total_seconds():.0f} seconds. Look for an error from another task, or set MASTER_ADDR to "
            f"an address of the first node that all nodes can reach. {slurm.SEPARATE_RUNS}"
        ) from None
    store.set_timeout(TIMEOUT)
    return store


def _meet_ranks() -> dist.Store:
    """Connect the ranks by torch's `env://` rendezvous, and return the key-value store that they share."""
    missing = [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]
    require(
        not missing,
        f"WORLD_SIZE={os.environ['WORLD_SIZE']} asks for several ranks, but the environment lacks "
        f"{', '.join(missing)}. Unset WORLD_SIZE, and start the ranks with srun or torchrun.",
    )
    shared, _, _ = next(dist.rendezvous("env://", timeout=TIMEOUT))
    # torchrun keeps its key-value store across restarts, so each attempt needs its own key prefix.
    return dist.PrefixStore(f"ctxam-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", shared)


def _require_same_settings(ranks: Ranks) -> None:
    """Raise a `CtxamError` if srun's tasks were given different settings, since they would all train one model."""
    first, *others = ranks.gather(slurm.shared_settings())
    for rank, settings in enumerate(others, 1):
        for name in {**first, **settings}:
            require(
                first.get(name) == settings.get(name),
                f"The tasks of one srun form one job, but {name} is {first.get(name, 'unset')} in task 0 and "
                f"{settings.get(name, 'unset')} in task {rank}. Give all tasks the same command. {slurm.SEPARATE_RUNS}",
            )


def _ranks_on_same_cores(ranks: Ranks) -> int:
    """Count the ranks on this machine whose CPU affinity overlaps this rank's affinity, including this rank."""
    host, mask = socket.gethostname(), os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    return sum(other == host and not mask.isdisjoint(cores) for other, cores in ranks.gather((host, mask)))


def _cores_of_rank(ranks: Ranks, ranks_per_task: int) -> int:
    """Return the number of cores for this rank, and warn if its SLURM task has fewer than the job asked for."""
    task_cores = max(1, usable_cores() * ranks_per_task // _ranks_on_same_cores(ranks))
    task_cores = min(task_cores, slurm.allotted_cores() or task_cores)
    requested = slurm.requested_cores()
    if ranks.first and requested and task_cores < requested and slurm.current_step():
        print(
            f"warning: The job asked for {requested} cores per task, but this task has {task_cores}. From SLURM 22.05 "
            f"on, srun may not inherit that option from sbatch or salloc. Use srun --cpus-per-task={requested}.",
            file=sys.stderr,
        )
    return max(1, task_cores // ranks_per_task)


@contextmanager
def join_job(device_name: str, threads: int | None) -> Iterator[tuple[Ranks, torch.device]]:
    """Join the other processes of the job, and yield this process's `Ranks` and device.

    Args:
        device_name: auto, cpu or cuda. A machine's GPUs are assigned to its ranks in round-robin order.
        threads: Number of threads of this process. By default, the cores are divided equally among the ranks that may
            run on them.

    Raises:
        CtxamError: If the tasks of an srun step do not all connect in time, or were given different settings.
    """
    if "SUBMITIT_EXECUTOR" in os.environ:
        from submitit.helpers import TorchDistributedEnvironment

        TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
    if step := slurm.step_to_join():
        ranks, local_rank = Ranks(step.rank, step.tasks), step.local_rank
    else:
        size, task = slurm.integer_variable("WORLD_SIZE", 1), slurm.current_step()
        ranks = Ranks(slurm.integer_variable("RANK", 0), size) if size > 1 else Ranks()
        local_rank = slurm.integer_variable("LOCAL_RANK", task.local_rank if task else 0)
    # torchrun and submitit's local launcher start all their ranks inside one SLURM task.
    nested = "TORCHELASTIC_RUN_ID" in os.environ or os.environ.get("SUBMITIT_EXECUTOR") == "local"
    ranks_per_task = slurm.integer_variable("LOCAL_WORLD_SIZE", 1) if nested else 1
    device = pick_device(device_name, local_rank)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if ranks.size == 1:
        torch.set_num_threads(threads or _cores_of_rank(ranks, ranks_per_task))
        yield ranks, device
        return
    store = _meet_tasks(step) if step else _meet_ranks()
    dist.init_process_group("gloo", store=store, rank=ranks.rank, world_size=ranks.size, timeout=TIMEOUT)
    try:
        if step:
            _require_same_settings(ranks)
        # This call is a collective, so a rank makes it even if `threads` is set.
        cores = _cores_of_rank(ranks, ranks_per_task)
        torch.set_num_threads(threads or cores)
        ranks = _with_nccl_group(ranks, device)
        yield ranks, device
        ranks.wait()
    except RuntimeError as error:
        if "gloo/transport" not in str(error):  # gloo has no exception type for a lost connection.
            raise
        raise ConnectionError(
            f"Rank {ranks.rank} stops, because another rank has failed. That rank's output has the cause; if it has "
            "none, the rank was killed, perhaps for lack of memory"
        ) from None
    dist.destroy_process_group()
