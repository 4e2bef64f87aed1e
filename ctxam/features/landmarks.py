"""Landmarks: frames at the peaks of spectral change, in place of one every hop."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ctxam.features.mel import MFCC
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.runtime.errors import require
from ctxam.runtime.settings import added

REGIONS = (-0.075, -0.035, -0.015, -0.005, 0.0, 0.005, 0.015, 0.035, 0.075)  # edges, in seconds from the landmark


def _filled(peaks: Tensor, most: int) -> Tensor:
    """The rising `peaks` [n], and as few times between them as leave no gap above `most`."""
    gaps = peaks.diff()
    parts = (gaps + most - 1) // most
    offsets = offsets_of(parts)
    gap = rows_of(offsets)
    steps = torch.arange(len(gap), device=peaks.device) - offsets[gap]
    return torch.cat([peaks[gap] + gaps[gap] * steps // parts[gap], peaks[-1:]])


@dataclass(frozen=True, kw_only=True)
class Landmarks(MFCC):
    """Each landmark has the mean cepstra of eight regions that widen away from it. It takes the arguments of `MFCC`.

    Args:
        span: the change is that between the means of this many seconds on either side.
        min_gap: a peak is the highest within this many seconds on either side.
        max_gap: a longer time between two peaks is divided evenly by more landmarks. A phone that has none is lost, so
            this should be no more than the shortest phone.
    """

    even: ClassVar[bool] = False
    hop: float = 0.005
    cepstra: int = 14
    span: float = 0.01
    min_gap: float = 0.01
    max_gap: float | None = added(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.hop <= min(0.005, self.span, self.min_gap), "hop must be at most 0.005, span and min_gap.")
        require(self.max_gap is None or self.max_gap >= self.hop, "max_gap must be at least hop.")

    @property
    def dimension(self) -> int:
        return self.cepstra * (len(REGIONS) - 1)

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        cepstra = super().frames(samples, rate)
        if len(cepstra) == 0:
            return cepstra.new_zeros(0, self.dimension + 1)
        margin = round(max(REGIONS[-1], self.span) / self.hop)
        padded = torch.cat([cepstra[:1].expand(margin + 1, -1), cepstra, cepstra[-1:].expand(margin, -1)])
        sums = padded.cumsum(0, dtype=torch.float64)
        times = torch.arange(len(cepstra), device=samples.device)

        def means(at: Tensor, seconds: tuple[float, ...]) -> Tensor:
            edges = at.new_tensor([round(edge / self.hop) for edge in seconds])
            return (sums[at[:, None] + edges + margin].diff(dim=1) / edges.diff()[:, None]).float()

        change = means(times, (-self.span, 0, self.span)).diff(dim=1)[:, 0].norm(dim=1)
        half_width = round(self.min_gap / self.hop)
        chosen = change == max_pool1d(change[None], 2 * half_width + 1, 1, half_width)[0]
        chosen[0] = chosen[-1] = True  # the first phone needs a landmark to begin at, and the last one to end at
        landmarks = _filled(times[chosen], round(self.max_gap / self.hop)) if self.max_gap else times[chosen]
        return torch.cat([means(landmarks, REGIONS).flatten(1), landmarks[:, None]], dim=1)
