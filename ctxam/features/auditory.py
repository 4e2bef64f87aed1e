"""Perceptual linear prediction, with or without RASTA, and the modulation spectrogram."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ctxam.features.extractor import Extractor
from ctxam.features.filtering import fir_filter, one_pole_filter
from ctxam.features.mel import Cepstra, FilterBank
from ctxam.runtime.errors import require, require_setting

RASTA_POLE = 0.94
MODULATIONS = (0.0, 8.0), (8.0, 16.0)  # Hz
ENVELOPE_SECONDS = 0.25  # half the length of the envelope filters
GAIN_SECONDS = 0.32


def _bark(hertz: Tensor) -> Tensor:
    return 6 * torch.asinh(hertz / 600)


def rasta(logs: Tensor) -> Tensor:
    """Apply the RASTA band-pass filter over time to the log band energies `logs` [T, bands], keeping their shape.

    The filter removes constant offsets, such as the frequency response of a microphone. Its transfer function is
    z²·(0.2 + 0.1z⁻¹ − 0.1z⁻³ − 0.2z⁻⁴) / (1 − 0.94z⁻¹). The first and last frames repeat beyond the ends.
    """
    padded = torch.cat([logs[:1].expand(4, -1), logs, logs[-1:].expand(2, -1)])
    slopes = 0.2 * (padded[4:] - padded[:-4]) + 0.1 * (padded[3:-1] - padded[1:-3])
    return one_pole_filter(slopes, RASTA_POLE)[2:]


def _running_mean(tracks: Tensor, pole: float) -> Tensor:
    """Return the exponential moving average of each column of `tracks` [T, D], starting from its first frame.

    `pole` is the weight of the previous average, and the current frame has the weight 1 − `pole`.
    """
    return tracks[0] + one_pole_filter((1 - pole) * (tracks - tracks[0]), pole)


def predictor_cepstra(spectra: Tensor, count: int) -> Tensor:
    """Fit an all-pole model to each of the power `spectra` [T, F], and return the models' cepstra [T, count].

    The F bins are evenly spaced from zero to the Nyquist frequency. The models have order `count` − 1.
    """
    lags = torch.fft.irfft(spectra.double())[:, :count]
    poles = lags[:, :0]
    error = lags[:, :1]
    for order in range(1, count):  # This loop is the Levinson-Durbin recursion.
        reflection = (lags[:, order, None] - (poles * lags[:, 1:order].flip(1)).sum(1, keepdim=True)) / error
        poles = torch.cat([poles - reflection * poles.flip(1), reflection], dim=1)
        error = error * (1 - reflection**2)
    cepstra = error.log()
    steps = torch.arange(count, device=spectra.device)
    for n in range(1, count):
        earlier = (steps[1:n] * cepstra[:, 1:n] * poles[:, : n - 1].flip(1)).sum(1, keepdim=True) / n
        cepstra = torch.cat([cepstra, poles[:, n - 1, None] + earlier], dim=1)
    return cepstra.float()


def envelope_filters(hop: float, device: torch.device) -> Tensor:
    """Return windowed-sinc filters [2, taps] for the modulation bands 0–8 Hz and 8–16 Hz.

    The filters run over time on the amplitudes of frames that are `hop` seconds apart.
    """
    half_width = round(ENVELOPE_SECONDS / hop)
    times = torch.arange(-half_width, half_width + 1, device=device) * hop
    below = [[2 * edge * hop * torch.sinc(2 * edge * times) for edge in band] for band in MODULATIONS]
    return torch.stack([high - low for low, high in below]) * torch.hamming_window(len(times), False, device=device)


@dataclass(frozen=True, kw_only=True)
class CriticalBands(FilterBank):
    """Extracts log energies from trapezoidal filters that are evenly spaced on the Bark scale."""

    def centres(self, rate: int) -> Tensor:
        """Return the centre frequency of each critical band on the Bark scale.

        Args:
            rate: Sample rate in Hz.

        Returns:
            Centres that are evenly spaced between `lowest` and the Nyquist frequency, shape [bands].
        """
        low, high = _bark(torch.tensor([self.lowest, rate / 2])).tolist()
        return torch.linspace(low, high, self.bands + 2)[1:-1]

    def filters(self, bins: int, rate: int) -> Tensor:
        """Return the weights of the critical-band filters on the power spectrum.

        Args:
            bins: Number of FFT bins from 0 Hz to the Nyquist frequency.
            rate: Sample rate in Hz.

        Returns:
            Weights of shape [bins, bands]. Each filter has a flat top that is one Bark wide.
        """
        distances = _bark(torch.linspace(0, rate / 2, bins))[:, None] - self.centres(rate)
        return 10 ** torch.minimum(distances + 0.5, -2.5 * (distances - 0.5)).clamp(-12, 0)


@dataclass(frozen=True, kw_only=True)
class PLP(Cepstra, CriticalBands):
    """Extracts perceptual linear prediction (PLP) cepstra, optionally with RASTA filtering.

    Critical-band energies are weighted by an equal-loudness curve and compressed by a cube root. The features, of shape
    [T, `cepstra`], are the cepstra of an all-pole model of the result. The class also takes the arguments of `MFCC`.

    Args:
        preemphasis: Pre-emphasis coefficient. It is 0 by default, since the equal-loudness curve has the same purpose.
        rasta: Whether each band's log energy is band-pass filtered over time, which removes the fixed frequency
            response of a microphone or a telephone line.
    """

    bands: int = 19
    preemphasis: float = 0.0
    rasta: bool = False

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the PLP cepstra of one recording.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            The cepstra from c0 up, shape [T, cepstra].
        """
        logs = super().frames(samples, rate)
        if len(logs) == 0:
            return logs[:, : self.cepstra]
        with torch.device("cpu"):
            squares = (600 * torch.sinh(self.centres(rate) / 6)) ** 2
        hearing = (squares / (squares + 1.6e5)) ** 2 * (squares + 1.44e6) / (squares + 9.61e6)
        loudness = (((rasta(logs) if self.rasta else logs) + hearing.log().to(logs.device)) / 3).exp()
        return predictor_cepstra(torch.cat([loudness[:, :1], loudness, loudness[:, -1:]], dim=1), self.cepstra)


