"""The choice of a back end from its name, the device and the dtype."""

import importlib.util
import os
import warnings
from functools import cache
from pathlib import Path

import torch

from ctxam.kernels.backend import Backend
from ctxam.kernels.checked import CheckedBackend
from ctxam.kernels.reference import TorchBackend
from ctxam.runtime.caches import user_cache, why_unwritable, writable_cache
from ctxam.runtime.errors import CtxamError, one_line, require, suggest

NAMES = ("auto", "torch", "numba", "triton")


@cache
def _triton(verified: bool, required: bool) -> Backend:
    """Return the Triton back end, or warn and return the torch back end if Triton cannot be imported.

    If `verified`, each kernel is checked against the reference at its first use. If `required`, a failure to import
    Triton or to run a kernel raises `CtxamError` instead of falling back to torch.
    """
    try:
        from ctxam.kernels.gpu.backend import TritonBackend
        from ctxam.kernels.gpu.launcher import Launcher
        from ctxam.kernels.gpu.verification import block_fault
    except Exception as error:  # Triton is absent, or too old for these kernels
        problem = f"Triton cannot be imported ({one_line(error)}). Install the Triton that your torch requires"
        if required:
            raise CtxamError(f"{problem}, or use backend=auto.") from error
        warnings.warn(f"{problem}. Until then, the much slower torch back end runs.", stacklevel=2)
        return TorchBackend()
    home = Path(os.environ.get("TRITON_HOME") or os.path.expanduser("~"), ".triton")
    if verified and "TRITON_CACHE_DIR" not in os.environ and why_unwritable(home):  # no kernel could be compiled
        os.environ["TRITON_CACHE_DIR"] = str(writable_cache(user_cache(), "triton"))
    return TritonBackend(Launcher(block_fault if verified else None, required))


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


def select_backend(name: str, device: torch.device, dtype: torch.dtype = torch.float32) -> CheckedBackend:
    """Return the back end of that `name`, for tensors of `dtype` on `device`.

    `auto` is numba on a CPU, Triton on a GPU, and torch for float64 and on any other device. On a GPU, each Triton
    kernel is checked at its first use. With `auto`, torch does the work of a kernel that fails, and a warning says so.
    With `triton`, a kernel that fails raises `CtxamError`.
    """
    resolved = _resolved(name, device, dtype)
    if resolved == "numba":
        from ctxam.kernels.cpu.backend import NumbaBackend

        return CheckedBackend(NumbaBackend())
    return CheckedBackend(_triton(device.type == "cuda", name == "triton") if resolved == "triton" else TorchBackend())
