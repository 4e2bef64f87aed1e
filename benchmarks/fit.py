"""5 % of the transcripts are swapped, each with the one nearest in duration, so that length gives nothing away."""

import csv
import random
from pathlib import Path

from benchmarks.bench import Bench, command
from ctxam.corpus.audio import probe
from ctxam.corpus.layouts import read_utterances


def run(bench: Bench) -> None:
    utterances = sorted(read_utterances(bench.corpus / "dev"), key=lambda one: probe(one).seconds)
    pairs = random.Random(0).sample(range(len(utterances) // 2), max(1, round(0.025 * len(utterances))))
    swapped = {
        utterances[2 * pair + side].id: utterances[2 * pair + 1 - side].words for pair in pairs for side in (0, 1)
    }
    with bench.scratch() as folder:
        with Path(folder, "list.csv").open("w", newline="", encoding="utf-8") as file:
            rows = ((one.id, one.audio, one.speaker, " ".join(swapped.get(one.id, one.words))) for one in utterances)
            csv.writer(file).writerows([("id", "audio", "speaker", "text"), *rows])
        command("align", f"model={bench.model()}", f"data={folder}/list.csv", f"out={folder}/out")
        ranked = [line.split()[0] for line in Path(folder, "out/fit.txt").read_text(encoding="utf-8").splitlines()]
    ranks = sorted(ranked.index(name) + 1 for name in swapped)
    print(f"Of {len(ranked)} utterances, worst first, the swapped ones are at {ranks}")
