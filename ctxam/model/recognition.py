"""Decoding recordings, in two passes if the model adapts to speakers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from ctxam.corpus.lexicon import GARBAGE
from ctxam.corpus.utterance import Utterance
from ctxam.features.batches import Batch
from ctxam.hmm.contexts import unpack
from ctxam.kernels.backend import Scores
from ctxam.model.rescoring import rescore_acoustics
from ctxam.model.speech import Speech
from ctxam.runtime.progress import track
from ctxam.runtime.resources import Resources
from ctxam.runtime.threads import parallel_map
from ctxam.search.aligner import Word
from ctxam.search.decoder import Decoded, Decoder, Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Lattice, Weights

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

FIRST_PASS_BEAM, FIRST_PASS_ACTIVE = 0.8, 0.3  # shares of the usual: its errors hardly move a transform
RESCORED = 30  # hypotheses per utterance, for a model whose contexts are wider than the graph's


class Recogniser:
    def __init__(self, model: "AcousticModel", graph: DecodingGraph) -> None:
        self.whole, self.graph = model, graph
        self.contexts = unpack(torch.from_numpy(graph.keys), graph.reach)
        self.model = model.covering(self.contexts)
        self._noise = {word for word in graph.words if model.lexicon.pronounce(word)[0].phones == (GARBAGE,)}

    @classmethod
    def for_language_model(cls, model: "AcousticModel", lm: Path, resources: Resources) -> "Recogniser":
        inputs = model.lexicon, lm, model.hmms.phones, model.hmms.tying.window.reach, resources.cache
        return cls(model, resources.ranks.first_then_others(lambda: DecodingGraph.cached(*inputs)))

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.graph, self.model.hmms)

    def spell(self, words: Iterable[int], noise: bool = False) -> list[str]:
        """Words by their numbers. Those that stand for garbage are left out, unless `noise` is asked for."""
        return [word for word in map(self.graph.words.__getitem__, words) if noise or word not in self._noise]

    def words(self, decoded: Decoded, weights: Weights, noise: bool = False) -> list[str]:
        """The best words in a lattice."""
        return self.spell(decoded.lattice.best(weights)[0], noise)

    def search(
        self,
        speech: Speech,
        pieces: Iterable[tuple[Batch, Iterable[tuple[int, int]]]],
        weights: Weights,
        pruning: Pruning,
        tracing: bool = False,
    ) -> Iterator[Decoded]:
        """Decode pieces of batches of `speech`, each from its first frame to its end."""
        scorer, decoder = speech.listener(self.model).scorer, self.decoder

        def scores() -> Iterator[Scores]:
            for batch, spans in pieces:
                exported = scorer.export(batch.features, batch.offsets)
                yield from (exported._replace(values=exported.values[start:end]) for start, end in spans)

        return parallel_map(lambda own: decoder(speech.backend.for_decoder(own), weights, pruning, tracing), scores())

    def _pass(self, speech: Speech, weights: Weights, pruning: Pruning) -> dict[str, Decoded]:
        names = [speech.store.recordings[index].utterance.id for index in speech.batches.indices]
        pieces = ((batch, pairwise(batch.offsets.tolist())) for batch in speech.read(self.model))
        return dict(
            zip(names, track(self.search(speech, pieces, weights, pruning), "Decoding", len(names)), strict=True)
        )

    def adapt(self, speech: Speech, weights: Weights, pruning: Pruning) -> None:
        """Estimate the speakers' transforms from a first pass, if the model uses any and has none yet."""
        if self.model.adaptation and speech.transforms is None:
            adapter, active = self.model.adapter, 1 + int(FIRST_PASS_ACTIVE * pruning.max_active)
            # `weights` suit the model's own scorer, which may be on another scale than the Gaussians that it keeps.
            first, weights = (self, weights) if adapter is self.model else (Recogniser(adapter, self.graph), Weights())
            found = first._pass(speech, weights, Pruning(FIRST_PASS_BEAM * pruning.beam, active, 0.0))
            speech.adapt(
                adapter, transcripts={name: self.words(one, weights, noise=True) for name, one in found.items()}
            )

    def decode(self, speech: Speech, weights: Weights, pruning: Pruning) -> dict[str, Decoded]:
        """The lattices of this rank's utterances."""
        self.adapt(speech, weights, pruning)
        if self.whole.reach <= self.graph.reach:
            return self._pass(speech, weights, pruning)
        found = self._pass(speech, weights, replace(pruning, lattice_beam=pruning.lattice_beam or Pruning.lattice_beam))
        lists = {name: one.lattice.nbest(weights, RESCORED) for name, one in found.items()}
        rescored = rescore_acoustics(self.whole, speech, lists, self.graph.words)
        return {name: one._replace(lattice=Lattice.of(rescored[name])) for name, one in found.items()}

    def timed(
        self, speech: Speech, lattices: Mapping[str, Decoded], weights: Weights
    ) -> Iterator[tuple[Utterance, list[tuple[Word, float]] | str]]:
        """This rank's utterances, each with its best words and their confidences, or the reason why it has none."""
        best = {name: one.lattice.best(weights)[0] for name, one in lattices.items()}
        aligned = speech.words(self.whole, transcripts={name: self.spell(words, True) for name, words in best.items()})
        for (utterance, words), index in zip(aligned, speech.batches.indices, strict=True):
            if isinstance(words, str):
                yield utterance, words
                continue
            frames = speech.store.frames_at(int(index), [(one.start, one.end) for one in words])
            spans = [(word, start, end) for word, (start, end) in zip(best[utterance.id], frames, strict=True)]
            pairs = zip(words, lattices[utterance.id].searched.confidences(weights, spans), strict=True)
            yield utterance, [pair for pair in pairs if pair[0].text not in self._noise]
