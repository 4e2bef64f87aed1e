"""Editing one's own stage, network or features voids their results, and nothing else does."""

import sys
from pathlib import Path

import pytest
from safekeeping import copy_corpus, training
from support import python, run_ctxam

from ctxam.runtime.own_code import own_code

STAGE = """
import dataclasses
import ctxam

@dataclasses.dataclass(kw_only=True)
class Widen(ctxam.training.Stage):
    def step(self, model, job, iteration):
        from .sizes import AMOUNT

        model.scorer.log_spreads.data += AMOUNT
        return model

@dataclasses.dataclass(frozen=True, kw_only=True)
class Louder(ctxam.features.MFCC):
    def frames(self, samples, rate):
        return 2 * super().frames(samples, rate)
"""
NETWORK = """
import torch

class Net(torch.nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)

    def forward(self, features):
        return 1.0 * super().forward(features)
"""


@pytest.fixture
def edit(run, tmp_path, monkeypatch):
    """Changes a file of the user's package `mine`, which the next run then imports afresh."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    copy_corpus(run, tmp_path / "data")
    Path("mine").mkdir()
    for name, text in {"__init__": "", "stage": STAGE, "sizes": "AMOUNT = 0.1\n", "network": NETWORK}.items():
        Path(f"mine/{name}.py").write_text(text)

    def forget():
        for module in [module for module in sys.modules if module.partition(".")[0] == "mine"]:
            del sys.modules[module]

    def change(name, old, new):
        path = Path(f"mine/{name}.py")
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        forget()

    yield change
    forget()


def train(*overrides):
    return run_ctxam(*training(Path("data"), "run", "evaluate=false", *overrides))


def test_a_stage_is_trained_again_when_a_file_that_it_imports_is_edited(edit):
    keys = ["+stages.wide._target_=mine.stage.Widen"]
    train(*keys)
    edit("stage", "import ctxam", '"""A docstring."""\n\nimport ctxam  # and a comment')
    edit("network", "1.0", "2.0")
    assert "wide: 1 of 1 iterations were done before" in train(*keys)
    edit("sizes", "0.1", "0.2")
    printed = train(*keys)
    assert "wide starts again, since this has changed: the code of mine.sizes." in printed
    assert "triphone: 2 of 2 iterations were done before" in printed


def test_a_network_is_trained_again_when_it_is_edited(edit):
    keys = "+stage@stages.net=network", "stages.net.network._target_=mine.network.Net", "stages.net.iterations=1"
    train(*keys, "allow=[mine.network.Net]")
    assert "net: 1 of 1 iterations were done before" in train(*keys, "allow=[mine.network.Net]")
    edit("network", "1.0", "2.0")
    assert "this has changed: the code of mine.network." in train(*keys, "allow=[mine.network.Net]")


def test_features_are_computed_again_when_their_extractor_is_edited(edit):
    keys = "features._target_=mine.stage.Louder", "allow=[mine.stage.Louder]"
    train(*keys)
    edit("stage", "2 * super()", "3 * super()")
    assert "monophone starts again" in train(*keys)
    assert len({path.read_bytes() for path in Path("run/features").glob("*.npy")}) == 2


SCRIPT = """
import dataclasses
SIZES, UNRELATED = {"width": 3}, 1

def helper(values, step=1):
    return [value * SIZES["width"] for value in values if value not in {"a", "b", "c"}]

@dataclasses.dataclass
class Mine:
    depth: int = 2

    @property
    def size(self):
        return helper([self.depth])
"""


def of_script(text):
    names = {"__name__": "__main__"}
    exec(text, names)
    return own_code([names["Mine"]])


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [("3}", "4}", True), ("value *", "value +", True), ("step=1", "step=2", True), ("}, 1", "}, 2\n\n", False)],
)
def test_in_a_script_or_a_notebook_only_the_code_that_the_class_uses_counts(old, new, matters):
    assert (of_script(SCRIPT.replace(old, new)) != of_script(SCRIPT)) == matters


def test_a_script_s_code_has_the_same_checksums_in_every_process():
    ending = "from ctxam.runtime.own_code import own_code; print(own_code([Mine]))"
    assert python("-c", SCRIPT + ending).strip() == str(of_script(SCRIPT))
