"""The same work on one thread, on two threads and on two ranks. Starting the process is not counted."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch

from benchmarks.bench import Bench, command, timed
from benchmarks.peers import training_wav
from ctxam import load_model
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.inference.state_aligner import StateAligner
from ctxam.search.beam_search import Pruning


def _on(threads: int, work: Callable[[], object]) -> float:
    torch.set_num_threads(threads)
    return timed(work)


def run(bench: Bench) -> None:
    model, square = load_model(bench.model()), torch.randn(4000, 4000)
    train, test = bench.features(model, "train"), bench.features(model, "test", 8)
    decoder = LatticeDecoder.for_language_model(model, bench.corpus / "trigram.arpa.gz", test.resources)
    works = {
        "a matrix product, which is about the machine's limit": lambda: square @ square,
        "an alignment pass": lambda: StateAligner(model).align(train),
        "decoding": lambda: decoder.decode(test, model.weights, Pruning()),
    }
    for name, work in works.items():
        _on(2, work)
        one, two = bench.medians(partial(_on, 1, work), partial(_on, 2, work))
        print(f"{name}: {one:.2f} s on one thread, {two:.2f} s on two ({one / two:.2f})")

    wav = training_wav(bench)
    corpus = "corpus=custom", f"corpus.train={wav}", f"corpus.lexicon={bench.corpus / 'lexicon.txt'}"

    def training(threads: int, ranks: int) -> float:
        keys = "experiment=sat", "corpus.guess=false", "evaluate=false", "device=cpu", f"threads={threads}"
        with bench.scratch() as out:
            command("train", *corpus, *keys, f"out={out}", f"store={out}/features", ranks=ranks)
            seconds = json.loads(Path(out, "metrics.json").read_text())["seconds"]
        return seconds["features"] + seconds["training"]

    def separately() -> float:
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(training, [1, 1], [1, 1])) / 4

    with bench.scratch() as out:
        command("train", "experiment=sat", "evaluate=false", "device=cpu", f"out={out}")  # compiles the kernels
    one, two, ranks, limit = bench.medians(
        partial(training, 1, 1), partial(training, 2, 1), partial(training, 1, 2), separately
    )
    print(f"sat from WAV files: {one:.1f} s on one thread; two separate processes gain {one / limit:.2f}")
    for name, seconds in ("threads", two), ("ranks", ranks):
        print(f"two {name}: {seconds:.1f} s ({one / seconds:.2f}), which is {limit / seconds:.0%} of that gain")
