"""Random sequences of commands, kills, edits and moves on one output folder."""

import json
import random
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
import yaml
from safekeeping import copy_corpus, killed_at, tensors, training
from support import ROOT, refused, run_ctxam

FLOOR = "stages.triphone.variance_floor"
VARIANTS = {
    0.1: (f"{FLOOR}=0.1",),
    0.2: (f"{FLOOR}=0.2", "evaluate=false"),
    0.3: (f"{FLOOR}=0.3", "stages.monophone.variance_floor=0.3"),
}
RESULTS = "dev/hyp.txt", "test/hyp.txt", "test/ref.txt", "samples.json"
MARK = b"corrected by hand"


def content(path):
    return path.read_bytes() if path.is_file() else None


def key_of(out):
    return json.loads((out / "metrics.json").read_text())["key"]


@pytest.fixture(scope="module")
def clean_run(run, tmp_path_factory):
    """The corpus, and what each variant gives in a new folder: its run, and the alignments of its model."""
    folder = tmp_path_factory.mktemp("clean")
    corpus = copy_corpus(run, folder / "data")
    for floor, overrides in VARIANTS.items():
        run_ctxam(*training(corpus, folder / f"run{floor}", *overrides))
        model = f"model={folder / f'run{floor}/model'}"
        run_ctxam(
            "align",
            model,
            f"data={corpus / 'train'}",
            "formats=[textgrid,csv,ctm]",
            f"out={folder / f'aligned{floor}'}",
        )
    assert len({tensors(folder / f"run{floor}/model") for floor in VARIANTS}) == len(VARIANTS)
    return folder


class User:
    """A user's commands. `run` is the training run's `out=`, and `aligned` that of its model's alignments."""

    def __init__(self, clean, folder, seed):
        self.clean, self.folder, self.random = clean, folder, random.Random(seed)
        self.corpus = shutil.copytree(clean / "data", folder / "data")
        self.run, self.aligned = folder / "run", folder / "aligned"
        self.models, self.marks, self.steps = set(), [], 0

    def maybe_killed(self, moments):
        return killed_at(self.random.randrange(moments)) if self.random.random() < 0.4 else nullcontext()

    def train(self):
        with self.maybe_killed(90):
            run_ctxam(*training(self.corpus, self.run, *self.random.choice(list(VARIANTS.values()))))

    def align(self):
        refused("align", f"data={self.corpus / 'train'}", f"out={self.run}")
        if (self.run / "model").exists():
            formats = self.random.choice(["[textgrid]", "[textgrid,ctm]", "[csv]"])
            keys = f"model={self.run / 'model'}", f"data={self.corpus / 'train'}", f"formats={formats}"
            with self.maybe_killed(50):
                run_ctxam("align", *keys, f"out={self.aligned}")

    def edit(self):
        patterns = "run/test/*", "run/*.yaml", "run/*.txt", "aligned/*/*", "aligned/*/*", "aligned/*.ctm"
        files = (path for path in self.folder.glob(self.random.choice(patterns)) if path.is_file())
        if files := sorted(path for path in files if not path.parent.name.startswith(".")):
            self.marks.append(b"\n# %s %d\n" % (MARK, self.steps))
            with self.random.choice(files).open("ab") as file:
                file.write(self.marks[-1])

    def move(self):
        moved = self.folder / f"data{self.steps}"
        self.random.choice([shutil.move, shutil.copytree])(self.corpus, moved)
        self.corpus = moved

    def import_(self):
        keys = f"source={ROOT / 'tests/io/mfa'}", f"lexicon={self.corpus / 'lexicon.txt'}"
        refused("import", *keys, f"out={self.run / 'model'}")

    def forget_the_corpus(self):
        if (self.run / "stages").exists():
            refused("train", f"out={self.run}")

    def check_that_nothing_is_lost(self):
        self.models |= {
            tensors(path) for path in [self.run / "model", *self.run.glob("stages/*/model")] if path.exists()
        }
        files = (path for out in (self.run, self.aligned) for path in out.rglob("*") if path.is_file())
        contents = {path.read_bytes() for path in files if ".partial" not in str(path) and path.suffix != ".npy"}
        assert self.models <= contents
        assert [mark for mark in self.marks if not any(mark in one for one in contents)] == []

    def check_that_the_results_are_the_model_s(self):
        written = {name: content(self.run / name) for name in RESULTS}
        written = {name: data.split(b"\n# " + MARK)[0] for name, data in written.items() if data is not None}
        if not (self.run / "model").exists():
            assert not written and not (self.run / "metrics.json").exists()
            return
        (floor,) = (one for one in VARIANTS if tensors(self.clean / f"run{one}/model") == tensors(self.run / "model"))
        assert written == {name: content(self.clean / f"run{floor}" / name) for name in written}
        if (self.run / "config.yaml").exists():
            assert (
                yaml.safe_load((self.run / "config.yaml").read_text())["stages"]["triphone"]["variance_floor"] == floor
            )
        if (self.run / "metrics.json").exists():
            assert key_of(self.run) == key_of(self.clean / f"run{floor}")

    def check_that_the_alignments_are_one_model_s(self):
        files = [*self.aligned.glob("ann/[!.]*"), *self.aligned.glob("[!.]*.ctm"), *self.aligned.glob("*fit.txt")]
        unedited = {path.relative_to(self.aligned): data for path in files if MARK not in (data := content(path))}
        assert any(
            all(
                content(self.clean / f"aligned{floor}" / str(name).removesuffix(".new")) == data
                for name, data in unedited.items()
            )
            for floor in VARIANTS
        )

    def step(self):
        self.steps += 1
        actions = [self.train, self.align, self.edit, self.move, self.import_, self.forget_the_corpus]
        (action,) = self.random.choices(actions, [5, 4, 4, 1, 1, 1])
        print(self.steps, action.__name__)
        action()
        self.check_that_nothing_is_lost()
        self.check_that_the_results_are_the_model_s()
        self.check_that_the_alignments_are_one_model_s()


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(2, 12))])
def test_no_sequence_of_commands_loses_work_or_leaves_another_model_s_results(clean_run, tmp_path, seed):
    user = User(clean_run, Path(tmp_path), seed)
    run_ctxam(*training(user.corpus, user.run, *VARIANTS[0.1]))
    for _ in range(25):
        user.step()
    assert user.marks and user.aligned.exists()
