import os
import re
from functools import partial
from pathlib import Path

import pytest
import torch
from support import ROOT, needs_triton, python

import ctxam
from ctxam.kernels import select, selfcheck
from ctxam.kernels.backend import MixtureStatistics, Occupancies
from ctxam.kernels.reference import TorchBackend

pytestmark = [needs_triton, pytest.mark.slow]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def test_every_kernel_compiles_for_sm_80_and_sm_90_with_no_spills():
    printed = python(Path(__file__).with_name("compile_for_gpus.py"), env=os.environ | {"TRITON_INTERPRET": "0"})
    rows = re.findall(r"^(\w+) (sm_\d+) registers=\d+ spilled=(\d+) atomics=(\d+) barriers=(\d+) (.*)", printed, re.M)
    sources = "".join(path.read_text() for path in (ROOT / "ctxam/kernels/gpu").glob("*.py"))
    kernels = set(re.findall(r"= Program\(\s*(\w+)", sources))
    assert {row[:2] for row in rows} == {(name, generation) for name in kernels for generation in ("sm_80", "sm_90")}
    assert [row for row in rows if int(row[2])] == []
    assert {row[0] for row in rows if int(row[3]) and "'OUTPUT': 2" not in row[5]} == {"beam_search"}
    assert all(int(row[4]) for row in rows if row[0] in ("sweep", "beam_search"))


def card_backend():
    """With the block sizes that a card starts from, in place of the interpreter's."""
    from ctxam.kernels.gpu.backend import TritonBackend
    from ctxam.kernels.gpu.launcher import Launcher

    launcher = Launcher()
    launcher.blocks = lambda program, work: program.choices[0]
    return TritonBackend(launcher)


def test_a_card_s_block_sizes_agree_with_the_reference_on_graphs_of_several_blocks():
    from ctxam.kernels.gpu.trellis import SWEEP

    assert SWEEP.choices[0]["STATES"] < selfcheck.STATES
    faults = {name: selfcheck.fault(check, card_backend()) for name, check in selfcheck.checks(DEVICE, 9).items()}
    assert faults == dict.fromkeys(faults)


def test_the_autotuner_tries_each_choice_once_and_sums_only_once(monkeypatch):
    from ctxam.kernels.gpu.backend import TritonBackend
    from ctxam.kernels.gpu.launcher import Launcher

    timings = []

    def bench(run, quantiles):
        run()
        timings.append(run)
        return [-len(timings)] * 3

    launcher = Launcher()
    launcher.blocks = lambda program, work: None
    launcher.tuner = partial(launcher.tuner, do_bench=bench)
    gmm = ctxam.GaussianMixtures.from_parameters(torch.ones(2, 2), torch.randn(2, 2, 3), torch.ones(2, 2, 3)).to(DEVICE)
    features, frames = torch.randn(9, 3, device=DEVICE), torch.arange(9, device=DEVICE)
    results = []
    for backend in TritonBackend(launcher), TritonBackend(launcher), TorchBackend():
        sums = MixtureStatistics.zeros(gmm.mixtures())
        with torch.no_grad():
            backend.accumulate(gmm.mixtures(), features, Occupancies(frames, frames % 2, features[:, 0].abs()), sums)
        results.append(sums.tensors())
    assert len(timings) == 6  # three for each of the two kernels
    torch.testing.assert_close(results[:2], [results[2]] * 2, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("fault", ["wrong", "broken"])
def test_faulty_kernels_give_a_warning_and_the_reference(monkeypatch, fault):
    from ctxam.kernels.gpu import backend

    class Faulty(TorchBackend):
        def score(self, *arguments):
            if fault == "broken":
                raise RuntimeError("ptxas fatal")
            return super().score(*arguments).roll(1, 1)

    monkeypatch.setattr(backend, "TritonBackend", Faulty)
    with pytest.warns(UserWarning, match="ptxas fatal" if fault == "broken" else "differ"):
        assert type(select.checked_triton.__wrapped__(DEVICE)) is TorchBackend
