"""What the benchmarks beside other toolkits share: inputs that all of them read, and running their commands."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import soundfile

from benchmarks.bench import Bench, timed
from ctxam.corpus.audio import read_audio
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.files import atomic
from ctxam.text.lexicon import Lexicon


def as_wav(utterances: Sequence[Utterance], folder: Path) -> Path:
    for utterance in utterances:
        stem = folder / utterance.speaker / Path(utterance.audio).stem
        stem.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(stem.with_suffix(".wav"), *read_audio(utterance))
        stem.with_suffix(".lab").write_text((utterance.text or "").lower(), encoding="utf-8")
    return folder


def training_wav(bench: Bench) -> Path:
    """Return the folder that has the training set as WAV files. The files are written once, and kept."""
    if not (folder := bench.work / "train-wav").exists():
        with atomic(folder) as scratch:
            as_wav(read_utterances(bench.corpus / "train"), scratch)
    return folder


def as_dictionary(lexicon: Lexicon, path: Path) -> Path:
    lines = {f"{word.lower()}\t{' '.join(variant.phones)}\n" for word, variant in lexicon.entries()}
    path.write_text("".join(sorted(lines)), encoding="utf-8")
    return path


def present(program: str) -> bool:
    found = program == "ctxam" or shutil.which(program)
    if not found:
        print(f"{program} is not on the PATH, and is skipped")
    return bool(found)


def seconds(bench: Bench, template: str, **places: object) -> float:
    """Of one whole process. The `places` are put into the `template` word by word, so they may have spaces."""
    program, *words = (word.format(threads=bench.threads, **places) for word in template.split())
    start = [sys.executable, "-m", program] if program == "ctxam" else [program]
    limits = dict.fromkeys(["OMP_NUM_THREADS", "RAYON_NUM_THREADS"], str(bench.threads))
    environment = os.environ | limits | {"MFA_ROOT_DIR": str(bench.work / "mfa")}

    def work() -> None:
        done = subprocess.run([*start, *words], capture_output=True, text=True, env=environment)
        if done.returncode:
            sys.exit(f"{program} failed:\n{done.stderr[-2000:]}")

    return timed(work)
