"""A band: the states that a search visits at each time, when the path is already known roughly."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, rows_of


class FrameSegments(NamedTuple):
    """The frames of B utterances, cut into G segments of `span` frames. An utterance's last segment may be shorter."""

    span: int
    offsets: Tensor  # [B + 1]: each utterance's segments
    utterances: Tensor  # [G]
    starts: Tensor  # [G]: the first frame
    lengths: Tensor  # [G]

    @classmethod
    def of(cls, frame_offsets: Tensor, span: int) -> "FrameSegments":
        """Cut the utterances whose frames run between `frame_offsets` [B + 1]."""
        offsets = offsets_of((frame_offsets.diff() + span - 1) // span)
        utterances = rows_of(offsets)
        places = torch.arange(len(utterances), device=offsets.device) - offsets[utterances]
        starts = frame_offsets[utterances] + span * places
        return cls(span, offsets, utterances, starts, (frame_offsets[utterances + 1] - starts).clamp(max=span))

    def containing(self, frames: Tensor) -> Tensor:
        """Return the segment [P] of each of `frames` [P]."""
        return torch.searchsorted(self.starts, frames, right=True) - 1


class Band(NamedTuple):
    """During each segment, a path may be in the states from `lows` up to but not including `highs`, both [G]."""

    segments: FrameSegments
    lows: Tensor
    highs: Tensor

    def holds(self, frames: Tensor, states: Tensor) -> Tensor:
        """Return whether each of `states` is inside the band at its one of `frames`. The two shapes must broadcast."""
        segments = self.segments.containing(frames)
        return (states >= self.lows[segments]) & (states < self.highs[segments])
