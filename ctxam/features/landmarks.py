"""Landmark features, whose frames lie at the peaks of spectral change and are not evenly spaced."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ctxam.features.mel import MFCC
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.runtime.errors import require_setting
from ctxam.runtime.settings import added

# The edges of the regions over which cepstra are averaged, in seconds from the landmark.
REGIONS = (-0.075, -0.035, -0.015, -0.005, 0.0, 0.005, 0.015, 0.035, 0.075)


def _with_gaps_filled(peaks: Tensor, most: int) -> Tensor:
    """Return the sorted landmark times `peaks` [n], with evenly spaced times inserted between distant neighbours.

    All times are in hops. As few times are inserted as are needed to leave neighbours at most `most` hops apart.
    """
    gaps = peaks.diff()
    parts = (gaps + most - 1) // most
    offsets = offsets_of(parts)
    gap = rows_of(offsets)
    steps = torch.arange(len(gap), device=peaks.device) - offsets[gap]
    return torch.cat([peaks[gap] + gaps[gap] * steps // parts[gap], peaks[-1:]])


@dataclass(frozen=True, kw_only=True)
class Landmarks(MFCC):
    """Extracts one frame at each peak of spectral change, instead of one at every hop.

    Such a peak is called a landmark. Its frame holds the mean MFCCs of eight time intervals, four on either side, whose
    lengths grow from 5 ms next to the landmark to 40 ms. The class also takes the arguments of `MFCC`, with a `hop` of
    at most 0.005 s that is also no longer than `span` or `min_gap`.

    Args:
        span: Spectral change is the distance between the mean cepstra of this many seconds on either side of a time.
        min_gap: A landmark must have the highest spectral change within this many seconds on either side.
        max_gap: Where two neighbouring landmarks are more than this many seconds apart, evenly spaced landmarks are
            added between them. A phone with no landmark has no frame, so this should be no longer than the shortest
            phone. By default, no landmarks are added.
    """

    even: ClassVar[bool] = False
    hop: float = 0.005
    cepstra: int = 14
    span: float = 0.01
    min_gap: float = 0.01
    max_gap: float | None = added(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(
            self.hop <= min(0.005, self.span, self.min_gap),
            "hop",
            self.hop,
            f"at most 0.005 s, and no more than span ({self.span}) or min_gap ({self.min_gap})",
        )
        require_setting(
            self.max_gap is None or self.max_gap >= self.hop, "max_gap", self.max_gap, f"at least hop ({self.hop} s)"
        )

    @property
    def dimension(self) -> int:
        """The dimension is the number of feature values of a landmark.

        It is eight times `cepstra`, and does not count the landmark's time.
        """
        return self.cepstra * (len(REGIONS) - 1)

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Find the landmarks of one recording and compute their features.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            One row per landmark, shape [T, dimension + 1]. The last column is the landmark's time in hops.
        """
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
        landmarks = _with_gaps_filled(times[chosen], round(self.max_gap / self.hop)) if self.max_gap else times[chosen]
        return torch.cat([means(landmarks, REGIONS).flatten(1), landmarks[:, None]], dim=1)
