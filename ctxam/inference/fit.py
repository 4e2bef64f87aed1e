"""How well a recording fits its alignment, frame by frame.

The measure is a frame's rank: the share of all phones that score higher there than the aligned state does. Unlike a
likelihood, it has the same scale for every model, and noise or an accent changes it little. The right phone has a mean
rank of about 0.05, and a transcript that was forced onto other speech has about 0.25.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctxam.hmm.words import Word
from ctxam.kernels.ragged import runs_of
from ctxam.text.lexicon import GARBAGE, SILENCE

# The constants below were chosen on LibriSpeech's development set, and on accented English that the `faults` benchmark
# leaves out.
USUAL_RANK, PRIOR_SECONDS = 0.06, 0.5  # the prior to which the mean rank of a few frames is shrunk
FAIR_RANK, POOR_RANK, HIGHEST_RANK = 0.08, 0.125, 0.15  # limits on the mean rank of a piece's speech
CONFIDENCES = 0.68, 0.92  # the mean confidences at which a piece's limit is FAIR_RANK and HIGHEST_RANK
WINDOW_SECONDS, POOR_WINDOW_RANK = 1.5, 0.21
LONGEST_PHONE, HELD_RANK = 1.5, 0.3  # a longer phone covers a note or a hum, so its frames get HELD_RANK
SMOOTHING_SECONDS = 0.15
NOT_SILENCE_RANK = 0.1  # a pause in which silence has a higher rank does not sound like silence
# A pause is untranscribed sound if it is within STRAY_DECIBELS of the speech level and unlike silence, or within
# LOUD_DECIBELS of that level.
STRAY_DECIBELS, LOUD_DECIBELS = 8.0, 3.0
JOINED_SECONDS = 0.4  # a shorter gap does not end a stretch of stray sound
SUSPECT_SECONDS = 0.6, 1.0  # the seconds of untranscribed sound that make a short and a long utterance suspect
NEAR_SECONDS = 2.0  # badly fitting stretches that are closer than this are reported as one stretch


class Role(IntEnum):
    """The kind of sound that an alignment assigns to a frame: a pause, garbage or speech, or none at all."""

    LEFT_OUT = 0  # the frame is in none of the aligned pieces
    PAUSE = 1
    GARBAGE = 2
    SPEECH = 3


def roles_of(words: Sequence[Word], frames: int) -> np.ndarray:
    """Label each frame as a pause, garbage or speech (a `Role`), given the aligned `words` timed in frames."""
    roles = np.full(frames, Role.PAUSE, np.int8)
    for phone in (phone for word in words for phone in word.phones if phone.text != SILENCE):
        roles[int(phone.start) : int(phone.end)] = Role.GARBAGE if phone.text == GARBAGE else Role.SPEECH
    return roles


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean of the `width` rows around each of `values` [T, ...].

    Near either end, the window is shifted so that it still lies wholly within `values`.
    """
    width = min(width, len(values))
    sums = np.concatenate([np.zeros_like(values[:1], float), values.cumsum(0, dtype=float)])
    firsts = (np.arange(len(values)) - width // 2).clip(0, len(values) - width)
    return (sums[firsts + width] - sums[firsts]) / width


class Stretches(NamedTuple):
    """The total duration of some badly fitting parts of an utterance, and the start and end of the longest part."""

    seconds: float = 0.0
    # The start and end of the longest part in seconds, after merging parts within `NEAR_SECONDS`.
    longest: tuple[float, float] = (0.0, 0.0)


class Fit(NamedTuple):
    """How well one utterance fits its alignment."""

    seconds: float  # the duration of the whole utterance
    speech: float  # the total duration of the aligned words, in seconds
    speech_rank: float  # the mean rank of the words' frames, or infinity if there are no words
    poor: Stretches  # the stretches of words that fit badly
    stray: Stretches  # the stretches of sound that no word accounts for
    is_suspect: bool  # whether any part fits badly enough to be worth a search for anchors

    @property
    def tolerance(self) -> float:
        """The duration of badly fitting audio, in seconds, that is tolerated before the alignment is doubted.

        The tolerance grows slowly with the amount of speech, since every long recording has a few bad seconds.
        """
        return max(SUSPECT_SECONDS[0], min(1.25, self.speech / 2), math.sqrt(self.speech) / 2)


class FrameFit:
    """A record of how well each stored feature frame of one utterance fits the alignment.

    The measure is a frame's rank, which is the share of all phones that score higher than the aligned state. `add`
    records each aligned piece, and `summary` gives the result.

    Args:
        edges: The times of the frame boundaries in seconds, shape [T + 1].
        levels: The level of each frame in decibels, shape [T], or None if the features give no level.
        is_calibrated: Whether the word confidences are reliable enough to be used in judging the fit.
    """

    def __init__(self, edges: np.ndarray, levels: np.ndarray | None, is_calibrated: bool) -> None:
        self.edges = edges
        self.levels = levels
        self.is_calibrated = is_calibrated
        self.hop = float(np.median(np.diff(edges)))
        self.roles = np.full(len(edges) - 1, Role.LEFT_OUT, np.int8)
        self.ranks = np.full(len(self.roles), USUAL_RANK, np.float32)
        self._in_poor_piece = np.zeros(len(self.roles), bool)
        self._speech_levels: list[tuple[float, float]] = []  # each piece's first and last frame, with its words' level

    def add(self, first: int, roles: np.ndarray, ranks: np.ndarray, words: Sequence[Word]) -> None:
        """Record the fit of one aligned piece of the utterance, which has N frames and the aligned `words`.

        `first` is the index of the piece's first frame in the utterance. `roles` [N] marks each frame as a pause,
        garbage or speech. `ranks` [N] is the share of phones that score higher than the aligned state at each frame.
        """
        frames = slice(first, first + len(roles))
        self.roles[frames] = roles
        self.ranks[frames] = np.where(roles == Role.GARBAGE, USUAL_RANK, ranks)
        for phone in (phone for word in words for phone in word.phones if phone.end - phone.start > LONGEST_PHONE):
            held = slice(*np.searchsorted(self.edges, [phone.start, phone.end]))
            self.ranks[held] = np.where(self.roles[held] == Role.SPEECH, HELD_RANK, self.ranks[held])
        is_speech = roles == Role.SPEECH
        if self.levels is not None and is_speech.any():
            level = np.median(moving_mean(self.levels[frames], self._frames(SMOOTHING_SECONDS))[is_speech])
            self._speech_levels += [(frames.start, float(level)), (frames.stop - 1, float(level))]
        confidence = sum(word.confidence or 0.0 for word in words) / max(len(words), 1)
        limit = np.interp(confidence, CONFIDENCES, (FAIR_RANK, HIGHEST_RANK)) if self.is_calibrated else HIGHEST_RANK
        self._in_poor_piece[frames] = is_speech & (self._mean(ranks[is_speech]) > limit)

    def _mean(self, ranks: np.ndarray) -> float:
        prior = PRIOR_SECONDS / self.hop
        return (float(ranks.sum()) + prior * USUAL_RANK) / (len(ranks) + prior)

    def _frames(self, seconds: float) -> int:
        return max(1, round(seconds / self.hop))

    def seconds(self, mask: np.ndarray) -> float:
        """Return the total duration in seconds of the frames that `mask` [T] marks.

        The feature store may have dropped frames to shorten a long pause. Such a pause still counts with its full
        duration.
        """
        return float(np.diff(self.edges)[mask].sum())

    @cached_property
    def speech(self) -> np.ndarray:
        """A mask [T] of the frames that are aligned to speech phones."""
        return self.roles == Role.SPEECH

    @cached_property
    def _windows(self) -> np.ndarray:
        width = self._frames(WINDOW_SECONDS)
        filled = min(len(self.ranks) / width, 1.0)
        return filled * moving_mean(self.ranks, width) + (1 - filled) * USUAL_RANK

    def _around(self, mask: np.ndarray, seconds: float) -> np.ndarray:
        return moving_mean(mask, self._frames(seconds)) > 0

    @cached_property
    def _in_poor_window(self) -> np.ndarray:
        return self._around(self._windows > POOR_WINDOW_RANK, WINDOW_SECONDS)

    @cached_property
    def poor(self) -> np.ndarray:
        """A mask [T] of the frames of words that fit badly."""
        speech_ranks = np.where(self.speech, self.ranks, USUAL_RANK)
        by_words = moving_mean(speech_ranks, self._frames(WINDOW_SECONDS)) > POOR_RANK
        return self._in_poor_piece | (self.speech & self._in_poor_window & by_words)

    @cached_property
    def stray(self) -> np.ndarray:
        """A mask [T] of the frames of sound that no word accounts for."""
        width, left_out = self._frames(SMOOTHING_SECONDS), self.roles == Role.LEFT_OUT
        is_pause = self.roles == Role.PAUSE
        odd = is_pause & (moving_mean(self.ranks * is_pause, width) > NOT_SILENCE_RANK)
        if self.levels is None or not self._speech_levels:
            stray = odd & self._in_poor_window
        else:
            levels = moving_mean(self.levels, width)
            below = np.interp(np.arange(len(levels)), *np.array(self._speech_levels).T) - levels
            stray = ((odd | left_out) & (below < STRAY_DECIBELS)) | (odd & self._in_poor_window)
            # In loud noise every pause is nearly as loud as the speech, so a pause must be louder than the background.
            background = np.percentile(levels, 5)
            stray |= is_pause & (below < LOUD_DECIBELS)
            stray &= (levels > background + LOUD_DECIBELS) | (odd & self._in_poor_window)
        for (_, end), (start, _) in zip(runs := runs_of(stray), runs[1:], strict=False):
            if start - end < self._frames(JOINED_SECONDS):
                stray[end:start] = self.roles[end:start] <= Role.PAUSE
        return stray

    def _stretches(self, mask: np.ndarray) -> Stretches:
        if not mask.any():
            return Stretches()
        times = self.edges[runs_of(mask)]
        firsts = np.flatnonzero(np.append(True, times[1:, 0] - times[:-1, 1] > NEAR_SECONDS))
        starts, ends = times[firsts, 0], times[np.append(firsts[1:], len(times)) - 1, 1]
        longest = np.argmax(ends - starts)
        return Stretches(self.seconds(mask), (float(starts[longest]), float(ends[longest])))

    def summary(self) -> Fit:
        """Summarise how well the utterance fits its alignment.

        All aligned pieces must have been recorded with `add`.
        """
        stray, has_words = self._stretches(self.stray), bool(self.speech.any())
        has_poor_part = self._in_poor_piece.any() or self._windows.max() > POOR_WINDOW_RANK
        speech = self.seconds(self.speech)
        return Fit(
            seconds=float(self.edges[-1]),
            speech=speech,
            speech_rank=self._mean(self.ranks[self.speech]) if has_words else math.inf,
            poor=self._stretches(self.poor) if has_poor_part else Stretches(),
            stray=stray,
            is_suspect=bool(has_poor_part or not has_words or stray.seconds > np.clip(speech / 2, *SUSPECT_SECONDS)),
        )
