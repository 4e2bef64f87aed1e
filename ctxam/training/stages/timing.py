"""The stage that calibrates alignment confidences on transcripts with artificial errors, and refines boundaries."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.words import Word
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.adapting import self_adapted
from ctxam.inference.aligner import transcribed_features
from ctxam.inference.confidence import PHONE_WEIGHTS, WORD_WEIGHTS, ConfidenceFeatures, all_weights, fit_logistic
from ctxam.inference.pieces import AlignedPiece, aligned_pieces
from ctxam.inference.segmenter import long_recordings
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.timing import Timing
from ctxam.runtime.errors import require, require_setting
from ctxam.search.forced import WIDE_BEAM
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER
from ctxam.training.stage import Stage
from ctxam.training.state import State

ROUNDS = 3  # the number of times that the speech is aligned, each time with different words replaced
POSTERIOR_SCALE = 0.1  # the usual acoustic scale of Gaussian mixtures
UNSCALED = Timing(word_weights=WORD_WEIGHTS)


class CalibrationExample(NamedTuple):
    """The result of aligning one utterance after some of its transcript's words were replaced by wrong words.

    `evidence` holds the measurements from which confidences are computed. `right_words` and `right_phones` say which
    words and phones are correct, and are the targets for calibrating the confidences.
    """

    evidence: ConfidenceFeatures
    right_words: list[bool]
    right_phones: list[bool]


def with_wrong_words(
    words: Sequence[str], vocabulary: Sequence[str], lexicon: Lexicon, share: float, chance: random.Random
) -> list[str]:
    """Return `words` with about the fraction `share` replaced by words of `vocabulary` that sound different."""

    def sounds(word: str) -> set[tuple[str, ...]]:
        return {variant.phones for variant in lexicon.pronounce(word)}

    others = (chance.choice(vocabulary) if chance.random() < share else word for word in words)
    return [word if sounds(word) & sounds(other) else other for word, other in zip(words, others, strict=True)]


def right_phones(words: Sequence[Word], truth: Sequence[Word]) -> list[bool]:
    """Return, for each phone of `words`, whether the alignment `truth` has the same phone at that phone's midpoint."""
    true = [phone for word in truth for phone in word.phones]
    phones = [phone for word in words for phone in word.phones]
    middles = [(phone.start + phone.end) / 2 for phone in phones]
    places = np.searchsorted([phone.start for phone in true], middles, "right") - 1
    return [
        true[at].text == phone.text and true[at].start <= middle < true[at].end
        for phone, middle, at in zip(phones, middles, places, strict=True)
    ]


def _as_users_align(model: AcousticModel, features: FeatureSet) -> Iterator[AlignedPiece]:
    """Align `features` with `model` as `ctxam align` would, and yield each aligned utterance.

    If the model is set to adapt to the recordings that it aligns, it is adapted here too, because adaptation raises
    every word's acoustic fit and so affects the confidences.
    """
    adapted, features = (
        self_adapted(model, features, DEFAULT_NORMALISER) if model.timing and model.timing.adapts else (model, features)
    )
    return aligned_pieces(StateAligner(adapted, WIDE_BEAM), features, UNSCALED)


def calibration_examples(
    model: AcousticModel, features: FeatureSet, vocabulary: Sequence[str], share: float, seed: int
) -> Iterator[CalibrationExample]:
    """Yield examples for calibrating confidences, by aligning `features` with deliberately wrong transcripts.

    In each of `ROUNDS` rounds, about the fraction `share` of the words is replaced by random words of `vocabulary`.
    Each utterance that can be aligned then gives one `CalibrationExample`, which marks its correct words and phones.
    """
    truths = [piece.words for piece in _as_users_align(model, features)]
    for turn in range(ROUNDS):
        texts = {
            utterance.id: " ".join(
                with_wrong_words(
                    [word.text for word in truth],
                    vocabulary,
                    model.lexicon,
                    share,
                    random.Random(f"{seed} {turn} {utterance.id}"),
                )
            )
            for utterance, truth in zip(features.utterances(), truths, strict=True)
        }
        for piece, truth in zip(_as_users_align(model, features.with_transcripts(texts)), truths, strict=True):
            if truth and len(piece.words) == len(truth):
                right = [word.text == true.text for word, true in zip(piece.words, truth, strict=True)]
                yield CalibrationExample(piece.evidence, right, right_phones(piece.words, truth))


def calibrated(found: list[CalibrationExample], timing: Timing) -> Timing:
    """Return `timing` with the weights of its word and phone confidence models fitted to the examples in `found`.

    Each example is an utterance that was aligned with some wrong words, and says which words and phones are correct.
    """
    require(found, "No development utterance could be aligned. Check its transcripts.")
    evidence, words, phones = zip(*found, strict=True)
    prior = all_weights(timing.word_weights or WORD_WEIGHTS).tolist()
    word_weights = fit_logistic(np.concatenate([one.words for one in evidence]), np.concatenate(words), prior)
    of_phones = np.concatenate([one.of_phones(word_weights) for one in evidence])
    return replace(
        timing,
        word_weights=word_weights,
        phone_weights=fit_logistic(of_phones, np.concatenate(phones), timing.phone_weights or PHONE_WEIGHTS),
    )


@dataclass(kw_only=True)
class TimingStage(Stage):
    """This stage calibrates the model's word and phone confidences, and turns on sub-frame boundary times.

    It replaces some words of the development transcripts with wrong ones, aligns the speech, and fits the confidences
    to tell the right words from the wrong ones.

    Args:
        refine: Whether the model then places word and phone boundaries more finely than one frame.
        wrong_share: The fraction of words that are replaced, above 0 and at most 0.5. A confidence is then the
            probability of being correct in transcripts with that error rate.
    """

    needs_dev: ClassVar[bool] = True
    refine: bool = True
    wrong_share: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(0 < self.wrong_share <= 0.5, "wrong_share", self.wrong_share, "above 0 and at most 0.5")
        self.require_defaults("a stage that reads only the development set", "iterations", "hours")
        require(not self.speeds, "speeds has no effect with a stage that reads only the development set. Remove it.")

    def iterate(self, state: State) -> State:
        """Fit the confidence weights on the development set, and store them in the model.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with a model that has the new `timing` settings.

        Raises:
            CtxamError: If no development utterance can be aligned.
        """
        model, data = state.model, state.data
        store = data.sets.store("dev", model.front_end.extractor)
        if data.ranks.total(len(store.lengths) - len(long_recordings(store)))[0]:
            features = SpeakerAdapter(model).adapt(data.features_for(model, "dev"))
        else:
            features = transcribed_features(model, store)
        tokens = (
            token
            for utterance in data.corpus.dev
            for token in DEFAULT_NORMALISER.tokens(utterance.text or "", model.lexicon)
        )
        vocabulary = [token.text for token in tokens if model.lexicon.headword(token.text)] or list(model.lexicon)
        mine = list(calibration_examples(model, features, vocabulary, self.wrong_share, features.resources.seed))
        found = [trial for part in data.ranks.to_first(mine) for trial in part]
        timing = replace(model.timing or Timing(), refine=self.refine)
        is_averaged = self.refine and isinstance(model.scorer, MixtureScorer)
        timing = replace(timing, posterior_scale=POSTERIOR_SCALE if is_averaged else None)
        return replace(state, model=model.replace(timing=data.ranks.from_first(lambda: calibrated(found, timing))))
