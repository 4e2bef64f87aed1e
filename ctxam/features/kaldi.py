"""Kaldi's own MFCCs, which imported models were trained on."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchaudio.compliance import kaldi

from ctxam.features.extractor import Extractor
from ctxam.features.mel import FULL_SCALE, with_dither
from ctxam.runtime.errors import require

WINDOWS = "povey", "hamming", "hanning", "rectangular", "blackman"


@dataclass(frozen=True, kw_only=True)
class KaldiMFCC(Extractor):
    """With the defaults of `compute-mfcc-feats`, and its options' names. Its dither is the same in every run."""

    rate: int | None = 16_000
    window: float = 0.025
    num_ceps: int = 13
    num_mel_bins: int = 23
    low_freq: float = 20.0
    high_freq: float = 0.0
    use_energy: bool = True
    raw_energy: bool = True
    energy_floor: float = 0.0
    snip_edges: bool = True
    cepstral_lifter: float = 22.0
    preemphasis_coefficient: float = 0.97
    dither: float = 1.0
    window_type: str = "povey"
    remove_dc_offset: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.rate and 4000 <= self.rate <= 96_000 and 0.001 <= self.hop <= self.window <= 1,
            "the rate or the frames are out of range.",
        )
        assert self.rate
        highest = self.high_freq + (self.high_freq <= 0) * self.rate / 2
        require(0 <= self.low_freq < highest <= self.rate / 2, "the bands are outside the spectrum.")
        require(
            1 <= self.num_ceps <= self.num_mel_bins <= 256 and self.num_mel_bins > 3,
            "the numbers of bands are out of range.",
        )
        require(self.window_type in WINDOWS, f"window_type must be one of {', '.join(WINDOWS)}.")

    @property
    def dimension(self) -> int:
        return self.num_ceps

    def gain_direction(self) -> Tensor | None:
        return torch.eye(self.num_ceps, device="cpu")[0] * (1.0 if self.use_energy else self.num_mel_bins**0.5)

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        if len(samples) < 2 * self.window * rate:
            return samples.new_zeros(0, self.num_ceps)
        own = {*Extractor.__dataclass_fields__, "window", "dither"}
        options: dict[str, Any] = {name: value for name, value in self.arguments().items() if name not in own}
        options |= {"sample_frequency": rate, "frame_length": 1000 * self.window, "frame_shift": 1000 * self.hop}
        with torch.device(samples.device):
            return kaldi.mfcc(with_dither(samples * FULL_SCALE, self.dither)[None], dither=0.0, **options)
