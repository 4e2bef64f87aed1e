"""Refining phone boundaries to a finer resolution than the frame shift.

The HMM decides which phones there are, and roughly where. The long analysis windows and the deltas of its features
smear each boundary, most of all into pauses. Each boundary is therefore placed again, using the cepstra of short
windows 2 ms apart. Windows before the boundary should resemble the middle of the left phone, and windows after it the
middle of the right phone. Both middles are measured in the same recording, so nothing is trained, and any model's
alignment can be refined. The new boundary is the mean of the posterior over the candidate times.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ctxam.corpus.audio import read_audio
from ctxam.corpus.labels import between_pauses
from ctxam.corpus.utterance import Utterance
from ctxam.features.extractor import MAX_RATE
from ctxam.features.levels import amplified_if_quiet
from ctxam.features.mel import MFCC
from ctxam.hmm.words import Word
from ctxam.model.timing import Timing, measures
from ctxam.text.lexicon import SILENCE

HOP, WINDOW = 0.002, 0.012
LEVEL_WEIGHT = 0.5  # the weight of the first cepstral coefficient, which would otherwise outweigh the spectral shape
REACH = 0.04  # the most that a boundary moves, in seconds
PRIOR_DEVIATION = 0.015  # the standard deviation, in seconds, of the prior around the HMM's boundary
CONTEXT = 0.08  # the seconds of a long phone, next to the boundary, that are used
MIDDLE = 0.25, 0.75  # the range, as fractions of the used part of a phone, over which its mean cepstrum is taken
PAUSE_FACTOR = 2.0  # multiplies REACH, PRIOR_DEVIATION and CONTEXT beside a pause
EVIDENCE = 60.0  # the log score, in nats, per second and per unit of cepstral distance
MOST_SHIFT = 0.45  # the largest move as a fraction of a phone, so that boundaries keep their order
MARGIN = 0.2
LONG_PAUSE = 5.0  # seconds; only the margins of a longer pause are read from the audio


class PhoneEdges(NamedTuple):
    """An alignment as one sequence of P phones and pauses, with a possibly empty pause at either end."""

    times: np.ndarray  # [P + 1]
    labels: list[str]
    places: list[int]  # the index in `labels` of each of the words' phones

    @classmethod
    def of(cls, words: Sequence[Word], start: float, end: float) -> "PhoneEdges":
        """Join the phones of `words` into one sequence from `start` to `end` seconds, with a pause in every gap."""
        times = [min(start, words[0].start), words[0].start]
        labels = [SILENCE]
        places = []
        for phone in (phone for word in words for phone in word.phones):
            if phone.start > times[-1] + 1e-6:
                times.append(phone.start)
                labels.append(SILENCE)
            places.append(len(labels))
            times.append(phone.end)
            labels.append(phone.text)
        return cls(np.array([*times, max(end, times[-1])]), [*labels, SILENCE], places)

    def onto(self, words: Sequence[Word], uncertainties: Sequence[float | None]) -> list[Word]:
        """Return `words` with their phone boundaries set to `self.times`.

        `uncertainties` [P + 1] has each boundary's standard deviation in milliseconds, or None. These values become the
        phones' `start_uncertainty` and `end_uncertainty`.
        """
        times = self.times.round(4).tolist()
        places = iter(self.places)
        return [
            word.with_phones(
                replace(
                    phone,
                    start=times[at],
                    end=times[at + 1],
                    start_uncertainty=uncertainties[at],
                    end_uncertainty=uncertainties[at + 1],
                )
                for phone, at in zip(word.phones, places, strict=False)
            )
            for word in words
        ]


def refined_times(cepstra: np.ndarray, times: np.ndarray, pauses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Refine the boundaries between P segments, and return their times and standard deviations [P − 1] in seconds.

    `times` [P + 1] are the HMM's boundaries, including both ends. The frames of `cepstra` [T, D] start at time 0 and
    are `HOP` seconds apart. `pauses` [P] says which segments are pauses.
    """
    sums = np.concatenate([0 * cepstra[:1], cepstra.cumsum(0, dtype=np.float64)])

    def mean(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        first = np.rint(starts / HOP).astype(int).clip(0, len(cepstra) - 1)
        end = np.rint(ends / HOP).astype(int).clip(first + 1, len(cepstra))
        return ((sums[end] - sums[first]) / (end - first)[:, None]).astype(np.float32)[:, None]

    inner = times[1:-1]
    factors = np.where(pauses[:-1] | pauses[1:], PAUSE_FACTOR, 1.0)
    before, after = (np.minimum(seconds, CONTEXT * factors) for seconds in (np.diff(times)[:-1], np.diff(times)[1:]))
    left = mean(inner - MIDDLE[1] * before, inner - MIDDLE[0] * before)
    right = mean(inner + MIDDLE[0] * after, inner + MIDDLE[1] * after)
    half_width = round(PAUSE_FACTOR * REACH / HOP)
    splits = np.rint(inner / HOP).astype(int)[:, None] + np.arange(-half_width, half_width + 1)
    frames = cepstra[(splits - 1).clip(0, len(cepstra) - 1)]
    scores = EVIDENCE * HOP * (np.linalg.norm(frames - right, axis=2) - np.linalg.norm(frames - left, axis=2)).cumsum(1)
    moves = (splits - splits[:, half_width, None]) * HOP
    allowed = (moves >= -np.minimum(REACH * factors, MOST_SHIFT * before)[:, None]) & (
        moves <= np.minimum(REACH * factors, MOST_SHIFT * after)[:, None]
    )
    allowed &= (moves == 0) | (np.minimum(before, after) > 0)[:, None]  # an utterance's edge stays where it is
    scores = np.where(allowed, scores - 0.5 * (moves / (PRIOR_DEVIATION * factors[:, None])) ** 2, -np.inf)
    posteriors = np.exp(scores - scores.max(1, keepdims=True))
    posteriors /= posteriors.sum(1, keepdims=True)
    moved = (posteriors * moves).sum(1)
    # Where the short windows and the HMM disagree, either may be right. So the square of half the move is added to the
    # variance.
    spread = (posteriors * (moves - moved[:, None]) ** 2).sum(1) + (moved / 2) ** 2 + WINDOW**2 / 12
    return inner + moved, np.sqrt(spread)


def _cepstra(utterance: Utterance, start: float, seconds: float, rate: int | None) -> np.ndarray:
    samples, own_rate = read_audio(utterance, start, seconds)
    extractor = MFCC(rate=min(own_rate, rate or MAX_RATE), hop=HOP, window=WINDOW, bands=20, cepstra=10)
    cepstra = extractor(torch.from_numpy(amplified_if_quiet(samples, own_rate)), own_rate).numpy()
    cepstra[:, 0] *= LEVEL_WEIGHT
    return cepstra


def with_refined_boundaries(
    words: Sequence[Word], utterance: Utterance, span: tuple[float, float], timing: Timing, rate: int | None
) -> list[Word]:
    """Return `words` with their boundaries refined and shifted as `timing` specifies.

    `span` is the start and the end, in seconds, of the part of `utterance` that holds the words. `rate` is the model's
    sample rate.
    """
    if not (words and (timing.refine or timing.shifts)):
        return list(words)
    if len(runs := between_pauses(words, LONG_PAUSE)) > 1:
        return [word for run in runs for word in with_refined_boundaries(run, utterance, span, timing, rate)]
    edges = PhoneEdges.of(words, max(span[0], words[0].start - MARGIN), min(span[1], words[-1].end + MARGIN))
    times, unrefined = edges.times, edges.times.copy()
    uncertainties: list[float | None] = [None] * len(times)
    if timing.refine:
        cepstra = _cepstra(utterance, times[0], times[-1] - times[0], rate)
        inner, deviations = refined_times(cepstra, times - times[0], np.array(edges.labels) == SILENCE)
        times[1:-1] = inner + times[0]
        uncertainties[1:-1] = (1000 * deviations).round(1).tolist()
    if timing.shifts:
        lengths = [None if label == SILENCE else one for label, one in zip(edges.labels, np.diff(times), strict=True)]
        measured = map(measures, lengths[:-1], lengths[1:], (times - unrefined)[1:-1])
        shifts = np.array(list(map(timing.shift, edges.labels[:-1], edges.labels[1:], measured)))
        times[1:-1] += shifts.clip(-MOST_SHIFT * np.diff(times)[:-1], MOST_SHIFT * np.diff(times)[1:])
    return edges.onto(words, uncertainties)
