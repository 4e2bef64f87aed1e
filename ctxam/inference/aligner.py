"""The public forced aligner, which finds the times of words and phones."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from ctxam.corpus.failures import FailureKind, by_utterance
from ctxam.corpus.sample_cache import caching_samples
from ctxam.corpus.usable import with_transcripts, without_overlong_transcripts
from ctxam.corpus.utterance import Utterance, checked_utterances, possible_words, words_of
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.words import in_own_labels
from ctxam.inference.alignment import Alignment, Unspoken
from ctxam.inference.cutting import anchored_seconds, cut_recordings
from ctxam.inference.doubts import WordCounts, doubt_about
from ctxam.inference.fit import FAIR_RANK
from ctxam.inference.lexicons import chosen_lexicon
from ctxam.inference.passes import AlignmentPasses, ScoredAlignment
from ctxam.inference.scoring import for_inference, scores_lazily_on_cpu
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.model.model import Model
from ctxam.model.timing import Timing
from ctxam.runtime.errors import require, require_positive, require_type, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.runtime.threads import on_one_thread
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning, other_language
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import LexiconSource, as_lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser, caching_tokens

ONE_THREAD_FRAMES = 2000  # on fewer frames, waking other threads costs a mixture model more than it saves


class Aligner:
    """A forced aligner finds the times of the words and phones in transcribed utterances.

    The aligner cuts long recordings into pieces, and adapts to speakers if the model is speaker-adaptive.

    Args:
        model: The acoustic model. Alignment runs on the model's device.
        beam: Pruning beam in log-likelihood, 400 by default. An utterance with no path is searched again with 4 times
            and then 16 times this beam. Only the `numba` back end, which runs on the CPU, prunes with the beam.
        guess: Whether words that the lexicon lacks get guessed pronunciations. Otherwise they are aligned as garbage.
        normaliser: The text normaliser, which decides how tokens such as `1984` are read aloud.
        refine: Whether boundaries are placed more finely than the frame shift. By default the model decides: the
            built-in models and models trained with `experiment=aligner` refine their boundaries.
        anchor: Whether the transcript may differ from the speech. If True, each recording is first decoded to find
            which parts of its transcript were spoken, and the other tokens are listed as `unspoken`. By default, this
            is done for recordings of over a minute, and for shorter recordings that fit their text badly.
        language: A BCP 47 tag such as `es`, or `und` for any language. It decides how numbers and capitals are read.
            With no `lexicon`, words in a language other than the model's get IPA pronunciations from rule-based
            grapheme-to-phoneme conversion, except that English uses the built-in English lexicon.
        lexicon: A file or a mapping that replaces the model's own lexicon. Labels in IPA or ARPAbet that the model
            lacks are mapped to its nearest phones, and the results keep the lexicon's own labels.
        words: A file or a mapping of entries that are added to the lexicon, or that replace its entries for the same
            words.
        stress: Whether the results keep the stress digits of ARPAbet vowels, as in `AH0`.
        adapt: Whether the model's mixtures are first adapted to the utterances of each call, if the utterances total at
            least 10 s. This needs a mixture model. By default the model decides: the built-in `multilingual` model
            adapts.
        resources: The distributed ranks, back end and feature cache, which the `ctxam` command line supplies. Each rank
            gets the results for its own share of the utterances.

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
        require_positive(**unless_none(beam=beam))
        given, added = (None if source is None else as_lexicon(source) for source in (lexicon, words))
        self._model = model._with_lexicon(chosen_lexicon(model, language, given, added, stress))
        self._adapt = bool(model.timing and model.timing.adapts) if adapt is None else adapt
        if self._adapt:
            model.mixture_scorer("adapt=true")
        self._beam = beam
        self._guess = guess
        self._refine = refine
        self._anchor = anchor
        self._normaliser = normaliser or DEFAULT_NORMALISER
        self._resources = resources

    def _completed(self, fitted: ScoredAlignment, utterance: Utterance, lexicon: Lexicon) -> Alignment:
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

    @caching_tokens()
    def align(self, utterances: Iterable[Utterance]) -> list[Alignment]:
        """Align each utterance to its transcript.

        Args:
            utterances: The utterances, with their texts. By default, feature normalisation and speaker adaptation pool
                all the utterances of one speaker.

        Returns:
            One result per utterance, in the same order. A result that could not be aligned has a `failure`, and a
            result that fits badly has a `doubt` with the likely cause.

        Raises:
            CtxamError: If `utterances` is not valid, or if there is no lexicon and `guess` is False.
        """
        utterances = checked_utterances(utterances)
        fitting = without_overlong_transcripts(utterances, anchored_seconds(self._anchor))
        usable = with_transcripts(fitting.utterances, self._model.lexicon, self._normaliser)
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
        with for_inference(model), caching_samples() if model.timing and model.timing.refine else nullcontext():
            store = FeatureStore.extract(usable.utterances, model.front_end.extractor, resources)
            passes = AlignmentPasses(model, self._normaliser, self._beam, self._adapt)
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


def with_guesses(model: Model, utterances: Sequence[Utterance], normaliser: Normaliser = DEFAULT_NORMALISER) -> Model:
    """Return `model` with guessed pronunciations, where possible, for the words that its lexicon lacks."""
    guessed = guess_pronunciations(model.lexicon, possible_words(utterances, model.lexicon, normaliser))
    return model._with_entries(guessed)


def transcribed_features(model: Model, store: FeatureStore) -> FeatureSet:
    """Return the features of `store` in batches, with long recordings cut and with speaker adaptation applied.

    Both steps use the utterances' transcripts.
    """
    return SpeakerAdapter(model).adapted_batches(cut_recordings(store, model))
