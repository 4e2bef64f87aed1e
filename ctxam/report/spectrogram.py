"""A wide-band spectrogram, whose short window makes phone boundaries visible."""

from typing import NamedTuple

import numpy as np
import torch

from ctxam.corpus.audio import read_audio
from ctxam.corpus.utterance import Utterance

RANGE = 60  # the dynamic range in decibels
TOP = 8000  # Hz
WINDOW = 0.008  # seconds


class Spectrogram(NamedTuple):
    """A spectrogram's `levels` in decibels, with its duration in `seconds` and its highest frequency in `hertz`."""

    levels: np.ndarray  # [bins, times]: decibels from −RANGE to 0, the lowest frequency first
    seconds: float
    hertz: float


def spectrogram(utterance: Utterance, seconds: float) -> Spectrogram:
    """Return the spectrogram of the start of `utterance`, up to a length of `seconds`."""
    samples, rate = read_audio(utterance, 0, seconds)
    width = round(WINDOW * rate)
    top = min(TOP, rate / 2)
    window = torch.hann_window(width, device="cpu")
    spectra = torch.stft(
        torch.from_numpy(samples), 4 * width, width // 4, width, window, pad_mode="constant", return_complex=True
    )
    levels = 20 * spectra[: round(len(spectra) * 2 * top / rate)].abs().clamp(min=1e-9).log10().numpy()
    return Spectrogram(np.maximum(levels - levels.max(), -RANGE), len(samples) / rate, top)
