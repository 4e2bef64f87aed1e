import json
from unittest import mock

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from support import QUICK, SMALL, go_on, going_on, metrics, model_of, on_ranks, refused, run_ctxam
from torch.optim.optimizer import register_optimizer_step_pre_hook

import ctxam
from ctxam.emissions.hybrid import NetworkScorer
from ctxam.experiment import checkpoints
from ctxam.io.ctm import read_ctm
from ctxam.search.beam_search import Pruning

T = "stages.triphone."
MLP = T + "network._target_=ctxam.MLP", T + "network.width=48", T + "batch_frames=256"


def record(out, stage="triphone"):
    return json.loads((out / "stages" / stage / "stage.json").read_text())


@pytest.mark.parametrize(
    "overrides",
    [
        ["form=dropping", "sharing=inherited"],
        ["form=four", "classes=[manner,clustered]"],
        ["form=dropping", "sharing=adapted", "own_side=1"],
    ],
    ids=["dropping", "four", "adapted"],
)
def test_a_combination_trains_and_decodes(run, adapted_run, tmp_path, overrides):
    go_on(
        run,
        tmp_path,
        "stage@stages.triphone=combine",
        T + "updates=3",
        *(T + one for one in overrides),
        "lattice_beam=3",
        f"corpus.dev={adapted_run / 'corpus/dev'}",
    )
    assert metrics(tmp_path)["wer"]["dev"] < 12


def test_landmarks_train_decode_and_keep_their_times(run, tmp_path):
    run_ctxam("train", "experiment=landmark", *SMALL, "stages.monophone.dimension=20", f"out={tmp_path}")
    model, audio = ctxam.load_model(tmp_path / "model"), min((tmp_path / "corpus/test").rglob("*.wav"))
    assert metrics(tmp_path)["wer"]["test"] < 50
    starts = [
        phone.start for word in model.align(audio, audio.with_suffix(".txt").read_text()) for phone in word.phones
    ]
    truth = [one.start for one in read_ctm(tmp_path / "corpus/test/truth.ctm")[audio.stem]]
    assert np.median(np.abs(np.subtract(starts, truth))) < 0.03
    with pytest.raises(ctxam.CtxamError, match=r"needs at least 401 landmarks; there are \d+"):
        model.align(audio, "coffee " * 100)


@pytest.mark.parametrize(
    "overrides",
    [
        [
            "stage@stages.triphone=mce",
            T + "length_power=0.5",
            T + "refresh=1",
            T + "pull=0.01",
            T + "optimiser.lr=2",
            T + "zeta=0.3",
            T + "eta=1",
        ],
        [
            "stage@stages.triphone=mmi",
            T + "optimiser._target_=ctxam.Quickprop",
            T + "full_batch=true",
            T + "optimiser.lr=2",
        ],
    ],
    ids=["mce", "mmi"],
)
def test_discriminative_training_lowers_the_loss_and_the_errors(run, tmp_path, overrides):
    weak = "context=monophone", "position=false", "states=1", "gaussians=26", "iterations=1", "updates=1"
    own = (one.replace("triphone", "last").replace("stage@", "+stage@") for one in (*overrides, T + "iterations=3"))
    go_on(
        run,
        tmp_path,
        *(T + one for one in weak),
        *own,
        "stages.last.patience=3",
        "stages.last.prior_frames=50",
        "stages.last.boost=0.1",
    )
    curves = record(tmp_path, "last")["curves"]
    assert curves["loss"][-1] < 0.9 * curves["loss"][0]
    assert min(curves["dev_wer"][1:]) < curves["dev_wer"][0]
    assert metrics(tmp_path)["wer"]["dev"] == pytest.approx(min(curves["dev_wer"]), abs=1.5)


def test_the_annealed_rate_of_sequence_training_falls_linearly_over_all_passes(run, tmp_path):
    rates = []
    keys = "iterations=2", "hours=0.01", "trainer.anneal=true", "optimiser.lr=0.4", "search.batch_frames=1500"
    with register_optimizer_step_pre_hook(lambda optimiser, *_: rates.append(optimiser.param_groups[0]["lr"])):
        go_on(run, tmp_path, "stage@stages.triphone=mmi", *(T + key for key in keys), "evaluate=false")
    assert len(rates) > 2 and rates == pytest.approx([0.4 * (1 - step / len(rates)) for step in range(len(rates))])


def test_the_development_error_of_each_pass_is_that_of_decoding_again(run, tmp_path):
    """With lattices of one path, rescoring would give every pass the first error rate, however much harm it did."""
    keys = "iterations=1", "hours=0.02", "optimiser.lr=200"
    with mock.patch("ctxam.training.lattice_store.LatticeSearch.dev_pruning", Pruning(lattice_beam=0.0)):
        go_on(run, tmp_path, "stage@stages.triphone=mmi", *(T + key for key in keys), "evaluate=false")
    before, after = record(tmp_path)["curves"]["dev_wer"]
    assert after > before + 1


