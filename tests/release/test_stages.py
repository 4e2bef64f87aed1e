"""Stages as programs wrote them against versions 0.1 and 0.2: with flat keys, and with methods that take a job."""

import dataclasses
import sys
from functools import partial

import pytest
import torch
from hydra.utils import instantiate
from support import refused, run_ctxam, takes

import ctxam
from ctxam.experiment import checkpoints
from ctxam.experiment.recipes import recipe
from ctxam.model.storage import fingerprint
from ctxam.training import Contexts, Stage, stages
from ctxam.training.released import moved_keys
from ctxam.tying import DecisionTrees


def test_a_flat_key_and_its_part_are_one_setting():
    stage = stages.Sat(leaves=9, gaussians=99, cross_word=False)
    assert stage == instantiate(
        {
            "_target_": "ctxam.training.stages.Sat",
            "tying": {"leaves": 9},
            "gaussians": 99,
            "contexts": {"cross_word": False},
        }
    )
    assert (stage.tying, stage.contexts) == (DecisionTrees(leaves=9), Contexts(cross_word=False, position=True))
    stage.method.leaves = 5
    other = dataclasses.replace(stage, min_gain=2.0)
    other.leaves += 1
    assert (stage.leaves, stage.min_gain, other.tying.leaves, other.min_gain) == (5, 0.0, 6, 2.0)
    assert stages.Sat().leaves is None and not hasattr(stage, "clusters")
    chain = stages.ChainStart(l2=0.5, anneal=False)
    assert (chain.criterion.keywords, chain.leak, chain.anneal) == ({"cross_entropy": 0.0, "l2": 0.5}, 0.1, False)


@pytest.mark.parametrize("name", [name for name in stages.__all__ if name != "Blend"])
def test_every_flat_key_can_be_read_and_given_back(name):
    kind = getattr(stages, name)
    assert repr(kind(**{key: getattr(kind(), key) for key in moved_keys(kind)})).startswith(name)


def test_a_subclass_may_declare_a_flat_key_and_a_plain_stage_keeps_its_own():
    @dataclasses.dataclass(kw_only=True)
    class Small(stages.TreeStage):
        leaves: int = 50

    @dataclasses.dataclass(kw_only=True)
    class Own(Stage):
        tying: str = "mine"
        leaves: int = 3

        def step(self, model, job, iteration):
            return model

    assert (Small().tying.leaves, Small(leaves=7).tying.leaves, Small(leaves=7).leaves) == (50, 7, 7)
    assert (Own(leaves=4).tying, Own(leaves=4).leaves) == ("mine", 4)


def test_flat_overrides_change_and_delete_what_an_experiment_sets_in_a_part(tmp_path):
    def shown(*overrides):
        return run_ctxam(
            "train", "experiment=landmark", *overrides, "-c", "job", "-p", "stages.diphone.min_leaf_frames"
        )

    flat = "stages.diphone.min_leaf_frames"
    assert (shown(), shown(f"{flat}=7"), shown(f"~{flat}")) == ("50\n", "7\n", "100.0\n")
    both = "stages.triphone.leaves=3", "stages.triphone.tying.leaves=4"
    assert "Give only one" in refused("train", *both, f"out={tmp_path}")


NETWORK = {"iterations": 2, "network": partial(ctxam.MLP, width=8), "batch_frames": 512}
HOOKS = [
    (stages.FlatStart, {"iterations": 3, "soft_iterations": 2}, ["create", "flat", "begin"]),
    (stages.Sat, {"iterations": 2, "updates": 2, "fmllr_updates": 2}, ["begin", "before_update", "statistics", "tie"]),
    (stages.LdaMllt, {"iterations": 2, "updates": 1, "mllt_updates": 1, "dimension": 12}, ["before_update", "step"]),
    (stages.Network, NETWORK | {"features": ctxam.features.FilterBank(), "realign": 1}, ["begin", "scorer"]),
    (stages.Chain, NETWORK, ["step"]),
    (stages.Mmi, {"iterations": 2, "optimiser": partial(torch.optim.SGD, lr=0.1, momentum=0.5)}, ["loss", "step"]),
]


