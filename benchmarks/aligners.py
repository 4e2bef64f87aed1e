"""ctxam, viter and the Montreal Forced Aligner, each trained by its default recipe on the same hour of speech.

They are scored on `timit-sample`, which lies beside the corpus. A peer that is not on the PATH is skipped. The peers
train for about half an hour each, so all models are kept in the work folder.
"""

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
from ctxam.evaluation.boundaries import summaries
from ctxam.io.timed_labels import read_timed
from ctxam.text.lexicon import Lexicon, read_lexicon

EVERY = 5  # of the training utterances are used
# Each one's commands to train and to align.
COMMANDS = {
    "ctxam": (
        "train experiment=aligner corpus=custom corpus.train={train} corpus.lexicon={words} threads=1 out={model}",
        "align model={model}/model data={test} threads=1 out={out}",
    ),
    "viter": ("train {train} --dict {words} -o {model} --cpu", "align {test} {model} -o {out} --dict {words} --cpu"),
    "mfa": (
        "train {train} {words} {model} -j 1 --clean --quiet",
        "align {test} {words} {model} {out} -j 1 --clean --quiet",
    ),
}
MODELS = {"ctxam": "ctxam", "viter": "model.viter", "mfa": "mfa.zip"}


def _as_wav(utterances: Sequence[Utterance], folder: Path) -> Path:
    for utterance in utterances:
        stem = folder / utterance.speaker / Path(utterance.audio).stem
        stem.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(stem.with_suffix(".wav"), *read_audio(utterance))
        stem.with_suffix(".lab").write_text((utterance.text or "").lower(), encoding="utf-8")
    return folder


def _as_dictionary(lexicon: Lexicon, path: Path) -> Path:
    lines = {f"{word.lower()}\t{' '.join(variant.phones)}\n" for word, variant in lexicon.entries()}
    path.write_text("".join(sorted(lines)), encoding="utf-8")
    return path


def run(bench: Bench) -> None:
    sample, work = bench.corpus.parent / "timit-sample", bench.work / "aligners"
    if not sample.is_dir():
        sys.exit(f"There is no {sample}. Put TIMIT's audio and labels there, with a lexicon.dict.")
    lexicon = read_lexicon(sample / "lexicon.dict") | read_lexicon(bench.corpus / "lexicon.txt")
    paths = {
        "train": _as_wav(read_utterances(bench.corpus / "train")[::EVERY], work / "train"),
        "test": _as_wav(read_utterances(sample), work / "test"),
        "words": _as_dictionary(lexicon.unstressed(), work / "words.dict"),
    }
    environment = os.environ | {"MFA_ROOT_DIR": str(work / "mfa"), "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}

    def seconds(program: list[str], template: str, **places: Path) -> float:
        words = [*program, *(word.format(**paths, **places) for word in template.split())]
        return timed(lambda: subprocess.run(words, check=True, stdout=subprocess.DEVNULL, env=environment))

    print("Mean error in ms, and the percent within 10 and 25 ms; seconds of one thread")
    for name, (train, align) in COMMANDS.items():
        program = [sys.executable, "-m", name] if name == "ctxam" else [name]
        if not shutil.which(program[0]):
            print(f"{name}: skipped, since it is not on the PATH")
            continue
        model, out = work / MODELS[name], work / f"aligned-{name}"
        training = "kept" if model.exists() else f"{seconds(program, train, model=model):.0f}"
        aligning = seconds(program, align, model=model, out=out)
        rows = summaries(read_timed(sample), read_timed(out))
        errors = (
            f"{kind} {rows[kind].mean:.1f}, {rows[kind].within[0]:.1f}, {rows[kind].within[1]:.1f}"
            for kind in ("words", "phones")
        )
        print(f"{name}: {'; '.join(errors)}; training {training}, aligning {aligning:.1f}")
