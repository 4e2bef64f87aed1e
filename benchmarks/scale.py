"""Triphones of one size on 1, 10 and 20 copies of the training set, which differ in speed and noise.

The copies take 12 GB as WAV files, and are kept in the work folder.
"""

import csv
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch

from benchmarks.bench import Bench, command
from benchmarks.peers import training_wav
from ctxam.corpus.audio import read_audio
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.features.resampling import resampled
from ctxam.runtime.files import atomic
from ctxam.runtime.threads import parallel_map

COPIES = 1, 10, 20
SPEEDS = 0.9, 0.92, 0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06, 1.08, 1.1
SIGNAL_TO_NOISE = 20.0, 40.0  # the range, in decibels
NOISE_SAMPLES = 1 << 22


def _write_copy(utterances: Sequence[Utterance], folder: Path, seed: int) -> None:
    """Write `utterances` to `folder`, with a random speed and level of white noise for each speaker."""
    random = np.random.default_rng(seed)
    speakers = sorted({utterance.speaker for utterance in utterances})
    conditions = {speaker: (random.choice(SPEEDS), random.uniform(*SIGNAL_TO_NOISE)) for speaker in speakers}
    noise = random.standard_normal(NOISE_SAMPLES, np.float32)

    def write(job: tuple[Utterance, int]) -> None:
        utterance, start = job
        (samples, rate), (speed, decibels) = read_audio(utterance), conditions[utterance.speaker]
        samples = resampled(torch.from_numpy(samples), round(rate * speed), rate).numpy()
        samples = samples + noise[start : start + len(samples)] * samples.std() * 10 ** (-decibels / 20)
        soundfile.write(scratch / f"{utterance.id}.wav", samples.clip(-1, 1), rate)

    with atomic(folder) as scratch:
        scratch.mkdir()
        list(
            parallel_map(write, zip(utterances, random.integers(NOISE_SAMPLES // 2, size=len(utterances)), strict=True))
        )


def list_of_copies(bench: Bench, copies: int) -> Path:
    """Return the path of a CSV list of `copies` copies of the training set, each with its own speaker names."""
    utterances = read_utterances(training_wav(bench))
    rows = [("id", "audio", "speaker", "text")]
    for copy in range(copies):
        if not (folder := bench.work / "copies" / str(copy)).exists():
            _write_copy(utterances, folder, copy)
        rows += [
            (f"{copy}-{one.id}", str(folder / f"{one.id}.wav"), f"{copy}-{one.speaker}", " ".join(one.words))
            for one in utterances
        ]
    path = bench.work / "copies" / f"{copies}.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


def run(bench: Bench) -> None:
    seconds = []
    sizes = "stages.triphone.tying.leaves=2157", "stages.triphone.schedule.gaussians=18600"
    settings = "corpus.guess=false", *sizes, "evaluate=false", "device=cpu", f"threads={bench.threads}"
    for copies in COPIES:
        corpus = f"corpus.train={list_of_copies(bench, copies)}", f"corpus.lexicon={bench.corpus / 'lexicon.txt'}"
        with bench.scratch() as out:
            cost = command(
                "train", "corpus=custom", *corpus, *settings, f"store={bench.work / 'features'}", f"out={out}"
            )
            record = json.loads(Path(out, "stages/triphone/stage.json").read_text())
        seconds.append(record["seconds"] / record["iterations"])
        busy = record["core_seconds"] / (bench.threads * record["seconds"])
        print(
            f"{copies} times: {seconds[-1]:.1f} s per pass, with the threads {busy:.0%} busy, {cost.gibibytes:.2f} GiB"
        )
    print("A pass takes", " and ".join(f"{time / seconds[0]:.1f}" for time in seconds[1:]), "times as long")
