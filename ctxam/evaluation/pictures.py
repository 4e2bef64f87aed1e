"""An alignment drawn on its spectrogram."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ctxam.corpus.audio import read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.files import atomic
from ctxam.search.aligner import Phone, Word

MAX_SECONDS = 60.0  # of a long recording, only the beginning is drawn
INCHES_PER_SECOND = 3.0
RANGE = 60  # decibels
TOP = 8000  # Hz


def draw_alignment(path: Path, utterance: Utterance, words: Sequence[Word]) -> None:
    samples, rate = read_audio(utterance, 0, MAX_SECONDS)
    width, seconds = round(0.008 * rate), len(samples) / rate
    spectra = torch.stft(
        torch.from_numpy(samples),
        4 * width,
        width // 4,
        width,
        torch.hann_window(width),
        pad_mode="constant",
        return_complex=True,
    )
    levels = 20 * spectra.abs().clamp(min=1e-9).log10().numpy()
    figure = Figure((max(6, INCHES_PER_SECOND * seconds), 4), layout="constrained")
    sound, *tiers = figure.subplots(3, sharex=True, height_ratios=[7, 1, 1])
    shown = {"cmap": "Greys", "vmin": levels.max() - RANGE, "aspect": "auto", "origin": "lower"}
    sound.imshow(levels, extent=(0, seconds, 0, rate / 2), **shown)
    sound.set(ylim=(0, min(TOP, rate / 2)), ylabel="Hz")
    sound.set_title(utterance.id, loc="left", parse_math=False)
    rows: list[Sequence[Word | Phone]] = [[phone for word in words for phone in word.phones], words]
    for axes, items, name, thickness in zip(tiers, rows, ("phones", "words"), (0.4, 1.2), strict=True):
        items = [item for item in items if item.end <= seconds + 0.01]
        axes.set(yticks=[0.5], yticklabels=[name], ylim=(0, 1))
        for one in sound, axes:
            edges = [time for item in items for time in (item.start, item.end)]
            one.vlines(edges, 0, 1, "tab:blue", linewidth=thickness, transform=one.get_xaxis_transform())
        for item in items:
            axes.text((item.start + item.end) / 2, 0.5, item.text, ha="center", va="center", size=8, parse_math=False)
    tiers[-1].set(xlabel="seconds", xlim=(0, seconds))
    with atomic(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph")
        figure.savefig(scratch, dpi=100)
