"""Recordings with planted faults, made from clean ones."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ctxam.corpus.audio import probe, read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.features.resampling import resampled

RATE = 16_000
FAULTS = (
    *("wrong text", "shifted text", "another language", "foreign audio"),
    *("half of the text", "half of the audio", "only music", "music and speech"),
)
LEAST_WORDS = 6  # a shorter sentence has no half to speak of


def samples_of(utterance: Utterance, start: float = 0.0, seconds: float | None = None) -> np.ndarray:
    samples, rate = read_audio(utterance, start, seconds)
    return resampled(torch.from_numpy(samples), rate, RATE).numpy()


def synthetic_music(seconds: float, random: np.random.Generator) -> np.ndarray:
    """Return chords under a melody and a drum, with a random key, tempo and timbre."""
    beat, key = round(RATE * random.uniform(0.2, 0.5)), random.uniform(110, 220)
    partials, decay = random.uniform(0.1, 1, 8) / np.arange(1, 9), random.uniform(0.5, 6)
    times = np.arange(4 * beat) / RATE
    sound = np.zeros(round(RATE * seconds) + len(times))
    for number, first in enumerate(range(0, round(RATE * seconds), beat)):
        chord = random.choice([0, 5, 7]) + np.array([0, 4, 7]) if number % 4 == 0 else []
        for semitones in *chord, 12 + random.choice([0, 2, 4, 7, 9, 12]):
            phases = 2 * np.pi * key * 2 ** (semitones / 12) * np.outer(times, np.arange(1, 9))
            sound[first : first + len(times)] += np.sin(phases) @ partials * np.exp(-decay * times)
        sound[first : first + 1000] += random.normal(size=1000) * np.linspace(0.5, 0, 1000)
    return sound[: round(RATE * seconds)].astype(np.float32)


class Planter:
    """Makes faulty recordings from the `clean` ones, some `foreign` speech, and files of music if there are any."""

    def __init__(self, clean: Sequence[Utterance], foreign: Sequence[Utterance], tunes: Sequence[Path] = ()) -> None:
        long_enough = (one for one in clean if len(one.words) >= LEAST_WORDS)
        self.clean = sorted(long_enough, key=lambda one: probe(one).seconds)
        self.foreign = foreign
        self.tunes = [Utterance(path.name, path) for path in tunes]
        self.random = np.random.default_rng(0)

    def music(self, seconds: float, level: float) -> np.ndarray:
        if self.tunes:
            tune = self.tunes[self.random.integers(len(self.tunes))]
            sound = samples_of(tune, self.random.uniform(0, max(probe(tune).seconds - seconds, 0)), seconds)
        else:
            sound = synthetic_music(seconds, self.random)
        return sound * (level * self.random.uniform(0.5, 2) / sound.std())

    def plant(self, fault: str, name: str) -> Utterance:
        """Return a recording with that one of `FAULTS`."""
        place = self.random.integers(len(self.clean) - 1)
        # The other text is that of the next longest recording, so that its length gives nothing away.
        words, others = self.clean[place].words, self.clean[place + 1].words
        samples, is_first = samples_of(self.clean[place]), self.random.random() < 0.5
        half, seconds = len(words) // 2, len(samples) / RATE
        if fault == "wrong text":
            words = others
        elif fault == "shifted text":
            words = words[half:] + others[:half] if is_first else others[-half:] + words[:-half]
        elif fault in ("another language", "foreign audio"):
            foreign = self.foreign[self.random.integers(len(self.foreign))]
            samples, words = samples_of(foreign), foreign.words if fault == "another language" else words[:12]
        elif fault == "half of the text":
            words = words[:half] if is_first else words[-half:]
        elif fault == "half of the audio":
            middle = np.searchsorted(np.cumsum(np.abs(samples)), np.abs(samples).sum() / 2)
            samples = samples[:middle] if is_first else samples[middle:]
        elif fault == "only music":
            samples = self.music(seconds, samples.std())
        else:
            music = self.music(seconds * self.random.uniform(1, 3), samples.std())
            samples = np.concatenate([music, samples] if is_first else [samples, music])
        return Utterance(name, samples, text=" ".join(words), sample_rate=RATE)
