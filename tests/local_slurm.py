"""A real SLURM for tests. Its two nodes are daemons on this machine, which listen only on the loopback interface."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

PROGRAMS = "mungekey", "munged", "slurmctld", "slurmd", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun"
NODES = "127.0.0.1", "127.0.0.2"  # ranks connect to a node by its name, and these need no look-up
LAUNCH_VARIABLES = "SLURM", "SRUN_", "SBATCH_", "SALLOC_", "SUBMITIT_", "TORCHELASTIC_", "MASTER_", "LOCAL_", "RANK"
LAUNCH_VARIABLES += ("WORLD_SIZE",)

# A requeued job is held until its credential expires, which by default takes two minutes.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=1
NodeName={nodes[0]} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=4
NodeName={nodes[1]} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=4
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def _daemon(command, environment, log):
    """Run a daemon in the foreground, so that it is a child which can be stopped by its process id."""
    with log.open("a") as output:
        process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _wait_until(condition, log):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.1)


@contextmanager
def local_slurm():
    """Start the cluster, and yield the environment in which SLURM's commands use it. Skip the test if it cannot run."""
    if absent := [program for program in PROGRAMS if not shutil.which(program)]:
        pytest.skip(f"{', '.join(absent)} not found; on Debian, install slurmctld, slurmd, slurm-client and munge")
    if os.geteuid() != 0:
        pytest.skip("SLURM's daemons must be started by root")
    with ExitStack() as stack:
        # The paths of pytest's own folders can be too long for a Unix socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        log = folder / "daemons.log"
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, nodes=NODES, ports=_free_ports(3)))
        environment = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCH_VARIABLES)}
        environment |= {"SLURM_CONF": str(folder / "slurm.conf"), "GLOO_SOCKET_IFNAME": "lo"}

        def ask(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60).stdout.split()

        def cancel_jobs():
            if jobs := ask("squeue", "--noheader", "--format=%i"):
                ask("scancel", *jobs)
                _wait_until(lambda: not ask("squeue", "--noheader"), log)

        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key-file"], check=True)
        files = (f"--{name}={folder}/munge.{name}" for name in ("key-file", "socket", "pid-file", "seed-file"))
        stack.enter_context(_daemon(["munged", "--foreground", *files], environment, log))
        _wait_until((folder / "munge.socket").exists, log)
        stack.enter_context(_daemon(["slurmctld", "-D"], environment, log))
        for node in NODES:
            stack.enter_context(_daemon(["slurmd", "-D", "-N", node], environment, log))
        _wait_until(lambda: ask("sinfo", "--noheader", "--Node", "--format=%t") == ["idle"] * len(NODES), log)
        stack.callback(cancel_jobs)  # a failed test may leave a job, which would outlive the daemons
        yield environment