def test_training_that_does_harm_stops_early_and_keeps_the_best_model(run, tmp_path):
    printed = go_on(
        run, tmp_path, "stage@stages.triphone=mmi", T + "optimiser.lr=200", T + "patience=1", "evaluate=false"
    )
    assert ("stays as it was" in printed, record(tmp_path)["iterations"]) == (True, 1)
    torch.testing.assert_close(
        *(ctxam.load_model(one / "model").scorer.state_dict() for one in (tmp_path, run / "stages/monophone"))
    )


def test_mce_trains_a_combination_and_its_weights_on_adapted_features(adapted_run, tmp_path):
    stages = "stage@stages.triphone=combine", T + "updates=2", "+stage@stages.mce=mce", "stages.mce.learn_weights=true"
    run_ctxam(
        *going_on(adapted_run, tmp_path, "model"), *stages, "stages.mce.iterations=2", "stages.mce.optimiser.lr=0.3"
    )
    losses = record(tmp_path, "mce")["curves"]["loss"]
    assert losses[1] < losses[0] and metrics(tmp_path)["wer"]["dev"] < 15
    kept, first = ctxam.load_model(tmp_path / "model").adapter, ctxam.load_model(adapted_run / "model")
    torch.testing.assert_close(kept.scorer.state_dict(), first.scorer.state_dict())


GRADIENT_STAGES = {
    "mmi": [
        "stage@stages.triphone=mmi",
        T + "optimiser.momentum=0.3",
        T + "full_batch=true",
        T + "patience=9",
        T + "hours=0.1",
    ],
    "network": ["stage@stages.triphone=network", *MLP, T + "realign=2", T + "hours=0.05"],
}


@pytest.mark.parametrize("kind", GRADIENT_STAGES)
def test_a_gradient_stage_resumes_exactly_and_runs_on_two_ranks(run, tmp_path, monkeypatch, kind):
    overrides, store = [*GRADIENT_STAGES[kind], T + "iterations=3", "evaluate=false"], checkpoints.store
    go_on(run, tmp_path / "one", *overrides)

    def interrupt(folder, record, *state):
        if record.iterations == 2:
            raise KeyboardInterrupt
        store(folder, record, *state)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "store", interrupt)
        run_ctxam(*going_on(run, tmp_path / "again"), *overrides, status=130)
    assert "1 of 3 iterations were done before" in go_on(run, tmp_path / "again", *overrides)
    one, again = (record(tmp_path / name)["curves"] for name in ("one", "again"))
    assert again["loss"] == pytest.approx(one["loss"], rel=1e-4)
    assert kind == "mmi" or model_of(tmp_path / "again") == model_of(tmp_path / "one")
    on_ranks(2, *going_on(run, tmp_path / "two"), *overrides)
    two = record(tmp_path / "two")["curves"]
    if kind == "mmi":
        assert two["loss"] == pytest.approx(one["loss"], rel=1e-2)
    else:  # two ranks take half as many steps
        assert two["dev_frame_accuracy"][-1] > one["dev_frame_accuracy"][-1] - 12
    assert two["loss"][-1] < two["loss"][0]


def test_hybrid_units_each_start_from_the_one_before(run, adapted_run, tmp_path):
    tying = "tying._target_=ctxam.tying."
    stages = {
        "triphone": ["states=1", "silence_states=1", "features._target_=ctxam.features.Streams"],
        "multi": ["states=3"],
        "pairs": [tying + "PhoneTransitions", "tying.coverage=0.5", "cross_word=false"],
        "tree": [tying + "DecisionTrees", "tying.leaves=90"],
        "sum": ["criterion=full_sum", "batch_frames=1000"],
    }
    overrides = []
    for name, own in stages.items():
        overrides += [f"{'+' * (name != 'triphone')}stage@stages.{name}=network"]
        overrides += [
            f"stages.{name}.{one.removeprefix(T)}" for one in (*MLP, "iterations=1", "batch_frames=512", *own)
        ]
    go_on(run, tmp_path, f"corpus.dev={adapted_run / 'corpus/dev'}", *overrides)
    sizes = [stage["emissions"] for stage in metrics(tmp_path)["stages"].values()]
    assert sizes == [18, 50, 50 + record(tmp_path, "pairs")["findings"]["pairs"], 90, 90]
    assert len(ctxam.load_model(tmp_path / "model").scorer.posteriors.networks) == 3
    assert metrics(tmp_path)["wer"]["dev"] < 30


