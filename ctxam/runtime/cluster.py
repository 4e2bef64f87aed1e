"""Joining the other processes of a job that torchrun or submitit started."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import NoReturn

import torch
import torch.distributed as dist

from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import pick_device, usable_cores

TIMEOUT = timedelta(hours=6)  # ranks may wait this long for one that is slow, as when it builds a large graph
POLL_SECONDS = 0.2
FAREWELL_SECONDS = 3.0


def _stop_with(store: dist.Store, rank: int) -> NoReturn:
    print(f"rank {rank} stops, because {store.get('failure').decode()}", file=sys.stderr, flush=True)
    store.add("stopped", 1)
    os._exit(1)  # the main thread may be stuck in a collective that will never finish


@contextmanager
def _watched(store: dist.Store, ranks: Ranks) -> Iterator[None]:
    """Tell the other ranks why this one fails, and stop this one when another does."""
    done = threading.Event()

    def watch() -> None:
        with suppress(dist.DistError):  # the store is gone, and the next collective will say so
            while not done.wait(POLL_SECONDS):
                if store.check(["failure"]) and not done.is_set():
                    _stop_with(store, ranks.rank)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    except Exception as error:
        done.set()
        with suppress(dist.DistError):
            message = f"rank {ranks.rank} failed: {error}"
            if store.compare_set("failure", "", message).decode() != message:
                _stop_with(store, ranks.rank)
            deadline = time.monotonic() + FAREWELL_SECONDS  # the store may live in this process
            while store.add("stopped", 0) < ranks.size - 1 and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS / 4)
        raise
    finally:
        done.set()
        watcher.join()


@contextmanager
def join_job(device_name: str, threads: int | None) -> Iterator[tuple[Ranks, torch.device]]:
    """This process's place in its job, and its device. Unless `threads` is set, a machine's ranks share its cores."""
    if "SUBMITIT_EXECUTOR" in os.environ:
        from submitit.helpers import TorchDistributedEnvironment

        TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
    device = pick_device(device_name, int(os.environ.get("LOCAL_RANK", 0)))
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 0)) if "TORCHELASTIC_RUN_ID" not in os.environ else 0
    torch.set_num_threads(threads or cores or max(1, usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks(), device
        return
    shared, rank, size = next(dist.rendezvous("env://", timeout=TIMEOUT))
    # torchrun keeps its store across restarts, so each attempt needs names of its own.
    store = dist.PrefixStore(f"ctxam-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", shared)
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo", store=store, rank=rank, world_size=size, timeout=TIMEOUT
    )
    ranks = Ranks(rank, size)
    with _watched(store, ranks):
        yield ranks, device
        ranks.wait()
    dist.destroy_process_group()
