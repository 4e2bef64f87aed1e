"""`Program`, which declares a Triton kernel with the block sizes that it may run with, and helpers for kernels.

Kernels widen their program ids to 64 bits before multiplying them by a stride, so no memory offset can overflow.
Kernels also list their integer arguments in `do_not_specialize`, or Triton would compile them again whenever a size is
1 or a multiple of 16.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl

# Replaces −inf as a running maximum, where −inf − (−inf) would be NaN.
LOWEST = tl.constexpr(-1e30)
NEVER = tl.constexpr(-float("inf"))
REGISTERS = 1 << 16  # the registers of one multiprocessor of an NVIDIA GPU
Pointer: TypeAlias = tl.tensor
Size: TypeAlias = tl.tensor
Blocks = Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Program:
    """One variant of a Triton kernel.

    Args:
        name: What messages call the variant.
        kernel: The Triton function.
        choices: The sets of block sizes among which the launcher picks the fastest. Each set includes `num_warps`.
            Small launches are not timed, and take the first set that works.
        interpreted: The block sizes for Triton's interpreter, whose running time depends on the number of operations
            more than on their sizes.
        check: The key in `selfcheck.CHECKS` of the check that launches this variant. The beam search and the
            lattice pruning have None, because `search/searchers.py` checks them.
        constants: The `constexpr` arguments that select the variant.
        updated: The arguments that the kernel both reads and writes. Timing runs get copies of them.
    """

    name: str
    kernel: Any
    choices: tuple[Blocks, ...]
    interpreted: Blocks
    check: str | None
    constants: Mapping[str, int] = field(default_factory=dict)
    updated: tuple[str, ...] = ()


def padded_width(size: int) -> int:
    """Return the `WIDTH` argument of a kernel that holds a whole vector of `size` values in one block."""
    return max(16, triton.next_power_of_2(size))


def compile_options(program: Program, blocks: Blocks) -> dict[str, Any]:
    """Return the keyword arguments that launch `program` with `blocks` on this build of torch, CUDA or ROCm."""
    options: dict[str, Any] = {**program.constants, **blocks}
    nvidia = torch.version.hip is None
    if "PRECISION" in program.kernel.arg_names:
        # Three TF32 products give float32's precision on NVIDIA's tensor cores. AMD's matrix cores take float32.
        options["PRECISION"] = "tf32x3" if nvidia else "ieee"
    if nvidia and "num_warps" in blocks:
        # Without this limit, the assembler spills registers to fit more programs. ROCm has no such option.
        options["maxnreg"] = min(255, REGISTERS // (32 * blocks["num_warps"]))
    return options


@triton.jit
def add_in_logs(top: tl.tensor, total: tl.tensor, score: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Take one step of a running log-sum-exp, with only one exponential, and return the new `top` and `total`.

    The sum so far is `total` · exp(`top`), where `top` is the largest score so far. The step adds exp(`score`).
    """
    ratio = tl.exp(-tl.abs(score - top))
    return tl.maximum(top, score), tl.where(score > top, total * ratio + 1, total + ratio)
