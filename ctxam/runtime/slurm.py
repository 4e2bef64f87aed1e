"""Reading a process's place in a SLURM job from the environment variables that srun sets."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from ctxam.runtime.errors import CtxamError, require

# These ports lie below torchrun's default and below those that Linux gives to outgoing connections. Their number is
# prime, so consecutive jobs use every port before one repeats. The first hundred steps of a job use other ports than
# the steps of the next job.
FIRST_PORT, PORTS, PORTS_PER_JOB = 19_000, 9_973, 101
SEPARATE_RUNS = "To run a separate command in each task, set the environment variable WORLD_SIZE=1."

_HOST_PATTERN = r"(?:[^][,\s]|\[\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*\])+"
_shared_settings: ContextVar[Mapping[str, str] | None] = ContextVar("shared_settings", default=None)


@dataclass(frozen=True)
class Step:
    """A job step, which is one call of srun, as one of its tasks sees it."""

    job: int
    number: int
    rank: int
    tasks: int
    local_rank: int
    tasks_on_node: int
    node_list: str


def _numbers(ranges: str) -> Iterator[str]:
    """Expand SLURM's number ranges, such as `08-10,3` to 08, 09, 10 and 3, zero-padded like the lower bound."""
    for bounds in ranges.split(","):
        low, _, high = bounds.partition("-")
        require(int(low) <= int(high or low), f"The range {bounds} in SLURM's node list runs backwards.")
        yield from (str(number).zfill(len(low)) for number in range(int(low), int(high or low) + 1))


def host_names(node_list: str) -> Iterator[str]:
    """Expand a SLURM node list, such as `gpu[03-05,9],x1`, as `scontrol show hostnames` does."""
    require(
        re.fullmatch(f"{_HOST_PATTERN}(?:,{_HOST_PATTERN})*", node_list),
        f'SLURM\'s node list "{node_list}" cannot be read. Set MASTER_ADDR to the name of its first node.',
    )
    for pattern in re.findall(_HOST_PATTERN, node_list):
        parts = re.split(r"[][]", pattern)  # text and ranges alternate
        choices = (_numbers(part) if index % 2 else [part] for index, part in enumerate(parts))
        yield from map("".join, itertools.product(*choices))


def integer_variable(name: str, default: int | None = None) -> int:
    """Read an environment variable that holds a whole number. Without a `default`, it must be set."""
    text = os.environ.get(name, "").strip()
    if not text and default is not None:
        return default
    require(text, f"The environment variable {name} is not set. Start the ranks with srun or torchrun, which set it.")
    require(text.isdecimal(), f'The environment variable {name} must be a whole number, not "{text}".')
    return int(text)


def _tasks_on_node() -> int:
    """Return the number of tasks on this node, from a list such as `8(x3),4` (three nodes of 8 and one of 4)."""
    layout, node = os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""), integer_variable("SLURM_NODEID")
    nodes = 0
    for tasks, repeats in re.findall(r"([1-9]\d*)(?:\(x(\d+)\))?", layout):
        nodes += int(repeats or 1)
        if node < nodes:
            return int(tasks)
    raise CtxamError(f'SLURM_STEP_TASKS_PER_NODE is "{layout}", which has no entry for node {node}. Start with srun.')


def _typed_in_a_terminal() -> bool:
    """Return whether this command was typed into the shell of `srun --pty bash`, so that no other task runs it."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    # An srun that is started from that shell passes the variable on, but its tasks have no terminal.
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return os.getpgrp() != os.getsid(0)  # only an interactive shell gives each command a process group of its own


def current_step() -> Step | None:
    """Return the srun step of this process, or None outside SLURM, in a batch script or in an interactive shell."""
    # SLURM_NTASKS and SLURM_PROCID would not do: a batch script has them too, and it is one process.
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _typed_in_a_terminal():
        return None
    step = Step(
        job=integer_variable("SLURM_JOB_ID"),
        number=integer_variable("SLURM_STEP_ID"),
        rank=integer_variable("SLURM_PROCID"),
        tasks=integer_variable("SLURM_STEP_NUM_TASKS"),
        local_rank=integer_variable("SLURM_LOCALID"),
        tasks_on_node=_tasks_on_node(),
        node_list=os.environ.get("SLURM_STEP_NODELIST", ""),
    )
    # A batch script that was submitted from a step inherits that step's variables, but lists only itself as a task.
    inherited = os.environ.get("SLURM_GTIDS") == "0" and step.tasks_on_node > 1
    return None if inherited else step


def step_to_join() -> Step | None:
    """Return the current srun step if it has several tasks that are to be the ranks of one job, and otherwise None.

    The result is None if torchrun or submitit assigns the ranks, or if WORLD_SIZE differs from the number of tasks.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ or "SUBMITIT_EXECUTOR" in os.environ:
        return None
    step = current_step()
    return step if step and step.tasks > 1 and integer_variable("WORLD_SIZE", step.tasks) == step.tasks else None


def first_rank_address(step: Step) -> tuple[str, int]:
    """Return the host and port on which rank 0 listens. MASTER_ADDR and MASTER_PORT override them."""
    port = integer_variable("MASTER_PORT", FIRST_PORT + (step.job * PORTS_PER_JOB + step.number) % PORTS)
    require(0 < port < 2**16, f"MASTER_PORT must be between 1 and 65535, not {port}.")
    return os.environ.get("MASTER_ADDR") or next(host_names(step.node_list)), port


def requested_cores() -> int | None:
    """Return the job's `--cpus-per-task`, or None if it is not set.

    From SLURM 22.05 on, a task may have fewer cores, since srun does not inherit the option.
    """
    return integer_variable("SLURM_CPUS_PER_TASK", 0) or None


def allotted_cores() -> int | None:
    """Return the number of cores that SLURM allots to this task or batch script, or None if that is unknown.

    The CPU affinity mask cannot give this number, since it covers the whole node if a cluster does not bind tasks.
    """
    step, on_node = current_step(), integer_variable("SLURM_CPUS_ON_NODE", 0)
    if step is None and "TORCHELASTIC_RUN_ID" in os.environ:
        return on_node or None  # without srun, torchrun's ranks take the place of all the node's tasks
    share = on_node and max(1, on_node // (step.tasks_on_node if step else 1))
    return min(filter(None, (share, requested_cores())), default=None)


@contextmanager
def sharing_settings(settings: Mapping[str, str]) -> Iterator[None]:
    """Register the `settings` that must be the same in all srun tasks, for the duration of the block.

    `settings` maps names to values as text. `cluster.join_job` compares them across the tasks.
    """
    token = _shared_settings.set(settings)
    try:
        yield
    finally:
        _shared_settings.reset(token)


def shared_settings() -> Mapping[str, str]:
    """Return the settings of the enclosing `sharing_settings` block, or an empty mapping outside one."""
    return _shared_settings.get() or {}
