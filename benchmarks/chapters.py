"""Triphones trained on one long recording for each chapter, beside triphones trained on the separate utterances."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.bench import Bench, command
from benchmarks.planted import RATE, samples_of
from ctxam.corpus.layouts import read_utterances


def _print_rates(title: str, run_folder: Path) -> None:
    rates = json.loads((run_folder / "metrics.json").read_text("utf-8"))["wer"]
    print(f"{title}: dev WER {rates['dev']:.2f}, test WER {rates['test']:.2f}")


def run(bench: Bench) -> None:
    chapters = defaultdict(list)
    for utterance in read_utterances(bench.corpus / "train"):
        chapters[utterance.speaker, Path(utterance.audio).parent.name].append(utterance)
    _print_rates("Separate utterances", bench.model().parent)
    with bench.scratch() as folder:
        train, out = Path(folder, "train"), Path(folder, "run")
        for (speaker, chapter), utterances in chapters.items():
            audio = train / speaker / f"{chapter}.wav"
            audio.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(audio, np.concatenate([samples_of(utterance) for utterance in utterances]), RATE)
            audio.with_suffix(".txt").write_text("\n".join(utterance.text for utterance in utterances), "utf-8")
        files = {"dev": "dev", "test": "test", "lexicon": "lexicon.txt", "lm": "trigram.arpa.gz"}
        corpus = (f"corpus.{key}={bench.corpus / name}" for key, name in files.items())
        settings = "corpus.guess=false", f"threads={bench.threads}", f"out={out}"
        command("train", "corpus=custom", f"corpus.train={train}", *corpus, *settings)
        _print_rates(f"{len(chapters)} chapters", out)
