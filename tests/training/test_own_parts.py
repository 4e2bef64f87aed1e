"""The network, the tying method and the criterion of examples/own_parts, each chosen by its YAML file alone."""

import os
import sys

import pytest
import torch
from support import ROOT, going_on, metrics, on_ranks, python, refused, run_ctxam, takes

import ctxam
from ctxam.experiment import checkpoints

EXAMPLES = ROOT / "examples/own_parts"
C = "stages.chain."
FROM_MONOPHONES = "--config-dir=.", "~stages.triphone", "~stages.lda_mllt", "~stages.sat"
SHORT = C + "speeds=[]", C + "batch_frames=200", C + "chunk=25"
CONFORMER = "experiment=conformer", C + "network.width=32", C + "network.layers=1", C + "optimiser.lr=0.01", *SHORT


@pytest.fixture(autouse=True)
def in_the_examples(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr(sys, "path", [str(EXAMPLES), *sys.path])


def conformer_in(out):
    from conformer import Conformer

    return ctxam.load_model(out / "model", allow=[Conformer])


def test_a_conformer_trains_on_two_ranks_and_is_fine_tuned_on_other_speech(run, tmp_path):
    first, tuned, frozen = (tmp_path / name for name in ("first", "tuned", "frozen"))
    on_ranks(2, *going_on(run, first), *FROM_MONOPHONES, *CONFORMER, C + "iterations=2")
    assert metrics(first)["wer"]["dev"] < 15
    model = conformer_in(first)
    utterances = [model.features(take.audio) for take in takes(run, 3)]
    offsets = torch.tensor([0, *map(len, utterances)]).cumsum(0)
    alone = torch.cat([model(features[None])[0] for features in utterances])
    torch.testing.assert_close(model.scorer.export(torch.cat(utterances), offsets).values, alone)

    other = f"corpus.train={run / 'corpus/test'}", f"init={first / 'model'}", "experiment=chain", *SHORT
    other += "allow=[conformer.Conformer]", C + "iterations=2"
    run_ctxam(*going_on(run, frozen), *other, C + "optimiser.lr=1e-9", "evaluate=false")
    torch.testing.assert_close(*(list(one.scorer.parameters()) for one in (conformer_in(frozen), model)))
    run_ctxam(*going_on(run, tuned), *other, C + "optimiser.lr=0.002", "evaluate=false")
    losses = [metrics(out)["stages"]["chain"]["figures"]["loss"] for out in (frozen, tuned)]
    assert losses[1] < losses[0]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("chunk", [25, "null"])
def test_a_conformer_resumes_within_an_epoch(run, tmp_path, monkeypatch, ranks, chunk):
    command = *FROM_MONOPHONES, *CONFORMER, C + "iterations=2", C + "hours=0.02", C + f"chunk={chunk}", "evaluate=false"
    launch = run_ctxam if ranks == 1 else lambda *words, **options: on_ranks(ranks, *words, **options)[0]
    launch(*going_on(run, tmp_path / "whole"), *command)
    often = *going_on(run, tmp_path / "resumed"), *command, C + "trainer.checkpoint_minutes=1e-9"
    if ranks == 1:
        store = checkpoints.store
        with monkeypatch.context() as patch:
            patch.setattr(checkpoints, "store", lambda *given: store(*given) or given[1].position < 3 or sys.exit(0))
            launch(*often)
    else:
        launch(*often, statuses=[0, 1], env=os.environ | {"STOP_AT_POSITION": "3"})
    assert "0 of 2 iterations were done before, and 3 steps" in launch(*going_on(run, tmp_path / "resumed"), *command)
    whole, resumed = (conformer_in(tmp_path / name).state_dict() for name in ("whole", "resumed"))
    torch.testing.assert_close(resumed, whole, **({"atol": 0, "rtol": 0} if ranks == 1 else {"atol": 1e-3, "rtol": 0}))


def test_a_new_target_drops_the_keys_that_ctxam_gave_the_old_one_but_not_the_user_s(tmp_path):
    command = "train", "experiment=chain", C + "network._target_=ctxam.MLP"
    assert "steps" not in run_ctxam(*command, "--cfg", "job", "--package", C + "network")
    assert "no key stages.chain.network.steps" in refused(*command, C + "network.steps=[3]", f"out={tmp_path}")


@pytest.mark.parametrize("stage", ["sat", "lda_mllt"])
@pytest.mark.parametrize("method", ["by_manner", "two_step", "count"])
def test_an_adapted_stage_takes_any_tying_method(run, tmp_path, stage, method):
    keys = f"stage@stages.triphone={stage}", f"tying@stages.triphone.tying={method}", "stages.triphone.iterations=2"
    run_ctxam(*going_on(run, tmp_path), "--config-dir=.", *keys, "stages.triphone.hours=0.05", "evaluate=false")
    model = ctxam.load_model(tmp_path / "model")
    assert type(model.hmms.tying).__name__.endswith("ListTying") and bool(model.adaptation) == (stage == "sat")
    if method == "by_manner":
        after_nasals, after_fricative = (
            [model.hmms.tying.lookup(left, "IY", "L") for left in two] for two in ("MN", "F")
        )
        assert after_nasals[0] == after_nasals[1]
        assert [one == other for one, other in zip(after_nasals[0], *after_fricative, strict=True)] == [
            False,
            True,
            True,
        ]


def test_a_criterion_of_one_s_own_is_what_is_minimised(run, tmp_path):
    keys = "experiment=hybrid", *(f"stages.hybrid.{key}" for key in ("speeds=[]", "iterations=1", "hours=0.02"))
    keys += "network@stages.hybrid.network=mlp", "stages.hybrid.network.width=16", "evaluate=false"
    focal = "criterion@stages.hybrid.criterion=focal"
    for name, more in {"plain": [], "zero": [focal, "stages.hybrid.criterion.gamma=0"], "focal": [focal]}.items():
        run_ctxam(*going_on(run, tmp_path / name), *FROM_MONOPHONES, *keys, *more)
    plain, zero, own = (
        metrics(tmp_path / name)["stages"]["hybrid"]["figures"]["loss"] for name in ("plain", "zero", "focal")
    )
    assert zero == pytest.approx(plain, rel=1e-4) and own < 0.995 * plain


@pytest.mark.thorough
def test_mypy_accepts_the_examples_and_checks_a_stage_s_keys(tmp_path):
    (tmp_path / "use.py").write_text(
        "from ctxam.training.stages import TreeStage\nfrom ctxam.tying import DecisionTrees\n"
        "TreeStage(tying=DecisionTrees(leaves=2000))\nTreeStage(iterations='two')\n"
    )
    printed = python("-m", "mypy", EXAMPLES, ROOT / "examples/own_stage", tmp_path / "use.py", cwd=ROOT, status=1)
    assert 'use.py:4: error: Argument "iterations"' in printed and "Found 1 error" in printed
