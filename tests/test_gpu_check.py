"""`scripts/gpu_check`: its runner on made-up steps, and its CPU mode on real speech."""

import json
import os
import sys

import pytest
from support import CORPORA, ROOT, needs_triton, python

from benchmarks.gpu_check import __main__ as runner
from benchmarks.gpu_check.plan import STEPS, TOTAL_SECONDS, Setting, Step

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the check is for Linux")
SPEECH = CORPORA and CORPORA / "librispeech"
MADE_UP = {
    "crashes": "import os; os.abort()",
    "hangs": "import time; time.sleep(600)",
    "raises": "raise ValueError('the kernel is wrong')",
    "works": "",
}


def test_a_step_that_crashes_or_hangs_does_not_stop_the_rest(tmp_path, monkeypatch):
    steps = {name: Step(name, "", 1 if name == "hangs" else 100) for name in MADE_UP}
    monkeypatch.setattr(runner, "STEPS", steps)
    monkeypatch.setattr(runner, "PHASES", [[list(steps.values())]])
    check = runner.Check(Setting(tmp_path, tmp_path, on_gpu=True), tmp_path / "out.json", list(steps))
    process = check._process
    monkeypatch.setattr(check, "_process", lambda arguments, seconds: process(["-c", MADE_UP[arguments[2]]], seconds))
    check.run()
    result = json.loads((tmp_path / "out.json").read_text())
    assert [step["status"] for step in result["steps"].values()] == ["failed", "timed out", "failed", "passed"]
    assert not result["passed"] and "ValueError: the kernel is wrong" in check.table()
    assert TOTAL_SECONDS < 8 * 60


@needs_triton
def test_the_check_has_every_kernel():
    from benchmarks.gpu_check.kernels import GROUPS
    from ctxam.kernels.gpu.verification import PROGRAMS

    assert {check for group in GROUPS.values() for check in group} == {one.check for one in PROGRAMS} - {None}


@needs_triton
@pytest.mark.thorough
@pytest.mark.skipif(not (SPEECH and SPEECH.is_dir()), reason="LibriSpeech is absent; set CTXAM_CORPORA to its parent")
def test_the_cpu_mode_trains_aligns_and_decodes_real_speech_through_the_triton_kernels(tmp_path):
    arguments = "-m", "benchmarks.gpu_check", "--cpu", "--speech", SPEECH, "--out", tmp_path / "out.json"
    python(*arguments, env=os.environ | {"PYTHONPATH": str(ROOT)}, timeout=1200)
    steps = json.loads((tmp_path / "out.json").read_text())["steps"]
    assert {name: step["status"] for name, step in steps.items()} == dict.fromkeys(STEPS, "passed") | {
        "compute-sanitizer": "skipped"
    }
    assert steps["aligning and decoding"]["figures"]["words that differ from the CPU's, %"] == 0
