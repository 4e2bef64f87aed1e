import os
import shutil
from dataclasses import fields

import numpy as np
import pytest
import soundfile
from hydra.core.override_parser.overrides_parser import OverridesParser
from praatio import textgrid
from support import QUICK, ROOT, metrics, python, refused, run_ctxam

from ctxam.cli import help as texts
from ctxam.cli.schema import SCHEMAS
from ctxam.experiment.overrides import translate


@pytest.fixture
def data(run, tmp_path):
    """One speaker of the demo's test set."""
    return shutil.copytree(min((run / "corpus/test").glob("?test*")), tmp_path / "my data, [é]=1" / "ann").parent


def test_help_names_every_key_and_imports_nothing_heavy():
    for command, schema in SCHEMAS.items():
        assert [key for key in schema.__dataclass_fields__ if key not in run_ctxam(command, "--help")] == []
        assert f"ctxam {command}" in texts.OVERVIEW
    python(
        "-c", "import sys; from ctxam.cli.main import main; main(); assert not {'torch', 'hydra'} & set(sys.modules)"
    )


@pytest.mark.parametrize("path", ["my data (2), [é]=1", "a,b", "C:\\data\\a", "it's", "{x}"])
def test_every_key_that_takes_a_path_takes_any_path(path):
    for schema in SCHEMAS.values():
        types = {key.name: key.type for key in fields(schema)}
        texts = [name for name, kind in types.items() if kind in (str, str | None)]
        for key in *texts, "corpus.train", "stages.mine.any_key":
            assert OverridesParser.create().parse_override(translate(f"{key}={path}", False, types)).value() == path


def test_a_folder_may_be_named_like_a_number(data, monkeypatch):
    monkeypatch.chdir(data.parent)
    data.rename("007")
    os.mkdir("2")
    short = "stages.monophone.iterations=2", "stages.monophone.soft_iterations=1", "~stages.triphone", "evaluate=false"
    assert "train: 25 utterances" in run_ctxam("train", "corpus=custom", "corpus.train=007", *short, "out=1e3")
    assert os.path.isdir("1e3/model")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("thread=2", 'Did you mean "threads"'),
        ("threads=two", "threads"),
        ("device=tpu9", "Choose from"),
        ("backend=numpy", "no back end"),
        ("experiment=trifone", "triphone"),
        ("corpus=an4", "corpus.root="),
        ("corpus.root=x", "no key corpus.root"),
        ("features.bands=3", "cepstra must be"),
        ("stages.triphone.leafs=9", 'Did you mean "leaves"'),
        ("stages.trifone.leaves=9", 'Did you mean "triphone"'),
        ("stages.triphone.leaves=many", "whole number"),
        ("stages.triphone.leaves=-1", "leaves must be positive"),
        ("stages.triphone.context=quad", "left_biphone"),
        ("stages.triphone.questions=absent.txt", "neither a file"),
        ("stages.triphone.cross_validate=true", "needs a min_count"),
        ("stages.triphone._target_=no.Such", "cannot be imported"),
        ("experiment=map", "init="),
        ("init=absent", "not a model"),
        ("beam=0", "beam"),
        ("corpus", "KEY=VALUE"),
    ],
)
def test_a_mistyped_key_or_value_is_refused_before_any_work(tmp_path, override, message):
    assert message in refused("train", f"out={tmp_path / 'run'}", override)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "key", ["stages.triphone.tying.leaves", "stages.triphone.updates", "stages.triphone.schedule.component_frames"]
)
def test_a_refused_value_is_reported_with_its_whole_key(tmp_path, key):
    assert f"{key} must be positive, not 0." in refused("train", f"out={tmp_path / 'run'}", f"{key}=0")


def test_a_refused_size_of_a_network_is_reported_with_its_whole_key(tmp_path):
    printed = refused("train", f"out={tmp_path / 'run'}", "experiment=chain", "stages.chain.network.width=0")
    assert "stages.chain.network.width must be " in printed


