"""Whole commands on the corpus as it is, each from the start of its process, with the kernels compiled."""

import json
from pathlib import Path

from benchmarks.bench import Bench, command


def run(bench: Bench) -> None:
    common = f"threads={bench.threads}", "device=cpu"

    def train(experiment: str) -> float:
        with bench.scratch() as out:  # with no store=, so the audio is decoded
            settings = f"experiment={experiment}", "evaluate=false", f"out={out}"
            return command(*bench.training[:3], *settings, *common).seconds

    def decode() -> dict[str, float]:
        with bench.scratch() as out, bench.scratch() as cache:
            inputs = f"model={bench.model()}", f"data={bench.corpus / 'test'}", f"lm={bench.corpus / 'trigram.arpa.gz'}"
            command("decode", *inputs, *common, f"cache={cache}", f"out={out}")
            return json.loads(Path(out, "metrics.json").read_text())["seconds"]

    triphones, sat = bench.medians(lambda: train("triphone"), lambda: train("sat"))
    print(f"audio to triphones: {triphones:.1f} s; audio to SAT: {sat:.1f} s")
    print("decoding the test set, once:", ", ".join(f"{what} {time:.1f} s" for what, time in decode().items()))
