"""The front end, which expresses deltas, LDA and MLLT as one matrix that is applied to spliced frames."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.features.extractor import Extractor
from ctxam.kernels.compiled import KERNEL_FRAMES
from ctxam.kernels.cpu.splicing import project
from ctxam.kernels.cpu.vector import BLOCK
from ctxam.kernels.precision import exact_product
from ctxam.kernels.ragged import rows_of
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored
from ctxam.runtime.threads import parallel_map

FRAMES_AT_ONCE = 1 << 12  # This many spliced frames fit in the CPU's cache.
GPU_FRAMES_AT_ONCE = 1 << 19
WIDE = 256  # A frame with more values than this counts as wide, as a pretrained encoder's frames are.


def _suits_kernel(frames: Tensor, matrix: Tensor) -> bool:
    plain = frames.is_cpu and frames.dtype == torch.float32 and not (frames.requires_grad or matrix.requires_grad)
    return plain and len(matrix) <= BLOCK and len(frames) >= KERNEL_FRAMES


def _is_identity(matrix: Tensor) -> bool:
    is_fixed_square = matrix.shape[0] == matrix.shape[1] and not matrix.requires_grad
    return is_fixed_square and bool((matrix.diagonal() == 1).all() and matrix.count_nonzero() == len(matrix))


class FrontEnd(nn.Module, Stored):
    """A feature extractor followed by frame splicing and a linear transform.

    Args:
        extractor: The extractor, which gives d values per frame.
        matrix: The transform of a frame spliced with c frames on either side, shape [D, (2c + 1)·d].
    """

    matrix: Tensor

    def __init__(self, extractor: Extractor, matrix: Tensor) -> None:
        super().__init__()
        width = matrix.shape[1] / extractor.dimension if matrix.dim() == 2 else 0
        require(
            width % 2 == 1,
            f"A front end's matrix must have {extractor.dimension} columns for each spliced frame, and the number of "
            f"spliced frames must be odd, but the matrix's shape is {list(matrix.shape)}.",
        )
        self.extractor = extractor
        self.context = int(width) // 2
        self.register_buffer("matrix", matrix)

    @classmethod
    def deltas(cls, extractor: Extractor, order: int, window: int = 2) -> "FrontEnd":
        """Return a front end that appends `order` derivatives, by regression over `window` frames on either side."""
        steps = np.arange(-window, window + 1)
        filters = [np.ones(1)]
        for _ in range(order):
            filters.append(np.convolve(filters[-1], steps / (steps**2).sum()))
        taps = np.stack([np.pad(row, window * order - len(row) // 2) for row in filters])
        moving = [part.takes_deltas for part in extractor.parts for _ in range(part.dimension)]
        matrix = np.kron(taps, np.eye(extractor.dimension))[[True] * len(moving) + moving * order]
        return cls(extractor, torch.from_numpy(matrix).float())

    @classmethod
    def spliced(cls, extractor: Extractor, context: int) -> "FrontEnd":
        """Return a front end that only splices each frame with `context` frames on either side."""
        return cls(extractor, torch.eye((2 * context + 1) * extractor.dimension, device="cpu"))

    def then(self, transform: Tensor) -> "FrontEnd":
        """Return this front end followed by the linear `transform` [D', D]."""
        return FrontEnd(self.extractor, (transform.double() @ self.matrix.to(transform.device).double()).float())

    def streams(self) -> list[Tensor]:
        """Return, for each feature stream, the indices of the output dimensions that are computed from that stream.

        A stream is one of the extractor's `parts`. If the matrix mixes the streams, as LDA does, the result is a single
        tensor with the indices of all the output dimensions.
        """
        sizes = [part.dimension for part in self.extractor.parts]
        used = self.matrix.view(len(self.matrix), -1, sum(sizes)).ne(0).any(1)
        stream_uses = torch.stack([part.any(1) for part in used.split(sizes, dim=1)])
        return [
            row.nonzero()[:, 0]
            for row in (stream_uses if (stream_uses.sum(0) == 1).all() else stream_uses.any(0, keepdim=True))
        ]

    def forward(self, frames: Tensor, offsets: Tensor) -> Tensor:
        """Splice and project the concatenated `frames` [N, d] of B utterances, giving [N, D].

        `offsets` [B + 1] holds the index of each utterance's first frame, followed by N. The first and last frames of
        each utterance are repeated beyond its ends.
        """
        require(
            frames.shape[1:] == (self.extractor.dimension,),
            f"frames must be [N, {self.extractor.dimension}], not {list(frames.shape)}.",
        )
        matrix = self.matrix.to(frames)
        # On a GPU, testing for an identity matrix is a host synchronisation, which pays only for wide frames.
        only_splices = (frames.is_cpu or len(matrix) > WIDE) and _is_identity(matrix)
        if only_splices and self.context == 0:
            return frames.clone()
        if _suits_kernel(frames, matrix):
            return project(frames, offsets, matrix)
        context = self.context
        offsets = offsets.unique_consecutive()
        count = partial(torch.arange, device=frames.device)
        # Once the edge frames are repeated, each frame's window is contiguous in memory and much quicker to copy.
        utterance_of = rows_of(
            offsets + 2 * context * count(len(offsets)), len(frames) + 2 * context * (len(offsets) - 1)
        )
        times = (count(len(utterance_of)) - context * (2 * utterance_of + 1)).clamp(
            offsets[utterance_of], offsets[utterance_of + 1] - 1
        )
        shape = max(len(times) - 2 * context, 0), matrix.shape[1]
        windows = frames.index_select(0, times).contiguous().as_strided(shape, (frames.shape[1], 1))
        starts = (count(len(frames)) + 2 * context * rows_of(offsets, len(frames))).split(
            GPU_FRAMES_AT_ONCE if frames.is_cuda else FRAMES_AT_ONCE
        )
        if only_splices:
            return windows.index_select(0, torch.cat(starts))
        spread = map if frames.is_cuda or frames.requires_grad or matrix.requires_grad else parallel_map
        return torch.cat(list(spread(lambda rows: exact_product(windows.index_select(0, rows), matrix.T), starts)))
