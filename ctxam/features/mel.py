"""Mel filter banks and cepstra."""

import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ctxam.features.extractor import Extractor
from ctxam.kernels.precision import exact_product
from ctxam.runtime.errors import require_not_negative, require_setting

MOST_BANDS = 256
FULL_SCALE = 32768.0  # dither and the energy floor are in steps of 16-bit audio
# Blocks of this many frames keep the spectra in the CPU's cache, and bound the memory for long recordings.
FRAMES_AT_ONCE = 512
GPU_FRAMES_AT_ONCE = 1 << 15


@cache
def _noise(seed: int, device: torch.device) -> Tensor:
    return torch.randn(1 << 16, generator=torch.Generator().manual_seed(seed), device="cpu").to(device)


def with_dither(signal: Tensor, size: float, seed: int = 0) -> Tensor:
    """Add Gaussian noise of standard deviation `size` to `signal` [N] in place. The noise is the same in every run."""
    noise = _noise(seed, signal.device)
    for piece in signal.split(len(noise)):
        piece.add_(noise[: len(piece)], alpha=size)
    return signal


def check_framing(window: float, hop: float) -> None:
    """Raise a `SettingError` unless the analysis `window` and the `hop` between frames, in seconds, are usable."""
    require_setting(0.001 <= window <= 1, "window", window, "from 0.001 to 1 s")
    require_setting(0.001 <= hop <= window, "hop", hop, f"from 0.001 s to the window of {window} s")


def band_energies(windowed: Tensor, filters: Tensor) -> Tensor:
    """Return the band energies [T, bands] of the `windowed` frames of samples [T, W].

    Each frame's power spectrum is multiplied by the filter-bank weights `filters` [FFT size / 2 + 1, bands].
    """
    spectra = torch.fft.rfft(windowed, 2 * (len(filters) - 1))
    return exact_product(torch.addcmul(spectra.real.square(), spectra.imag, spectra.imag), filters)


def triangular_filters(frequencies: Tensor, edges: Tensor) -> Tensor:
    """Return the weights [bins, bands] of overlapping triangular filters at `frequencies` [bins].

    Band b rises from 0 at `edges[b]` to 1 at `edges[b + 1]`, and falls to 0 at `edges[b + 2]`. The `edges` [bands + 2]
    are on the same scale as the frequencies, which may be Hz or mel.
    """
    lower, centre, upper = edges[:-2], edges[1:-1], edges[2:]
    rising = (frequencies[:, None] - lower) / (centre - lower)
    falling = (upper - frequencies[:, None]) / (upper - centre)
    return torch.minimum(rising, falling).clamp(min=0)


def mel_edges(bank: "FilterBank", rate: int) -> Tensor:
    """Return the edges [bands + 2] of the triangular filters of `bank` in Hz. Each inner edge is a filter's centre."""
    low, high = (2595 * math.log10(1 + hertz / 700) for hertz in (bank.lowest, rate / 2))
    return 700 * (10 ** (torch.linspace(low, high, bank.bands + 2) / 2595) - 1)


@cache
def dct_matrix(cepstra: int, bands: int, device: torch.device) -> Tensor:
    """Return the first `cepstra` basis vectors of the orthonormal DCT-II as columns, shape [bands, cepstra].

    The matrix is cached, so do not change it in place.
    """
    # Trained models depend on how these values round, so keep the dtype and the order of the operations.
    with torch.device("cpu"), torch.inference_mode(False):  # autograd may use the cached matrix later
        basis = torch.outer(torch.arange(cepstra), (torch.arange(bands) + 0.5) * (math.pi / bands)).cos()
        basis[0] *= math.sqrt(0.5)
        return (basis * math.sqrt(2 / bands)).T.to(device)


