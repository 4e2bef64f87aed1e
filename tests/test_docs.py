import re
import shutil

import pytest
from support import ROOT


@pytest.mark.parametrize("page", ["python.md", "tying.md", "discriminative.md"])
def test_the_python_snippets_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run / "model", "RUN/model")
    shutil.copy(min((run / "corpus/test").rglob("*.wav")), "take1.wav")
    shutil.copy(run / "corpus/lm.arpa", ".")
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)
    assert snippets
    exec("\n".join(snippets), {})


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("recipes/*/README.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page}: {link}"
