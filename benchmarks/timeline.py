"""Where a core idles while `sat` trains on two threads, from WAV files.

Every few milliseconds, a thread notes the process's CPU time and what the main thread is doing. On two cores, the time
in which only one thread works is twice the wall time less the CPU time. Start-up is left out.
"""

import sys
import threading
import time
from collections import Counter
from pathlib import Path
from types import FrameType
from unittest import mock

from benchmarks.bench import Bench, command
from benchmarks.peers import training_wav
from ctxam.cli.main import main

INTERVAL = 0.004
LISTED = 16
CORES = 16, 64
# A sample belongs to the innermost function outside these, which only pass work on.
PLUMBING = "runtime/", "kernels/checked.py", "kernels/ragged.py", "kernels/cpu/tiles.py"


def _doing(frame: FrameType | None) -> str | None:
    """Return the innermost two functions of ctxam's on a stack, or None if the run has not started yet."""
    names, has_started = [], False
    while frame:
        file = frame.f_code.co_filename.rpartition("/ctxam/")[2]
        if frame.f_code.co_filename != file and not file.startswith(PLUMBING) and "<" not in frame.f_code.co_name:
            names.append(frame.f_code.co_qualname)
        has_started = has_started or (file, frame.f_code.co_name) == ("cli/train.py", "run")
        frame = frame.f_back
    return " < ".join(names[:2]) if has_started else None


def sampled(arguments: list[str]) -> tuple[Counter[str], Counter[str]]:
    """Run a command in this process. Return its wall seconds and its CPU seconds, by what the main thread did."""
    walls, works, done = Counter[str](), Counter[str](), threading.Event()

    def sample() -> None:
        wall, work = time.perf_counter(), time.process_time() - time.thread_time()
        while not done.wait(INTERVAL):
            before = wall, work
            wall, work = time.perf_counter(), time.process_time() - time.thread_time()
            if name := _doing(sys._current_frames()[threading.main_thread().ident]):
                walls[name] += wall - before[0]
                works[name] += work - before[1]

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        with mock.patch.object(sys, "argv", ["ctxam", *arguments]), mock.patch("sys.stderr"), mock.patch("sys.stdout"):
            main()
    finally:
        done.set()
        sampler.join()
    return walls, works


def run(bench: Bench) -> None:
    train = training_wav(bench)
    corpus = f"corpus.train={train}", f"corpus.lexicon={bench.corpus / 'lexicon.txt'}", "corpus.guess=false"
    keys = "train", "experiment=sat", "evaluate=false", "device=cpu", "threads=2"
    with bench.scratch() as folder:
        command(*keys, f"out={Path(folder, 'demo')}")  # compiles the kernels
        walls, works = sampled([*keys, "corpus=custom", *corpus, f"out={Path(folder, 'run')}"])
    alone = Counter({name: 2 * wall - works[name] for name, wall in walls.items()})
    print("   wall   alone")
    for name, seconds in alone.most_common(LISTED):
        print(f"{walls[name]:7.2f} {seconds:7.2f}  {name}")
    serial, work = alone.total(), works.total()
    print(f"{walls.total():7.2f} {serial:7.2f}  in all, for {work:.1f} core-seconds: {serial / work:.1%} is serial")
    print(", ".join(f"{cores} cores would need {serial + (work - serial) / cores:.1f} s" for cores in CORES))
