"""Copies of speech in synthetic noise, in synthetic rooms and on telephone lines, with every time unchanged."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch

from ctxam import Utterance
from ctxam.corpus.audio import read_audio
from ctxam.features.resampling import resampled

RATE = 16_000
CROWD_UTTERANCES = 200  # from which the voices of a crowd are drawn


def _filtered(samples: np.ndarray, frequencies: Sequence[float], decibels: Sequence[float]) -> np.ndarray:
    """Apply a filter with no delay, whose gain runs straight between the given points on a logarithmic axis."""
    size = 1 << (len(samples) + 512).bit_length()
    gains = np.interp(np.log(np.fft.rfftfreq(size, 1 / RATE) + 1), np.log(frequencies), decibels)
    return np.fft.irfft(np.fft.rfft(samples, size) * 10 ** (gains / 20))[: len(samples)]


def _added(samples: np.ndarray, noise: np.ndarray, decibels_below: float) -> np.ndarray:
    return samples + noise * samples.std() / noise.std() * 10 ** (-decibels_below / 20)


class Conditions:
    """Each method changes `samples` at 16 kHz. `place` draws what a speaker's copies share, and `chance` the rest."""

    def __init__(self, utterances: Sequence[Utterance]) -> None:
        chosen = np.random.default_rng(0).permutation(len(utterances))[:CROWD_UTTERANCES]
        voices = [read(utterances[index]) for index in chosen]
        self.voices = np.concatenate([voice / voice.std() for voice in voices])

    def noise(self, samples, place, chance):
        """Noise with a random spectrum, 4 to 22 dB below the speech, whose level drifts."""
        octaves = 62.5 * 2.0 ** np.arange(8)
        spectrum = place.uniform(-6, 0) * np.arange(8) + place.normal(0, 3, 8)
        drift = np.interp(np.linspace(0, 7, len(samples)), np.arange(8), chance.normal(0, place.uniform(0, 3), 8))
        noise = _filtered(chance.standard_normal(len(samples)), octaves, spectrum) * 10 ** (drift / 20)
        return _added(samples, noise, place.uniform(4, 22))

    def crowd(self, samples, place, chance):
        """Three to ten other voices, together 7 to 20 dB below the speech."""
        starts = chance.integers(len(self.voices), size=place.integers(3, 11))
        crowd = sum(self.voices.take(np.arange(start, start + len(samples)), mode="wrap") for start in starts)
        return _added(samples, crowd, place.uniform(7, 20))

    def room(self, samples, place, chance):
        """The direct sound, and reflections that grow denser and die away in 0.25 to 0.9 s, sooner at high pitch."""
        seconds = place.uniform(0.25, 0.9)
        times = np.arange(int(seconds * RATE)) / RATE
        density = np.clip((times / place.uniform(0.01, 0.06)) ** 2, 0.01, 1) * (times > 0.002)
        reflections = (
            place.standard_normal(len(times)) * (place.random(len(times)) < density) / density.clip(0.01) ** 0.5
        )
        low = _filtered(reflections, [1000, 4000], [0, -30])
        response = low * 1000 ** (-times / seconds) + (reflections - low) * 1000 ** (
            -place.uniform(1, 1.6) * times / seconds
        )
        response *= 10 ** (-place.uniform(-4, 8) / 20) / np.linalg.norm(response)
        response[0] = 1
        size = 1 << (len(samples) + len(response)).bit_length()
        heard = np.fft.irfft(np.fft.rfft(samples, size) * np.fft.rfft(response, size))[: len(samples)]
        return _added(
            heard, _filtered(chance.standard_normal(len(samples)), [60, 8000], [0, -25]), place.uniform(25, 50)
        )

    def telephone(self, samples, place, chance):
        """The band of a telephone line, with a little noise. On most lines it starts at 300 Hz."""
        lowest, highest = place.choice([60, 300, 300]), place.uniform(3200, 3800)
        noisy = _added(samples, chance.standard_normal(len(samples)), place.uniform(30, 50))
        return _filtered(noisy, [lowest / 3, lowest, highest, 4000], [-30, 0, 0, -90])


def read(utterance: Utterance) -> np.ndarray:
    """Return the samples of `utterance` at 16 kHz."""
    samples, rate = read_audio(utterance)
    return resampled(torch.from_numpy(samples), rate, RATE).numpy()


def degraded_copies(utterances: Sequence[Utterance], kinds: Sequence[str], folder: Path) -> list[Utterance]:
    """Write a copy of each utterance into `folder`, under one of the `kinds` of `Conditions`, and return the copies.

    The copies of one speaker and one kind share their room or their noise, and count as a new speaker.
    """
    conditions = Conditions(utterances)
    folder.mkdir(parents=True, exist_ok=True)
    copies = []
    for utterance in utterances:
        seed = zlib.crc32(f"{utterance.id} {folder.name}".encode())
        kind = kinds[seed % len(kinds)]
        name, speaker = f"{utterance.id}-{folder.name}", f"{utterance.speaker}-{folder.name}-{kind}"
        path = folder / f"{name}.wav"
        if not path.exists():
            place = np.random.default_rng(zlib.crc32(speaker.encode()))
            samples = getattr(conditions, kind)(read(utterance), place, np.random.default_rng(seed))
            soundfile.write(path.with_suffix(".part"), samples / max(1, np.abs(samples).max()), RATE, format="WAV")
            path.with_suffix(".part").rename(path)
        copies.append(replace(utterance, id=name, audio=path, speaker=speaker, recording=name))
    return copies
