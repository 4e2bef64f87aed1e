"""From the start of the process to its exit. The time to compile is what a first run takes beyond a second."""

import os
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import ctxam
from benchmarks.bench import Bench, command, timed
from ctxam.corpus.audio import probe
from ctxam.corpus.layouts import read_utterances

SECONDS = 5


def run(bench: Bench) -> None:
    utterance = min(read_utterances(bench.corpus / "test"), key=lambda one: abs(probe(one).seconds - SECONDS))
    with bench.scratch() as scratch:
        audio = Path(shutil.copy(utterance.audio, scratch))
        audio.with_suffix(".txt").write_text(" ".join(utterance.words), encoding="utf-8")
        inputs, kernels = (f"model={bench.model()}", f"data={audio}"), Path(scratch, "kernels")
        commands = {
            "align": inputs[1:],
            "decode": (*inputs, f"lm={bench.corpus / 'trigram.arpa.gz'}"),
            "train": ("corpus.speakers=4", "corpus.utterances=10", "evaluate=false"),
        }

        def python(*arguments: str) -> float:
            return timed(lambda: subprocess.run([sys.executable, *arguments], capture_output=True))

        quick = ["--help"], ["align", "dat=x"], ["train", "stages.triphone.leave=9", f"out={scratch}/none"]
        for arguments in quick:
            print(
                f"ctxam {' '.join(arguments[:2])}: {bench.medians(partial(python, '-m', 'ctxam', *arguments))[0]:.2f} s"
            )
        print(f"import torch: {bench.medians(partial(python, '-c', 'import torch'))[0]:.2f} s")
        aligner = ctxam.Aligner(ctxam.load_model("english"))
        one = read_utterances(audio)
        aligner.align(one)
        latency = statistics.median(timed(lambda: aligner.align(one)) for _ in range(21))
        print(f"Aligner on a loaded model: {1000 * latency:.0f} ms")

        def once(name: str, cached: bool) -> float:
            if not cached:
                shutil.rmtree(kernels, ignore_errors=True)
            with bench.scratch() as out:
                own = os.environ | {"NUMBA_CACHE_DIR": str(kernels)}
                return command(name, *commands[name], f"threads={bench.threads}", f"out={out}", env=own).seconds

        for name in commands:
            once(name, True)  # so that no timed run builds the decoding graph, which is cached apart from the kernels
            first, later = bench.medians(partial(once, name, False), partial(once, name, True))
            print(f"{name}: {later:.2f} s with the kernels cached; compiling them adds {first - later:.1f} s")
