"""MFCCs computed as Kaldi computes them, for models that were imported from Kaldi or MFA."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from ctxam.features.extractor import Extractor
from ctxam.features.mel import FULL_SCALE, band_energies, check_framing, dct_matrix, triangular_filters, with_dither
from ctxam.kernels.precision import exact_product
from ctxam.runtime.errors import require, require_not_negative, require_setting

WINDOWS: dict[str, Callable[[int], Tensor]] = {
    "povey": lambda width: torch.hann_window(width, periodic=False) ** 0.85,
    "hamming": partial(torch.hamming_window, periodic=False),
    "hanning": partial(torch.hann_window, periodic=False),
    "rectangular": torch.ones,
    "blackman": partial(torch.blackman_window, periodic=False),
}
LEAST_ENERGY = torch.finfo(torch.float32).eps  # keeps the log of digital silence finite


def _mel(hertz: Tensor) -> Tensor:
    return 1127 * torch.log1p(hertz / 700)


def _whole_samples(seconds: float, rate: int) -> int:
    """Convert a duration to samples as Kaldi does: from milliseconds, and rounding down."""
    return int(rate * (1000 * seconds) * 0.001)


@cache
def _analysis(mfcc: "KaldiMFCC", rate: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Return the window [W], the mel filters [FFT / 2 + 1, bands] and the liftered DCT [bands, cepstra]."""
    width = _whole_samples(mfcc.window, rate)
    bins = (1 << (width - 1).bit_length()) // 2 + 1
    highest = mfcc.high_freq + (mfcc.high_freq <= 0) * rate / 2
    with torch.device("cpu"), torch.inference_mode(False):  # autograd may use the cached tensors later
        low, high = _mel(torch.tensor([mfcc.low_freq, highest], dtype=torch.float64)).tolist()
        # Kaldi's triangular filters are linear in mel, whereas the filters of `FilterBank` are linear in Hz.
        edges = torch.linspace(low, high, mfcc.num_mel_bins + 2, dtype=torch.float64)
        filters = triangular_filters(_mel(torch.linspace(0, rate / 2, bins, dtype=torch.float64)), edges)
        cosines = dct_matrix(mfcc.num_ceps, mfcc.num_mel_bins, torch.device("cpu"))
        if lifter := mfcc.cepstral_lifter:
            cosines = cosines * (1 + lifter / 2 * torch.sin(torch.arange(mfcc.num_ceps) * math.pi / lifter))
        return tuple(part.to(device, dtype) for part in (WINDOWS[mfcc.window_type](width), filters, cosines))


@dataclass(frozen=True, kw_only=True)
class KaldiMFCC(Extractor):
    """Extracts Kaldi's MFCCs, with the option names and defaults of `compute-mfcc-feats`.

    The dither noise is the same in every run, whereas Kaldi's dither varies.
    """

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
        require_setting(self.rate and 4000 <= self.rate <= 96_000, "rate", self.rate, "from 4,000 to 96,000 Hz")
        check_framing(self.window, self.hop)
        assert self.rate
        highest = self.high_freq + (self.high_freq <= 0) * self.rate / 2
        require(
            0 <= self.low_freq < highest <= self.rate / 2,
            f"low_freq={self.low_freq} and high_freq={self.high_freq} put the mel bands outside the spectrum. The "
            f"lower edge must be below the upper edge, and both must be from 0 to {self.rate / 2:g} Hz. A high_freq of "
            "0 or less is an offset from the Nyquist frequency.",
        )
        require_setting(3 < self.num_mel_bins <= 256, "num_mel_bins", self.num_mel_bins, "from 4 to 256")
        require_setting(
            1 <= self.num_ceps <= self.num_mel_bins,
            "num_ceps",
            self.num_ceps,
            f"from 1 to num_mel_bins ({self.num_mel_bins})",
        )
        require_setting(self.window_type in WINDOWS, "window_type", self.window_type, f"one of {', '.join(WINDOWS)}")
        require_setting(
            0 <= self.preemphasis_coefficient <= 1,
            "preemphasis_coefficient",
            self.preemphasis_coefficient,
            "from 0 to 1",
        )
        require_not_negative(energy_floor=self.energy_floor, dither=self.dither)

    @property
    def dimension(self) -> int:
        """The number of values in a frame, which is `num_ceps`."""
        return self.num_ceps

    def gain_direction(self) -> Tensor | None:
        """Return the vector [num_ceps] that is added to a frame when the natural log of the audio's power rises by 1.

        All its values are zero except the first, which belongs to c0 or the log energy.
        """
        return torch.eye(self.num_ceps, device="cpu")[0] * (1.0 if self.use_energy else self.num_mel_bins**0.5)

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the cepstra [T, num_ceps] of `samples` [N]. Audio shorter than two windows gives no frames."""
        if len(samples) < 2 * self.window * rate:
            return samples.new_zeros(0, self.num_ceps)
        window, filters, cosines = _analysis(self, rate, samples.dtype, samples.device)
        signal = with_dither(samples * FULL_SCALE, self.dither)
        raw = self._framed(signal, len(window), _whole_samples(self.hop, rate))
        if self.remove_dc_offset:
            raw = raw - raw.mean(1, keepdim=True)
        # Pre-emphasis is applied within each frame, so a frame's first sample serves as its own predecessor.
        previous = torch.cat([raw[:, :1], raw[:, :-1]], dim=1)
        windowed = (raw - self.preemphasis_coefficient * previous) * window
        cepstra = exact_product(band_energies(windowed, filters).clamp(min=LEAST_ENERGY).log(), cosines)
        if self.use_energy:
            energy = (raw if self.raw_energy else windowed).square().sum(1)
            cepstra[:, 0] = energy.clamp(min=max(self.energy_floor, LEAST_ENERGY)).log()
        return cepstra

    def _framed(self, signal: Tensor, width: int, hop: int) -> Tensor:
        """Cut `signal` [N] into frames [T, `width`] that start `hop` samples apart.

        With `snip_edges`, only frames that lie wholly inside the signal are kept. Without it, frame t is centred on the
        sample (t + ½)·`hop`, and the signal is mirrored beyond its ends.
        """
        if self.snip_edges:
            return signal.unfold(0, width, hop)
        mirrored = torch.cat([signal[: width // 2 - hop // 2].flip(0), signal, signal[-width:].flip(0)])
        return mirrored.unfold(0, width, hop)[: (len(signal) + hop // 2) // hop]