def test_settings_that_init_would_ignore_are_refused(run, tmp_path):
    for override in "features=fbank", "stages.monophone.states=1":
        assert "no effect with init=" in refused("train", f"init={run / 'model'}", override, f"out={tmp_path}")


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("configs/*/*.yaml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
@pytest.mark.slow
def test_every_config_composes_and_builds(path):
    from omegaconf import OmegaConf

    from ctxam.experiment.objects import build

    group, stage = (
        path.parent.name,
        "mce" if path.stem == "quickprop" else "chain" if "lf_mmi" in path.stem else "network",
    )
    choice = {"stage": ["+stage@stages.extra"], "corpus": [group], "features": [group], "experiment": [group]}
    *before, key = choice.get(group, [f"+stage@stages.extra={stage}", f"{group}@stages.extra.{group}"])
    shown = run_ctxam("train", *before, f"{key}={path.stem}", "--cfg", "job").replace("???", "x")
    config = OmegaConf.to_container(OmegaConf.create(shown))
    for node in config["corpus"], config["features"], *config["stages"].values():
        assert type(build(node, "", object, {})).__name__ == node["_target_"].split(".")[-1]
    if before:
        assert config["stages"]["extra"][group]["_target_"] == OmegaConf.load(path)._target_


def test_the_demo_alignment_is_within_20_ms_of_the_truth(run, tmp_path):
    run_ctxam("align", f"model={run / 'model'}", f"data={run / 'corpus/test'}", f"out={tmp_path}")
    assert (
        float(
            python(ROOT / "examples/boundaries.py", run / "corpus/test/truth.ctm", tmp_path / "phones.ctm").split()[0]
        )
        >= 90
    )


def spoil(data):
    """Make seven utterances unusable, and return the reason that each should be given."""
    files = sorted(data.rglob("*.wav"))
    files[0].write_bytes(b"not audio")
    soundfile.write(files[1], np.zeros(16_000), 16_000)
    soundfile.write(files[2], np.full(320, 0.1), 16_000)
    soundfile.write(files[3], np.full(16_000, np.nan), 16_000, "FLOAT")
    files[4].with_suffix(".txt").unlink()
    files[5].with_suffix(".txt").write_text(" \n")
    files[6].with_suffix(".txt").write_text("coffee " * 200)
    reasons = "as audio", "all zeros", "too short", "NaN", "no transcript", "is empty", "needs at least"
    return {file.stem: reason for file, reason in zip(files, reasons, strict=False)}


def assert_listed(out, reasons):
    listed = dict(line.split("\t") for line in (out / "skipped.txt").read_text().splitlines())
    assert listed.keys() == reasons.keys()
    assert all(reason in listed[name] for name, reason in reasons.items())


def test_align_lists_what_it_skips_and_keeps_words_as_typed(run, data, tmp_path):
    reasons, last, out = spoil(data), max(data.rglob("*.txt")), tmp_path / "o'ut (1)"
    words = last.read_text().split()
    words[0], words[-1] = f'"{words[0].upper()}"', "<b>unknown</b>"
    last.write_text(" ".join(words))
    assert "7 utterances were skipped" in run_ctxam("align", f"model={run / 'model'}", f"data={data}", f"out={out}")
    assert_listed(out, reasons)
    grid = textgrid.openTextgrid(out / "ann" / f"{last.stem}.TextGrid", includeEmptyIntervals=False)
    assert [entry.label for entry in grid.getTier("words").entries] == words
    assert grid.getTier("phones").entries[-1].label == "<spn>"
    assert grid.maxTimestamp == soundfile.info(last.with_suffix(".wav")).duration
    assert (len(list(out.rglob("*.TextGrid"))), (out / "unknown_words.txt").read_text()) == (18, "<b>unknown</b>\t1\n")


def test_train_lists_what_it_skips(run, data, tmp_path):
    reasons, corpus = (
        spoil(data),
        ("corpus=custom", f"corpus.train={data}", f"corpus.lexicon={run / 'corpus/lexicon.txt'}"),
    )
    run_ctxam("train", *corpus, *QUICK, "evaluate=false", f"out={tmp_path / 'out'}")
    assert_listed(tmp_path / "out", reasons)
    for file in sorted(data.rglob("*.wav"))[:20]:
        file.write_bytes(b"")
    assert "20 of 25 utterances cannot be used" in refused(
        "train", *corpus, "evaluate=false", f"out={tmp_path / 'out'}"
    )


def test_decode_and_score_agree(adapted_run, data, tmp_path):
    inputs = (
        f"model={adapted_run / 'model'}",
        f"data={data}",
        f"lm={adapted_run / 'corpus/lm.arpa'}",
        f"out={tmp_path / 'out'}",
    )
    counts = []
    for penalty in 0, 60:
        run_ctxam("decode", *inputs, f"word_penalty={penalty}")
        (rate,) = metrics(tmp_path / "out")["wer"].values()
        assert f"WER {rate:.2f} %" in run_ctxam(
            "score", f"ref={tmp_path / 'out/ref.txt'}", f"hyp={tmp_path / 'out/hyp.txt'}"
        )
        counts.append(len((tmp_path / "out/hyp.txt").read_text().split()))
    assert counts[0] > counts[1]
    run_ctxam("report", f"runs=[{tmp_path / 'out'}]", f"out={tmp_path / 'report.html'}")
    assert f"{rate:.2f}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_files_and_other_peoples_folders_are_refused(run, data, tmp_path):
    model, out = f"model={run / 'model'}", f"out={tmp_path / 'out'}"
    (tmp_path / "lexicon").write_text("see S QQ\n")
    assert "(QQ)" in refused("align", model, f"data={data}", f"lexicon={tmp_path / 'lexicon'}", out)
    assert "did not write" in refused("align", model, f"data={data}", f"out={data}")
    assert "no such folder" in refused("align", model, "data=absent", out)
    assert f"Did you mean {run / 'model'}" in refused("align", f"model={run}", f"data={data}", out)
    assert "absent: cannot be read" in refused("decode", model, f"data={data}", "lm=absent", out)
    assert "Add hyp=" in refused("score", "ref=x")


def test_tying_shows_and_exports_a_model(run, tmp_path):
    model = f"model={run / 'model'}"
    emissions = run_ctxam("tying", model, "context=K AE SH", "position=inside").split()
    assert all(f"emission {emission} " in run_ctxam("tying", model, "phone=AE") for emission in emissions)
    assert " is " in run_ctxam("tying", model, "rank=[IY,OW]", "state=1")
    run_ctxam("tying", model, f"out={tmp_path}")
    assert f"K\tAE\tSH\tinside\t{' '.join(emissions)}\n" in (tmp_path / "tying.tsv").read_text()
    assert "AE[2]" in (tmp_path / "trees.htk").read_text()


def test_the_threshold_changes_with_no_training_data_and_no_new_graph(run, back_off_run, data, tmp_path):
    inputs = f"data={data}", f"lm={run / 'corpus/lm.arpa'}", f"out={tmp_path / 'out'}"
    model, active = f"model={shutil.copytree(back_off_run / 'model', tmp_path / 'model')}", set()
    for overrides in ["threshold=1e9"], ["threshold=3"], ["threshold=10", "hierarchy=arpabet"]:
        assert "Building the decoding graph" not in run_ctxam("decode", model, *inputs, *overrides)
        (result,) = metrics(tmp_path / "out")["sets"].values()
        assert result["wer"] < 15
        active.add(result["active_states"])
    assert len(active) == 3
    assert "Aligned 25 of 25" in run_ctxam(
        "align", model, f"data={data}", "threshold=20", f"out={tmp_path / 'aligned'}"
    )
    assert "keep_counts=true" in refused("decode", f"model={run / 'model'}", *inputs, "threshold=20")
    assert "needs threshold" in refused("decode", model, *inputs, "hierarchy=arpabet")


@pytest.mark.parametrize("fixture", ["run", "back_off_run"])
def test_phones_are_recognised_and_folded(request, fixture, run, data, tmp_path):
    labels = f"bigram={run / 'corpus/train/truth.ctm'}", f"ref={run / 'corpus/test/truth.ctm'}"
    command = (
        "phones",
        f"model={request.getfixturevalue(fixture) / 'model'}",
        f"data={data}",
        *labels,
        f"out={tmp_path / 'out'}",
    )
    run_ctxam(*command)
    plain = metrics(tmp_path / "out")
    assert plain["accuracy"] == pytest.approx(plain["correct"] - plain["insertions"], abs=0.02)
    assert plain["accuracy"] > 85
    (tmp_path / "fold").write_text("N M\nS\n")
    run_ctxam(*command, f"fold={tmp_path / 'fold'}")
    assert not {"N", "S", "<sil>"} & set((tmp_path / "out/hyp.txt").read_text().split())
    assert metrics(tmp_path / "out")["phones"] < plain["phones"]


@pytest.mark.slow
def test_the_wheel_works_from_another_folder(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", f"--outdir={tmp_path}", ROOT)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in python("-c", "from ctxam.runtime.files import CONFIGS; print(CONFIGS)", **elsewhere)
    assert "stages.Sat" in python("-m", "ctxam", "train", "experiment=sat", "--cfg", "job", **elsewhere)
    assert (tmp_path / "site/ctxam/report/page.html").exists()
