"""The probability that a word or a phone is what was said: a logistic model of its goodness and its length."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctxam.hmm.words import Word
from ctxam.model.timing import Timing
from ctxam.search.lattice import Weights

# For a model with none of its own. The `timing` stage fitted them to triphones on LibriSpeech.
WORD_WEIGHTS = [4.770, -0.487, 0.484, 0.210, 8.383, 1.356, 0.765, 1.670]
PHONE_WEIGHTS = [0.605, -0.071, 0.184, 0.123, 0.861]
WORD_FEATURES = 16  # models of formats 1 and 2 have weights only for the first eight
RUSHED_SECONDS = 0.035  # a phone that was squeezed in lasts as little as its states allow
PRIOR_WORDS = 1.0  # the pull of a fit towards those weights


def _beside_others(margins: np.ndarray, sums: np.ndarray, paces: np.ndarray, pauses: np.ndarray) -> list[np.ndarray]:
    """Return eight features [W] that compare each of W words with the rest of its utterance.

    Noise or an accent lowers the fit of all words alike, whereas a wrong word fits worse than its neighbours do.

    Args:
        margins: Each word's mean margin per frame over the best competing phone, shape [W].
        sums: Each word's total margin, divided by the root of its length, shape [W].
        paces: The log of each word's mean phone duration, shape [W].
        pauses: How badly the pauses before, between and after the words fit, from 0 down, shape [W + 1].
    """
    usual_margin, usual_pace = (np.median(values) if len(values) else 0.0 for values in (margins, paces))
    padded = np.pad(sums, 1, constant_values=np.median(sums) if len(sums) else 0.0)
    worse, better = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return [
        *(np.full(len(margins), usual_margin), worse, better, np.minimum(sums - worse, 0), np.minimum(sums, 0)),
        *(np.abs(paces - usual_pace), np.minimum(pauses[:-1], pauses[1:]), np.maximum(pauses[:-1], pauses[1:])),
    ]


def all_weights(word_weights: Sequence[float]) -> np.ndarray:
    """Return `word_weights` with a zero for each feature that they lack: [WORD_FEATURES]."""
    return np.pad(word_weights, (0, WORD_FEATURES - len(word_weights)))


class Evidence(NamedTuple):
    words: np.ndarray  # [W, WORD_FEATURES]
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
        # A pause that fits badly holds speech that the words on either side of it leave unexplained.
        lasts = sizes.cumsum() - 1
        pauses = sums[0, np.append(starts[lasts - sizes + 1], len(margins))] - sums[0, np.append(0, ends[lasts])]
        of_words += _beside_others(of_words[2], of_words[4], of_words[7], -np.sqrt(-pauses.clip(max=0)) / 10)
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
    word_weights = all_weights(timing.word_weights or WORD_WEIGHTS).tolist()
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