def passing_through(kind, names, calls):
    def method(name):
        def call(self, *arguments):
            calls.add(name)
            for job in (argument for argument in arguments if isinstance(argument, ctxam.training.Job)):
                job.state["calls"] = job.state.get("calls", torch.zeros(())) + 1
            return getattr(super(subclass, self), name)(*arguments)

        return call

    subclass = type("Own", (kind,), {name: method(name) for name in names} | {"__module__": "torch"})
    return subclass


@pytest.mark.parametrize(("kind", "settings", "names"), HOOKS, ids=[kind.__name__ for kind, *_ in HOOKS])
def test_overridden_methods_are_called_and_super_does_what_the_stage_did(
    run, tmp_path, monkeypatch, kind, settings, names
):
    init = None if kind is stages.FlatStart else ctxam.load_model(run / "stages/monophone/model")
    train = partial(ctxam.train, takes(run, 30), run / "corpus/lexicon.txt", init=init)
    calls, store = set(), checkpoints.store
    own = passing_through(kind, names, calls)(**settings)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(checkpoints, "store", lambda *given: store(*given) or sys.exit())
        train(stages=[own], out=tmp_path)
    assert fingerprint(train(stages=[own], out=tmp_path)) == fingerprint(train(stages=[kind(**settings)]))
    assert calls == set(names)


@dataclasses.dataclass(kw_only=True)
class Counting(Stage):
    def step(self, model, job, iteration):
        if iteration == 0:
            job.keep("first", model)
        job.state["count"] = job.state.get("count", torch.zeros(())) + 1
        job.record.plot(count=float(job.state["count"]), steps_in_memory=job.memo.setdefault("since", iteration))
        model = stages.Map().step(model, job, iteration)
        return job.kept("first") if iteration == self.iterations - 1 else model


