"""Timing the words and phones of utterances."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, compress, groupby, pairwise
from typing import NamedTuple

import numpy as np

from ctxam.corpus.failures import Failure, by_utterance
from ctxam.corpus.usable import sayable, transcribed
from ctxam.corpus.utterance import Utterance, checked_utterances, possible_words, words_of
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.tying import NO_STATE
from ctxam.hmm.words import Word, in_own_labels
from ctxam.inference.adapting import self_adapted
from ctxam.inference.cutting import anchored_seconds, cut_recordings
from ctxam.inference.goodness import WORST_GOODNESS
from ctxam.inference.lexicons import chosen_lexicon
from ctxam.inference.pieces import AlignedPiece, placed_pieces
from ctxam.inference.scoring import batch_frames, running
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.model import Model
from ctxam.model.timing import Timing
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.forced import BEAM, WIDE_BEAM
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning
from ctxam.text.lexicon_files import LexiconSource, as_lexicon
from ctxam.text.tokens import AS_WRITTEN, Normaliser, Span, tokenising_once


class Unspoken(NamedTuple):
    """A token that has no times, and its characters in the transcript."""

    text: str
    span: Span


@dataclass(frozen=True)
class Alignment:
    """One utterance's result. Times are seconds from its start.

    Attributes:
        utterance: as it was given.
        words: its tokens with their times and phones; none if it failed.
        failure: why it has no words, or None.
        failed_pieces: the parts of a long utterance whose words are missing.
        goodness: the mean over its frames of how far the aligned state's score falls short of the best of any phone.
            0 is perfect and −20 is no path. It is None if the utterance was not searched.
        word_goodness: the same for each word.
        states: the emission of each frame of the features [T], and −1 where there is no path.
        recording_seconds: the length of the whole audio, of which the utterance may be a part.
        unspoken: the tokens that are not among `words`, each with its `text` and `span`.
        breaks: the places among `words` at which text or speech was left out.
    """

    utterance: Utterance
    words: list[Word] = field(default_factory=list)
    failure: Failure | None = None
    failed_pieces: list[Failure] = field(default_factory=list, repr=False)
    goodness: float | None = None
    word_goodness: list[float] = field(default_factory=list, repr=False)
    states: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32), repr=False, compare=False)
    recording_seconds: float = field(default=0.0, repr=False)
    unspoken: list[Unspoken] = field(default_factory=list, repr=False)
    breaks: list[int] = field(default_factory=list, repr=False)


def _joined(pieces: Sequence[AlignedPiece]) -> Alignment:
    recording = pieces[0].recording
    words = [word for piece in pieces for word in piece.words]
    failures = [piece.failure for piece in pieces if piece.failure]
    goodness = np.concatenate([piece.goodness for piece in pieces])
    states = np.full(pieces[0].whole_frames, NO_STATE, np.int32)
    for piece in pieces:
        states[piece.first_frame : piece.first_frame + len(piece.states)] = piece.states
    gaps = (piece.first_frame + len(piece.states) < after.first_frame for piece, after in pairwise(pieces))
    return Alignment(
        utterance=replace(recording.utterance, id=recording.utterance.whole),
        words=words,
        failure=None if words or not failures else replace(failures[0], utterance=recording.utterance.whole),
        failed_pieces=failures if words else [],
        goodness=float(goodness.mean()) if len(goodness) else WORST_GOODNESS,
        word_goodness=[value for piece in pieces for value in piece.word_goodness],
        states=states,
        breaks=list(compress(accumulate(len(piece.words) for piece in pieces), gaps)),
        recording_seconds=recording.total,
    )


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
            found is `unspoken`. Unset, in recordings of over a minute.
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

    def _completed(self, result: Alignment, utterance: Utterance, model: Model) -> Alignment:
        text = utterance.text or ""
        timed = np.zeros(len(text), bool)
        for word in result.words:
            timed[slice(*word.span or (0, 0))] = True
        located = self._normaliser.located(text, model.lexicon)
        unspoken = [Unspoken(token.text, span) for token, span in located if not timed[span[0]]]
        starts = [word.span[0] for word in result.words if word.span]
        breaks = {*result.breaks, *np.searchsorted(starts, [token.span[0] for token in unspoken]).tolist()}
        words = [in_own_labels(word, model.lexicon) for word in result.words]
        breaks -= {0, len(starts)}
        return replace(result, utterance=utterance, words=words, unspoken=unspoken, breaks=sorted(breaks))

    @tokenising_once()
    def align(self, utterances: Iterable[Utterance]) -> list[Alignment]:
        """A result for each of `utterances`, in their order. One that cannot be aligned has a `failure`."""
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
        with running(model):
            store = FeatureStore.extract(usable.utterances, model.front_end.extractor, resources)
            store = store.without_long_pauses()
            features = transcribed_features(model, store, self._beam or BEAM, self._normaliser, self._anchor)
            if self._adapt:
                model, features = self_adapted(model, features, self._normaliser)
            aligned = list(align_words(model, features, self._beam or WIDE_BEAM, self._normaliser))
        results = {result.utterance.id: result for result in aligned}
        failures = by_utterance(fitting.failures + usable.failures + store.failures) if resources.ranks.first else {}
        return [
            self._completed(results[utterance.id], utterance, model)
            if utterance.id in results
            else Alignment(utterance, failure=failures[utterance.id])
            for utterance in utterances
            if utterance.id in results or utterance.id in failures
        ]


def with_guesses(model: Model, utterances: Sequence[Utterance], normaliser: Normaliser = AS_WRITTEN) -> Model:
    """`model` with a pronunciation for each word of `utterances` that its lexicon lacks, where one can be guessed."""
    guessed = guess_pronunciations(model.lexicon, possible_words(utterances, model.lexicon, normaliser))
    return model._with_entries(guessed)


def transcribed_features(
    model: Model,
    store: FeatureStore,
    beam: float = BEAM,
    normaliser: Normaliser = AS_WRITTEN,
    anchor: bool | None = False,
) -> FeatureSet:
    """All of `store`, with its long recordings cut and its speakers adapted to, both along the transcripts."""
    store = cut_recordings(store, model, normaliser, anchor)
    features = FeatureSet.of(store, frames=batch_frames(model))
    return SpeakerAdapter(model, beam, normaliser).adapt(features)


def align_words(
    model: Model, features: FeatureSet, beam: float = WIDE_BEAM, normaliser: Normaliser = AS_WRITTEN
) -> Iterator[Alignment]:
    """This rank's utterances, with the pieces of long ones joined."""
    pieces = placed_pieces(StateAligner(model, beam, normaliser=normaliser), features, model.timing or Timing())
    for _, group in groupby(pieces, key=lambda piece: piece.recording.utterance.whole):
        yield _joined(list(group))
