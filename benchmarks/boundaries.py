"""The built-in English model's boundary errors on `timit-sample`: on clean speech, on degraded speech, and adapted.

The degradations are synthetic. They do not use `recipes/degrading.py`, which made the model's training data.
"""

import shutil
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.bench import Bench, command
from benchmarks.planted import RATE, samples_of
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.boundaries import Summary, summaries
from ctxam.io.timed_labels import read_timed

SNR_DECIBELS = 10
REVERBERATION_SECONDS = 0.6
OTHER_VOICES = 5
Degradation = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _mixed(samples: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return samples + noise * samples.std() / noise.std() * 10 ** (-SNR_DECIBELS / 20)


def _pink_noise(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    hertz = np.fft.rfftfreq(len(samples), 1 / RATE)
    spectrum = np.fft.rfft(random.standard_normal(len(samples))) * (hertz >= 20) / np.sqrt(hertz.clip(20))
    return _mixed(samples, np.fft.irfft(spectrum, len(samples)))


def _other_voices(voices: Sequence[Utterance], samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    chosen = [samples_of(voices[index]) for index in random.choice(len(voices), OTHER_VOICES, replace=False)]
    excerpts = [np.resize(np.roll(voice, random.integers(len(voice))), len(samples)) / voice.std() for voice in chosen]
    return _mixed(samples, np.sum(excerpts, axis=0))


def _reverberation(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add echoes that have as much energy as the direct sound, and that decay by 60 dB in the reverberation time."""
    taps = round(REVERBERATION_SECONDS * RATE)
    response = random.standard_normal(taps) * np.logspace(0, -3, taps)
    response /= np.linalg.norm(response)
    response[0] = 1
    return np.convolve(samples, response)[: len(samples)]


def _telephone(samples: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """Keep the band from 300 to 3,400 Hz."""
    hertz = np.fft.rfftfreq(len(samples), 1 / RATE)
    gains = np.interp(hertz, [200, 300, 3400, 3600], [0, 1, 1, 0])
    return np.fft.irfft(np.fft.rfft(samples) * gains, len(samples))


def _copied(speakers: Iterable[Path], folder: Path) -> Path:
    """Copy the folders of the `speakers`, with their audio and labels, into `folder`."""
    for speaker in speakers:
        shutil.copytree(speaker, folder / speaker.name, copy_function=shutil.copyfile)
    return folder


def _errors(bench: Bench, data: Path, model: object = "english") -> dict[str, Summary]:
    with bench.scratch() as out:
        command("align", f"model={model}", f"data={data}", f"threads={bench.threads}", f"out={out}")
        return summaries(read_timed(data), read_timed(Path(out)))


def _print_degraded(bench: Bench, speakers: Sequence[Path]) -> None:
    degradations: dict[str, Degradation] = {
        "clean": lambda samples, _: samples,
        "pink noise": _pink_noise,
        "other voices": partial(_other_voices, read_utterances(bench.corpus / "test")),
        "reverberation": _reverberation,
        "telephone band": _telephone,
    }
    print("Mean error and bias in ms, and the percent within 10 and 25 ms")
    for name, degrade in degradations.items():
        with bench.scratch() as folder:
            data, random = _copied(speakers, Path(folder)), np.random.default_rng(0)
            for utterance in read_utterances(data):
                samples = degrade(samples_of(utterance), random)
                soundfile.write(utterance.audio, samples / max(1, np.abs(samples).max()), RATE)
            errors = _errors(bench, data)
        for kind in "words", "phones":
            _, mean, bias, within = errors[kind]
            print(f"{name}, {kind}: {mean:.1f}, {bias:+.1f}, {within[0]:.0f}, {within[1]:.0f}")


def _print_adapted(bench: Bench, speakers: Sequence[Path]) -> None:
    half = len(speakers) // 2
    for corrected in speakers[:half], speakers[half:], speakers[::2], speakers[1::2]:
        with bench.scratch() as folder:
            own, model = _copied(corrected, Path(folder, "own")), Path(folder, "model")
            others = _copied(set(speakers) - set(corrected), Path(folder, "others"))
            inputs = "model=english", f"data={own}", f"corrected={own}"
            command("adapt", *inputs, f"threads={bench.threads}", f"out={model}")
            before, after = (_errors(bench, others, one)["phones"].mean for one in ("english", model))
        names = ", ".join(speaker.name for speaker in corrected)
        print(f"Adapted to {names}: the other speakers' phone error goes from {before:.2f} to {after:.2f} ms", end="")
        print(f" ({after / before - 1:+.1%})")


def run(bench: Bench) -> None:
    speakers = sorted(path for path in bench.timit_sample.iterdir() if path.is_dir())
    _print_degraded(bench, speakers)
    _print_adapted(bench, speakers)
