"""What the benchmarks share. Torch is imported late, so that a peer can come first."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

SIDE = 3000


class Cost(NamedTuple):
    seconds: float
    core_seconds: float
    gibibytes: float


def command(*arguments: object, ranks: int = 1, **options: Any) -> Cost:
    """Run ctxam, from the start of its process to the exit."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={ranks}"]
    words, started = [*launcher * (ranks > 1), "-m", "ctxam", *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, *words], stdout=log, stderr=log, **options)
        _, status, used = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read())
    return Cost(time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20)


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


@dataclass
class Bench:
    corpus: Path
    work: Path
    threads: int
    repeats: int
    every: int = 5  # of the utterances are used, where all would take too long
    music: Path | None = None

    def medians(self, *contenders: Callable[[], float]) -> list[float]:
        """Each returns its seconds. They take turns, so that a change in the machine's load hits all alike."""
        rounds = [[one() for one in contenders] for _ in range(self.repeats)]
        return [statistics.median(column) for column in zip(*rounds, strict=True)]

    def seconds(self, work: Callable[[], object]) -> float:
        """The median, after one run to compile and warm up."""
        work()
        return self.medians(lambda: timed(work))[0]

    def gigaflops(self) -> float:
        """In a large float32 matrix product."""
        square = import_module("torch").randn(SIDE, SIDE)
        return 2e-9 * SIDE**3 / self.seconds(lambda: square @ square)

    def scratch(self) -> "tempfile.TemporaryDirectory[str]":
        self.work.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=self.work)

    @property
    def training(self) -> tuple[str, ...]:
        return "train", "corpus=librispeech", f"corpus.root={self.corpus}", f"store={self.work / 'features'}"

    @property
    def timit_sample(self) -> Path:
        """The folder of TIMIT's sentences, which lies beside the corpus."""
        if not (sample := self.corpus.parent / "timit-sample").is_dir():
            sys.exit(f"There is no {sample}. Put TIMIT's audio and labels there, with a lexicon.dict.")
        return sample

    def model(self, experiment: str = "triphone") -> Path:
        """The experiment's model, which is trained once and kept. Only `triphone` gets tuned decoding weights."""
        out, evaluate = self.work / experiment, experiment == "triphone"
        if not (out / "metrics.json").exists():
            command(*self.training, f"experiment={experiment}", f"evaluate={evaluate}", f"out={out}")
        return out / "model"

    def features(self, model: Any, name: str, every: int = 1, frames: int | None = None) -> Any:
        """Every so many utterances of a set, on the model's device, in batches of so many `frames` that are kept."""
        import numpy as np

        from ctxam.corpus.layouts import read_utterances
        from ctxam.features.feature_set import BATCH_FRAMES, FeatureSet
        from ctxam.features.store import FeatureStore
        from ctxam.runtime.resources import Resources

        resources = Resources(model.device, store=self.work / "features")
        store = FeatureStore.extract(read_utterances(self.corpus / name), model.front_end.extractor, resources)
        features = FeatureSet.of(store, np.arange(0, len(store.lengths), every), frames or BATCH_FRAMES)
        list(features.batches(model.front_end))
        return features


def measure(name: str, bench: Bench) -> None:
    module = import_module(f"benchmarks.{name}")
    import_module("torch").set_num_threads(bench.threads)
    sys.stdout.reconfigure(line_buffering=True)
    module.run(bench)


def with_copied_gaussians(model: Any, copies: int = 2) -> Any:
    """The same scores for `copies` times the arithmetic. The time that a second copy adds is what scoring takes."""
    from ctxam.emissions.resizing import copy_densities

    counts = model.scorer.densities.new_full((len(model.scorer.means),), copies)
    return model.replace(scorer=copy_densities(model.scorer, counts))
