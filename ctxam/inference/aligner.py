"""Timing the words and phones of utterances."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from ctxam.corpus.decoded_once import decoding_once
from ctxam.corpus.failures import FailureKind, by_utterance
from ctxam.corpus.usable import sayable, transcribed
from ctxam.corpus.utterance import Utterance, checked_utterances, possible_words, words_of
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.words import in_own_labels
from ctxam.inference.alignment import Alignment, Unspoken
from ctxam.inference.cutting import anchored_seconds, cut_recordings
from ctxam.inference.doubts import WordCounts, doubt_about
from ctxam.inference.fit import FAIR_RANK
from ctxam.inference.lexicons import chosen_lexicon
from ctxam.inference.passes import Fitted, Passes
from ctxam.inference.scoring import running, scores_lazily_on_cpu
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.model.model import Model
from ctxam.model.timing import Timing
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.runtime.threads import on_one_thread
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning, other_language
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import LexiconSource, as_lexicon
from ctxam.text.tokens import AS_WRITTEN, Normaliser, tokenising_once

ONE_THREAD_FRAMES = 2000  # on fewer, mixtures spend longer on waking other threads than those would save


class Aligner:
    """Finds the times of words and phones. It cuts long recordings, and adapts to speakers if the model can.

    Args:
        model: it runs on the model's device.
        beam: in log-likelihood; it is widened twice for an utterance that needs it. Unset, 400.
        guess: whether words that the lexicon lacks get guessed phones. Otherwise they are aligned as garbage.
        normaliser: how tokens such as `1984` are read aloud.
        refine: whether boundaries are placed below the frame. Unset, as the model says: the built-in one and those of
            `experiment=aligner` do.
        anchor: whether the transcript may differ from the speech. Its parts are then looked for, and what is not
            found is `unspoken`. Unset, in recordings of over a minute, and in shorter ones that fit badly.
        language: A BCP 47 tag such as `es`, or `und` for any language. It decides how numbers and capitals are read.
            The words of another language than the model's are pronounced by that language's rules, in IPA.
        lexicon: A file or a mapping, in place of the model's own. Labels in IPA or ARPAbet that the model lacks take
            its nearest phones, and the results have the lexicon's own labels.
        words: A file or a mapping of entries that are added to the lexicon, or that replace those of the same words.
        stress: Whether the results keep the stress digits of ARPAbet vowels, as in `AH0`.
        adapt: Whether the model's mixtures first adapt to the utterances of each call, if those have at least 10 s.
            Unset, as the model says: the built-in `multilingual` one does.
        resources: the ranks, back end and feature folder, as the commands give them. Each rank gets its own results.

    Examples:
        >>> utterance = ctxam.Utterance(id="a", audio="take1.wav", text="see the moon", speaker="ann")
        >>> (result,) = ctxam.Aligner(ctxam.load_model("RUN/model")).align([utterance])
        >>> [word.text for word in result.words], result.failure
        (['see', 'the', 'moon'], None)
    """

    def __init__(
        self,
        model: Model,
        *,
        beam: float | None = None,
        guess: bool = True,
        normaliser: Normaliser | None = None,
        refine: bool | None = None,
        anchor: bool | None = None,
        language: str | None = None,
        lexicon: LexiconSource | None = None,
        words: LexiconSource | None = None,
        stress: bool = False,
        adapt: bool | None = None,
        resources: Resources | None = None,
    ) -> None:
        require_type("model", model, Model, "a ctxam.AcousticModel, as ctxam.load_model gives")
        require_type("beam", beam, int | float | None, "a number")
        require_type("normaliser", normaliser, Normaliser | None, "a ctxam.Normaliser")
        require(beam is None or beam > 0, "beam must be positive.")
        given, added = (None if source is None else as_lexicon(source) for source in (lexicon, words))
        self._model = model._with_lexicon(chosen_lexicon(model, language, given, added, stress))
        self._adapt = bool(model.timing and model.timing.adapts) if adapt is None else adapt
        if self._adapt:
            model.mixture_scorer("adapt=true")
        self._beam = beam
        self._guess = guess
        self._refine = refine
        self._anchor = anchor
        self._normaliser = normaliser or AS_WRITTEN
        self._resources = resources

    def _completed(self, fitted: Fitted, utterance: Utterance, lexicon: Lexicon) -> Alignment:
        result, text = fitted.alignment, utterance.text or ""
        timed = np.zeros(len(text), bool)
        for word in result.words:
            timed[slice(*word.span or (0, 0))] = True
        untimed = [(token, span) for token, span in self._normaliser.located(text, lexicon) if not timed[span[0]]]
        starts = [word.span[0] for word in result.words if word.span]
        breaks = {*result.breaks, *np.searchsorted(starts, [span[0] for _, span in untimed]).tolist()}
        missing = [Unspoken(token.text, span) for token, span in untimed if all(token.readings)]
        counts = WordCounts(len(result.words), len(missing))
        words = words_of([utterance], lexicon, self._normaliser)
        other = other_language(words, lexicon, fitted.fit.speech_rank > FAIR_RANK)
        language = other.language if other else None
        is_unreadable = result.failure and result.failure.kind != FailureKind.NO_PATH
        return replace(
            result,
            utterance=utterance,
            words=[in_own_labels(word, lexicon) for word in result.words],
            unspoken=[Unspoken(token.text, span) for token, span in untimed],
            missing=missing,
            breaks=sorted(breaks - {0, len(starts)}),
            doubt=None if is_unreadable else doubt_about(utterance, fitted.fit, counts, language),
        )

    @tokenising_once()
    def align(self, utterances: Iterable[Utterance]) -> list[Alignment]:
        """A result for each of `utterances`, in their order. One that cannot be aligned has a `failure`.

        A result that fits badly has a `doubt`, with the likely cause.
        """
        utterances = checked_utterances(utterances)
        fitting = sayable(utterances, anchored_seconds(self._anchor))
        usable = transcribed(fitting.utterances, self._model.lexicon, self._normaliser)
        model = self._model
        require(self._guess or model.lexicon or not usable.utterances, "There is no lexicon, so guess must be True.")
        if self._guess:
            if warning := language_warning(words_of(usable.utterances, model.lexicon, self._normaliser), model.lexicon):
                log.warning("%s", warning)
            model = with_guesses(model, usable.utterances, self._normaliser)
        if self._refine is not None:
            timing = model.timing or Timing()
            scale = timing.posterior_scale if self._refine else None
            model = model.replace(timing=replace(timing, refine=self._refine, posterior_scale=scale))
        resources = self._resources or Resources(model.device)
        with running(model), decoding_once() if model.timing and model.timing.refine else nullcontext():
            store = FeatureStore.extract(usable.utterances, model.front_end.extractor, resources)
            passes = Passes(model, self._normaliser, self._beam, self._adapt)
            run = partial(passes.run, store.without_long_pauses(), self._anchor)
            is_light = scores_lazily_on_cpu(model) and resources.ranks.size == 1
            results = on_one_thread(run) if is_light and store.lengths.sum() < ONE_THREAD_FRAMES else run()
        failures = by_utterance(fitting.failures + usable.failures + store.failures) if resources.ranks.first else {}
        return [
            self._completed(results[utterance.id], utterance, model.lexicon)
            if utterance.id in results
            else Alignment(utterance, failure=failures[utterance.id])
            for utterance in utterances
            if utterance.id in results or utterance.id in failures
        ]


def with_guesses(model: Model, utterances: Sequence[Utterance], normaliser: Normaliser = AS_WRITTEN) -> Model:
    """`model` with a pronunciation for each word of `utterances` that its lexicon lacks, where one can be guessed."""
    guessed = guess_pronunciations(model.lexicon, possible_words(utterances, model.lexicon, normaliser))
    return model._with_entries(guessed)


def transcribed_features(model: Model, store: FeatureStore) -> FeatureSet:
    """Return the batches of `store`, with long recordings cut and speakers adapted to, both along the transcripts."""
    return SpeakerAdapter(model).adapted_batches(cut_recordings(store, model))
