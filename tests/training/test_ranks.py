import re
from shlex import quote

import pytest
from support import QUICK, metrics, on_ranks, python, run_ctxam, torchrun

pytestmark = pytest.mark.slow

FAILING = """
import os, signal, time, torch
from dataclasses import dataclass
from pathlib import Path
from ctxam import CtxamError
from ctxam.training import Stage

@dataclass
class Failing(Stage):
    how: str = "error"

    def step(self, model, job, iteration):
        if job.ranks.rank == 1 and self.how == "error":
            raise CtxamError("the disk caught fire")
        if job.ranks.rank == 1 and self.how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if job.ranks.rank == 1 and self.how == "kill_while_busy":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "kill_while_busy":
            time.sleep(300)  # as in a collective on a GPU, which would not notice
        if self.how == "shape":
            job.ranks.all_reduce(torch.zeros(2 + job.ranks.rank))
        if self.how == "signal" and iteration == 1 and not Path("signalled").exists():
            job.ranks.wait()
            Path("signalled").touch()
            os.kill(os.getpid(), signal.SIGUSR2)
        job.align(model)
        return model
"""


def test_a_run_goes_on_with_more_ranks_than_speakers_and_decodes_like_one(tmp_path, monkeypatch):
    from ctxam.experiment import checkpoints

    command = (
        "train",
        "stage@stages.triphone=sat",
        "corpus.speakers=2",
        "corpus.utterances=25",
        *QUICK,
        "stages.triphone.iterations=2",
    )
    run_ctxam(*command, f"out={tmp_path / 'one'}")
    store = checkpoints.store

    def interrupted(folder, *others):
        store(folder, *others)
        if folder.name == "triphone":
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "store", interrupted)
    run_ctxam(*command, f"out={tmp_path / 'three'}", status=130)
    assert "triphone: 1 of 2 iterations were done before" in on_ranks(3, *command, f"out={tmp_path / 'three'}")[0]
    one, three = metrics(tmp_path / "one"), metrics(tmp_path / "three")
    assert three["log_likelihood"] == pytest.approx(one["log_likelihood"], rel=1e-3)
    assert (three["sets"]["test"]["utterances"], three["wer"]) == (25, pytest.approx(one["wer"], abs=1.5))


def test_a_rank_may_have_no_data(tmp_path):
    command = "train", "corpus.speakers=1", "corpus.utterances=1", *QUICK, "stage@stages.triphone=sat"
    torchrun(2, *command, f"out={tmp_path}")
    assert metrics(tmp_path)["sets"]["test"]["utterances"] == 1


@pytest.mark.parametrize(("command", "result"), [("align", "words.ctm"), ("decode", "hyp.txt")])
def test_align_and_decode_are_sharded(run, tmp_path, command, result):
    arguments = [command, f"model={run / 'model'}", f"data={run / 'corpus/test'}"]
    arguments += [f"lm={run / 'corpus/lm.arpa'}"] * (command == "decode")
    if command == "align":
        takes = sorted((run / "corpus/test").rglob("*.wav"))
        lines = (f"{one.stem} echo >> {quote(str(tmp_path / 'calls'))}; cat {quote(str(one))} |\n" for one in takes)
        (tmp_path / "data").mkdir()
        (tmp_path / "data/wav.scp").write_text("".join(lines))
        (tmp_path / "data/text").write_text(
            "".join(f"{one.stem} {one.with_suffix('.txt').read_text()}\n" for one in takes)
        )
        (tmp_path / "data/utt2spk").write_text("".join(f"{one.stem} {one.parent.name}\n" for one in takes))
        arguments[2:] = f"data={tmp_path / 'data'}", "commands=true"
    run_ctxam(*arguments, f"out={tmp_path / 'one'}")
    on_ranks(2, *arguments, f"out={tmp_path / 'two'}")
    files = [result, *(path.relative_to(tmp_path / "one") for path in (tmp_path / "one").rglob("*.TextGrid"))]
    assert all((tmp_path / "two" / name).read_text() == (tmp_path / "one" / name).read_text() for name in files)
    assert command != "align" or len((tmp_path / "calls").read_text()) == 2 * len(takes)  # once in each run


FAILING_RUN = "corpus.speakers=2", "corpus.utterances=3", *QUICK, "stages.triphone._target_=failing.Failing"


@pytest.mark.parametrize(
    ("how", "statuses", "message"),
    [
        ("error", [1, 2], "another rank has failed"),
        ("kill", [1, -9, 1], "another rank has failed.* killed"),
        ("shape", None, r"rank 1 calls all_reduce\(float32\[3\]\); rank 0 calls all_reduce\(float32\[2\]\)"),
    ],
)
def test_when_one_rank_fails_the_others_stop_with_the_cause(tmp_path, how, statuses, message):
    (tmp_path / "failing.py").write_text(FAILING)
    command = "train", *FAILING_RUN, f"stages.triphone.how={how}", "out=run"
    printed = on_ranks(len(statuses or "ab"), *command, statuses=statuses or [AnyFailure()] * 2, cwd=tmp_path)
    assert all(re.search(message, output) for output in printed[::2])
    assert "Traceback" not in "".join(printed)
    assert ("the disk caught fire" in printed[1]) == (how == "error")


@pytest.mark.thorough
def test_torchrun_ends_a_busy_rank_when_another_dies(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    command = "train", *FAILING_RUN, "stages.triphone.how=kill_while_busy", "out=run"
    assert "SIGKILL" in torchrun(2, *command, status=1, timeout=250, cwd=tmp_path)


class AnyFailure:
    def __eq__(self, status):
        return status in (1, 2)


def test_submitit_runs_a_job_of_two_tasks_and_goes_on_after_slurm_s_signal(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2"
    stage = "stages.triphone.how=signal", "stages.triphone.iterations=2"
    python(
        "-m",
        "ctxam",
        "train",
        "--multirun",
        *launcher,
        *FAILING_RUN,
        *stage,
        "evaluate=false",
        "out=runs",
        cwd=tmp_path,
    )
    out = tmp_path / "runs"
    assert metrics(out / "0")["stages"].keys() == {"monophone", "triphone"}
    assert "failed" not in (out / "sweep.tsv").read_text()
    assert re.search("(?s)ranks: 2.*triphone: 1 of 2 iterations were done before", (out / "0/train.log").read_text())


def test_the_slurm_preset_gives_each_gpu_a_rank():
    printed = run_ctxam(
        "train",
        "--cfg",
        "all",
        "--package",
        "hydra.launcher",
        "--resolve",
        "hydra/launcher=slurm",
        "out=x",
        "hydra.launcher.gpus_per_node=4",
    )
    assert "SlurmLauncher" in printed
    assert "tasks_per_node: 4" in printed and "mem_per_gpu: 16GB" in printed
