from shlex import quote

import pytest
from support import QUICK, metrics, on_ranks, python, run_ctxam, torchrun

pytestmark = pytest.mark.slow

FAILING = """
from dataclasses import dataclass
from ctxam import CtxamError
from ctxam.training import Stage

@dataclass
class Failing(Stage):
    def step(self, model, job, iteration):
        if job.ranks.rank == 1:
            raise CtxamError("the disk caught fire")
        job.align(model)
        return model
"""


def test_more_ranks_than_speakers_train_and_decode_like_one(tmp_path):
    command = "train", "experiment=sat", "corpus.speakers=2", "corpus.utterances=25", *QUICK, "stages.sat.iterations=2"
    run_ctxam(*command, f"out={tmp_path / 'one'}")
    on_ranks(3, *command, f"out={tmp_path / 'three'}")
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
    assert (tmp_path / "two" / result).read_text() == (tmp_path / "one" / result).read_text()
    assert command != "align" or len((tmp_path / "calls").read_text()) == 2 * len(takes)  # once in each run


def test_when_one_rank_fails_the_others_stop_with_its_message(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    command = (
        "train",
        "corpus.speakers=2",
        "corpus.utterances=3",
        *QUICK,
        "stages.triphone._target_=failing.Failing",
        "out=run",
    )
    printed = on_ranks(2, *command, statuses=[1, 2], cwd=tmp_path)
    assert "rank 1 failed: the disk caught fire" in printed[0]
    assert "Traceback" not in "".join(printed)


def test_submitit_runs_a_job_of_two_tasks(tmp_path):
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2"
    python(
        "-m",
        "ctxam",
        "train",
        "--multirun",
        *launcher,
        "corpus.speakers=2",
        "corpus.utterances=5",
        *QUICK,
        "evaluate=false",
        f"out={tmp_path}",
    )
    assert metrics(tmp_path / "0")["stages"].keys() == {"monophone", "triphone"}
    assert "failed" not in (tmp_path / "sweep.tsv").read_text()
    assert "ranks: 2" in (tmp_path / "0/train.log").read_text()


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
    assert "tasks_per_node: 4" in printed