@dataclass(frozen=True, kw_only=True)
class ModulationSpectrogram(CriticalBands):
    """Extracts the modulation spectrogram, which shows the slow and fast changes in each critical band's amplitude.

    Each band's amplitude passes through a 0–8 Hz and an 8–16 Hz envelope filter, and then through automatic gain
    control. The features have shape [T, 2·`bands`]. The class takes the arguments of `FilterBank`, with a `hop` of at
    most 0.025 s.
    """

    bands: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(self.hop <= 0.025, "hop", self.hop, "at most 0.025 s to capture modulations of 16 Hz")

    @property
    def dimension(self) -> int:
        """The dimension is the number of values in a frame.

        It is twice `bands`, since each band has two envelope filters.
        """
        return len(MODULATIONS) * self.bands

    @property
    def takes_deltas(self) -> bool:
        """No deltas are appended to a modulation spectrogram.

        The value is always False, since the envelope filters already describe change over time.
        """
        return False

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the modulation spectrogram of one recording.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            The 0–8 Hz envelopes of all bands followed by the 8–16 Hz envelopes, shape [T, 2·bands].
        """
        amplitudes = (super().frames(samples, rate) / 2).exp()
        filters = envelope_filters(self.hop, samples.device)
        if len(amplitudes) == 0:
            return amplitudes.new_zeros(0, self.dimension)
        padded = torch.nn.functional.pad(amplitudes.T, (filters.shape[1] // 2,) * 2, "replicate")
        envelopes = fir_filter(padded, filters).permute(1, 2, 0).flatten(1)
        level = _running_mean(envelopes.abs(), math.exp(-self.hop / GAIN_SECONDS))
        relative = envelopes / level.clamp(min=1e-3 * amplitudes.mean())
        # The square root keeps onsets from dwarfing the rest of the envelope.
        return relative.sign() * relative.abs().sqrt()


@dataclass(frozen=True, kw_only=True)
class Streams(Extractor):
    """Concatenates several kinds of feature in each frame. A hybrid model gives each stream its own network.

    All streams use the `rate` and `hop` of this extractor, and are normalised together.

    Args:
        streams: The feature extractors whose frames are concatenated. Each must give evenly spaced frames.
    """

    streams: list[Extractor] = field(default_factory=lambda: [PLP(), PLP(rasta=True), ModulationSpectrogram()])

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.streams and all(part.even for part in self.parts),
            "streams must list at least one extractor, and each must give evenly spaced frames. Landmarks cannot be a "
            "stream, because its frames are unevenly spaced.",
        )
        require(
            all((part.normalise, part.normalise_by) == ("mean", "speaker") for part in self.streams),
            "streams are normalised together. Set normalise and normalise_by at the same level as the streams key, "
            "not inside each stream.",
        )

    @property
    def parts(self) -> list[Extractor]:
        """This property lists the extractor of each stream, in the order of the streams' values in a frame.

        Each listed extractor is a copy that has the `rate` and `hop` of this `Streams` object.
        """
        return [replace(stream, rate=self.rate, hop=self.hop) for stream in self.streams]

    @property
    def dimension(self) -> int:
        """The dimension is the number of values in a frame.

        It is the sum of the dimensions of the streams.
        """
        return sum(stream.dimension for stream in self.streams)

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the features of every stream for one recording, and concatenate them.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            The streams' frames side by side, shape [T, dimension].
        """
        return torch.cat([part.frames(samples, rate) for part in self.parts], dim=1)
