"""The check of one block size of one Triton kernel against the torch reference, on the device that will run it."""

from dataclasses import replace

import torch

from ctxam.kernels.gpu import beam, denominator, lattices, rows, scoring, statistics, trees, trellis
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import TrialLauncher
from ctxam.kernels.gpu.programs import Blocks, Program
from ctxam.kernels.selfcheck import SMALL, Sizes, fault

PROGRAMS = (
    *(scoring.GAUSSIAN_PIECES, scoring.LAPLACIAN_PIECES, scoring.SUM_PIECES),
    *statistics.SCORE_ENTRIES.values(),
    *statistics.ACCUMULATE.values(),
    *(trellis.VITERBI, trellis.BAND_VITERBI, trellis.FORWARD_BACKWARD, trellis.LOSS),
    *(denominator.ADVANCE, denominator.OCCUPANCIES, rows.ROW_STATISTICS, rows.MAXIMISE_ROWS, trees.DESCEND),
    *(beam.LOOK_AHEAD, beam.BEAM_SEARCH, lattices.NODE_DEFICITS),
)


def block_fault(
    program: Program, blocks: Blocks, width: int | None, device: torch.device, sizes: Sizes = SMALL
) -> str | None:
    """Return why `program` cannot be trusted with `blocks` on `device`, or None if it can.

    Args:
        program: The kernel to check. A kernel whose `check` is None always passes.
        blocks: One of the kernel's choices of block sizes.
        width: The kernel's `WIDTH` argument, if any. The check's feature dimension is chosen to give this width.
        device: Where to run the check.
        sizes: The size of the check's problem.
    """
    if program.check is None:
        return None
    sizes = replace(sizes, dimension=width * 5 // 8) if width else sizes
    for others in 0, -1:  # the fault may lie in a block size of another kernel that the check launches
        launcher = TrialLauncher(program, blocks, others)
        if not (problem := fault(program.check, TritonBackend(launcher), device, sizes)):
            return None if launcher.launches else f'the check "{program.check}" did not launch the kernel'
    return problem
