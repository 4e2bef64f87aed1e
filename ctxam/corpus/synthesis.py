"""A small formant synthesiser, which makes speech-like training audio with exactly known phone boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

RATE = 16_000
HOP = 80  # samples between spectral envelopes; phones begin on multiples of it
PAUSE = "pause"


class Sound(NamedTuple):
    """The synthesiser's parameters for one phone, including its typical duration in seconds."""

    formants: tuple[float, float, float]  # Hz
    voicing: float  # amplitude of the glottal source
    frication: float  # amplitude of the noise source
    noise_centre: float  # Hz
    seconds: float


SOUNDS = {
    "IY": Sound((280, 2250, 2950), 1.0, 0, 0, 0.11),
    "EH": Sound((560, 1800, 2500), 1.0, 0, 0, 0.10),
    "AE": Sound((720, 1600, 2400), 1.0, 0, 0, 0.13),
    "AA": Sound((740, 1100, 2500), 1.0, 0, 0, 0.13),
    "OW": Sound((500, 880, 2400), 1.0, 0, 0, 0.13),
    "UW": Sound((310, 900, 2250), 0.9, 0, 0, 0.11),
    "M": Sound((250, 1000, 2200), 0.25, 0, 0, 0.07),
    "N": Sound((250, 1600, 2700), 0.25, 0, 0, 0.07),
    "L": Sound((380, 1150, 2900), 0.45, 0, 0, 0.07),
    "R": Sound((380, 1200, 1550), 0.45, 0, 0, 0.07),
    "S": Sound((300, 1700, 2700), 0, 0.30, 6200, 0.10),
    "SH": Sound((300, 2000, 2700), 0, 0.35, 3200, 0.10),
    "F": Sound((300, 1000, 2200), 0, 0.06, 4500, 0.09),
    "Z": Sound((250, 1700, 2700), 0.15, 0.18, 6200, 0.08),
    "V": Sound((250, 1000, 2200), 0.15, 0.05, 4500, 0.07),
    "K": Sound((300, 2000, 2400), 0, 0.15, 1800, 0.07),
    PAUSE: Sound((500, 1500, 2500), 0, 0, 0, 0.2),
}


@dataclass(frozen=True)
class Voice:
    """The parameters of one synthetic speaker."""

    pitch: float  # Hz
    scale: float  # factor on the formant frequencies, higher for a shorter vocal tract
    tempo: float  # factor on the phone durations

    @classmethod
    def draw(cls, random: np.random.Generator, high: bool) -> "Voice":
        """Draw a random voice, with a pitch of about 200 Hz if `high` is true and about 115 Hz otherwise."""
        pitch, scale = (200, 1.08) if high else (115, 0.95)
        return cls(pitch * random.uniform(0.85, 1.15), scale * random.uniform(0.95, 1.05), random.uniform(0.85, 1.2))


def _smooth(track: np.ndarray, width: int) -> np.ndarray:
    window = np.hanning(width + 2)[1:-1]
    return np.convolve(np.pad(track, width // 2, mode="edge"), window / window.sum(), mode="valid")


def _filter(source: np.ndarray, envelopes: np.ndarray) -> np.ndarray:
    """Apply a time-varying filter to the signal `source`, shape [T·HOP], by overlap-add.

    `envelopes`, shape [T, 2·HOP + 1], has the filter's magnitude spectrum for each of T frames of `HOP` samples.
    """
    pieces = np.lib.stride_tricks.sliding_window_view(np.pad(source, 3 * HOP // 2), 4 * HOP)[::HOP]
    window = np.hanning(4 * HOP + 1)[:-1]
    shaped = (np.fft.irfft(np.fft.rfft(pieces * window) * envelopes) * window).reshape(-1, 4, HOP)
    total = np.zeros((len(shaped) + 3, HOP))
    for quarter in range(4):
        total[quarter : quarter + len(shaped)] += shaped[:, quarter]
    return total.ravel()[3 * HOP // 2 :][: len(source)]


def synthesise(phones: Sequence[str], voice: Voice, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Synthesise `phones`, and return the samples [N] and the boundary times [len(phones) + 1] in seconds."""
    sounds = [SOUNDS[phone] for phone in phones]
    seconds = np.array([sound.seconds for sound in sounds]) * voice.tempo * random.uniform(0.75, 1.3, len(sounds))
    hops = np.round(seconds * RATE / HOP).astype(int)
    targets = np.array([sound.formants for sound in sounds]) * voice.scale * random.normal(1, 0.03, (len(sounds), 3))
    # Smoothing the formants imitates coarticulation. Voicing and frication switch abruptly between phones.
    formants = np.stack([_smooth(np.repeat(target, hops), 21) for target in targets.T], axis=1)[..., None]
    voicing, frication, centre = (
        np.repeat(column, hops) for column in np.array([sound[1:4] for sound in sounds], dtype=float).T
    )
    hertz = np.linspace(0, RATE / 2, 2 * HOP + 1)
    tract = (np.array([1.0, 0.5, 0.25])[:, None] / (1 + ((hertz - formants) / (60 + 0.04 * formants)) ** 2)).sum(axis=1)
    hiss = np.exp(-0.5 * ((hertz - voice.scale * centre[:, None]) / 900) ** 2) + 0.3 * tract
    length = hops.sum() * HOP
    pitch = voice.pitch * np.linspace(1.1, 0.9, length)
    pulses = np.diff(np.floor(np.cumsum(pitch) / RATE), prepend=0) + random.normal(0, 0.01, length)
    samples = _filter(pulses, tract) * _smooth(np.repeat(voicing, HOP), 65)
    samples += 0.1 * _filter(random.normal(size=length), hiss) * _smooth(np.repeat(frication, HOP), 65)
    samples = samples * random.uniform(0.7, 1.4) + random.normal(0, 0.0005, length)
    return samples.astype(np.float32), np.concatenate([[0], np.cumsum(hops)]) * HOP / RATE
