"""On random data, with no pruning. Scoring counts two multiply-adds per value, as a matrix product would need."""

import math
from collections.abc import Callable
from functools import partial

import torch

import ctxam
from benchmarks.bench import Bench
from ctxam.kernels.backend import MixtureStatistics, Occupancies
from ctxam.kernels.select import select_backend

SHAPE = EMISSIONS, COMPONENTS, DIMENSION = 2000, 8, 40
FRAMES, WORDS = 1000, 30


def _finished(work: Callable[[], object], device: torch.device) -> None:
    work()
    if device.type == "cuda":
        torch.cuda.synchronize()


def _rates(bench: Bench, name: str, device: torch.device) -> list[float]:
    """Frames per second."""
    torch.manual_seed(0)
    backend, utterances = select_backend(name, device), 256 if device.type == "cuda" else 16
    gmm = ctxam.GaussianMixtures.from_parameters(torch.ones(SHAPE[:2]), torch.randn(SHAPE), torch.ones(SHAPE))
    words = ctxam.TranscriptGraphs({str(word): " ".join(f"p{3 * word + at}" for at in range(3)) for word in range(200)})
    graphs = words.to(device)([" ".join(map(str, row)) for row in torch.randint(200, (utterances, WORDS)).tolist()])
    features = torch.randn(utterances * FRAMES, DIMENSION, device=device)
    offsets, frames = torch.arange(utterances + 1, device=device) * FRAMES, torch.arange(len(features), device=device)
    scores = gmm.to(device).export(features, offsets)
    occupancies = Occupancies(frames, frames % EMISSIONS, torch.ones_like(frames).float())
    sums = MixtureStatistics.zeros(scores.mixtures)
    jobs = (
        lambda: backend.score(scores.mixtures, features),
        lambda: backend.search(scores, offsets, graphs, True, math.inf),
        lambda: backend.search(scores, offsets, graphs, False, math.inf),
        lambda: backend.accumulate(scores.mixtures, features, occupancies, sums),
    )
    return [len(features) / bench.seconds(partial(_finished, job, device)) for job in jobs]


def run(bench: Bench) -> None:
    gpu, limit = torch.cuda.is_available(), bench.gigaflops()
    print(f"CPU: {bench.threads} threads, {limit:.0f} GFLOP/s")
    print(f"GPU: {torch.cuda.get_device_name() if gpu else 'none, so Triton is not measured'}")
    print(f"Thousands of frames per second; {EMISSIONS} mixtures of {COMPONENTS}, {DIMENSION} dimensions")
    print(" " * 16 + "".join(f"{title:>18}" for title in ("score all", "Viterbi", "forward-backward", "statistics")))
    for name, device in [("torch", "cpu"), ("numba", "cpu")] + [("torch", "cuda"), ("triton", "cuda")] * gpu:
        rates = _rates(bench, name, torch.device(device))
        cells = "".join(f"{rate / 1000:18,.1f}" for rate in rates)
        share = f"   scores at {4e-9 * math.prod(SHAPE) * rates[0] / limit:.0%} of the matrix-multiply rate"
        print(f"{name + ' on ' + device:16}{cells}{share * (device == 'cpu')}")
