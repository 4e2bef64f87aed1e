import os
from pathlib import Path

import pytest
import torch
from support import needs_triton, python

from ctxam.kernels import select, selfcheck
from ctxam.kernels.reference import TorchBackend

pytestmark = [needs_triton, pytest.mark.slow]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def test_every_kernel_compiles_for_sm_80_and_sm_90(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    printed = python(Path(__file__).with_name("compile_for_gpus.py"), env=environment)
    for generation in "sm_80", "sm_90":
        assert all(f"{name} {generation}" in printed for name in ("score_mixtures", "trace", "accumulate"))
        assert f"sweep {generation} barrier" in printed


def test_the_gpu_tile_sizes_agree_with_the_reference_on_graphs_of_several_blocks():
    from ctxam.kernels.gpu.backend import Blocks, TritonBackend

    assert Blocks().states < selfcheck.STATES
    assert selfcheck.disagreement(TritonBackend(Blocks()), DEVICE) is None


@pytest.mark.parametrize("fault", ["wrong", "broken"])
def test_faulty_kernels_give_a_warning_and_the_reference(monkeypatch, fault):
    from ctxam.kernels.gpu import backend

    class Faulty(TorchBackend):
        def sweep(self, *arguments, **options):
            if fault == "broken":
                raise RuntimeError("ptxas fatal")
            weights, shifts = super().sweep(*arguments, **options)
            return weights.roll(1, 2), shifts

    monkeypatch.setattr(backend, "TritonBackend", Faulty)
    with pytest.warns(UserWarning, match="ptxas fatal" if fault == "broken" else "differ"):
        assert type(select.checked_triton.__wrapped__(DEVICE)) is TorchBackend
