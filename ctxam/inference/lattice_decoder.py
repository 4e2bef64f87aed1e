"""Decoding features into lattices, in two passes if the model adapts to speakers."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.contexts import GraphContext
from ctxam.inference.rescoring import rescore_acoustics
from ctxam.inference.scoring import BatchScores, backend_for, batch_frames, model_for
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.model.model import Model
from ctxam.runtime.progress import track
from ctxam.runtime.resources import Resources
from ctxam.runtime.settings import with_overrides
from ctxam.runtime.threads import parallel_map
from ctxam.search.beam_search import BeamSearch, Decoded, Pruning, SearchStatistics
from ctxam.search.graph import DecodingGraph, Vocabulary
from ctxam.search.language import GraphAndRescorer
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.rescoring import LanguageRescorer
from ctxam.search.searchers import ScoredSpans, Searcher

# The first pass uses these fractions of the beam and of max_active. The errors of such a narrow search cost under 1 %
# of the likelihood that adapting gains.
FIRST_PASS_BEAM, FIRST_PASS_ACTIVE = 0.6, 0.1
ACOUSTICALLY_RESCORED = 30  # hypotheses per utterance, for a model whose contexts are wider than the graph's


def decoding_context(model: Model) -> GraphContext:
    """Return the phonetic context that a decoding graph must distinguish for `model`.

    The context also covers any separate GMM-HMM with which `model` estimates its speakers' fMLLR transforms.
    """
    return model.hmms.graph_context | model.adaptation_model.hmms.graph_context


def pruning_for(model: Model, **settings: float | None) -> Pruning:
    """Return the beam search's pruning settings for `model`.

    Any field of `Pruning` that is given in `settings` overrides the default.
    """
    return with_overrides(with_overrides(Pruning(), beam=model.scorer._decoding_beam), **settings)


class LatticeDecoder:
    """This decoder turns features into word lattices, with one acoustic model and one decoding graph.

    A `rescorer` rescores the lattices with another language model. If the acoustic model uses wider contexts than the
    graph has, the acoustic model then rescores N-best lists. In a distributed run, every process must make the same
    calls.
    """

    def __init__(self, model: Model, graph: DecodingGraph, rescorer: LanguageRescorer | None = None) -> None:
        self.model = model
        self.graph = graph
        self.rescorer = rescorer
        self.vocabulary = Vocabulary.of(graph, model.lexicon)
        self.expanded = model.expand_contexts(graph.contexts)  # the model with a table for the graph's contexts

    @classmethod
    def for_language_model(
        cls, model: Model, lm: Path, resources: Resources, rescore: Path | None = None
    ) -> "LatticeDecoder":
        """Build a decoder that searches with the ARPA file `lm`, and optionally rescores with the file `rescore`.

        In a distributed run, the first process builds the decoding graph if it is not cached.
        """
        sources = model.lexicon, lm, model.hmms.phones, decoding_context(model), resources.cache, rescore
        return cls(model, *resources.ranks.first_then_others(partial(GraphAndRescorer.of, *sources)))

    @cached_property
    def searcher(self) -> Searcher:
        """The beam search over the graph, built on first use."""
        return Searcher(BeamSearch(self.graph, self.expanded.hmms))

    @property
    def rescores(self) -> bool:
        """Whether N-best lists are rescored because the acoustic model has wider phone contexts than the graph."""
        return self.model.context_width > self.graph.context.width

    def best_words(self, decoded: Decoded, weights: Weights, noises: bool = False) -> list[str]:
        """Return the words on the best path of `decoded`, including noise words only if `noises` is true."""
        return self.vocabulary.lookup(decoded.lattice.best(weights)[0], noises)

    def scores(self, features: FeatureSet, batch: Batch) -> BatchScores:
        """Score a `batch` of `features` for the emissions that the decoding graph uses."""
        return BatchScores.of(model_for(self.expanded, features), batch)

    def search(
        self,
        batches: Iterable[ScoredSpans],
        resources: Resources,
        weights: Weights,
        pruning: Pruning,
        tracing: bool = False,
    ) -> Iterator[Decoded]:
        """Run the beam search on each utterance, or piece of a long utterance, in the scored `batches`."""
        return self.searcher(batches, backend_for(self.model, resources), resources.device, weights, pruning, tracing)

    def _pass(self, features: FeatureSet, weights: Weights, pruning: Pruning) -> dict[str, Decoded]:
        names = [utterance.id for utterance in features.utterances()]
        batches = (self.scores(features, batch).pieces() for batch in features.batches(self.model.front_end))
        results = track(self.search(batches, features.resources, weights, pruning), "Decoding", len(names))
        return dict(zip(names, results, strict=True))

    def adapt(self, features: FeatureSet, weights: Weights, pruning: Pruning) -> FeatureSet:
        """Return `features` adapted to first-pass hypotheses, or unchanged if the model is not speaker-adaptive."""
        if not self.model.adaptation:
            return features
        first = self
        if not self.model.trained_adaptation:
            first = LatticeDecoder(self.model.adaptation_model, self.graph)
            weights = Weights()  # the given weights suit the model's own scorer, which may be on another scale
        narrow = Pruning(FIRST_PASS_BEAM * pruning.beam, 1 + int(FIRST_PASS_ACTIVE * pruning.max_active), 0.0)
        decodings = first._pass(features, weights, narrow)
        texts = {name: " ".join(self.best_words(decoded, weights, noises=True)) for name, decoded in decodings.items()}
        return features.adapted(SpeakerAdapter(self.model).adapt(features.with_transcripts(texts)).transforms)

    def untranscribed_features(self, store: FeatureStore, weights: Weights, pruning: Pruning) -> FeatureSet:
        """Return the features of `store` in batches, adapted to their speakers by a first decoding pass.

        Long recordings in `store` must already be cut into pieces.
        """
        return self.adapt(FeatureSet.of(store, frames=batch_frames(self.model)), weights, pruning)

    def decode(
        self, features: FeatureSet, weights: Weights, pruning: Pruning, lattices: bool = True
    ) -> dict[str, Decoded]:
        """Decode this process's share of the utterances, and return the results by utterance id.

        A speaker-adaptive model needs adapted `features`. If `lattices` is false, a result may hold only its best path.
        """
        assert features.transforms or not self.model.adaptation
        rescored = self.rescorer is not None or self.rescores
        decodings = self._pass(features, weights, pruning.needing(lattices, rescored))
        if self.rescorer:
            composed = parallel_map(partial(self.rescorer.rescore, weights=weights), decodings.values())
            decodings = dict(zip(decodings, composed, strict=True))
        if not self.rescores:
            return decodings
        lists = {name: decoded.lattice.nbest(weights, ACOUSTICALLY_RESCORED) for name, decoded in decodings.items()}
        hypotheses = rescore_acoustics(self.model, features, lists, self.graph.words)
        return {name: decoded._replace(lattice=Lattice.of(hypotheses[name])) for name, decoded in decodings.items()}


def join_pieces(features: FeatureSet, decodings: Mapping[str, Decoded]) -> dict[str, Decoded]:
    """Join the `decodings` of the pieces in `features` into one result for each whole utterance, by id."""
    wholes = {}
    for name, group in groupby(features.utterances(), key=attrgetter("whole")):
        pieces = [decodings[piece.id] for piece in group]
        wholes[name] = Decoded(
            lattice=Lattice.chain([piece.lattice for piece in pieces]),
            searched=Lattice.chain([piece.searched for piece in pieces]),
            statistics=sum((piece.statistics for piece in pieces), SearchStatistics()),
        )
    return wholes
