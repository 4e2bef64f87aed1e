"""The launcher of Triton kernels, which checks and tunes their block sizes on the user's GPU. It is thread-safe."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from ctxam.kernels.gpu.programs import Blocks, Program, compile_options
from ctxam.runtime.errors import CtxamError, one_line
from ctxam.runtime.threads import on_this_thread

TUNED_WORK = 1 << 20  # with less work, timing the choices would take longer than the best choice could save
ALIGNMENT = 16  # bytes; Triton compiles another variant for a pointer that is not a multiple of this
Grid = int | Callable[[Blocks], int]
# Given a program, block sizes, the WIDTH argument if any, and a device: why the results are wrong, or None.
Verifier = Callable[[Program, Blocks, int | None, torch.device], str | None]

# Neither Triton's compiler cache nor its interpreter is thread-safe. A launch only queues work, so the wait is short.
_LOCK = threading.RLock()


class KernelUnavailable(RuntimeError):
    """No block size of a kernel works on this GPU. The launch wrote nothing, so the caller can compute another way."""


class Launch(NamedTuple):
    """One call of a `Launcher`, with its tensors made contiguous."""

    program: Program
    grid: Grid
    arguments: list[Any]
    width: int | None
    steps: int | None
    device: torch.device

    def key(self, blocks: Blocks) -> tuple[Any, ...]:
        """Return a hashable key for the compiled kernel that runs this launch with the block sizes `blocks`."""
        return self.program, self.width, self.device, *blocks.items()


def _contiguous_and_aligned(argument: Any) -> Any:
    """Return `argument`, or a contiguous copy if it is a strided or misaligned tensor.

    Triton compiles another variant of a kernel for a misaligned tensor, and that variant would not have been checked.
    """
    if isinstance(argument, Tensor) and (
        not argument.is_contiguous() or argument.storage_offset() * argument.element_size() % ALIGNMENT
    ):
        return argument.clone(memory_format=torch.contiguous_format)
    return argument


class Launcher:
    """Launches Triton kernels. A block size that fails to compile or to pass `verify` is dropped, with a warning.

    Args:
        verify: A function that checks a kernel's results with a block size before that size is first used. Without it,
            a block size is dropped only if it fails to compile or to launch.
        required: Whether the user asked for Triton by name. A kernel with no working block size then raises
            `CtxamError`, where it would otherwise warn once and raise `KernelUnavailable`.
    """

    def __init__(self, verify: Verifier | None = None, required: bool = False) -> None:
        self.verify = verify
        self.required = required
        self._faults: dict[tuple[Any, ...], str | None] = {}  # by `Launch.key`; None for block sizes that passed
        self._fastest: dict[tuple[Any, ...], Blocks] = {}
        self._reported: set[tuple[Any, ...]] = set()

    def choices(self, program: Program) -> tuple[Blocks, ...]:
        """Return the block sizes that `program` may run with, in order of preference."""
        return (program.interpreted,) if triton.knobs.runtime.interpret else program.choices

    def __call__(
        self,
        program: Program,
        grid: Grid,
        work: int,
        *arguments: Any,
        width: int | None = None,
        steps: int | None = None,
    ) -> None:
        """Launch `program`.

        Args:
            program: The kernel.
            grid: The number of program instances, or a function from the block sizes to that number.
            work: About how many elements the launch computes. Block sizes are tuned separately for launches of
                different sizes, with a new tuning for each factor of 16 in `work`.
            arguments: The kernel's arguments. The tensors that it writes must be whole, contiguous tensors.
            width: The kernel's `WIDTH` argument, if it has one.
            steps: If given, the kernel is launched this many times, with the step's number as one more argument.
        """
        if work == 0:
            return
        device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
        launch = Launch(program, grid, list(map(_contiguous_and_aligned, arguments)), width, steps, device)
        with _LOCK, torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            launched = any(self._attempt(launch, blocks) for blocks in self._candidates(launch, work))
            self._report(launch, launched)

    def _candidates(self, launch: Launch, work: int) -> Iterator[Blocks]:
        """Yield the block sizes that pass their check, the fastest first. Each is checked only when it is needed."""
        choices = self.choices(launch.program)
        # Block sizes change the order of sums and timings vary, so a deterministic run does not tune.
        if len(choices) > 1 and work >= TUNED_WORK and not torch.are_deterministic_algorithms_enabled():
            key = *launch.key({}), work.bit_length() // 4
            if key not in self._fastest:
                self._fastest[key] = min(choices, key=lambda blocks: self._seconds(launch, blocks))
            choices = self._fastest[key], *choices
        return (blocks for blocks in choices if self._passes(launch, blocks))

    def _passes(self, launch: Launch, blocks: Blocks) -> bool:
        key = launch.key(blocks)
        if key not in self._faults:
            with on_this_thread():  # the pool's threads may all be waiting for the lock that this thread holds
                self._faults[key] = self.verify and self.verify(launch.program, blocks, launch.width, launch.device)
        return self._faults[key] is None

    def _seconds(self, launch: Launch, blocks: Blocks) -> float:
        """Return the seconds that `launch` takes with the block sizes `blocks`, or infinity if they do not work.

        The kernel is run twice and only the second run is timed, because the first run may compile it.
        """
        named = zip(launch.program.kernel.arg_names, launch.arguments, strict=False)
        copies = [argument.clone() if name in launch.program.updated else argument for name, argument in named]
        clock = []
        for _ in range(2):
            if not (self._passes(launch, blocks) and self._attempt(launch._replace(arguments=copies), blocks)):
                return float("inf")
            if launch.device.type == "cuda":
                torch.cuda.synchronize(launch.device)
            clock.append(time.perf_counter())
        return clock[1] - clock[0]

    def _attempt(self, launch: Launch, blocks: Blocks) -> bool:
        options = compile_options(launch.program, blocks) | ({"WIDTH": launch.width} if launch.width else {})
        instances = launch.grid(blocks) if callable(launch.grid) else launch.grid
        try:
            for step in [()] if launch.steps is None else zip(range(launch.steps)):
                self.run(launch.program, instances, [*launch.arguments, *step], options)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler or a driver can fail in any way
            self._faults[launch.key(blocks)] = one_line(error)
            return False
        return True

    def _report(self, launch: Launch, launched: bool) -> None:
        """Warn once of each block size that failed, and raise an error if no block size was `launched`."""
        kernel = f'The Triton {triton.__version__} kernel "{launch.program.name}"'
        for blocks in self.choices(launch.program):
            key = launch.key(blocks)
            if not (fault := self._faults.get(key)):
                continue
            if not launched and self.required:
                raise CtxamError(
                    f"{kernel} failed on {launch.device} ({fault}). With backend=auto, PyTorch does that kernel's work."
                )
            if key not in self._reported:
                self._reported.add(key)
                instead = "Another block size runs" if launched else "Slower code does that kernel's work"
                warnings.warn(
                    f"{kernel} failed on {launch.device} with block sizes {dict(blocks)} ({fault}). {instead} instead.",
                    stacklevel=2,
                )
        if not launched:
            raise KernelUnavailable(f"{kernel} does not work on {launch.device}.")

    def run(self, program: Program, instances: int, arguments: list[Any], options: dict[str, Any]) -> None:
        """Launch `instances` parallel instances of the Triton kernel of `program`, with no checks or tuning."""
        program.kernel[(instances,)](*arguments, **options)


class TrialLauncher(Launcher):
    """A launcher that runs the kernel `program` only with the block sizes `blocks`, so that they can be checked.

    `launches` counts the launches of that kernel. Any other kernel that the check needs runs with one of its own
    choices of block sizes, and `others` is the index of that choice.
    """

    def __init__(self, program: Program, blocks: Blocks, others: int = 0) -> None:
        super().__init__()
        self.program = program
        self.blocks = blocks
        self.others = others
        self.launches = 0

    def choices(self, program: Program) -> tuple[Blocks, ...]:
        """Return the one set of block sizes that `program` runs with in this trial."""
        return (self.blocks if program is self.program else super().choices(program)[self.others],)

    def _candidates(self, launch: Launch, work: int) -> Iterator[Blocks]:
        return super()._candidates(launch, 0)

    def _report(self, launch: Launch, launched: bool) -> None:
        """Count the launches of the kernel under test, and raise `RuntimeError` if `launch` failed.

        The error is not `KernelUnavailable`, because that error makes the back end fall back to torch, whose correct
        results would let the faulty kernel pass the check.
        """
        self.launches += launch.program is self.program
        if not launched:
            raise RuntimeError(self._faults[launch.key(self.choices(launch.program)[0])])
