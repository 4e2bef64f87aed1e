import random
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import run_ctxam

from ctxam.evaluation.errors import Errors
from ctxam.evaluation.significance import compare, interval, mcnemar


@given(st.integers(0, 3000), st.integers(1, 60))
def test_mcnemar_is_the_exact_binomial_test(first, second):
    assert mcnemar(first, second) == pytest.approx(
        scipy.stats.binomtest(first, first + second).pvalue, rel=1e-6, abs=1e-200
    )


def test_the_bootstrap_agrees_with_the_normal_approximation():
    first, second = np.random.default_rng(0).binomial(10, [[0.3], [0.285]], (2, 900))
    errors = [[Errors(10, int(count)) for count in own] for own in (first, second)]
    assert interval(errors[0]) == pytest.approx(scipy.stats.ttest_1samp(10 * first, 0).confidence_interval(), abs=0.1)
    found, expected = compare(*errors), scipy.stats.ttest_rel(10 * first, 10 * second)
    assert found.interval == pytest.approx(expected.confidence_interval(), abs=0.12)
    assert found.bootstrap == pytest.approx(expected.pvalue, abs=0.02)
    assert (found.only_first, found.only_second) == (
        ((first == 0) & (second > 0)).sum(),
        ((second == 0) & (first > 0)).sum(),
    )
    assert compare(errors[0], errors[0])[::2] == (0, 1, 0)


@pytest.mark.skipif(not shutil.which("sctk"), reason="sclite is absent; install Debian's sctk")
def test_score_agrees_with_sclite(tmp_path):
    chance, words = random.Random(0), [f"w{number}" for number in range(40)]
    texts = {"ref": [chance.choices(words, k=chance.randint(1, 15)) for _ in range(200)]}
    for name, rate in ("hyp", 0.2), ("other", 0.3):
        edited = [
            [[word] if chance.random() > rate else chance.choices(words, k=chance.randrange(3)) for word in line]
            for line in texts["ref"]
        ]
        texts[name] = [[word for part in line for word in part] for line in edited]
    for name, lines in texts.items():
        (tmp_path / name).write_text("".join(f"s_{n} {' '.join(line)}\n" for n, line in enumerate(lines)))
        (tmp_path / f"{name}.trn").write_text("".join(f"{' '.join(line)} (s_{n})\n" for n, line in enumerate(lines)))
    printed = run_ctxam("score", *(f"{name}={tmp_path / name}" for name in texts))
    assert re.search(r"Difference -\d.*p = 0.001\n.*McNemar p", printed)
    for name in "hyp", "other":
        command = f"sctk sclite -r ref.trn -h {name}.trn -i rm -o rsum stdout"
        table = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True).stdout
        _, total, _, *edits, _, _ = re.findall(r"\d+", re.search(r"\| Sum .*", table)[0])
        assert re.search(
            r"{}: WER .*\({} words: {} substituted, {} deleted, {} inserted".format(name, total, *edits), printed
        )
