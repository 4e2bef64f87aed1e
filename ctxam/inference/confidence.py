"""The probability that a word or a phone is what was said: a logistic model of its goodness and its length."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctxam.hmm.words import Word
from ctxam.model.timing import Timing
from ctxam.search.lattice import Weights

# Fitted by the `timing` stage of the built-in model.
WORD_WEIGHTS = [4.770, -0.487, 0.484, 0.210, 8.383, 1.356, 0.765, 1.670]
PHONE_WEIGHTS = [0.605, -0.071, 0.184, 0.123, 0.861]
RUSHED_SECONDS = 0.035  # a phone that was squeezed in lasts as little as its states allow
PRIOR_WORDS = 1.0  # the pull of a fit towards those weights


class Evidence(NamedTuple):
    words: np.ndarray  # [W, 8]
    phones: np.ndarray  # [P, 4]
    owners: np.ndarray  # [P]: each phone's word

    @classmethod
    def of(cls, words: Sequence[Word], margins: np.ndarray, hop: float) -> "Evidence":
        """For `words` whose times are frames, `hop` seconds apart, with those frames' `margins` [T]."""
        starts, ends = (
            np.array([(phone.start, phone.end) for word in words for phone in word.phones], int).reshape(-1, 2).T
        )
        sizes = np.array([len(word.phones) for word in words], int)
        owners = np.repeat(np.arange(len(words)), sizes)
        sums = np.cumsum([np.append(0.0, part) for part in (np.minimum(margins, 0), margins)], axis=1)
        goodness, margin = sums[:, ends] - sums[:, starts]
        frames = ends - starts
        rushed = frames * hop < RUSHED_SECONDS
        word_goodness, word_margin, word_frames, word_rushed = (
            np.bincount(owners, part, len(words)) for part in (goodness, margin, frames, rushed)
        )
        worst = np.zeros(len(words))
        np.minimum.at(worst, owners, goodness / frames)
        of_words = [
            *(np.ones(len(words)), word_goodness / word_frames, word_margin / word_frames, worst),
            *(
                word_margin / np.sqrt(word_frames / hop) / 10,
                word_rushed / sizes,
                np.log(sizes),
                np.log(word_frames * hop / sizes * 10),
            ),
        ]
        return cls(
            np.stack(of_words, axis=1),
            np.stack([np.ones(len(frames)), goodness / frames, margin / frames, rushed], axis=1),
            owners,
        )

    def of_phones(self, word_weights: Sequence[float]) -> np.ndarray:
        """[P, 5]: a phone's own evidence, and its word's log odds."""
        return np.column_stack([self.phones, (self.words @ word_weights)[self.owners].clip(-8, 8)])


def probabilities(evidence: np.ndarray, weights: Sequence[float] | np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(evidence @ weights / 2)


def fitted(evidence: np.ndarray, right: np.ndarray, prior: Sequence[float]) -> list[float]:
    """The weights of a logistic regression from `evidence` [N, F] to `right` [N], by damped Newton steps."""
    weights = np.array(prior)
    for _ in range(100):
        expected = probabilities(evidence, weights)
        curvature = evidence.T @ (evidence * (expected * (1 - expected))[:, None]) + PRIOR_WORDS * np.eye(len(weights))
        step = np.linalg.solve(curvature, evidence.T @ (right - expected) - PRIOR_WORDS * (weights - prior))
        weights += step / max(1.0, 2 * np.abs(step).max())
    return weights.round(5).tolist()


def margin_scale(timing: Timing, weights: Weights, gaussian: bool) -> float:
    """What brings an uncalibrated network's margins to the scale of the Gaussians that the usual weights are for."""
    return 1.0 if timing.word_weights or gaussian else Weights.lm_weight / weights.lm_weight


def with_confidences(words: Sequence[Word], evidence: Evidence, timing: Timing) -> list[Word]:
    word_weights = timing.word_weights or WORD_WEIGHTS
    of_phones = iter(
        probabilities(evidence.of_phones(word_weights), timing.phone_weights or PHONE_WEIGHTS).round(4).tolist()
    )
    return [
        replace(
            word,
            confidence=confidence,
            phones=tuple(replace(phone, confidence=next(of_phones)) for phone in word.phones),
        )
        for word, confidence in zip(words, probabilities(evidence.words, word_weights).round(4).tolist(), strict=True)
    ]
