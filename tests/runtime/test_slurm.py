import json
import os
import re
import shlex
import socket
import subprocess
import sys
from datetime import timedelta
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from local_slurm import LAUNCH_VARIABLES, local_slurm
from support import metrics, python, refused

from ctxam import CtxamError
from ctxam.runtime import cluster, slurm
from ctxam.runtime.cores import usable_cores

# These are the variables that SLURM 22.05 sets, for `--ntasks=8 --cpus-per-task=4`.
SALLOC = {"SLURM_JOB_ID": 7, "SLURM_NTASKS": 8, "SLURM_TASKS_PER_NODE": 8, "SLURM_CPUS_PER_TASK": 4}
SBATCH = SALLOC | {"SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_NODEID": 0, "SLURM_GTIDS": 0, "SLURM_CPUS_ON_NODE": 32}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "RANK": 0, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}


def srun(tasks, **others):
    """The environment of the first task of a step on one node."""
    step = {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": tasks, "SLURM_STEP_TASKS_PER_NODE": tasks}
    ranks = ",".join(map(str, range(tasks)))
    return SBATCH | step | {"SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_GTIDS": ranks} | others


@pytest.fixture
def use(monkeypatch):
    """A function that sets environment variables, in an environment that has none from any launcher."""
    for name in [name for name in os.environ if name.startswith(LAUNCH_VARIABLES)]:
        monkeypatch.delenv(name)

    def use(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    threads = torch.get_num_threads()
    yield use
    torch.set_num_threads(threads)


@st.composite
def node_lists(draw):
    """A node list, and the host names that it was built from."""
    patterns, hosts = [], []
    for _ in range(draw(st.integers(1, 3))):
        pattern = draw(st.sampled_from(["gpu", "x1", "rack-a.", "n_0"]))
        names = [pattern]
        for separator in ("", "-n")[: draw(st.integers(0, 2))]:
            ranges, numbers = [], []
            for low, count, width in draw(st.lists(RANGES, min_size=1, max_size=3)):
                run = [f"{number:0{width}}" for number in range(low, low + count)]
                ranges.append(run[0] if count == 1 else f"{run[0]}-{run[-1]}")
                numbers += run
            pattern += f"{separator}[{','.join(ranges)}]"
            names = [name + separator + number for name in names for number in numbers]
        patterns.append(pattern)
        hosts += names
    return ",".join(patterns), hosts


RANGES = st.tuples(st.integers(0, 12) | st.integers(97, 101), st.integers(1, 4), st.integers(1, 4))


@given(node_lists())
def test_a_node_list_expands_to_the_hosts_that_it_was_built_from(case):
    node_list, hosts = case
    assert list(slurm.host_names(node_list)) == hosts


@pytest.mark.parametrize("node_list", ["", "gpu[", "gpu]", "gpu[]", "gpu[a-b]", "gpu[5-3]", "a,,b", "gpu[[1]]"])
def test_a_malformed_node_list_is_refused(node_list):
    with pytest.raises(CtxamError, match="node list"):
        list(slurm.host_names(node_list))


@pytest.mark.parametrize(("node", "rank", "local_rank", "tasks_on_node"), [(0, 0, 0, 3), (3, 11, 2, 3), (4, 12, 0, 1)])
def test_a_task_finds_its_place_among_uneven_nodes(use, node, rank, local_rank, tasks_on_node):
    use(srun(13, SLURM_STEP_TASKS_PER_NODE="3(x4),1", SLURM_STEP_NODELIST="gpu[03-05,9],x1"))
    use({"SLURM_NODEID": node, "SLURM_PROCID": rank, "SLURM_LOCALID": local_rank, "SLURM_JOB_NODELIST": "gpu[01-05]"})
    step = slurm.step_to_join()
    assert (step.rank, step.tasks, step.local_rank, step.tasks_on_node) == (rank, 13, local_rank, tasks_on_node)
    assert slurm.first_rank_address(step)[0] == "gpu03"


def test_the_port_is_the_same_in_all_tasks_and_differs_between_jobs_and_steps(use):
    def port(job, number, rank=0):
        return slurm.first_rank_address(slurm.Step(job, number, rank, 2, rank, 2, "x1"))[1]

    ports = [port(job, number) for job in range(4_000_000, 4_000_090) for number in range(100)]
    assert len(set(ports)) == len(ports) and min(ports) > 1024 and max(ports) < 29_500
    assert port(7, 3, rank=1) == port(7, 3)


def test_the_user_s_address_and_port_win(use):
    use(srun(2, MASTER_ADDR="x1-fast", MASTER_PORT=1234, SLURM_STEP_NODELIST="unreadable["))
    assert slurm.first_rank_address(slurm.step_to_join()) == ("x1-fast", 1234)


def test_a_rank_that_the_batch_script_exported_does_not_make_every_task_the_first(use):
    use(srun(2, SLURM_PROCID=1, RANK=0, WORLD_SIZE=2))
    assert slurm.step_to_join().rank == 1


@pytest.mark.parametrize("launcher", [TORCHRUN, {"SUBMITIT_EXECUTOR": "slurm"}, {"RANK": 5, "WORLD_SIZE": 16}])
def test_another_launcher_s_ranks_win(use, launcher):
    use(srun(2) | launcher)
    assert slurm.step_to_join() is None


ALONE = {
    "outside SLURM": {},
    "salloc": SALLOC,
    "sbatch": SBATCH,
    "job array": SBATCH | {"SLURM_ARRAY_JOB_ID": 5, "SLURM_ARRAY_TASK_ID": 2, "SLURM_ARRAY_TASK_COUNT": 4},
    "srun -n1": srun(1),
    "salloc's interactive step": srun(1, SLURM_STEP_ID=4294967290),
    "sbatch from a step": srun(2) | SBATCH,
    "separate runs": srun(2, WORLD_SIZE=1),
}


@pytest.mark.parametrize("launch", ALONE)
def test_a_process_that_is_alone_waits_for_no_other(use, launch, monkeypatch):
    use(ALONE[launch])
    monkeypatch.setattr(cluster, "usable_cores", lambda: 6)
    monkeypatch.setattr(cluster, "JOIN_TIMEOUT", timedelta(seconds=1))
    with cluster.join_job("cpu", None) as (ranks, _):
        assert (ranks.rank, ranks.size, torch.get_num_threads()) == (0, 1, 4 if ALONE[launch] else 6)


@pytest.mark.parametrize(
    ("variables", "masks", "cores", "warns"),
    [
        pytest.param(srun(2), [range(4), range(4, 8)], 4, False, id="a mask for each task"),
        pytest.param(srun(2), [[0], [1]], 1, True, id="bound to one core"),
        pytest.param(srun(2), [range(8)] * 2, 4, False, id="one mask for the step"),
        pytest.param(srun(2), [range(4)] * 2, 2, True, id="one small mask for the step"),
        pytest.param(srun(2), [range(64)] * 2, 4, False, id="unbound"),
        pytest.param(srun(2, SLURM_CPUS_ON_NODE=2), [range(64)] * 2, 1, True, id="unbound, with a core each"),
        pytest.param(srun(2, SLURM_CPUS_PER_TASK=""), [range(64)] * 2, 16, False, id="no request"),
        pytest.param(srun(1), [[0]], 1, True, id="one task"),
        pytest.param(srun(1) | TORCHRUN, [range(4)] * 2, 2, False, id="srun torchrun"),
        pytest.param(srun(1) | TORCHRUN, [range(64)] * 2, 2, False, id="srun torchrun, unbound"),
        pytest.param(srun(1) | TORCHRUN, [[0]] * 2, 1, True, id="srun torchrun, bound to one core"),
        pytest.param(SBATCH | TORCHRUN, [range(64)] * 2, 16, False, id="torchrun in a batch script"),
        pytest.param(TORCHRUN, [range(6)] * 2, 3, False, id="torchrun"),
    ],
)
def test_a_rank_uses_the_cores_that_it_really_has(use, monkeypatch, capsys, variables, masks, cores, warns):
    use(variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(masks[0]), raising=False)
    monkeypatch.setattr(cluster, "usable_cores", lambda: len(masks[0]))
    everywhere = [(host, set(mask)) for host in (socket.gethostname(), "another node") for mask in masks]
    ranks = SimpleNamespace(first=True, gather=lambda _: everywhere)
    assert cluster._cores_of_rank(ranks, variables.get("LOCAL_WORLD_SIZE", 1)) == cores
    assert ("--cpus-per-task=4" in capsys.readouterr().err) == warns


def test_a_sweep_in_each_task_is_refused(use, tmp_path):
    use(srun(2))
    assert "hydra/launcher=slurm" in refused("train", "--multirun", "seed=0,1", f"out={tmp_path / 'runs'}")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (srun(2, MASTER_PORT="http"), 'MASTER_PORT must be a whole number, not "http"'),
        (srun(2, MASTER_PORT=70_000), "MASTER_PORT must be between 1 and 65535"),
        (srun(2, SLURM_PROCID=""), "SLURM_PROCID is not set"),
        (srun(2, SLURM_NODEID=1), "no entry for node 1"),
        (SBATCH | {"WORLD_SIZE": 8}, "lacks RANK, MASTER_ADDR, MASTER_PORT"),
    ],
)
def test_a_broken_environment_is_explained(use, variables, message):
    use(variables)
    assert message in refused("doctor")


