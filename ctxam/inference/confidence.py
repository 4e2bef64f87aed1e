"""Word and phone confidences, from logistic regressions on goodness of pronunciation and duration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctxam.hmm.words import Word
from ctxam.model.timing import Timing
from ctxam.search.lattice import Weights

# Default weights for a model with none of its own. The `timing` stage fitted them to triphones on LibriSpeech.
WORD_WEIGHTS = [4.770, -0.487, 0.484, 0.210, 8.383, 1.356, 0.765, 1.670]
PHONE_WEIGHTS = [0.605, -0.071, 0.184, 0.123, 0.861]
WORD_FEATURES = 16  # features per word; models saved in formats 1 and 2 have weights only for the first eight
RUSHED_SECONDS = 0.035  # a shorter phone counts as rushed, since alignment gives unspoken phones minimal durations
PRIOR_WORDS = 1.0  # the precision of the Gaussian prior on fitted weights


def _beside_others(margins: np.ndarray, sums: np.ndarray, paces: np.ndarray, pauses: np.ndarray) -> list[np.ndarray]:
    """Return eight features [W] that compare each of W words with the rest of its utterance.

    Noise or an accent lowers the fit of all words alike, whereas a wrong word fits worse than its neighbours do.

    Args:
        margins: Each word's mean margin, shape [W]. A frame's margin is the aligned state's score minus the best
            phone's score.
        sums: Each word's total margin, scaled by the inverse square root of the word's duration, shape [W].
        paces: The log of each word's mean phone duration, shape [W].
        pauses: How well the pauses before, between and after the words fit silence, shape [W + 1]. The best value is
            0, and lower is worse.
    """
    usual_margin, usual_pace = (np.median(values) if len(values) else 0.0 for values in (margins, paces))
    padded = np.pad(sums, 1, constant_values=np.median(sums) if len(sums) else 0.0)
    worse, better = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return [
        *(np.full(len(margins), usual_margin), worse, better, np.minimum(sums - worse, 0), np.minimum(sums, 0)),
        *(np.abs(paces - usual_pace), np.minimum(pauses[:-1], pauses[1:]), np.maximum(pauses[:-1], pauses[1:])),
    ]


def all_weights(word_weights: Sequence[float]) -> np.ndarray:
    """Pad the word-confidence weights with zeros to one weight per feature, shape [WORD_FEATURES]."""
    return np.pad(word_weights, (0, WORD_FEATURES - len(word_weights)))


class ConfidenceFeatures(NamedTuple):
    """The features from which the confidences of W words and their P phones are predicted."""

    words: np.ndarray  # [W, WORD_FEATURES]
    phones: np.ndarray  # [P, 4]
    owners: np.ndarray  # [P]: each phone's word

    @classmethod
    def of(cls, words: Sequence[Word], margins: np.ndarray, hop: float) -> "ConfidenceFeatures":
        """Compute the confidence features of `words`, whose times are in frames that are `hop` seconds apart.

        `margins` [T] is the aligned state's score minus the best phone's score at each frame.
        """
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
        """Return the inputs [P, 5] of the logistic regression that gives the phones' confidences.

        A row has a phone's four confidence features, and then the log odds under `word_weights` that its word is right.
        """
        return np.column_stack([self.phones, (self.words @ word_weights)[self.owners].clip(-8, 8)])


def probabilities(evidence: np.ndarray, weights: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return a logistic regression's probabilities [N], given the features `evidence` [N, F] and `weights` [F]."""
    return 0.5 + 0.5 * np.tanh(evidence @ weights / 2)


def fit_logistic(evidence: np.ndarray, right: np.ndarray, prior: Sequence[float]) -> list[float]:
    """Fit a logistic regression that predicts the labels `right` [N] from the features `evidence` [N, F].

    `right` says whether each word or phone is correct. The returned weights [F] are regularised towards the weights
    `prior`, and are found by damped Newton steps.
    """
    weights = np.array(prior)
    for _ in range(100):
        expected = probabilities(evidence, weights)
        curvature = evidence.T @ (evidence * (expected * (1 - expected))[:, None]) + PRIOR_WORDS * np.eye(len(weights))
        step = np.linalg.solve(curvature, evidence.T @ (right - expected) - PRIOR_WORDS * (weights - prior))
        weights += step / max(1.0, 2 * np.abs(step).max())
    return weights.round(5).tolist()


def margin_scale(timing: Timing, weights: Weights, gaussian: bool) -> float:
    """Return the factor that puts a model's score margins on the scale that the confidence regression expects.

    A margin is the aligned state's score minus the best phone's score. The default regression weights were fitted to a
    Gaussian model. For a network with no regression weights of its own, the factor is therefore the default LM weight
    divided by the network's LM weight. For any other model the factor is 1.
    """
    return 1.0 if timing.word_weights or gaussian else Weights.lm_weight / weights.lm_weight


def with_confidences(words: Sequence[Word], evidence: ConfidenceFeatures, timing: Timing) -> list[Word]:
    """Return `words` with word and phone confidences, using the weights of `timing` or else the defaults."""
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
