"""A whole acoustic model."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from ctxam.adaptation.fmllr import FMLLR
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.spelling import LetterToSound, guess, with_spelled_words
from ctxam.corpus.text import clean
from ctxam.corpus.utterance import Skips, Utterance
from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.scorer import Scorer
from ctxam.features.front_end import FrontEnd
from ctxam.features.store import FeatureStore, survey
from ctxam.hmm.models import HMMs
from ctxam.kernels.graphs import Graphs
from ctxam.model.cutting import along_transcripts, at_silences, joined
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import Speech, batch_frames
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import file_digest
from ctxam.runtime.resources import Resources
from ctxam.runtime.stored import Stored
from ctxam.search.aligner import Word
from ctxam.search.decoder import Pruning
from ctxam.search.lattice import Weights
from ctxam.tying.agglomeration import Agglomeration, BackOff

NO_COUNTS = (
    "This model has no stored counts to agglomerate. "
    "Train with experiment=agglomeration, or give its last stage keep_counts=true."
)


class Adaptation(nn.Module, Stored):
    """What a speaker-adaptive model needs for a new speaker: a scorer for the first pass, and fMLLR's settings.

    Once the model has gone on to another scorer, `hmms` and `adapted` keep the Gaussian system that fMLLR runs on.
    """

    def __init__(
        self, unadapted: MixtureScorer, fmllr: FMLLR, hmms: HMMs | None = None, adapted: MixtureScorer | None = None
    ) -> None:
        super().__init__()
        require((hmms is None) == (adapted is None), "hmms and adapted go together.")
        self.unadapted, self.fmllr, self.hmms, self.adapted = unadapted, fmllr, hmms, adapted


class AcousticModel(nn.Module, Stored):
    """Everything that aligning and decoding need, but for a language model."""

    def __init__(
        self,
        front_end: FrontEnd,
        lexicon: Lexicon,
        hmms: HMMs,
        scorer: Scorer,
        adaptation: Adaptation | None = None,
        weights: Weights | None = None,
        agglomeration: Agglomeration | None = None,
    ) -> None:
        super().__init__()
        hmms.phones.check(lexicon)
        pairs = [(hmms, scorer)]
        if adaptation:
            pairs += [(adaptation.hmms or hmms, one) for one in (adaptation.unadapted, adaptation.adapted) if one]
        for own, one in pairs:
            require(one.num_emissions == own.tying.num_emissions, "The scorer and the tying differ in their emissions.")
        self.front_end, self.lexicon, self.hmms, self.scorer = front_end, lexicon, hmms, scorer
        self.adaptation, self.weights = adaptation, weights or Weights()
        self.agglomeration = agglomeration
        self._recogniser: tuple[tuple[object, ...], Recogniser] | None = None
        self._speller: LetterToSound | None = None

    @property
    def device(self) -> torch.device:
        return self.front_end.matrix.device

    @property
    def reach(self) -> int:
        """The phones on either side that a context must have."""
        return max(self.hmms.tying.window.reach, self.scorer.reach)

    @property
    def adapter(self) -> "AcousticModel":
        """The model that estimates speakers' transforms: this one, unless it keeps a Gaussian system for that."""
        if not (self.adaptation and self.adaptation.hmms):
            return self
        own = Adaptation(self.adaptation.unadapted, self.adaptation.fmllr)
        return self.replace(hmms=self.adaptation.hmms, scorer=self.adaptation.adapted, adaptation=own)

    @property
    def twin(self) -> Adaptation | None:
        """The adaptation, if its first-pass scorer mirrors this model's and so has to be trained along with it."""
        return None if self.adaptation is None or self.adaptation.hmms else self.adaptation

    def with_scorer(self, hmms: HMMs, scorer: Scorer) -> "AcousticModel":
        """This model with any other scorer. A speaker-adaptive one keeps its present mixtures for adapting."""
        adaptation = self.twin.replace(hmms=self.hmms, adapted=self.scorer) if self.twin else self.adaptation
        return self.replace(hmms=hmms, scorer=scorer, adaptation=adaptation, agglomeration=None)

    def covering(self, contexts: Tensor) -> "AcousticModel":
        """This model, with a table that covers `contexts` [C, 2·reach + 2]. Most tables cover all already."""
        hmms, scorer = self.scorer.covering(self.hmms, contexts.to(self.device))
        return self if scorer is self.scorer else self.replace(hmms=hmms, scorer=scorer)

    def mixture_scorer(self, purpose: str) -> MixtureScorer:
        if not isinstance(self.scorer, MixtureScorer):
            raise CtxamError(
                f"{purpose} needs mixtures, but the scorer is a {type(self.scorer).__name__}. Run it earlier."
            )
        return self.scorer

    def agglomerate(
        self, threshold: float, hierarchy: str | None = None, prior_frames: float | None = None
    ) -> "AcousticModel":
        """This model at another resolution of context, from its stored counts alone. See `Agglomeration.forward`."""
        if self.agglomeration is None:
            raise CtxamError(NO_COUNTS)
        return self.with_back_off(self.agglomeration(threshold, hierarchy, prior_frames))

    def with_back_off(self, back_off: BackOff) -> "AcousticModel":
        """This model's densities under the tying, transitions and weights of `back_off`."""
        adaptation = self.twin.replace(unadapted=back_off.weigh(self.twin.unadapted)) if self.twin else self.adaptation
        scorer = back_off.weigh(self.mixture_scorer("Agglomeration"))
        return self.replace(hmms=back_off.hmms, scorer=scorer, adaptation=adaptation)

    def forward(self, features: Tensor) -> Tensor:
        """Emission scores: [B, T, D] -> [B, T, E]."""
        return self.scorer(features)

    def graphs(self, transcripts: Sequence[str]) -> Graphs:
        """One graph per transcript, for `forward_backward` and `viterbi` on this model's emissions."""
        return self.hmms.graphs(transcripts, self.lexicon)

    def _store(self, audio: str | Path, text: str | None) -> FeatureStore:
        path, words = Path(audio), None if text is None else tuple(clean(text).split())
        utterance = Utterance("", path, "", words, features=(path, 0) if path.suffix.lower() == ".npy" else None)
        extractor, resources, skips = self.front_end.extractor, Resources(self.device), Skips()
        store = FeatureStore(survey([utterance], extractor, resources, skips), extractor, resources, skips, None)
        if skips:
            raise CtxamError(skips.reasons[""])
        return store

    def _speech(self, store: FeatureStore) -> Speech:
        return Speech(store, frames=batch_frames(self), dtype=self.hmms.log_transitions.dtype)

    def _transcribed(self, store: FeatureStore) -> Speech:
        speech = self._speech(along_transcripts(store, self))
        speech.adapt(self)
        return speech

    def features(self, audio: str | Path, text: str | None = None) -> Tensor:
        """The frames [T, D] of one recording. A speaker-adaptive model adapts them if it is given the `text`."""
        with torch.autocast(self.device.type, enabled=False):
            speech = self._speech(self._store(audio, text))
            if self.adaptation and text is not None:
                speech.transforms = self._transcribed(speech.store).transforms
            return next(speech.read(self)).features

    def align(self, audio: str | Path, text: str) -> list[Word]:
        """The words of `text`, with their times in the recording and their phones. Unknown ones get guessed phones."""
        aligned: list[Word] = []
        if self._speller is None or self._speller.lexicon is not self.lexicon:
            self._speller = LetterToSound(self.lexicon)
        said = clean(text).split()
        known = ((key, one) for key in filter(None, map(self.lexicon.spelling, said)) for one in self.lexicon[key])
        model = self.replace(lexicon=Lexicon(known) | guess(self.lexicon, said, self._speller))
        with torch.autocast(self.device.type, enabled=False):
            for _, words in model._transcribed(self._store(audio, text)).words(model):
                if isinstance(words, str):
                    raise CtxamError(words)
                aligned += words
        return aligned

    def transcribe(self, audio: str | Path, lm: str | Path) -> str:
        """What is said in the recording, under the ARPA language model `lm`."""
        with torch.autocast(self.device.type, enabled=False):
            speech = self._speech(at_silences(self._store(audio, None)))
            transitions = self.hmms.log_transitions.detach().double().cpu().numpy().tobytes()
            key = file_digest(Path(lm)), self.lexicon, transitions, *self.modules()
            if self._recogniser is None or self._recogniser[0] != key:
                model = self.replace(lexicon=with_spelled_words(self.lexicon, Path(lm)))
                self._recogniser = key, Recogniser.for_language_model(model, Path(lm), speech.resources)
            recogniser = self._recogniser[1]
            (decoded,) = joined(recogniser.decode(speech, self.weights, Pruning(lattice_beam=0.0))).values()
        return " ".join(recogniser.words(decoded, self.weights))

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_recogniser": None}  # a cache, with thread-local memory that cannot be copied
