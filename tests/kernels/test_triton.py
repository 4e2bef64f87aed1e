"""Compiling the Triton kernels for real GPUs, and the precision and the layouts that they rely on."""

import math
import os
import re
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, python

pytest.importorskip("triton", reason="Triton exists only on Linux")
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.gpu import segments
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.denominator import ROW_SLOTS
from ctxam.kernels.gpu.recursions import SLOT_ENTRIES, split_rows
from ctxam.kernels.gpu.verification import PROGRAMS, block_fault
from ctxam.kernels.ragged import offsets_of
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.selfcheck import SMALL, Problem, Sizes, check_error, tolerance

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def compiled_for(*arguments):
    script = Path(__file__).with_name("compile_for_gpus.py")
    printed = python(script, *arguments, env=os.environ | {"TRITON_INTERPRET": "0"})
    rows = [line.split(" | ") for line in printed.splitlines() if " | " in line]
    return [(name, {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", facts)}) for name, _, _, facts in rows]


def test_the_list_of_programs_has_every_kernel():
    sources = "".join(path.read_text() for path in (ROOT / "ctxam/kernels/gpu").glob("*.py"))
    launched = set(re.findall(r"@triton.jit\(do_not_specialize=.*\ndef (\w+)", sources))
    public = set(re.findall(r"@triton.jit.*\ndef ([a-z]\w+)", sources)) - {"add_in_logs"}
    assert {program.kernel.fn.__name__ for program in PROGRAMS} == launched == public


@pytest.mark.thorough
def test_every_block_size_compiles_once_for_hopper_with_no_spills():
    rows = compiled_for("--all", "sm_90")
    assert len(rows) == sum(len(program.choices) for program in PROGRAMS)
    assert [row for row in rows if row[1]["spilled"] or row[1]["shared"] > 48 << 10 or row[1]["binaries"] != 1] == []
    assert {name for name, facts in rows if facts["atomics"]} == {"loss", "decoder", "lattice pruning"}
    assert {name for name, facts in rows if facts["mma"]} == {"Gaussian scoring"}


@pytest.mark.thorough
@pytest.mark.parametrize("target", ["sm_80", "gfx942"])
def test_every_kernel_compiles_for_ampere_and_for_rocm(target):
    rows = compiled_for(target)
    assert [name for name, _ in rows] == [program.name for program in PROGRAMS]
    assert [row for row in rows if row[1].get("spilled") or row[1]["shared"] > 64 << 10] == []


@pytest.mark.thorough
@pytest.mark.parametrize("program", [one for one in PROGRAMS if one.check], ids=lambda program: program.name)
def test_every_block_size_of_a_gpu_agrees_with_the_reference(program):
    sizes = Sizes(frames=6, states=300, mixtures=20, components=5, dimension=20) if DEVICE.type == "cpu" else SMALL
    assert [block_fault(program, blocks, None, DEVICE, sizes) for blocks in program.choices] == [None] * len(
        program.choices
    )


@pytest.mark.skipif(DEVICE.type == "cuda", reason="a GPU has real tensor cores")
def test_scoring_on_emulated_tensor_cores_keeps_float32_s_precision_and_the_check_refuses_plain_tf32():
    from tensor_cores import tensor_cores

    errors = {}
    for kind in None, "tf32":
        with tensor_cores(kind):
            errors[kind] = check_error("scoring", TritonBackend(), DEVICE)
    assert 20 * errors[None] < tolerance("scoring") < errors["tf32"] / 2


@pytest.mark.parametrize("shared", [False, True])
def test_segments_get_their_own_mixtures_scores_in_several_rounds(shared, monkeypatch):
    monkeypatch.setattr(segments, "HELD_SUMS", 2000)
    problem = Problem(Sizes(frames=80, mixtures=9, dimension=5), DEVICE)
    mixtures, features = problem.mixtures(shared=shared), problem.features()
    columns = [[8, 0, 3], [], [5], [1, 2, 3, 4]]
    starts, lengths = [7, 0, 3, 100], [130, 5, 0, 1]
    lists = starts, lengths, [0, 3, 3, 4, 8], sum(columns, [])  # noqa: RUF017
    wanted = segments.Segments(*(torch.tensor(values, device=DEVICE) for values in lists))
    dense = TorchBackend().score(mixtures, features)
    parts = zip(starts, lengths, columns, strict=True)
    expected = torch.cat([dense[start : start + length, chosen].flatten() for start, length, chosen in parts])
    torch.testing.assert_close(segments.score_segments(TritonBackend().launch, mixtures, features, wanted), expected)
    assert torch.equal(dense[wanted.entries()], expected)


@given(st.lists(st.integers(1, 70), min_size=1, max_size=30))
def test_pieces_add_little_padding(sizes):
    mixtures = Problem(SMALL, DEVICE).mixtures().select(torch.zeros(1, dtype=torch.int64, device=DEVICE))
    offsets = offsets_of(torch.tensor(sizes, device=DEVICE))
    densities = torch.arange(sum(sizes), device=DEVICE)
    ones = mixtures.means.new_ones(sum(sizes), 3)
    pieces = segments.cut_into_pieces(type(mixtures)(ones, ones, offsets, densities, ones[:, 0]))
    assert pieces.constants.isfinite().sum() == sum(sizes) >= len(pieces.constants) / (1 + segments.PADDING)


@given(st.lists(st.integers(0, 20) | st.integers(0, 2000), min_size=1, max_size=40))
def test_slots_cover_each_row_once_and_never_cross_a_program(sizes):
    offsets = offsets_of(torch.tensor(sizes))
    rows, firsts, counts = split_rows(offsets).tolist()
    for row, size in enumerate(sizes):
        slots = [slot for slot, owner in enumerate(rows) if owner == row]
        entries = [entry for slot in slots for entry in range(firsts[slot], firsts[slot] + counts[slot])]
        assert entries == list(range(offsets[row], offsets[row + 1]))
        assert slots == list(range(slots[0], slots[-1] + 1)) and slots[0] // ROW_SLOTS == slots[-1] // ROW_SLOTS
        assert max(counts[slot] for slot in slots) <= max(SLOT_ENTRIES, math.ceil(size / ROW_SLOTS))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.1]), st.booleans(), st.sampled_from([1.0, 12.0]))
def test_the_denominator_matches_the_reference_for_any_lengths_and_peaked_scores(seed, leak, whole, spread):
    torch.manual_seed(seed)
    arcs = torch.randint(7, (25,)), torch.randint(1, 7, (25,)), torch.rand(25)
    graph = Denominator.of(
        *arcs, torch.randint(5, (7, 2)), 5, torch.rand(7).softmax(0), torch.rand(7) * (torch.arange(7) > 3)
    )
    scores = spread * torch.randn(4, 6, 5, device=DEVICE)
    likelihoods, lengths = (
        (scores - scores.amax(2, keepdim=True)).clamp(min=-40).exp(),
        torch.tensor([6, 0, 1, 4], device=DEVICE),
    )
    found = TritonBackend().denominator(graph.to(DEVICE, torch.float32), likelihoods, lengths, leak, whole)
    expected = TorchBackend().denominator(graph.to(DEVICE, torch.float64), likelihoods.double(), lengths, leak, whole)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_dtype=False)