@pytest.mark.parametrize("labelled", [False, True])
def test_a_network_trains_with_no_gaussian_mixture(run, tmp_path, labelled):
    (tmp_path / "labels").write_text("".join(path.read_text() for path in run.glob("corpus/*/truth.ctm")))
    start = (
        [f"labels={tmp_path / 'labels'}", "soft_iterations=0", "settle=50"]
        if labelled
        else ["iterations=6", "soft_iterations=4", "hours=0.08"]
    )
    own = (f"stages.monophone.{one}" for one in ("network.width=64", "batch_frames=256", *start))
    corpus = [one for one in going_on(run, tmp_path / "out") if not one.startswith("init=")]
    run_ctxam(*corpus, "features=plp", "stage@stages.monophone=network_start", "~stages.triphone", *own)
    assert metrics(tmp_path / "out")["wer"]["dev"] < 40
    assert not labelled or record(tmp_path / "out", "monophone")["iterations"] == 2


class Convolution(torch.nn.Module):
    def __init__(self, inputs, outputs, size):
        super().__init__()
        self.layer = torch.nn.Conv1d(inputs, outputs, size, padding="same")

    def forward(self, features):
        return self.layer(features.mT).mT


def test_any_module_can_be_the_network_and_is_loaded_only_when_allowed(adapted_run, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.nn, "Convolution", Convolution, raising=False)
    command = (
        *going_on(adapted_run, tmp_path, "model"),
        "stage@stages.triphone=network",
        T + "network._target_=torch.nn.Convolution",
    )
    assert "missing a required argument: 'size'" in refused(*command)
    run_ctxam(
        *command,
        T + "network.size=3",
        T + "precision=bfloat16",
        T + "optimiser.lr=0.02",
        T + "batch_frames=256",
        T + "iterations=2",
    )
    assert metrics(tmp_path)["wer"]["dev"] < 30
    with pytest.raises(ctxam.CtxamError, match=r"Convolution.*allow="):
        ctxam.load_model(tmp_path / "model")
    assert ctxam.load_model(tmp_path / "model", allow=[Convolution]).adaptation


def test_streams_merge_their_log_posteriors_and_the_prior_is_scaled():
    priors, features = torch.randn(4).log_softmax(0), torch.randn(1, 30, 5)
    scorer = NetworkScorer(
        ctxam.TDNN,
        {"width": 8, "bottleneck": 4, "steps": [2]},
        [[0, 1], [2, 3, 4]],
        torch.ones(5),
        torch.full((5,), 2.0),
        priors,
        0.5,
    )
    parts = zip(scorer.posteriors.networks, (2 * features - 2).split([2, 3], dim=2), strict=True)
    expected = sum(network(own).log_softmax(2) for network, own in parts) / 2 - priors / 2
    torch.testing.assert_close(scorer(features)[:, 3:-3], expected)


def test_a_strided_network_gives_every_third_of_its_outputs():
    network, features = ctxam.TDNN(5, 4, width=8, bottleneck=4, steps=(3, 6)).eval(), torch.randn(2, 51, 5)
    assert network.stride == 3
    torch.testing.assert_close(network(features, 3), network(features)[:, ::3])


@pytest.mark.slow
def test_the_best_experiment_blends_a_network_with_its_gaussians(tmp_path):
    quick = "mce.iterations=1", "hybrid.iterations=1", "hybrid.batch_frames=128", "hybrid.network.width=32"
    command = "train", "experiment=best", *SMALL, *QUICK, *(f"stages.{one}" for one in quick), f"out={tmp_path}"
    assert "train: 270 utterances, 18 speakers" in run_ctxam(*command)
    assert metrics(tmp_path)["wer"]["test"] < 10
    model, network, gaussians = (
        ctxam.load_model(tmp_path / at / "model") for at in ("", "stages/hybrid", "stages/mce")
    )
    features, share = torch.randn(1, 20, 40), OmegaConf.load(tmp_path / "config.yaml").stages.blend.weight
    parts = (one(features) / one.weights.lm_weight for one in (network, gaussians))
    torch.testing.assert_close(model(features), torch.lerp(*parts, share) * network.weights.lm_weight)
    assert "other features or tied states" in refused(*command, "stages.blend.other=triphone")
    assert 'Did you mean "mce"' in refused(*command, "stages.blend.other=mc")


def test_settings_that_inherited_gaussians_would_ignore_are_refused(tmp_path):
    for setting in "max_components=30", "component_frames=9", "variance_prior=1", "growing=0.5":
        assert "no effect" in refused("train", "experiment=backoff", f"stages.backoff.{setting}", f"out={tmp_path}")
