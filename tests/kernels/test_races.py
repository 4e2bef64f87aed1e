"""The kernels, with a GPU's block sizes, under the race detector. The interpreter hides a missing barrier."""

from contextlib import suppress

import pytest
import torch

triton = pytest.importorskip("triton", reason="Triton exists only on Linux")
import triton.language as tl
from races import watching

from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.selfcheck import CHECKS, Sizes, fault
from ctxam.search.searchers import decoder_disagreement

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="on a GPU, scripts/gpu_check runs compute-sanitizer")
CPU = torch.device("cpu")
SIZES = Sizes(frames=6, states=300, mixtures=20, components=5, dimension=20)


@triton.jit
def reverse(values, scratch, size, stride, BARRIER: tl.constexpr):
    places = tl.arange(0, 128)
    own = scratch + tl.program_id(0) * stride
    tl.store(own + places, tl.load(values + tl.program_id(0) * 128 + places))
    if BARRIER:
        tl.debug_barrier()
    tl.store(values + tl.program_id(0) * 128 + places, tl.load(own + size - 1 - places))


@pytest.mark.parametrize(
    ("size", "stride", "barrier", "hazard"),
    [
        (128, 128, True, None),
        (128, 128, False, "threads: store"),
        (128, 64, True, "programs:"),
        (129, 128, True, "out of bounds"),
    ],
)
def test_the_detector_finds_a_planted_fault_and_nothing_else(size, stride, barrier, hazard):
    with watching() as watcher, suppress(triton.runtime.InterpreterError):
        reverse[(2,)](torch.arange(256.0), torch.zeros(256), size, stride, BARRIER=barrier)
    assert any(hazard in found for found in watcher.hazards) if hazard else not watcher.hazards


class FirstChoice(Launcher):
    def choices(self, program):
        return program.choices[:1]


@pytest.mark.slow
def test_the_detector_finds_the_search_s_barriers_missing(monkeypatch):
    monkeypatch.setattr("races.Watcher.barrier", lambda self: None)
    with watching() as watcher:
        assert fault("Viterbi", TritonBackend(FirstChoice()), CPU, SIZES) is None  # the results do not show it
    assert any(hazard.startswith("threads: store at trellis.py") for hazard in watcher.hazards)


@pytest.mark.thorough
@pytest.mark.parametrize("check", [*CHECKS, "decoder"])
def test_no_kernel_has_a_race_or_a_stray_address(check):
    backend = TritonBackend(FirstChoice(required=True))
    with watching() as watcher:
        problem = decoder_disagreement(backend, CPU) if check == "decoder" else fault(check, backend, CPU, SIZES)
    assert (dict(watcher.hazards), problem) == ({}, None)
    assert watcher.accesses