def test_a_busy_port_and_an_absent_task_are_explained(use, monkeypatch):
    monkeypatch.setattr(cluster, "JOIN_TIMEOUT", timedelta(seconds=0.2))
    with socket.create_server(("127.0.0.1", 0)) as busy:
        use(srun(2, MASTER_PORT=busy.getsockname()[1]))
        assert "Set MASTER_PORT to a free port" in refused("doctor")
    assert re.search("2 tasks, but they did not all meet at 127.0.0.1.*WORLD_SIZE=1", refused("doctor"))


def under_slurm(test):
    return pytest.mark.slow(pytest.mark.thorough(test))


@pytest.fixture(scope="module")
def environment():
    with local_slurm() as environment:
        yield environment


def shell(environment, *command, fails=False, **options):
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, **options)
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stdout + done.stderr


TINY = "corpus.speakers=2", "corpus.utterances=3", "evaluate=false", "stages.triphone.iterations=2"
TINY += "stages.monophone.iterations=2", "stages.monophone.soft_iterations=1"
TRAIN = sys.executable, "-m", "ctxam", "train", *TINY

PLACE = """
import json
from ctxam.runtime import slurm

step = slurm.step_to_join()
place = step and [step.rank, step.tasks, step.local_rank, step.tasks_on_node, *slurm.first_rank_address(step)]
print(f"place {json.dumps(place)}\\n", end="")
"""