def test_a_job_s_state_and_kept_models_survive_a_restart(run, tmp_path, monkeypatch):
    init, store = ctxam.load_model(run / "model"), checkpoints.store
    train = partial(ctxam.train, takes(run, 5), stages=[Counting(iterations=3)], init=init, out=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(checkpoints, "store", lambda *given: store(*given) or sys.exit())
        train()
    assert fingerprint(train()) == fingerprint(init)
    ((_, record),) = checkpoints.records(tmp_path / "stages/counting")
    assert record.curves == {"count": [1, 2, 3], "steps_in_memory": [0, 1, 1]}
    assert record.log_likelihoods == sorted(set(record.log_likelihoods))


def test_a_scorer_may_override_a_method_by_either_name():
    class Old(ctxam.GaussianMixtures):
        def covering(self, hmms, contexts):
            return "old", super().covering(hmms, contexts)[0]

    class New(Old):
        def expand_contexts(self, hmms, contexts):
            return "new", *super().expand_contexts(hmms, contexts)

    old, new = (kind.single(torch.zeros(1, 1), torch.ones(1, 1)) for kind in (Old, New))
    assert old.expand_contexts("hmms", None) == ("old", "hmms")
    assert new.covering("hmms", None) == new.expand_contexts("hmms", None) == ("new", "old", "hmms")


def test_a_subclass_may_give_flat_keys_to_its_parent_and_name_a_criterion():
    class Small(stages.TreeStage):
        def __init__(self, leaves=50):
            super().__init__(leaves=leaves + 1)

    @dataclasses.dataclass(kw_only=True)
    class Summing(stages.Network):
        criterion: str = "full_sum"
        anneal: bool = False

    @dataclasses.dataclass(kw_only=True)
    class Declared(stages.TreeStage):
        leaves: int = 50

    assert (Small(leaves=7).tying.leaves, Declared(tying=DecisionTrees(leaves=9)).tying.leaves) == (8, 9)
    assert (Summing().criterion.func, Summing().scheduler.keywords) == (ctxam.training.FullSum, {"anneal": False})


def test_overridden_properties_and_a_step_on_the_state_are_used(run):
    class Own(stages.TreeStage):
        method = property(lambda self: DecisionTrees(leaves=120, min_leaf_frames=1))
        window = property(lambda self: ctxam.tying.Window(1, 0))

    class Doubling(stages.Map):
        def step(self, state):
            state = super().step(state)
            return dataclasses.replace(state, model=state.model.replace(weights=type(state.model.weights)(28.0)))

    init = ctxam.load_model(run / "stages/monophone/model")
    model = ctxam.train(takes(run, 30), init=init, stages=[Own(iterations=1, updates=1), Doubling()])
    assert (model.scorer.num_emissions, model.hmms.tying.window.right, model.weights.lm_weight) == (120, 0, 28)


def test_a_config_may_add_its_own_group_under_the_name_of_one_of_ours(tmp_path, caplog):
    (tmp_path / "optimiser").mkdir()
    (tmp_path / "optimiser/adamw.yaml").write_text("{_target_: torch.optim.AdamW, _partial_: true, lr: 0.000123}")
    (tmp_path / "experiment").mkdir()
    own = "defaults: [sat, /stage@stages.mmi: mmi, /optimiser@stages.mmi.optimiser: adamw]"
    (tmp_path / "experiment/own.yaml").write_text(f"# @package _global_\n{own}")
    assert recipe("own", tmp_path).stages()["mmi"].optimiser.keywords == {"lr": 0.000123}
    added = "experiment=hybrid", "+optimiser@stages.hybrid.optimiser=adamw", "-p", "stages.hybrid.optimiser.lr"
    assert run_ctxam("train", f"--config-dir={tmp_path}", *added, "-c", "job") == "0.000123\n"
    recipe("hybrid", tmp_path, ["optimiser@stages.hybrid.optimiser=adamw"])
    assert "adamw.yaml is not used" in caplog.text


@pytest.mark.parametrize("name", ["chain_start", "factored", "network"])
def test_the_stage_of_the_chain_experiment_can_be_replaced(name):
    stage = recipe("chain", overrides=[f"stage@stages.chain={name}"]).stages()["chain"]
    assert type(stage).__name__ == name.title().replace("_", "")


class Sized(torch.nn.Linear):
    def __init__(self, inputs, outputs, width):
        super().__init__(inputs, outputs)


def test_a_part_from_a_configs_own_group_inherits_only_the_keys_that_it_can_use(tmp_path):
    for group, target in ("optimiser", "torch.optim.AdamW"), ("network", f"{__name__}.Sized"):
        (tmp_path / group).mkdir()
        (tmp_path / group / "own.yaml").write_text(f"{{_target_: {target}, _partial_: true}}")
    (tmp_path / "experiment").mkdir()
    own = "defaults: [chain, /optimiser@stages.chain.optimiser: own, /network@stages.chain.network: own]"
    (tmp_path / "experiment/own.yaml").write_text(f"# @package _global_\n{own}")
    stage = recipe("own", tmp_path).stages()["chain"]
    assert (stage.optimiser.func, set(stage.optimiser.keywords)) == (torch.optim.AdamW, {"lr", "weight_decay"})
    assert (stage.network.func, stage.network.keywords) == (Sized, {"width": 384})


def test_settings_that_would_be_lost_are_reported(tmp_path, caplog):
    (tmp_path / "experiment").mkdir()
    both = "defaults: [triphone, _self_]\nstages: {triphone: {leaves: 500, tying: {leaves: 2000}}}"
    (tmp_path / "experiment/both.yaml").write_text(f"# @package _global_\n{both}")
    assert recipe("both", tmp_path).stages()["triphone"].leaves == 500
    assert "leaves=500 takes precedence" in caplog.text
    with pytest.raises(ctxam.CtxamError, match='Did you mean "leaves"'):
        recipe("triphone", overrides=["~stages.triphone.leafes"])
