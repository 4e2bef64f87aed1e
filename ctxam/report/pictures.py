"""An alignment drawn on its spectrogram."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Phone, Word
from ctxam.report.spectrogram import spectrogram
from ctxam.runtime.files import atomic

MAX_SECONDS = 60.0  # of a long recording, only the beginning is drawn
INCHES_PER_SECOND = 3.0


def draw_alignment(path: Path, utterance: Utterance, words: Sequence[Word]) -> None:
    levels, seconds, hertz = spectrogram(utterance, MAX_SECONDS)
    figure = Figure((max(6, INCHES_PER_SECOND * seconds), 4), layout="constrained")
    sound, *tiers = figure.subplots(3, sharex=True, height_ratios=[7, 1, 1])
    sound.imshow(levels, "Greys", extent=(0, seconds, 0, hertz), aspect="auto", origin="lower")
    sound.set_ylabel("Hz")
    sound.set_title(utterance.id, loc="left", parse_math=False)
    rows: list[Sequence[Word | Phone]] = [[phone for word in words for phone in word.phones], words]
    for axes, items, name, thickness in zip(tiers, rows, ("phones", "words"), (0.4, 1.2), strict=True):
        items = [item for item in items if item.end <= seconds + 0.01]
        axes.set(yticks=[0.5], yticklabels=[name], ylim=(0, 1))
        for panel in sound, axes:
            edges = [time for item in items for time in (item.start, item.end)]
            panel.vlines(edges, 0, 1, "tab:blue", linewidth=thickness, transform=panel.get_xaxis_transform())
        for item in items:
            axes.text((item.start + item.end) / 2, 0.5, item.text, ha="center", va="center", size=8, parse_math=False)
    tiers[-1].set(xlabel="seconds", xlim=(0, seconds))
    with atomic(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph")
        figure.savefig(scratch, dpi=100)
