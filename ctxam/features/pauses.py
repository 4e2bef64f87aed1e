"""Finding long pauses and digital silence, so that they can be shortened.

Such stretches would bias a speaker's feature mean, and the silence model would fit them badly.
"""

from typing import NamedTuple

import numpy as np
import torch

from ctxam.features.extractor import Extractor
from ctxam.kernels.ragged import runs_of

DECIBELS = 10 / np.log(10)  # decibels per unit of natural log power
SMOOTHING_SECONDS = 0.1
STEADY_SECONDS = 2.0  # Speech never keeps a steady level for this long.
# A stretch is a pause if it is this many decibels below the peak, and its level's standard deviation is under the
# spread.
QUIET_DECIBELS, QUIET_SPREAD = 15.0, 2.5
# Louder noise must last longer and be steadier to count as a pause, so that a sung vowel is not mistaken for noise.
LOUD_SECONDS, LOUD_SPREAD = 6.0, 1.0
# Digital silence lasts at least this many seconds, within this many decibels of the level of all-zero audio.
DIGITAL_SECONDS, DIGITAL_DECIBELS = 0.3, 1.0
KEPT_SECONDS = 0.3  # This many seconds are kept at either end of a long pause.
ROOM_SECONDS = 0.1
_FINDERS: dict[tuple[type, str], "PauseFinder | None"] = {}


class RemainingFrames(NamedTuple):
    """The frames that remain of an utterance after its long pauses are shortened."""

    rows: np.ndarray  # [K]: the indices of the frames whose values are used
    positions: np.ndarray  # [K + 1]: the original position of each remaining frame, and the original length


def _running_means(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean of every window of `width` consecutive `values` [T], shape [T − width + 1]."""
    sums = np.cumsum(np.append(0.0, values))
    return (sums[width:] - sums[:-width]) / width


def _covered(starts: np.ndarray, width: int, length: int) -> np.ndarray:
    """Return a mask [length] of the frames that lie in at least one window of `width` frames.

    A window begins at each frame where the mask `starts` is true.
    """
    first = np.flatnonzero(starts)
    changes = np.bincount(first, minlength=length + 1) - np.bincount(first + width, minlength=length + 1)
    return changes.cumsum()[:-1] > 0


class PauseFinder:
    """Finds long pauses and digital silence from the level of feature frames.

    A frame's level is its loudness in decibels. It is measured by projecting the frame onto `direction`, the
    extractor's `gain_direction`. A pause is a stretch in which the level stays steady for longer than it can in speech.
    The frames must be evenly spaced.
    """

    def __init__(self, extractor: Extractor, direction: np.ndarray) -> None:
        self.hop = extractor.hop
        self.per_decibel = direction / DECIBELS
        self.to_decibels = DECIBELS * direction / (direction @ direction)
        rate = extractor.rate or 16_000
        zeros = extractor(torch.zeros(rate, device="cpu"), rate).numpy()
        self.floor = float(np.median(zeros @ self.to_decibels))

    @classmethod
    def of(cls, extractor: Extractor) -> "PauseFinder | None":
        """Return the cached `PauseFinder` for `extractor`.

        The result is None if the extractor's frames are unevenly spaced, or if it has no `gain_direction` with which to
        measure their loudness.
        """
        key = type(extractor), repr(extractor)  # some extractors hold lists, and have no hash
        if key not in _FINDERS:
            direction = extractor.gain_direction() if extractor.even else None
            _FINDERS[key] = None if direction is None else cls(extractor, direction.numpy())
        return _FINDERS[key]

    def levels(self, frames: np.ndarray) -> np.ndarray:
        """Return the level [T] of each of the unnormalised `frames` [T, d], in decibels above digital silence."""
        return frames @ self.to_decibels - self.floor

    def _frames(self, seconds: float) -> int:
        return max(1, round(seconds / self.hop))

    def _steady(self, smooth: np.ndarray, seconds: float, spread: float, below: float) -> np.ndarray:
        width = self._frames(seconds)
        means = _running_means(smooth, width)
        steady = (_running_means(smooth**2, width) - means**2 < spread**2) & (means < below)
        return _covered(steady, width, len(smooth))

    def __call__(self, frames: np.ndarray) -> RemainingFrames | None:
        """Return the frames to keep when the long pauses in the unnormalised `frames` [T, d] are shortened.

        The result is None if no frame, or every frame, belongs to a long pause or to digital silence.
        """
        levels = self.levels(frames)
        width = self._frames(SMOOTHING_SECONDS)
        smooth = _running_means(np.pad(levels, (width // 2, (width - 1) // 2), "edge"), width)
        shortest = self._frames(DIGITAL_SECONDS)
        low = (np.abs(smooth) < DIGITAL_DECIBELS).astype(float)
        digital = _covered(_running_means(low, shortest) == 1, shortest, len(levels))
        # Smoothing hid the first and last frames of each stretch of digital silence.
        widened = _covered(digital, 2 * width + 1, len(levels) + 2 * width)[width:-width]
        digital = widened & (levels < 3 * DIGITAL_DECIBELS)
        pauses = digital | self._steady(smooth, STEADY_SECONDS, QUIET_SPREAD, smooth.max() - QUIET_DECIBELS)
        pauses |= self._steady(smooth, LOUD_SECONDS, LOUD_SPREAD, np.inf)
        if pauses.all() or not pauses.any():
            return None
        kept = np.ones(len(levels), bool)
        margin = self._frames(KEPT_SECONDS)
        for start, end in runs_of(pauses):
            first = start + margin if start > 0 else 1
            last = end - margin if end < len(kept) else end - 1
            kept[first : max(last, 0)] = False
        rows = np.arange(len(levels))
        room = self._frames(ROOM_SECONDS)
        near_digital = _covered(digital, 5, len(levels) + 4)[2:-2]
        loudness = _running_means(np.where(near_digital, 1e6, levels), room)
        if len(loudness):  # the remaining digital silence is replaced by the quietest real sound
            rows[digital] = loudness.argmin() + rows[digital] % room
        return RemainingFrames(rows[kept], np.append(np.flatnonzero(kept), len(kept)))
