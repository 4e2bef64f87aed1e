"""Detecting music and clipping in audio samples, to explain why a model fits them badly."""

import numpy as np

from ctxam.corpus.checks import CLIPPED_SHARE

WINDOW, HOP = 0.064, 0.02  # seconds; the window is long enough to resolve a low note's partials
LOWEST, HIGHEST = 100, 3100  # Hz
ENVELOPE_BINS = 15
LAG = 5  # Over a lag of this many hops, a voice's harmonics and level change, whereas a musical note's stay steady.
LOUD_DECIBELS = 12  # a frame is loud if it is at most this far below the 90th percentile of the levels
PERSISTENCE = 0.5  # A sound is tonal if the correlation of its partials over `LAG` hops exceeds this value.
# A sound counts as music if its level changes by fewer decibels than this over `LAG` hops, on average. The second limit
# applies to tonal sounds. Read speech changes by about 10 dB.
FLUX, TONAL_FLUX = 4.5, 7.0


def is_music(samples: np.ndarray, rate: int) -> bool:
    """Return whether the loudness of `samples` [N] changes too little for speech, as in music and noise.

    The limit on the change in loudness is higher for a tonal sound, which is one whose spectral peaks persist over
    time.
    """
    width, hop = round(WINDOW * rate), round(HOP * rate)
    if len(samples) < width + 4 * LAG * hop or rate < 2 * HIGHEST:
        return False
    frames = np.lib.stride_tricks.sliding_window_view(samples, width)[::hop] * np.hanning(width)
    powers = np.abs(np.fft.rfft(frames)[:, round(LOWEST * WINDOW) : round(HIGHEST * WINDOW)]) ** 2
    levels = 10 * np.log10(powers.sum(1) + 1e-30)
    loud = levels > np.percentile(levels, 90) - LOUD_DECIBELS
    spectra = np.log(powers + 1e-4 * powers.mean() + 1e-30)
    padded = np.pad(spectra, ((0, 0), (ENVELOPE_BINS // 2,) * 2), "symmetric")
    partials = spectra - np.lib.stride_tricks.sliding_window_view(padded, ENVELOPE_BINS, axis=1).mean(2)
    partials /= np.linalg.norm(partials, axis=1, keepdims=True) + 1e-9
    both, either = loud[LAG:] & loud[:-LAG], loud[LAG:] | loud[:-LAG]
    persistence = (partials[LAG:] * partials[:-LAG]).sum(1)[both].sum() / max(both.sum(), 1)
    flux = np.abs(levels[LAG:] - levels[:-LAG])[either].mean()
    return bool(flux < (TONAL_FLUX if persistence > PERSISTENCE else FLUX))


def is_clipped(samples: np.ndarray) -> bool:
    """Return whether the audio `samples` [N] are clipped, which means that many of them are near their peak value.

    The test uses the audio's own peak and not full scale, so it also finds audio that was attenuated after clipping.
    """
    sizes = np.abs(samples)
    # A lossy codec or resampling leaves the flat tops uneven, so the peak is a percentile and has a margin.
    return len(sizes) > 0 and bool((sizes >= 0.9 * np.percentile(sizes, 99.5)).mean() > 6 * CLIPPED_SHARE)
