"""The one place that picks a back end."""

import importlib.util
import os
import warnings
from functools import cache

import torch

from ctxam.kernels.backend import Backend
from ctxam.kernels.checked import CheckedBackend
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.selfcheck import disagreement
from ctxam.runtime.errors import require, suggest

NAMES = ("auto", "torch", "numba", "triton")


@cache
def checked_triton(device: torch.device) -> Backend:
    """Triton, if it compiles on this device and agrees with the reference; else the reference."""
    try:
        from ctxam.kernels.gpu.backend import TritonBackend
    except ImportError as error:
        problem: str | None = str(error)
    else:
        with torch.autocast(device.type, enabled=False):
            problem = disagreement(TritonBackend(), device)
    if problem is None:
        return TritonBackend()
    warnings.warn(f"The Triton kernels failed on {device} ({problem}). Using the slower torch back end.", stacklevel=2)
    return TorchBackend()


def _unchecked(name: str, device: torch.device, dtype: torch.dtype) -> Backend:
    require(name in NAMES, f'There is no back end "{name}". {suggest(name, NAMES)}')
    if name == "auto":
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if dtype == torch.float32 else "torch"
    if name == "torch":
        return TorchBackend()
    require(dtype == torch.float32, f"backend={name} computes in float32, not {dtype}. Use backend=auto.")
    if name == "numba":
        require(device.type == "cpu", f"backend=numba runs on the CPU, not on {device}. Use backend=auto.")
        from ctxam.kernels.cpu.backend import NumbaBackend

        return NumbaBackend()
    if device.type == "cuda":
        return checked_triton(device)
    require(
        os.environ.get("TRITON_INTERPRET") == "1" and importlib.util.find_spec("triton"),
        "backend=triton needs device=cuda, or Triton's slow interpreter (TRITON_INTERPRET=1). Use backend=auto.",
    )
    from ctxam.kernels.gpu.backend import TritonBackend

    return TritonBackend()


def select_backend(name: str, device: torch.device, dtype: torch.dtype = torch.float32) -> CheckedBackend:
    """`auto` is numba on a CPU, Triton on CUDA, and torch for float64 and on any other device."""
    return CheckedBackend(_unchecked(name, device, dtype))
