"""Joining the other processes of a job that torchrun or submitit started."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

import torch
import torch.distributed as dist

from ctxam.runtime.lifeline import watched
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import pick_device, usable_cores

TIMEOUT = timedelta(hours=6)  # ranks may wait this long for one that is slow, as when it builds a large graph


def _with_cards(ranks: Ranks, device: torch.device) -> Ranks:
    """With an NCCL group if each rank has its own card. NCCL refuses any other layout."""
    card = (socket.gethostname(), str(torch.cuda.get_device_properties(device).uuid)) if device.type == "cuda" else None
    cards = ranks.gather(card)
    if None not in cards and len(set(cards)) == ranks.size and dist.is_nccl_available():
        return replace(ranks, cards=dist.new_group(backend="nccl", timeout=TIMEOUT))
    if ranks.first and any(cards):
        print(
            f"warning: {ranks.size} ranks have {len(set(cards) - {None})} cards, so their sums go through the host and "
            "not over NCCL. Start one rank for each card: torchrun --nproc-per-node gpu.",
            file=sys.stderr,
        )
    return ranks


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
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=TIMEOUT)
    with watched(Ranks(rank, size), os.environ["MASTER_ADDR"]):
        ranks = _with_cards(Ranks(rank, size), device)
        yield ranks, device
        ranks.wait()
    dist.destroy_process_group()
