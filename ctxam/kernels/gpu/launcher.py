"""Launching Triton kernels, with the block sizes that are fastest on the user's card.

Kernels widen their program ids to 64 bits before they meet a stride, so no offset can overflow.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

# Stands in for −inf as a running maximum, where −inf − (−inf) would be NaN.
LOWEST = tl.constexpr(-1e30)
NEVER = tl.constexpr(-float("inf"))
REGISTERS = 1 << 16  # of a multiprocessor
TUNED_WORK = 1 << 20  # with less, timing the choices would take longer than the best could save
Pointer: TypeAlias = tl.tensor
Size: TypeAlias = tl.tensor
Blocks = Mapping[str, int]
Grid = int | Callable[[Blocks], int]


@dataclass(frozen=True, eq=False)
class Program:
    """A kernel with its block sizes.

    Args:
        kernel: a Triton function.
        choices: for the autotuner, each with `num_warps`. The first is used where nothing is timed.
        interpreted: for the interpreter, which pays per operation and not per element.
        updated: the arguments that it adds to, which must be restored between timings.
    """

    kernel: Any
    choices: tuple[Blocks, ...]
    interpreted: Blocks
    updated: tuple[str, ...] = ()


def compiler_options(blocks: Blocks) -> dict[str, Any]:
    """With all the registers that so many warps can have. Left to itself, the assembler spills to fit more programs."""
    if "num_warps" not in blocks:
        return {}
    return {"num_warps": blocks["num_warps"], "maxnreg": min(255, REGISTERS // (32 * blocks["num_warps"]))}


class Launcher:
    def __init__(self) -> None:
        self._tuners: dict[tuple[Any, ...], Any] = {}

    def blocks(self, program: Program, work: int) -> Blocks | None:
        """The sizes to run with, or None to time them. Sizes change the order of sums, and timings vary."""
        if triton.knobs.runtime.interpret:
            return program.interpreted
        timed = len(program.choices) > 1 and work >= TUNED_WORK and not torch.are_deterministic_algorithms_enabled()
        return None if timed else program.choices[0]

    def tuner(self, program: Program, **options: Any) -> Any:
        choices = []
        for blocks in program.choices:
            sizes = {name: size for name, size in blocks.items() if name != "num_warps"}
            choices.append(triton.Config(sizes, **compiler_options(blocks)))
        return triton.autotune(choices, key=[], restore_value=program.updated or None, **options)(program.kernel)

    def __call__(self, program: Program, grid: Grid, work: int, *arguments: Any, **constants: int) -> None:
        """Run `grid` instances on about so much `work`. Outputs must be contiguous, so that only inputs are copied."""
        if work == 0:
            return
        values = [
            value.contiguous() if isinstance(value, Tensor) and not value.is_contiguous() else value
            for value in arguments
        ]
        device = next(value.device for value in values if isinstance(value, Tensor))
        kernel = program.kernel
        if (blocks := self.blocks(program, work)) is None:
            key = program, device, work.bit_length() // 4, *constants.items()
            kernel = self._tuners[key] = self._tuners.get(key) or self.tuner(program)
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            self.run(
                kernel,
                lambda sizes: (grid(sizes) if callable(grid) else grid,),
                values,
                {**constants, **(blocks or {}), **compiler_options(blocks or {})},
            )

    def run(self, kernel: Any, grid: Callable[[Blocks], tuple[int]], values: list[Any], constants: Blocks) -> None:
        kernel[grid](*values, **constants)
