"""Recognising the words or the phones of utterances."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance, checked_utterances
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.phones import GARBAGE
from ctxam.hmm.words import Word, in_seconds
from ctxam.inference.cutting import cut_recordings
from ctxam.inference.lattice_decoder import LatticeDecoder, decoding_context, join_pieces, pruning_for
from ctxam.inference.scoring import for_inference
from ctxam.inference.state_aligner import StateAligner
from ctxam.model.model import Model
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.progress import Stopwatch, log
from ctxam.runtime.resources import Resources
from ctxam.runtime.settings import with_overrides
from ctxam.search.beam_search import Decoded, Pruning
from ctxam.search.forced import WIDE_BEAM
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights
from ctxam.search.results import Transcription, check_nbest
from ctxam.text.guessing import with_grapheme_entries
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import Lexicon
from ctxam.text.words import checked_sentences

PHONE_LM_WEIGHTS = Weights(lm_weight=8.0, word_penalty=0.0)
PHONE_PRUNING = Pruning(beam=8.0, max_active=1000)


class Recogniser:
    """A recogniser decodes utterances into words under an n-gram language model.

    A speaker-adaptive model decodes in two passes, and adapts to each speaker between them. A path's score is `acoustic
    / lm_weight + language − word_penalty · words`. The decoding graph is built once and cached on disk.

    Args:
        model: The acoustic model. Frames are scored on the model's device.
        lm: The language model, as a plain or gzipped ARPA file. A large language model is pruned for the search, and
            the full language model then rescores the lattices.
        rescore: A second ARPA language model, which rescores the lattices.
        lm_weight: Language-model weight, by which acoustic scores are divided. By default, it is the weight that
            training chose.
        word_penalty: Amount subtracted from a path's score for each word. By default, it is the penalty that training
            chose.
        beam: How far a path's score (defined above) may fall below the best score, in natural-log units. The default is
            12 for a chain model and 14 for any other.
        max_active: Largest number of states that stay active at a frame. The default is 5,000.
        lattice_beam: How far a hypothesis of an N-best list may score below the best one. The default is 6.
        resources: The distributed ranks, back end and feature cache, which the `ctxam` command line supplies. The first
            rank gets all the results.

    Attributes:
        weights: The `lm_weight` and `word_penalty` in use.
        stopwatch: The seconds spent on building the graph, on extracting features and on decoding.

    Examples:
        >>> recogniser = ctxam.Recogniser(ctxam.load_model("RUN/model"), lm="lm.arpa")
        >>> (result,) = recogniser.transcribe([ctxam.Utterance(id="a", audio="take1.wav")], nbest=5)
        >>> result.words == result.nbest[0].words
        True
    """

    def __init__(
        self,
        model: Model,
        lm: str | Path | DecodingGraph,
        *,
        rescore: str | Path | None = None,
        lm_weight: float | None = None,
        word_penalty: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
        resources: Resources | None = None,
    ) -> None:
        require_type("model", model, Model, "a ctxam.AcousticModel, as ctxam.load_model gives")
        require_type("lm", lm, str | os.PathLike | DecodingGraph, "the path of an ARPA file")
        require_type("rescore", rescore, str | os.PathLike | None, "the path of an ARPA file")
        self.weights = with_overrides(model.weights, lm_weight=lm_weight, word_penalty=word_penalty)
        self.stopwatch = Stopwatch("graph", "features", "decoding")
        self._pruning = pruning_for(model, beam=beam, max_active=max_active, lattice_beam=lattice_beam)
        self._resources = resources or Resources(model.device)
        with self.stopwatch.timing("graph"):
            if isinstance(lm, DecodingGraph):
                require(rescore is None, "rescore needs lm to be an ARPA file, not a decoding graph.")
                self._decoder = LatticeDecoder(model, lm)
                return
            model = model._with_lexicon(with_grapheme_entries(model.lexicon.written, Path(lm)))
            self._decoder = LatticeDecoder.for_language_model(
                model, Path(lm), self._resources, Path(rescore) if rescore else None
            )

    @classmethod
    def for_phones(cls, model: Model, sequences: Iterable[str | Sequence[str]], **settings: Any) -> "Recogniser":
        """Build a phone recogniser, which decodes the phones of a model under a phone bigram.

        Args:
            model: The acoustic model.
            sequences: Phone sequences from which the bigram is estimated, each as a list or a string.
            **settings: Keyword arguments of `Recogniser`. The defaults are `lm_weight=8`, `word_penalty=0`, `beam=8`
                and `max_active=1000`.

        Returns:
            A recogniser whose results have phones in place of words.

        Raises:
            CtxamError: If `sequences` contains no phones.
        """
        require_type("model", model, Model, "a ctxam.AcousticModel, as ctxam.load_model gives")
        sentences = checked_sentences(sequences, "sequences")
        require(any(sentences), "The argument sequences has no phones to estimate a bigram from.")
        phones = model.hmms.phones
        model = model.replace(lexicon=Lexicon.of_phones(phones.names[GARBAGE:]))
        window = model.hmms.tying.window
        anywhere = window.position or phones.positional or not window.cross_word
        graph = DecodingGraph.build(
            model.lexicon, estimate_ngrams(sentences, 2), phones, decoding_context(model), anywhere
        )
        given = {name: value for name, value in settings.items() if value is not None}
        return cls(model, graph, **asdict(PHONE_LM_WEIGHTS) | asdict(PHONE_PRUNING) | given)

    def transcribe(self, utterances: Iterable[Utterance], nbest: int = 0, times: bool = False) -> list[Transcription]:
        """Recognise the words of each utterance.

        Args:
            utterances: The utterances, whose texts are not read. Feature normalisation and speaker adaptation pool all
                the utterances of one speaker.
            nbest: Largest number of hypotheses in each result's N-best list. With 0, no list is made.
            times: Whether the best hypothesis is also aligned, which gives its words times and confidences.

        Returns:
            One result per utterance, in the same order. An utterance whose audio cannot be used has a `failure`. In a
            distributed run, every rank but the first gets an empty list.
        """
        utterances = checked_utterances(utterances)
        check_nbest(nbest)
        model = self._decoder.model
        resources = replace(self._resources, device=model.device)  # the model may have been moved since
        self._decoder.expanded.to(model.device)
        with for_inference(model):
            with self.stopwatch.timing("features"):
                store = FeatureStore.extract(utterances, model.front_end.extractor, resources)
            with self.stopwatch.timing("decoding"):
                decoded = self._transcribe(store, nbest, times)
        results = {name: result for part in resources.ranks.to_first(decoded) for name, result in part.items()}
        results |= {failure.utterance: Transcription(failure=failure) for failure in store.failures}
        return [results[utterance.id] for utterance in utterances] if resources.ranks.first else []

    def _transcribe(self, store: FeatureStore, nbest: int, times: bool) -> dict[str, Transcription]:
        decoder = self._decoder
        features = decoder.untranscribed_features(cut_recordings(store, None), self.weights, self._pruning)
        decodings = decoder.decode(features, self.weights, self._pruning, lattices=nbest > 0 or times)
        wholes = join_pieces(features, decodings)
        results = {
            name: Transcription.of(decoded, decoder.vocabulary, self.weights, nbest) for name, decoded in wholes.items()
        }
        for utterance, word, confidence in self._timed_words(features, decodings) if times else ():
            results[utterance.whole].timed_words.append(word)
            results[utterance.whole].confidences.append(confidence)
        return results

    def _timed_words(
        self, features: FeatureSet, decodings: Mapping[str, Decoded]
    ) -> Iterator[tuple[Utterance, Word, float]]:
        vocabulary = self._decoder.vocabulary
        best = {name: decoded.lattice.best(self.weights)[0] for name, decoded in decodings.items()}
        texts = {name: " ".join(vocabulary.lookup(numbers, noises=True)) for name, numbers in best.items()}
        searches = StateAligner(self._decoder.model, WIDE_BEAM).search(features.with_transcripts(texts))
        for search, indices in zip(searches, features.parts, strict=True):
            times = search.frame_times(features.store, indices)
            for utterance, words, edges in zip(search.batch.utterances, search.words(), times, strict=True):
                if isinstance(words, Failure):
                    log.warning("%s has no word times, because aligning its words failed: %s", utterance.id, words)
                    continue
                spans = [
                    (number, int(word.start), int(word.end))
                    for number, word in zip(best[utterance.id], words, strict=True)
                ]
                confidences = decodings[utterance.id].searched.confidences(self.weights, spans)
                for word, confidence in zip(in_seconds(words, edges), confidences, strict=True):
                    if word.text not in vocabulary.noises:
                        yield utterance, word, confidence
