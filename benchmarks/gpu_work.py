"""The work of the passes over 100 hours on a GPU, counted on the tests' mock CUDA device.

The counts are those of real speech and a real model, scaled to 100 hours. The scoring kernel's precision is measured on
emulated tensor cores.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"  # before Triton is imported

import numpy as np
import torch

import ctxam
from benchmarks.bench import Bench, with_copied_gaussians
from benchmarks.gpu_check.long_pass import COMPONENTS, FRAMES
from ctxam.emissions.updates import MaximumLikelihood
from ctxam.inference.adapting import accumulate
from ctxam.inference.scoring import batch_frames
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.gpu import scoring, statistics, trellis
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.programs import Program
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.select import select_backend

RESIDENT_THREADS = 132 * 768  # the threads of a search that an H100 runs at once, at 80 registers each
TRAFFIC = 3  # bytes that a torch call moves for each that it writes


def _count(program: Program, arguments: list[Any], blocks: dict[str, Any], counts: Counter[str]) -> None:
    """Add the work of one launch to `counts`."""
    named = dict(zip(program.kernel.arg_names, arguments, strict=False))
    if program is scoring.GAUSSIAN_PIECES:
        tiles = named["tiles"].numpy()
        pieces = -(-tiles[:, scoring.NUM_PIECES.value] // blocks["PIECES"]) * blocks["PIECES"]
        components, frames = pieces.sum() * named["P"], scoring.FRAMES.value
        counts["operations"] += 2 * components * frames * named["W"]
        real = named["constants"].view(-1, named["P"]).isfinite().sum(1)[named["pieces"]].numpy()
        before = np.concatenate([[0], real.cumsum()])
        first, count, spoken = (
            tiles[:, one.value] for one in (scoring.FIRST_PIECE, scoring.NUM_PIECES, scoring.NUM_FRAMES)
        )
        counts["useful operations"] += 4 * named["D"] * (before[first + count] - before[first]) @ spoken
        counts["bytes"] += 4 * named["W"] * (components + frames * len(tiles)) + named["sums"].nbytes
    elif program is scoring.SUM_PIECES:
        tiles = named["tiles"].numpy()
        counts["bytes"] += (
            named["sums"].nbytes + 4 * tiles[:, scoring.NUM_FRAMES.value] @ tiles[:, scoring.NUM_COLUMNS.value]
        )
    elif program.kernel is trellis.sweep:
        lengths, firsts = named["offsets"].diff().numpy(), named["first_segments"].numpy()
        widths = (named["all_segments"][:, trellis.HIGH.value] - named["all_segments"][:, trellis.LOW.value]).numpy()
        owners = np.searchsorted(firsts, np.arange(len(widths)), side="right") - 1
        frames = np.minimum(named["span"], lengths[owners] - (np.arange(len(widths)) - firsts[owners]) * named["span"])
        steps = np.bincount(owners, frames * (2 * -(-widths // blocks["STATES"]) + (widths > 0)))  # twice, and a trace
        counts["serial steps"] += max(steps.max(), steps.sum() * blocks["STATES"] / RESIDENT_THREADS)
        counts["bytes"] += 2 * 8 * frames @ widths  # a state's score is read, and its row is written
    elif program is statistics.SCORE_ENTRIES[False]:
        components = int(named["offsets"].diff()[named["emissions"]].sum())
        counts["bytes"] += 4 * named["D"] * (named["P"] + 2 * components)
    elif program is statistics.ACCUMULATE[False]:
        counts["bytes"] += (4 * named["D"] + 16) * int(named["entry_offsets"].diff()[named["owners"]].sum())


def _print_pass(title: str, work: Callable[[], Any], usage: Any, scale: float) -> Any:
    from mock_gpu import CheckingLauncher, unseen

    counts, launch = Counter[str](), CheckingLauncher.run

    def counting(self: Any, program: Program, instances: int, arguments: list[Any], options: dict[str, Any]) -> None:
        launch(self, program, instances, arguments, options)
        with unseen():
            _count(program, arguments, options, counts)

    def totals() -> np.ndarray:
        return np.array([usage.calls, usage.launches.total(), usage.waits.total(), usage.written])

    before = totals()
    with mock.patch.object(CheckingLauncher, "run", counting):
        result = work()
    calls, launches, waits, written = scale * (totals() - before)
    operations, steps = scale * counts["operations"], scale * counts["serial steps"]
    moved = scale * counts["bytes"] + TRAFFIC * written
    padding = 1 - counts["useful operations"] / counts["operations"] if operations else 0
    print(f"{title}: {operations / 1e12:.1f} T operations with {padding:.0%} padding, {moved / 1e9:,.0f} GB,")
    print(f"  {steps:,.0f} serial steps, {launches:,.0f} launches, {calls - launches:,.0f} calls, {waits:,.0f} waits")
    return result


def _print_precision(model: Any, frames: torch.Tensor) -> None:
    from tensor_cores import tensor_cores

    mixtures = model.scorer.mixtures()
    exact = replace(
        mixtures, **{name: getattr(mixtures, name).double() for name in ("means", "spreads", "log_weights")}
    )
    expected = TorchBackend().score(exact, frames.double())
    close = expected > expected.amax(1, keepdim=True) - 50
    found = {"the CPU's kernel": select_backend("numba", frames.device).score(mixtures, frames)}
    for kind in "tf32x3", "bf16x3", "tf32":
        with tensor_cores(kind):
            found[kind] = TritonBackend().score(mixtures, frames)
    for name, scores in found.items():
        errors = (scores - expected)[close].abs()
        print(f"Error within 50 of each frame's best score, {name}: mean {errors.mean():.1e}, most {errors.max():.1e}")


@torch.no_grad()
def run(bench: Bench) -> None:
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from mock_gpu import mock_gpu

    torch.set_num_threads(1)
    trained = ctxam.load_model(bench.model("sat")).alignment_model.replace(adaptation=None)
    sample = next(bench.features(trained, "dev").batches(trained.front_end)).features
    _print_precision(trained, sample[:: len(sample) // 255])
    model = with_copied_gaussians(trained, round(COMPONENTS * trained.scorer.num_emissions / len(trained.scorer.means)))
    print(f"{model.scorer.num_emissions:,} mixtures with {len(model.scorer.means):,} Gaussians")
    with mock.patch("mock_gpu.MEMORY", 80 << 30), mock_gpu() as usage:
        features = bench.features(model.to("cuda"), "train", frames=batch_frames(model))
        scale = FRAMES / features.store.lengths.sum()
        aligner = StateAligner(model)
        for number in range(len(features)):
            aligner.transcripts(features, number)
        first = _print_pass("Full alignment", lambda: aligner.align(features), usage, scale)
        occupancies = [batch.occupancies(model.hmms.tying) for batch in first.batches]
        sums = _print_pass(
            "Statistics", lambda: accumulate(model.scorer, features, model.front_end, occupancies), usage, scale
        )
        MaximumLikelihood().update(model.scorer, sums)
        _print_pass("Alignment in a band", lambda: aligner.align(features, previous=first.phone_paths), usage, scale)
