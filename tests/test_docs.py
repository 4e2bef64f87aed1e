import dataclasses
import doctest
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from support import ROOT, refused, run_ctxam
from tutorials import TUTORIALS, follow

import ctxam
import ctxam.features
import ctxam.training.stages
import ctxam.tying
from docs.hooks import reference

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RESULTS = {
    "train": ["model.json"],
    "align": ["words.ctm"],
    "decode": ["hyp.txt"],
    "phones": ["hyp.txt"],
    "tying": ["tying.tsv"],
    "export": ["final.mdl"],
}
QUICK = "stages.monophone.iterations=4", "stages.monophone.soft_iterations=3"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(page):
    """Those for a cluster are left to the tests of ranks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ctxam ") and "slurm" not in line]


def lay_out_example(run, folder, monkeypatch):
    """The files that snippets and docstrings speak of."""
    monkeypatch.chdir(folder)
    shutil.copytree(run / "model", "RUN/model")
    shutil.copy(min((run / "corpus/test").rglob("*.wav")), "take1.wav")
    for name in "lm.arpa", "lexicon.txt":
        shutil.copy(run / "corpus" / name, ".")
    Path("DIR").symlink_to(run / "corpus/test")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_snippets_run(page, run, tmp_path, monkeypatch):
    lay_out_example(run, tmp_path, monkeypatch)
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
@pytest.mark.parametrize("pyav", [True, pytest.param(False, marks=pytest.mark.thorough)], ids=["pyav", "no-pyav"])
def test_the_tutorials_work_word_for_word(page, tmp_path, monkeypatch, pyav):
    if not pyav:
        monkeypatch.setitem(sys.modules, "av", None)
    monkeypatch.chdir(tmp_path)
    follow(page, lambda line: run_ctxam(*shlex.split(line)[1:]))


def test_the_reference_explains_every_key():
    pages = reference.pages()
    tables = "".join(pages[f"reference/{group}.md"] for group in ("stage", "features", "corpus"))
    assert "| `tying.min_leaf_frames` | `100.0` |" in tables
    assert set(re.findall(r"^\| `(.*?)` \| .* \|  \|$", tables, re.M)) == {"optimiser.lr"}  # torch's own


def public_objects():
    for package in ctxam, ctxam.functional, ctxam.features, ctxam.tying, ctxam.training, ctxam.training.stages:
        yield from (getattr(package, name) for name in package.__all__)


def test_the_examples_in_docstrings_run(run, tmp_path, monkeypatch):
    lay_out_example(run, tmp_path, monkeypatch)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    names = {"ctxam": ctxam, "torch": torch, "dataclasses": dataclasses}
    for public in public_objects():
        for example in doctest.DocTestFinder().find(public, globs=names):
            runner.run(example)
    assert (runner.failures, runner.tries > 30) == (0, True)


def documentation(kind):
    """That of a class includes that of its bases."""
    bases = [base for base in getattr(kind, "__mro__", [kind]) if base.__module__.startswith("ctxam")]
    return " ".join(base.__doc__ or "" for base in bases)


def test_every_public_argument_is_documented():
    missing = []
    for public in public_objects():
        if public not in (
            ctxam.CtxamError,
            ctxam.Scorer,
            ctxam.training.CrossEntropy,
            ctxam.training.FullSum,
        ):  # they take those of ValueError and of nn.Module
            names = [name for name in inspect.signature(public).parameters if not name.startswith("_")]
            text = documentation(public)
            missing += [f"{public.__name__}({name})" for name in names if not re.search(rf"`{name}\b|\b{name}:", text)]
    assert missing == []


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_commands_run(page, run, tmp_path, monkeypatch):
    """In order, on a dozen utterances, with a shorter flat start. A trained RUN is there for pages that assume one."""
    monkeypatch.chdir(tmp_path)
    Path("DIR/ann").mkdir(parents=True)
    for path in sorted(min(run.glob("corpus/test/?test*")).iterdir())[:24]:
        shutil.copy(path, "DIR/ann")
    for name in "TRAIN", "TEST", "NEW":
        Path(name).symlink_to("DIR")
    for name in "RUN", "A", "B":
        shutil.copytree(run, name, ignore=shutil.ignore_patterns("corpus", "features"))
    lexicon = run / "corpus/lexicon.txt"
    for words in commands(page):
        line = shlex.join(words).replace("corpus=...", "corpus=custom corpus.train=DIR corpus.lexicon=FILE")
        line = line.replace("lexicon=FILE", shlex.quote(f"lexicon={lexicon}"))
        line = line.replace("lm=FILE", shlex.quote(f"lm={run / 'corpus/lm.arpa'}"))
        run_ctxam(*shlex.split(line), *QUICK * (words[0] == "train" and "init=" not in line))
        for out in (Path(word[4:]) for word in words if word.startswith("out=")):
            results = [out] if out.suffix else [path for name in RESULTS[words[0]] for path in out.rglob(name)]
            assert results and all(path.stat().st_size for path in results), line


@pytest.mark.parametrize("name", ["timit/systems.yaml", "librispeech/full.yaml"])
def test_the_recipes_that_have_not_been_run_get_as_far_as_their_corpus(name, run, tmp_path):
    recipe, root = yaml.safe_load((ROOT / "recipes" / name).read_text(encoding="utf-8")), tmp_path / "nowhere"
    for number, overrides in enumerate(recipe["rows"].values()):
        words = f"{recipe['common']} {overrides}".replace("download=true", "download=false").split()
        words = [f"init={run / 'model'}" if "{rows}" in word else word.format(root=root, runs=root) for word in words]
        assert f"error: {root}" in refused("train", *words, f"out={tmp_path / str(number)}")
