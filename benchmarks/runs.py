"""Each from the start of its process, kernels compiled. Kaldi's times are scaled by the matrix-multiply rate."""

import json
import shutil
from pathlib import Path

from benchmarks.bench import Bench, command

# Its standard scripts with two jobs, from WAV files, on two cores that multiply matrices at this rate.
KALDI_GIGAFLOPS = 190
KALDI = {"audio to triphones": 427, "audio to SAT": 1202, "the decoding graph": 63, "decoding the test set": 763}


def run(bench: Bench) -> None:
    model, rate = bench.model(), bench.gigaflops()
    common = f"threads={bench.threads}", "device=cpu"

    def train(experiment: str) -> float:
        with bench.scratch() as out:  # with no store=, so the audio is decoded
            return command(
                *bench.training[:3], f"experiment={experiment}", "evaluate=false", *common, f"out={out}"
            ).seconds

    def decode(data: Path, cache: Path) -> tuple[float, dict]:
        with bench.scratch() as out:
            inputs = f"model={model}", f"data={data}", f"lm={bench.corpus / 'trigram.arpa.gz'}", f"cache={cache}"
            return command("decode", *inputs, *common, f"out={out}").seconds, json.loads(
                Path(out, "metrics.json").read_text()
            )

    with bench.scratch() as cache:

        def graph() -> float:
            shutil.rmtree(Path(cache, "graphs"), ignore_errors=True)
            return decode(min((bench.corpus / "test").rglob("*.opus")), Path(cache))[1]["seconds"]["graph"]

        jobs = (
            lambda: train("triphone"),
            lambda: train("sat"),
            graph,
            lambda: decode(bench.corpus / "test", Path(cache))[0],
        )
        seconds = bench.medians(*jobs)
    print(f"This machine has {rate:.0f} GFLOP/s. The ratios are approximate, since the two did not run side by side.")
    for (name, theirs), mine in zip(KALDI.items(), seconds, strict=True):
        ratios = f"{theirs / mine:.1f} times as fast; scaled, {theirs * KALDI_GIGAFLOPS / rate / mine:.1f}"
        print(f"{name}: {mine:.1f} s against {theirs} s, {ratios}")
