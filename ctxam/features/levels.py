"""Amplifying very quiet audio, which the dither and the energy floor of the features would otherwise mask."""

import numpy as np

WINDOW_SECONDS = 0.05
LOUD_SHARE = 0.05  # the loudest windows are ignored, so that a few clicks do not set the level
# Audio below this level is amplified. The level is 45 dB above the dither, and below any ordinary speech.
LEAST_LEVEL = 10 ** (-45 / 20)
RAISED_LEVEL = 10 ** (-30 / 20)


def loud_level(samples: np.ndarray, rate: int) -> float:
    """Return the RMS amplitude of the loud parts of `samples` [N], ignoring any DC offset. Digital silence gives 0."""
    width = min(round(WINDOW_SECONDS * rate), len(samples))
    if width == 0:
        return 0.0
    levels = samples[: len(samples) // width * width].reshape(-1, width)[:, ::4].std(1)
    levels = np.sort(levels[levels > 0])
    return float(levels[int((1 - LOUD_SHARE) * len(levels))]) if len(levels) else 0.0


def gain_for(level: float) -> float:
    """Return the factor by which to multiply the samples of audio whose loud parts have the RMS amplitude `level`.

    `level` is measured by `loud_level`, with full scale at 1. Audio below −45 dBFS (`LEAST_LEVEL`) is raised to
    −30 dBFS (`RAISED_LEVEL`). The factor is 1 for louder audio and for digital silence.
    """
    return RAISED_LEVEL / level if 1e-12 < level < LEAST_LEVEL else 1.0


def amplified_if_quiet(samples: np.ndarray, rate: int) -> np.ndarray:
    """Return `samples` [N], amplified if they are very quiet."""
    gain = gain_for(loud_level(samples, rate))
    return samples if gain == 1 else samples * np.float32(gain)
