"""Going on from a trained network keeps it, or says why not."""

import pytest
import torch
from support import going_on, metrics, run_ctxam

import ctxam

SMALL = "network.width=32", "network.bottleneck=16", "network.steps=[3]", "iterations=1", "hours=0.02"
EXPERIMENTS = {"chain": "chain", "factored": "factored", "hybrid": "network"}  # with their stages


def keys(stage, *settings):
    return [f"stages.{stage}.{setting}" for setting in settings]


@pytest.fixture(scope="module", params=EXPERIMENTS)
def network_run(request, run, trained):
    """The name of an experiment, and a run whose model has that experiment's sort of network."""
    stage = f"stage@stages.triphone={EXPERIMENTS[request.param]}", *keys("triphone", *SMALL)
    return request.param, trained(f"small_{request.param}", *going_on(run, "unused")[1:-1], *stage, "evaluate=false")


def fine_tune(run, network_run, out, *settings):
    """On other speech than the network has heard."""
    name, start = network_run
    corpus = f"corpus.train={run / 'corpus/test'}", f"init={start / 'model'}", f"experiment={name}", "evaluate=false"
    short = keys(name, "iterations=1", "hours=0.02", "speeds=[]", *settings)
    return run_ctxam(*going_on(run, out), *corpus, *short)


def test_the_weights_the_normalisation_and_the_tree_are_kept(run, network_run, tmp_path):
    name, start = network_run
    printed = fine_tune(run, network_run, tmp_path, *SMALL[:3], "optimiser.lr=1e-9", "network.dropout=0.1")
    assert "left out: triphone, lda_mllt, sat." in printed and "dropped" not in printed
    before, after = (ctxam.load_model(out / "model") for out in (start, tmp_path))
    for part in "parameters", "buffers":
        old, new = (dict(getattr(model.scorer, f"named_{part}")()) for model in (before, after))
        torch.testing.assert_close(new | {"log_priors": 0}, old | {"log_priors": 0}, atol=1e-6, rtol=0)
    torch.testing.assert_close(after.hmms.tying.state_dict(), before.hmms.tying.state_dict())
    assert list(metrics(tmp_path)["stages"]) == [name]


def test_a_network_of_another_size_is_said_to_be_dropped(run, network_run, tmp_path):
    printed = fine_tune(run, network_run, tmp_path, *SMALL[:3], "network.width=16")
    assert "its weights are dropped, because the stage's network has other sizes" in printed


def test_a_gaussian_stage_says_that_it_drops_the_network(run, network_run, tmp_path):
    short = keys("triphone", "iterations=1", "updates=1", "hours=0.02")
    printed = run_ctxam(*going_on(run, tmp_path), f"init={network_run[1] / 'model'}", *short, "evaluate=false")
    assert printed.count("dropped, because stage triphone trains mixtures") == 1


def test_a_network_reports_its_own_loss_and_not_its_teacher_s_likelihood(network_run):
    from ctxam.cli.sweeps import _figures

    found = metrics(network_run[1])
    loss = found["stages"]["triphone"]["figures"]["loss"]
    assert found["log_likelihood"] is found["stages"]["triphone"]["log_likelihood"] is None
    assert f"loss {loss:.4g}" in (network_run[1] / "report.html").read_text()
    assert _figures(found)["triphone loss"] == f"{loss:.4g}"
