"""No finished model is lost, and no earlier result passes for a new one."""

import os
import shutil
from pathlib import Path

import pytest
import soundfile
import yaml
from safekeeping import SHORT, copy_corpus, killed_at, snapshot, tensors, training
from support import ROOT, metrics, model_of, refused, run_ctxam

import ctxam
from ctxam.corpus.demo import Demo
from ctxam.corpus.layouts import read_utterances
from ctxam.features import identity

OTHER = "stages.triphone.variance_floor=0.5", "stages.triphone.leaves=60"
DONE = "triphone: 2 of 2 iterations were done before"
IMPORT = "import", f"source={ROOT / 'tests/io/mfa'}", "lexicon=data/lexicon.txt"
OUT = Path("run")


@pytest.fixture(scope="module")
def finished_run(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run_ctxam(*training(copy_corpus(run, folder / "data"), folder / "run"))
    return folder


@pytest.fixture
def train(finished_run, tmp_path, monkeypatch):
    """Trains into `run`, in a working folder that has a copy of a finished run and of its corpus `data`."""
    shutil.copytree(finished_run, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return lambda *overrides, corpus="data", **options: run_ctxam(*training(Path(corpus), OUT, *overrides), **options)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (("train", "out=run"), "synthetic demo"),
        ((*IMPORT, "out=run/model"), "belongs to the training run"),
        ((*IMPORT, "out=run/stages/triphone/model/"), "belongs to the training run"),
        (("shifts", "ref=a", "hyp=b", "out=run/model"), "belongs to the training run"),
        (("align", "data=data/test", "out=run"), "holds the output of `ctxam train`"),
        (training(Path("data"), OUT, "corpus.lm=data/lexicon.txt"), "ARPA"),
        (training(Path("data"), OUT, "corpus.test=absent"), "no such folder"),
        (training(Path("data"), OUT, "stages.triphone.beam=0.0001"), "cannot be used"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_command_changes_nothing(train, command, cause):
    before = snapshot(OUT)
    assert cause in refused(*command)
    assert snapshot(OUT) == before


def test_the_demo_is_refused_in_a_run_from_python_and_trained_when_it_is_named(train):
    stages = [ctxam.training.stages.FlatStart(iterations=2, soft_iterations=1)]
    ctxam.train(read_utterances("data/train"), "data/lexicon.txt", stages=stages, out="own")
    shutil.rmtree("own/stages")
    assert "synthetic demo" in refused("train", "out=own")
    model = tensors(Path("own/model"))
    run_ctxam("train", "corpus=demo", "corpus.speakers=1", "corpus.utterances=4", *SHORT, "evaluate=false", "out=own")
    assert tensors(Path("own/earlier/1/model")) == model != tensors(Path("own/model"))


def test_an_edited_demo_corpus_is_kept(tmp_path):
    lexicon = tmp_path / "corpus/lexicon.txt"
    for seed in range(3):
        Demo(speakers=1, utterances=1, seed=seed).load(tmp_path)
        if seed == 0:
            lexicon.write_text("mine")
            os.utime(lexicon, (2e9, 2e9))
    assert [path.read_text() for path in tmp_path.glob("corpus.earlier-*/lexicon.txt")] == ["mine"]


def test_a_sweep_in_which_no_job_finishes_leaves_the_earlier_one_as_it_was(train):
    def contents():
        return {path: data for path, (data, _) in snapshot(Path("sweep")).items() if path.suffix != ".lock"}

    command = *training(Path("data"), "sweep", "evaluate=false", "stages.triphone.leaves=70,80"), "--multirun"
    run_ctxam(*command)
    before = contents()
    refused(*command, "corpus.lm=absent", "corpus.groups=absent")
    assert contents() == before


def test_a_replaced_model_is_kept_with_its_results_and_its_stage_is_taken_back(train):
    model, results, stage = model_of(OUT), metrics(OUT), tensors(OUT / "stages/triphone/model")
    printed = train(*OTHER, "evaluate=false")
    assert "triphone starts again, since this has changed: " in printed and "leaves from None to 60" in printed
    assert f"kept in {OUT / 'earlier/1'}" in printed and model_of(OUT) != model
    kept = OUT / "earlier/1"
    assert (model_of(kept), metrics(kept), tensors(kept / "stages/triphone/model")) == (model, results, stage)
    assert (
        not [name for name in ("dev", "test", "lm.arpa") if (OUT / name).exists()] and (kept / "dev/hyp.txt").exists()
    )
    assert yaml.safe_load((OUT / "config.yaml").read_text())["stages"]["triphone"]["leaves"] == 60
    run_ctxam("report", f"runs=[{OUT},{kept}]", "out=both.html")
    assert DONE in train() and model_of(OUT) == model


def test_an_unfinished_stage_survives_a_run_with_other_settings(train, monkeypatch):
    from ctxam.experiment import checkpoints

    def interrupted(*arguments, store=checkpoints.store):
        store(*arguments)
        raise KeyboardInterrupt

    model = model_of(OUT)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "store", interrupted)
        train(*OTHER, status=130)
    assert model_of(OUT) == model and "leaves: 60" not in (OUT / "config.yaml").read_text()
    train("stages.triphone.leaves=61")
    assert "triphone: 1 of 2 iterations were done before" in train(*OTHER)


def test_the_same_run_again_sets_nothing_aside_and_another_experiment_its_stages(train):
    assert "warning" not in train("threads=1", "corpus.test=data/dev") and not (OUT / "earlier").exists()
    assert (OUT / "test/ref.txt").read_text() == (OUT / "dev/ref.txt").read_text()
    train("stages.triphone=null")
    assert sorted(path.name for path in (OUT / "stages").iterdir()) == ["monophone"]
    assert (OUT / "earlier/1/stages/triphone/model").is_dir()


def test_a_run_s_own_files_may_be_its_inputs(train):
    keys = "corpus.lm=run/lm.arpa", "init=run/stages/monophone/model"
    command = [word for word in training(Path("data"), OUT, *keys) if "stages.monophone" not in word]
    run_ctxam(*command)
    assert DONE in run_ctxam(*command)


def test_edited_results_are_set_aside_and_other_files_are_left(train):
    for name in "test/hyp.txt", "config.yaml", "notes.txt":
        (OUT / name).write_text("mine")
    train()
    assert [(OUT / name).read_text() for name in ("earlier/1/test/hyp.txt", "earlier/1/config.yaml", "notes.txt")] == [
        "mine"
    ] * 3
    assert "mine" not in (OUT / "test/hyp.txt").read_text()


def test_importing_over_a_model_keeps_it(train):
    shutil.copytree(OUT / "model", "model")
    assert "kept in" in run_ctxam(*IMPORT, "out=model")
    assert "kept in" not in run_ctxam(*IMPORT, "out=model")
    assert [tensors(path) for path in Path().glob("model.earlier-*")] == [tensors(OUT / "model")]


def test_shifts_may_be_fitted_to_a_run_s_own_model(train):
    for name, model in ("ref", "run/stages/monophone/model"), ("hyp", "run/model"):
        run_ctxam("align", f"model={model}", "data=data/test", f"out={name}")
    run_ctxam("shifts", "model=run/model", "ref=ref", "hyp=hyp", "out=run/model")
    assert "warning" not in train() and ctxam.load_model("run/model").timing.shifts
    assert ctxam.load_model("run/model.earlier-1").timing is None


def test_audio_is_known_by_its_content(train, monkeypatch):
    monkeypatch.setattr(identity, "SETTLED_NANOSECONDS", -1)
    Path("data").rename("moved")
    assert DONE in train(corpus="moved")
    with monkeypatch.context() as patch:
        patch.setattr(identity, "file_digest", None)  # a file that has not been touched is not read again
        assert DONE in train(corpus="moved")
    path = min(Path("moved/train").rglob("*.wav"))
    before, (samples, rate) = path.stat(), soundfile.read(path)
    samples[len(samples) // 3] += 0.01
    soundfile.write(path, samples, rate)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert "monophone starts again, since this has changed: the training audio" in train(corpus="moved")


def test_a_moved_file_of_questions_is_the_same_file(train):
    for folder in "ab":
        Path(folder).mkdir()
        Path(folder, "questions.txt").write_text("S SH\nIY UW\n")
    train("stages.triphone.questions=a/questions.txt")
    assert DONE in train("stages.triphone.questions=b/questions.txt")
    Path("b/questions.txt").write_text("S SH\n")
    assert "changed: tying.questions from" in train("stages.triphone.questions=b/questions.txt")


def flip_the_last_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        *((name, "cut") for name in ("model/tensors.safetensors", "model/lexicon.txt", "stages/*/stage.json")),
        *((name, "cut") for name in ("stages/*/model/model.json", "features/*.npy", "features/*.json")),
        *((name, "flipped") for name in ("stages/triphone/model/tensors.safetensors", "features/*.npy")),
        ("../cache/graphs/*", "flipped"),
        ("metrics.json", "cut"),
        (".ctxam/written.json", "cut"),
    ],
)
def test_whatever_is_damaged_is_made_again_with_a_warning(train, files, damage):
    train("cache=cache", "beam=13.5")
    model, words = model_of(OUT), (OUT / "test/hyp.txt").read_text()
    for path in OUT.glob(files):
        flip_the_last_byte(path) if damage == "flipped" else os.truncate(path, path.stat().st_size // 2)
    if "cache" in files:
        (OUT / "metrics.json").unlink()
    printed = train("cache=cache", "beam=13.5")
    assert ("damaged" if files not in ("metrics.json", ".ctxam/written.json") else "kept in") in printed
    assert (model_of(OUT), (OUT / "test/hyp.txt").read_text()) == (model, words)
    assert "damaged" not in train("cache=cache", "beam=13.5")


@pytest.mark.thorough
def test_a_kill_at_any_moment_loses_no_model_and_mixes_no_results(train):
    models, key = {None: tensors(OUT / "model")}, metrics(OUT)["key"]
    shutil.copytree(OUT, "before")
    train(*OTHER)
    models[60], expected = tensors(OUT / "model"), model_of(OUT)
    assert models[60] != models[None]
    for moment in range(1000):
        shutil.rmtree(OUT)
        shutil.copytree("before", OUT)
        with killed_at(moment) as kills:
            train(*OTHER)
        if not kills:
            break
        assert models[None] in (tensors(path) for path in (OUT / "model", OUT / "earlier/1/model") if path.exists())
        if (OUT / "config.yaml").exists():
            leaves = yaml.safe_load((OUT / "config.yaml").read_text())["stages"]["triphone"]["leaves"]
            assert tensors(OUT / "model") == models[leaves]
        if (OUT / "metrics.json").exists():
            assert (metrics(OUT)["key"] == key) == (tensors(OUT / "model") == models[None])
        train(*OTHER)
        assert model_of(OUT) == expected and not list(OUT.glob(".partial*"))
    assert 30 < moment < 999
