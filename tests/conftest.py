import os
import tempfile

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # as the commands do; it must precede torch
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, which slows the other worker

import torch

# Both must be set before Triton and ctxam read them.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
CACHE = tempfile.TemporaryDirectory()
os.environ["CTXAM_CACHE"] = CACHE.name

import pytest
from hypothesis import HealthCheck, settings
from support import BACKENDS, SMALL, run_ctxam

from ctxam.kernels.select import select_backend

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=BACKENDS, ids="-".join)
def target(request):
    """The name of a back end, and its device."""
    name, device = request.param
    assert select_backend(name, torch.device(device)).name == name  # a fallback must not pass for the real thing
    return name, torch.device(device)


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A finished triphone run on the demo corpus."""
    out = tmp_path_factory.mktemp("trained") / "run"
    run_ctxam("train", "threads=2", f"out={out}")
    return out


@pytest.fixture(scope="session")
def adapted_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("adapted") / "run"
    run_ctxam("train", "experiment=sat", *SMALL, f"out={out}")
    return out


@pytest.fixture(scope="session")
def back_off_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("back_off") / "run"
    run_ctxam("train", "experiment=agglomeration", *SMALL, f"out={out}")
    return out
