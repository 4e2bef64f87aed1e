"""Finding long pauses and digital silence, which would swamp a speaker's mean and fit no model's silence."""

from typing import NamedTuple

import numpy as np
import torch

from ctxam.features.extractor import Extractor

DECIBELS = 10 / np.log(10)  # in a nat of power
SMOOTHING_SECONDS = 0.1
STEADY_SECONDS = 2.0  # no speech holds its level for so long
QUIET_DECIBELS, QUIET_SPREAD = 15.0, 2.5  # this far below the peak, a level that varies by less is a pause
LOUD_SECONDS, LOUD_SPREAD = 6.0, 1.0  # louder noise must be longer and steadier, so as not to be a sung vowel
DIGITAL_SECONDS, DIGITAL_DECIBELS = 0.3, 1.0  # above the level of zeros
KEPT_SECONDS = 0.3  # of a pause, at either end
ROOM_SECONDS = 0.1
_FINDERS: dict[tuple[type, str], "PauseFinder | None"] = {}


class Shortened(NamedTuple):
    rows: np.ndarray  # [K]: the frames to use
    positions: np.ndarray  # [K + 1]: the frame whose time each one has, and the end


def _running_means(values: np.ndarray, width: int) -> np.ndarray:
    """[T] -> [T − width + 1]."""
    sums = np.cumsum(np.append(0.0, values))
    return (sums[width:] - sums[:-width]) / width


def _covered(starts: np.ndarray, width: int, length: int) -> np.ndarray:
    """Which frames [length] lie in a window of that `width` from one of the `starts`, a mask."""
    first = np.flatnonzero(starts)
    changes = np.bincount(first, minlength=length + 1) - np.bincount(first + width, minlength=length + 1)
    return changes.cumsum()[:-1] > 0


class PauseFinder:
    """For an extractor whose frames are even and show the level."""

    def __init__(self, extractor: Extractor, direction: np.ndarray) -> None:
        self.hop = extractor.hop
        self.per_decibel = direction / DECIBELS
        self.to_decibels = DECIBELS * direction / (direction @ direction)
        rate = extractor.rate or 16_000
        zeros = extractor(torch.zeros(rate, device="cpu"), rate).numpy()
        self.floor = float(np.median(zeros @ self.to_decibels))

    @classmethod
    def of(cls, extractor: Extractor) -> "PauseFinder | None":
        key = type(extractor), repr(extractor)  # some extractors hold lists, and have no hash
        if key not in _FINDERS:
            direction = extractor.gain_direction() if extractor.even else None
            _FINDERS[key] = None if direction is None else cls(extractor, direction.numpy())
        return _FINDERS[key]

    def levels(self, frames: np.ndarray) -> np.ndarray:
        """Return the decibels [T] above digital silence of `frames` [T, d], which are not yet normalised."""
        return frames @ self.to_decibels - self.floor

    def _frames(self, seconds: float) -> int:
        return max(1, round(seconds / self.hop))

    def _steady(self, smooth: np.ndarray, seconds: float, spread: float, below: float) -> np.ndarray:
        width = self._frames(seconds)
        means = _running_means(smooth, width)
        steady = (_running_means(smooth**2, width) - means**2 < spread**2) & (means < below)
        return _covered(steady, width, len(smooth))

    def __call__(self, frames: np.ndarray) -> Shortened | None:
        """None if `frames` [T, d], which are not yet normalised, have no such pause."""
        levels = self.levels(frames)
        width = self._frames(SMOOTHING_SECONDS)
        smooth = _running_means(np.pad(levels, (width // 2, (width - 1) // 2), "edge"), width)
        shortest = self._frames(DIGITAL_SECONDS)
        low = (np.abs(smooth) < DIGITAL_DECIBELS).astype(float)
        digital = _covered(_running_means(low, shortest) == 1, shortest, len(levels))
        # Smoothing hid its first and last frames.
        widened = _covered(digital, 2 * width + 1, len(levels) + 2 * width)[width:-width]
        digital = widened & (levels < 3 * DIGITAL_DECIBELS)
        pauses = digital | self._steady(smooth, STEADY_SECONDS, QUIET_SPREAD, smooth.max() - QUIET_DECIBELS)
        pauses |= self._steady(smooth, LOUD_SECONDS, LOUD_SPREAD, np.inf)
        if pauses.all() or not pauses.any():
            return None
        kept = np.ones(len(levels), bool)
        margin = self._frames(KEPT_SECONDS)
        for start, end in np.flatnonzero(np.diff(pauses, prepend=False, append=False)).reshape(-1, 2):
            first = start + margin if start > 0 else 1
            last = end - margin if end < len(kept) else end - 1
            kept[first : max(last, 0)] = False
        rows = np.arange(len(levels))
        room = self._frames(ROOM_SECONDS)
        near_digital = _covered(digital, 5, len(levels) + 4)[2:-2]
        loudness = _running_means(np.where(near_digital, 1e6, levels), room)
        if len(loudness):  # the quietest real sound stands in for the zeros that are left
            rows[digital] = loudness.argmin() + rows[digital] % room
        return Shortened(rows[kept], np.append(np.flatnonzero(kept), len(kept)))
