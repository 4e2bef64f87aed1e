"""Following the tutorials word for word. As a script, it runs their commands with the `ctxam` on the PATH."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from ctxam.corpus.synthesis import PAUSE, RATE, Voice, synthesise

TUTORIALS = sorted(Path(__file__).resolve().parent.parent.glob("docs/tutorials/*.md"))


def in_shell(line):
    subprocess.run(line, shell=True, check=True)


def follow(page, run_ctxam_line=in_shell):
    """In the working folder. Synthetic speech stands in for the recording that the reader is asked to make."""
    random = np.random.default_rng(0)
    phones = "IY S AA M UW N AE N AA N AE N IY V AA Z V EH R IY K UW L".split()  # noqa: SIM905
    soundfile.write("moon.wav", synthesise([PAUSE, *phones, PAUSE], Voice.draw(random, high=False), random)[0], RATE)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                (run_ctxam_line if line.startswith("ctxam ") else in_shell)(line)
    promised = re.findall(r"`([\w/]+\.(?:TextGrid|csv|html|txt))`", text)
    assert [name for name in promised if not Path(name).stat().st_size] == []


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            follow(tutorial)
            os.chdir(sys.prefix)
