"""Triphones on the training set, and on copies of it under new names, with the model's size held fixed."""

import csv
import json
from pathlib import Path

from benchmarks.bench import Bench, command
from benchmarks.peers import as_wav
from ctxam.corpus.layouts import read_utterances

COPIES = 1, 10, 20


def run(bench: Bench) -> None:
    utterances = read_utterances(as_wav(read_utterances(bench.corpus / "train"), bench.work / "train-wav"))
    seconds = []
    sizes = "stages.triphone.tying.leaves=2157", "stages.triphone.schedule.gaussians=18600"
    for copies in COPIES:
        with bench.scratch() as scratch:
            with Path(scratch, "list.csv").open("w", newline="", encoding="utf-8") as file:
                rows = (
                    (f"{copy}-{one.id}", one.audio, f"{copy}-{one.speaker}", " ".join(one.words))
                    for copy in range(copies)
                    for one in utterances
                )
                csv.writer(file).writerows([("id", "audio", "speaker", "text"), *rows])
            corpus = f"corpus.train={scratch}/list.csv", f"corpus.lexicon={bench.corpus / 'lexicon.txt'}"
            settings = "corpus.guess=false", *sizes, "evaluate=false", "device=cpu", f"threads={bench.threads}"
            cost = command("train", "corpus=custom", *corpus, *settings, f"out={scratch}/run")
            record = json.loads(Path(scratch, "run/stages/triphone/stage.json").read_text())
        seconds.append(record["seconds"] / record["iterations"])
        print(f"{copies} times: {seconds[-1]:.1f} s per pass, {cost.seconds:.0f} s in all, {cost.gibibytes:.2f} GiB")
    print("A pass takes", " and ".join(f"{time / seconds[0]:.1f}" for time in seconds[1:]), "times as long")
