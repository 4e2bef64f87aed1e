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
from ctxam.runtime.errors import CtxamError, require, suggest

NAMES = ("auto", "torch", "numba", "triton")


def _triton() -> Backend:
    from ctxam.kernels.gpu.backend import TritonBackend

    return TritonBackend()


@cache
def checked_triton(device: torch.device) -> Backend:
    """Triton, if it compiles on this device and agrees with the reference; else the reference."""
    try:
        backend = _triton()
    except ImportError as error:
        problem: str | None = str(error)
    else:
        with torch.autocast(device.type, enabled=False):
            problem = disagreement(backend, device)
    if problem is None:
        return backend
    warnings.warn(f"The Triton kernels failed on {device} ({problem}). Using the slower torch back end.", stacklevel=2)
    return TorchBackend()


def _resolved(name: str, device: torch.device, dtype: torch.dtype) -> str:
    if name not in NAMES:
        raise CtxamError(f'There is no back end "{name}". {suggest(name, NAMES)}')
    if name == "auto":
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if dtype == torch.float32 else "torch"
    require(
        name == "torch" or dtype == torch.float32, f"backend={name} computes in float32, not {dtype}. Use backend=auto."
    )
    require(
        name != "numba" or device.type == "cpu", f"backend=numba runs on the CPU, not on {device}. Use backend=auto."
    )
    require(
        name != "triton"
        or device.type == "cuda"
        or (os.environ.get("TRITON_INTERPRET") == "1" and importlib.util.find_spec("triton")),
        "backend=triton needs device=cuda, or Triton's slow interpreter (TRITON_INTERPRET=1). Use backend=auto.",
    )
    return name


def untested_backend(name: str, device: torch.device, dtype: torch.dtype = torch.float32) -> Backend:
    """The one that `name` stands for, whether or not it works on `device`."""
    name = _resolved(name, device, dtype)
    if name == "numba":
        from ctxam.kernels.cpu.backend import NumbaBackend

        return NumbaBackend()
    return _triton() if name == "triton" else TorchBackend()


def select_backend(name: str, device: torch.device, dtype: torch.dtype = torch.float32) -> CheckedBackend:
    """`auto` is numba on a CPU, Triton on CUDA, and torch for float64 and on any other device."""
    on_card = _resolved(name, device, dtype) == "triton" and device.type == "cuda"
    return CheckedBackend(checked_triton(device) if on_card else untested_backend(name, device, dtype))