REQUEUED = """
import os, subprocess, time
from dataclasses import dataclass
from pathlib import Path
from ctxam.training import Stage

@dataclass
class Requeued(Stage):
    def step(self, model, job, iteration):
        if iteration == 1 and "SLURM_RESTART_COUNT" not in os.environ:
            if job.ranks.first:
                Path("cpus").write_text(os.environ["SRUN_CPUS_PER_TASK"])
                subprocess.run(["scancel", "--signal=USR2", os.environ["SLURM_JOB_ID"]])  # as before a time limit
            time.sleep(100)
        job.align(model)
        return model
"""


@under_slurm
def test_node_lists_expand_as_in_scontrol(environment):
    @given(node_lists())
    def compare(case):
        assert list(slurm.host_names(case[0])) == shell(environment, "scontrol", "show", "hostnames", case[0]).split()

    compare()


@under_slurm
def test_only_tasks_that_all_run_the_command_are_ranks(environment, tmp_path):
    (tmp_path / "place.py").write_text(PLACE)
    place = shlex.join([sys.executable, "place.py"])

    def places(printed):
        return [json.loads(found) for found in re.findall(r"place (null|\[.*\])", printed)]

    script = f"{place}; srun -N1 -n1 {place}; srun {place}"
    shell(environment, "sbatch", "--wait", "-N2", "-n3", "--output=printed", f"--wrap={script}", cwd=tmp_path)
    batch, single, *tasks = places((tmp_path / "printed").read_text())
    assert batch is None and single is None
    assert sorted(task[:4] for task in tasks) == [[0, 3, 0, 2], [1, 3, 1, 2], [2, 3, 0, 1]]
    assert {tuple(task[4:]) for task in tasks} == {("127.0.0.1", tasks[0][5])}

    # The first command is typed in the shell of task 0 alone, and the second starts a step from there.
    (tmp_path / "typed").write_text(f"{place}; srun --overlap {place}; exit\n")
    terminal = f"import pty; pty.spawn({['srun', '-n2', '--pty', 'bash', '--norc']})"
    with (tmp_path / "typed").open() as keys:
        typed, *tasks = places(python("-c", terminal, env=environment, cwd=tmp_path, stdin=keys))
    assert typed is None and sorted(task[:2] for task in tasks) == [[0, 2], [1, 2]]


