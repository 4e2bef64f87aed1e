"""A model with conveniences for one recording. They all call the `Aligner` and the `Recogniser`."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.emissions.scorer import Scorer
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.features.store import FeatureStore
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.words import Word
from ctxam.inference.aligner import Aligner, transcribed_features
from ctxam.inference.lexicons import BUILT_IN, MODELS
from ctxam.inference.recogniser import Recogniser
from ctxam.inference.scoring import running
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.model.model import Model
from ctxam.model.storage import DESCRIPTION, read_model
from ctxam.runtime.errors import CtxamError, require_type, some_of
from ctxam.runtime.files import file_digest
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.runtime.settings import overridden
from ctxam.search.lattice import NETWORK_WEIGHTS
from ctxam.text.tokens import AS_WRITTEN


class AcousticModel(Model):
    """An `nn.Module` with everything that aligning and decoding need, but for a language model.

    Training makes one, and `load_model` opens it. Its own methods treat a recording as its own speaker. `Aligner` and
    `Recogniser` take many, and adapt over each speaker's, which is more accurate for short ones.

    Args:
        front_end: the feature extractor, and the matrix on its spliced frames.
        lexicon: the words' pronunciations.
        hmms: the tying and the transitions.
        scorer: from features [B, T, D] to the scores of the tying's emissions.
        adaptation: for a speaker-adaptive model, its alignment model and fMLLR's settings.
        weights: the `lm_weight` and `word_penalty` to decode with.
        agglomeration: stored counts, from which `agglomerate` makes back-off models.
        timing: how boundaries are refined and shifted, and confidences calibrated.

    Examples:
        >>> model = ctxam.load_model("RUN/model")
        >>> [word.text for word in model.align("take1.wav", "see the moon")]
        ['see', 'the', 'moon']
    """

    _recogniser: tuple[tuple[object, ...], Recogniser] | None = None  # the last one used, and all that it depends on

    def features(self, audio: Audio, text: str | None = None, *, sample_rate: int | None = None) -> Tensor:
        """The frames [T, D] of `audio`: a file, or a tensor or array at `sample_rate`.

        A speaker-adaptive model adapts them if it is given the `text`.
        """
        with running(self):
            utterance = _utterance(audio, text, sample_rate)
            store = FeatureStore.extract([utterance], self.front_end.extractor, Resources(self.device))
            _raise_any(store.failures)
            features = FeatureSet.of(store)
            if self.adaptation and text is not None:
                features = features.adapted(transcribed_features(self, store).transforms)
            return next(features.batches(self.front_end)).features

    @classmethod
    def from_parts(
        cls, extractor: Extractor, scorer: Scorer, graphs: TranscriptGraphs, *, lm_weight: float | None = None
    ) -> "AcousticModel":
        """A model of your own `scorer`, which it shares and does not copy.

        Args:
            extractor: one of `ctxam.features`, whose frames the scorer reads. With no rate, it gets 16,000 Hz.
            scorer: it gives the emissions of `graphs`.
            graphs: the lexicon, the states and their transitions.
            lm_weight: to decode with. Unset, 1.
        """
        require_type("extractor", extractor, Extractor, "one of ctxam.features, such as FilterBank()")
        require_type("scorer", scorer, Scorer, "a module that subclasses ctxam.Scorer")
        require_type("graphs", graphs, TranscriptGraphs, "a ctxam.TranscriptGraphs")
        front_end = FrontEnd.spliced(extractor.fitted([]), 0).to(graphs.hmms.log_transitions.device)
        return cls(
            front_end, graphs.lexicon, graphs.hmms, scorer, weights=overridden(NETWORK_WEIGHTS, lm_weight=lm_weight)
        )

    def align(self, audio: Audio, text: str, *, sample_rate: int | None = None) -> list[Word]:
        """The words of `text`, with their phones and their times in `audio`: a file, or samples at `sample_rate`.

        Words that the lexicon lacks get guessed phones. What cannot be aligned raises a `CtxamError`. If the text
        fits badly, a warning is logged, and the words that were not heard are left out.
        """
        require_type("text", text, str, "a string")
        if not AS_WRITTEN.tokens(text, self.lexicon):
            return []
        (result,) = Aligner(self).align([_utterance(audio, text, sample_rate)])
        if len(result.missing) > len(result.words) and result.recording_seconds <= LONG_SECONDS:
            # A list of words cannot say that most are missing, so a text that is too long to fit stays an error.
            _raise_any([Aligner(self, anchor=False).align([result.utterance])[0].failure])
        _raise_any([result.failure, *result.failed_pieces])
        if result.doubt:
            log.warning("%s fits its text badly. The likely cause is %s", result.utterance.where, result.doubt)
        elif result.missing:
            log.warning("Not heard in %s: %s", result.utterance.where, some_of([text for text, _ in result.missing]))
        return result.words

    def transcribe(self, audio: Audio, lm: str | Path, *, sample_rate: int | None = None) -> str:
        """What is said in `audio`, a file or samples at `sample_rate`, under the ARPA language model `lm`."""
        require_type("lm", lm, str | os.PathLike, "the path of an ARPA file")
        transitions = self.hmms.log_transitions.detach().double().cpu().numpy().tobytes()
        key = file_digest(Path(lm)), self.lexicon, self.weights, self.device, transitions, *self.modules()
        if self._recogniser is None or self._recogniser[0] != key:
            self._recogniser = key, Recogniser(self, lm)
        (result,) = self._recogniser[1].transcribe([_utterance(audio, None, sample_rate)])
        _raise_any([result.failure])
        return result.text

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_recogniser": None}  # only a cache, and a large one


def _utterance(audio: Audio, text: str | None, sample_rate: int | None) -> Utterance:
    utterance = Utterance("audio", audio, text=text, sample_rate=sample_rate)
    if isinstance(utterance.audio, Path) and utterance.audio.suffix.lower() == ".npy":
        return replace(utterance, features=(utterance.audio, 0))
    return utterance


def _raise_any(failures: Iterable[Failure | None]) -> None:
    for failure in failures:
        if failure:
            raise CtxamError(failure.message)


def load_model(folder: str | Path, *, allow: Iterable[type] = ()) -> AcousticModel:
    """Open a model `folder` of any format so far, on the CPU. Loading runs no code from it.

    `english` and `multilingual` are the built-in models, unless there is a model folder of that name.

    A class that is not ctxam's own, such as your scorer, is built only if it is in `allow`.

    Examples:
        >>> ctxam.load_model("RUN/model").front_end.extractor.hop
        0.01
    """
    require_type("folder", folder, str | os.PathLike, "a path")
    require_type("allow", allow, Iterable, "a list of classes")
    classes = list(allow)
    for kind in classes:
        require_type("Each of allow", kind, type, "a class")
    built_in = folder in BUILT_IN and not Path(folder, DESCRIPTION).exists()
    return read_model(MODELS / folder if built_in else Path(folder), AcousticModel, classes)
