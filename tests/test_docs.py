import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml
from support import ROOT, refused, run_ctxam

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
QUICK = "stages.monophone.iterations=4", "stages.monophone.soft_iterations=3"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(page):
    """Those for a cluster are left to the tests of ranks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ctxam ") and "slurm" not in line]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_snippets_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run / "model", "RUN/model")
    shutil.copy(min((run / "corpus/test").rglob("*.wav")), "take1.wav")
    shutil.copy(run / "corpus/lm.arpa", ".")
    exec("\n".join(blocks(page, "python")), {})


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
        assert all(Path(word[4:]).exists() for word in words if word.startswith("out="))


@pytest.mark.parametrize("name", ["timit/systems.yaml", "librispeech/full.yaml"])
def test_the_recipes_that_have_not_been_run_get_as_far_as_their_corpus(name, run, tmp_path):
    recipe, root = yaml.safe_load((ROOT / "recipes" / name).read_text(encoding="utf-8")), tmp_path / "nowhere"
    for number, overrides in enumerate(recipe["rows"].values()):
        words = f"{recipe['common']} {overrides}".replace("download=true", "download=false").split()
        words = [f"init={run / 'model'}" if "{rows}" in word else word.format(root=root, runs=root) for word in words]
        assert f"error: {root}" in refused("train", *words, f"out={tmp_path / str(number)}")


def test_links_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("recipes/*/README.md")]:
        for file, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            target = page.parent / (file or page.name)
            assert target.exists(), f"{page}: {file}"
            titles = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if section else [""]
            assert section in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page
