"""Placing boundaries below the frame.

The HMM decides which phones there are, and about where. Its long windows and derivatives smear each boundary, most of
all into pauses. So each boundary is placed again, on short windows 2 ms apart: those before it should be nearer to the
middle of the phone on the left, and those after it to the middle of the one on the right. Both middles are measured in
the same recording, so nothing is trained, and any model's alignment can be refined. The result is the posterior's mean.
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
from ctxam.features.levels import audible
from ctxam.features.mel import MFCC
from ctxam.hmm.words import Word
from ctxam.model.timing import Timing, measures
from ctxam.text.lexicon import SILENCE

HOP, WINDOW = 0.002, 0.012
LEVEL_WEIGHT = 0.5  # of the first cepstrum, which would otherwise outweigh the spectrum's shape
REACH = 0.04  # the most that a boundary moves, in seconds
PRIOR_DEVIATION = 0.015  # of the HMM's boundary
CONTEXT = 0.08  # of a long phone, only this much beside the boundary counts
MIDDLE = 0.25, 0.75  # of that part of a phone
PAUSE_FACTOR = 2.0  # on those three times, beside a pause
EVIDENCE = 60.0  # nats for each second and unit of cepstral distance
MOST_SHIFT = 0.45  # of a phone, so that boundaries keep their order
MARGIN = 0.2
LONG_PAUSE = 5.0  # of which only the margins are read


class Edges(NamedTuple):
    """An alignment as one row of P phones and pauses, with a pause at either end that may be empty."""

    times: np.ndarray  # [P + 1]
    labels: list[str]
    places: list[int]  # of the words' phones among them

    @classmethod
    def of(cls, words: Sequence[Word], start: float, end: float) -> "Edges":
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
        """`words` at these times, with the `uncertainties` [P + 1] of those."""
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


def refined(cepstra: np.ndarray, times: np.ndarray, pauses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inner boundaries [P − 1] of segments with the edges `times` [P + 1], and their deviations, in seconds.

    `cepstra` [T, D] are `HOP` apart from time 0, and `pauses` [P] says which segments are pauses.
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
    # Where the short windows and the HMM disagree, either may be right. Half the distance counts as spread.
    spread = (posteriors * (moves - moved[:, None]) ** 2).sum(1) + (moved / 2) ** 2 + WINDOW**2 / 12
    return inner + moved, np.sqrt(spread)


def _cepstra(utterance: Utterance, start: float, seconds: float, rate: int | None) -> np.ndarray:
    samples, own_rate = read_audio(utterance, start, seconds)
    extractor = MFCC(rate=min(own_rate, rate or MAX_RATE), hop=HOP, window=WINDOW, bands=20, cepstra=10)
    cepstra = extractor(torch.from_numpy(audible(samples, own_rate)), own_rate).numpy()
    cepstra[:, 0] *= LEVEL_WEIGHT
    return cepstra


def placed(
    words: Sequence[Word], utterance: Utterance, span: tuple[float, float], timing: Timing, rate: int | None
) -> list[Word]:
    """`words`, which lie in that `span` of seconds of `utterance`, as `timing` refines and shifts them."""
    if not (words and (timing.refine or timing.shifts)):
        return list(words)
    if len(runs := between_pauses(words, LONG_PAUSE)) > 1:
        return [word for run in runs for word in placed(run, utterance, span, timing, rate)]
    edges = Edges.of(words, max(span[0], words[0].start - MARGIN), min(span[1], words[-1].end + MARGIN))
    times, unrefined = edges.times, edges.times.copy()
    uncertainties: list[float | None] = [None] * len(times)
    if timing.refine:
        cepstra = _cepstra(utterance, times[0], times[-1] - times[0], rate)
        inner, deviations = refined(cepstra, times - times[0], np.array(edges.labels) == SILENCE)
        times[1:-1] = inner + times[0]
        uncertainties[1:-1] = (1000 * deviations).round(1).tolist()
    if timing.shifts:
        lengths = [None if label == SILENCE else one for label, one in zip(edges.labels, np.diff(times), strict=True)]
        measured = map(measures, lengths[:-1], lengths[1:], (times - unrefined)[1:-1])
        shifts = np.array(list(map(timing.shift, edges.labels[:-1], edges.labels[1:], measured)))
        times[1:-1] += shifts.clip(-MOST_SHIFT * np.diff(times)[:-1], MOST_SHIFT * np.diff(times)[1:])
    return edges.onto(words, uncertainties)