@cache
def _analysis(bank: "FilterBank", rate: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the Hamming window [W] and the band filters [FFT / 2 + 1, bands]."""
    width = round(bank.window * rate)
    bins = (1 << (width - 1).bit_length()) // 2 + 1
    with torch.device("cpu"):
        return torch.hamming_window(width, periodic=False).to(device), bank.filters(bins, rate).to(device)


@dataclass(frozen=True, kw_only=True)
class FilterBank(Extractor):
    """Extracts log mel filter-bank energies.

    The features have shape [T, `bands`]. The class also takes the arguments of `Extractor`.

    Args:
        bands: Number of frequency bands, from 1 to 256.
        window: Length of the Hamming window in seconds, from `hop` to 1.
        lowest: Lower edge of the first band in Hz, below 2,000.
        preemphasis: Pre-emphasis coefficient, which is the fraction of the previous sample that is subtracted from each
            sample, from 0 to 1.
        dither: Standard deviation of the noise that is added to the samples, where 1 is one quantisation step of 16-bit
            audio. The noise keeps a Gaussian's variance from collapsing to zero on digital silence.
        seed: Random seed of the dither.

    Examples:
        >>> ctxam.features.FilterBank(bands=40)(torch.randn(16_000) / 9, 16_000).shape
        torch.Size([100, 40])
    """

    bands: int = 23
    window: float = 0.025
    lowest: float = 20.0
    preemphasis: float = 0.97
    dither: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_framing(self.window, self.hop)
        require_setting(1 <= self.bands <= MOST_BANDS, "bands", self.bands, f"from 1 to {MOST_BANDS}")
        require_setting(self.rate is None or 4000 <= self.rate <= 96_000, "rate", self.rate, "from 4,000 to 96,000 Hz")
        require_setting(0 <= self.lowest < 2000, "lowest", self.lowest, "at least 0 and under 2,000 Hz")
        require_setting(0 <= self.preemphasis <= 1, "preemphasis", self.preemphasis, "from 0 to 1")
        require_not_negative(dither=self.dither)

    @property
    def dimension(self) -> int:
        """The dimension is the number of values in a frame.

        A filter bank has one value for each of its `bands`.
        """
        return self.bands

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        """Return each frame's mean log energy over the bands, which is low in silence.

        Args:
            frames: Features of shape [T, dimension].

        Returns:
            The loudness of each frame, shape [T].
        """
        return frames[:, : self.bands].mean(1)

    def gain_direction(self) -> Tensor | None:
        """Measure how a frame changes when the audio becomes louder, by comparing the same noise signal at two volumes.

        Returns:
            The vector [dimension] that is added to a frame when the natural log of the power rises by 1, or None if the
            change differs from frame to frame.
        """
        noise = _noise(0, torch.device("cpu"))[:4000] / 9
        quiet, loud = (
            self.frames(noise * math.exp(power / 2), self.rate or 16_000)[:, : self.dimension] for power in (0, 1)
        )
        change = loud - quiet if loud.shape == quiet.shape else None
        return change.mean(0) if change is not None and change.std(0).max() < 0.1 else None

    def filters(self, bins: int, rate: int) -> Tensor:
        """Return the weights of the mel filters on the power spectrum.

        The filters are triangular in Hz and evenly spaced in mel. A warning is issued if a band contains no FFT bin.

        Args:
            bins: Number of FFT bins from 0 Hz to the Nyquist frequency.
            rate: Sample rate in Hz.

        Returns:
            Weights of shape [bins, bands].
        """
        filters = triangular_filters(torch.linspace(0, rate // 2, bins), mel_edges(self, rate))
        if empty := int((filters.amax(0) == 0).sum()):
            warnings.warn(
                f"{empty} of the {self.bands} mel bands contain no FFT bin at {rate} Hz, so their energies are "
                "constant. Use fewer bands or a longer window.",
                stacklevel=2,
            )
        return filters

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the log filter-bank energies of one recording.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            Natural logs of the energies, shape [T, bands]. T is the duration divided by `hop`, rounded.
        """
        window, filters = _analysis(self, rate, samples.device)
        hop = self.hop * rate
        width = len(window)
        count = int(len(samples) / hop + 0.5)
        if count == 0:
            return samples.new_zeros(0, self.bands)
        centred = (samples - samples.mean()) * FULL_SCALE
        signal = torch.nn.functional.pad(centred[None], (width, width), "replicate")[0]
        signal = with_dither(signal, self.dither, self.seed)
        pieces = torch.sub(signal[1:], signal[:-1], alpha=self.preemphasis).unfold(0, width, 1)
        # Each frame's start is rounded separately, so times do not drift when the hop is not a whole number of samples.
        centres = (torch.arange(count, device=samples.device, dtype=torch.float64) + 0.5) * hop
        firsts = (centres + width / 2 - 1).round().long()
        blocks = firsts.split(GPU_FRAMES_AT_ONCE if samples.is_cuda else FRAMES_AT_ONCE)
        energies = [band_energies(pieces.index_select(0, starts) * window, filters) for starts in blocks]
        return torch.cat(energies).clamp_(min=1e-3).log_()


@dataclass(frozen=True, kw_only=True)
class Cepstra(FilterBank):
    """The base class of extractors that turn band energies into cepstra.

    Args:
        cepstra: Number of cepstral coefficients including c0, from 1 to `bands`.
    """

    cepstra: int = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(
            1 <= self.cepstra <= self.bands, "cepstra", self.cepstra, f"from 1 to the number of bands ({self.bands})"
        )

    @property
    def dimension(self) -> int:
        """The dimension is the number of values in a frame.

        It equals `cepstra`, which includes c0.
        """
        return self.cepstra

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        """Return each frame's c0, which is low in silence.

        Args:
            frames: Features of shape [T, dimension].

        Returns:
            The loudness of each frame, shape [T].
        """
        return frames[:, 0]


@dataclass(frozen=True, kw_only=True)
class MFCC(Cepstra):
    """Extracts mel-frequency cepstral coefficients (MFCCs).

    Calling the extractor with samples [N] and their rate gives features of shape [T, `cepstra`]. The class takes the
    arguments of `FilterBank`, and `cepstra`, the number of coefficients including c0.
    """

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the MFCCs of one recording, as the DCT of its log mel energies.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            The cepstra from c0 up, shape [T, cepstra].
        """
        return exact_product(super().frames(samples, rate), dct_matrix(self.cepstra, self.bands, samples.device))
