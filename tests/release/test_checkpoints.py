"""`half_finished` and `checkpoint_keys.json` were written by the first release, and `half_finished_0.2*` by the
second. They must never be made again.
"""

import json
import shutil
from pathlib import Path

import pytest
from support import model_of, run_ctxam

from ctxam.corpus.demo import Demo
from ctxam.experiment.released_keys import stage_key
from ctxam.features import Streams, recordings
from ctxam.training import stages
from ctxam.tying import DecisionTrees

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent
KEYS = json.loads((HERE / "checkpoint_keys.json").read_text())
RELEASED_LOG_LIKELIHOODS = [-15.56048, -13.19004, -12.89047]  # of the run that was not interrupted
UNPOOLED = {"pools": False, "min_count": 50}
RELEASED_DEFAULTS = dict.fromkeys(["UntiedStage", "TwoStepStage", "GeneralisedStage"], UNPOOLED) | {
    "CountStage": {"pools": False, "min_count": 100},
    "CompleteLinkStage": {"pools": False},
}
FLAT_START = [f"stages.monophone.{setting}" for setting in ("iterations=4", "soft_iterations=3", "deltas=0")]
SAT = ["stage@stages.triphone=sat"]
SAT += [f"stages.triphone.{setting}" for setting in ("iterations=3", "updates=2", "fmllr_updates=2")]


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Trains on the fixture's corpus, whose files pass for those that the release saw."""
    Demo(speakers=2, utterances=8).load(tmp_path)

    def as_then(path):
        return f"/recordings/{path.relative_to(tmp_path).as_posix()}", path.stat().st_size, 0

    monkeypatch.setattr(recordings, "file_signature", as_then)
    corpus = f"corpus.train={tmp_path / 'corpus/train'}", f"corpus.lexicon={tmp_path / 'corpus/lexicon.txt'}"
    return "train", "corpus=custom", *corpus, "evaluate=false", *SAT, f"out={tmp_path / 'run'}"


def record(tmp_path):
    return json.loads((tmp_path / "run/stages/triphone/stage.json").read_text())


@pytest.mark.parametrize("name", ["half_finished", "half_finished_0.2"])
def test_a_run_that_a_release_left_half_finished_goes_on_and_may_then_move(command, tmp_path, name):
    shutil.copytree(HERE / name, tmp_path / "run")
    (tmp_path / "run/.ctxam").mkdir()
    printed = run_ctxam(*command, *FLAT_START)
    assert "monophone: 4 of 4 iterations were done before" in printed
    assert "triphone: 1 of 3 iterations were done before" in printed
    assert record(tmp_path)["log_likelihoods"] == pytest.approx(RELEASED_LOG_LIKELIHOODS, abs=0.02)
    moved = shutil.copytree(tmp_path / "corpus/train", tmp_path / "moved")
    assert "triphone: 3 of 3 iterations were done before" in run_ctxam(*command, *FLAT_START, f"corpus.train={moved}")


def test_a_release_s_iterations_beside_an_older_finished_stage_go_on_and_that_stage_is_kept(command, tmp_path):
    stages = shutil.copytree(HERE / "half_finished_0.2", tmp_path / "run") / "stages"
    shutil.copytree(stages / "monophone", stages / "triphone", dirs_exist_ok=True)
    (tmp_path / "run/.ctxam").mkdir()
    assert "triphone: 1 of 3 iterations were done before" in run_ctxam(*command, *FLAT_START)
    assert model_of(tmp_path / "run/earlier/1/stages/triphone") == model_of(stages / "monophone")


def test_a_release_s_stages_come_back_after_a_run_with_another_key(command, tmp_path):
    shutil.copytree(HERE / "half_finished_0.2", tmp_path / "run")
    (tmp_path / "run/.ctxam").mkdir()
    assert "An older ctxam wrote its checkpoint" in run_ctxam(*command, *FLAT_START, "seed=1")
    assert "triphone: 1 of 3 iterations were done before" in run_ctxam(*command, *FLAT_START)


def test_a_run_from_a_stored_model_keeps_its_key(command, tmp_path):
    run_ctxam(*command, f"init={HERE / 'half_finished/stages/monophone/model'}")
    assert record(tmp_path)["key"] == KEYS["init"]


def test_each_stage_keeps_its_key():
    built = {
        name: getattr(stages, name)(**RELEASED_DEFAULTS.get(name, {}))
        for name in KEYS.keys() & stages.__all__
        if name != "Blend"
    }
    built["Blend"] = stages.Blend(other="x")
    built["Network with parts"] = stages.Network(features=Streams(), tying=DecisionTrees(leaves=9))
    assert {name: stage_key("before", stage) for name, stage in built.items()} | {"init": KEYS["init"]} == KEYS


GRADIENT_STAGES = {
    "chain": (
        "network.width=4 network.bottleneck=2 network.steps=[3] batch_frames=100 precision=float32 l2=0.001 "
        "time_masking=0.1",
        [0.875683, 0.807306],
    ),
    "mce": ("optimiser.momentum=0.5 optimiser.lr=0.5 boost=0.1 batch_frames=1000", [210.2567, 209.4639]),
}


@pytest.mark.parametrize("kind", GRADIENT_STAGES)
def test_a_release_s_gradient_stage_goes_on_with_its_optimiser_and_its_teacher(command, tmp_path, kind):
    keys, losses_of_the_whole_run = GRADIENT_STAGES[kind]
    shutil.copytree(HERE / f"half_finished_0.2_{kind}", tmp_path / "run")
    (tmp_path / "run/.ctxam").mkdir()
    start = f"stage@stages.triphone={kind}", f"init={HERE / 'half_finished_0.2/stages/monophone/model'}"
    keys = (f"stages.triphone.{key}" for key in ("iterations=2", *keys.split()))
    assert "1 of 2 iterations were done before" in run_ctxam(*(one for one in command if one not in SAT), *start, *keys)
    assert record(tmp_path)["curves"]["loss"] == pytest.approx(losses_of_the_whole_run, rel=1e-4)