@under_slurm
def test_srun_trains_one_model_on_two_ranks(environment, tmp_path):
    # The variable is what a batch script with that option leaves to an srun without it.
    printed = shell(environment, "srun", "-n2", "env", "SLURM_CPUS_PER_TASK=8", *TRAIN, "out=run", cwd=tmp_path)
    assert printed.count("srun --cpus-per-task=8") == 1
    assert re.findall(r"threads: \d+, ranks: \d+", (tmp_path / "run/train.log").read_text()) == ["threads: 1, ranks: 2"]
    assert metrics(tmp_path / "run")["stages"].keys() == {"monophone", "triphone"}


@under_slurm
def test_tasks_on_two_nodes_with_different_settings_are_refused(environment, tmp_path):
    printed = shell(environment, "srun", "-N2", *TRAIN, "out=run${oc.env:SLURM_PROCID}", fails=True, cwd=tmp_path)
    assert re.search("out is run0 in task 0 and run1 in task 1.*WORLD_SIZE=1", printed)
    assert "Traceback" not in printed and not list(tmp_path.iterdir())


@under_slurm
def test_the_submitit_preset_passes_its_cores_to_srun_and_resumes_after_a_requeue(environment, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    (tmp_path / "requeued.py").write_text(REQUEUED)
    layout = "nodes=2", "tasks_per_node=1", "cpus_per_task=3", "gpus_per_node=null", "mem_per_gpu=null"
    launcher = "--multirun", "hydra/launcher=slurm", *(f"hydra.launcher.{setting}" for setting in layout)
    shell(environment, *TRAIN, *launcher, "stages.triphone._target_=requeued.Requeued", "out=runs", cwd=tmp_path)
    out = tmp_path / "runs"
    (script,) = out.glob(".submitit/*/*_submission.sh")
    assert re.search(r"(?s)--cpus-per-task=3\n.*export SRUN_CPUS_PER_TASK=.*\nsrun ", script.read_text())
    assert (tmp_path / "cpus").read_text() == "3"
    log = (out / "0/train.log").read_text()
    assert re.search("(?s)ranks: 2.*ranks: 2.*triphone: 1 of 2 iterations were done before", log)
    assert all(int(threads) <= min(3, usable_cores()) for threads in re.findall(r"threads: (\d+)", log))
    assert metrics(out / "0")["stages"].keys() == {"monophone", "triphone"}
    assert "failed" not in (out / "sweep.tsv").read_text()
