"""Decoding recordings, in two passes if the model adapts to speakers."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ctxam.corpus.lexicon import GARBAGE
from ctxam.kernels.backend import Scores
from ctxam.model.speech import Speech
from ctxam.runtime.progress import track
from ctxam.runtime.resources import Resources
from ctxam.runtime.threads import parallel_map
from ctxam.search.decoder import Decoded, Decoder, Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

FIRST_PASS_BEAM, FIRST_PASS_ACTIVE = 0.8, 0.3  # shares of the usual: its errors hardly move a transform


class Recogniser:
    def __init__(self, model: "AcousticModel", graph: DecodingGraph) -> None:
        self.model, self.decoder = model, Decoder(graph, model.hmms)
        self._noise = {word for word in graph.words if model.lexicon.pronounce(word)[0].phones == (GARBAGE,)}

    @classmethod
    def for_language_model(cls, model: "AcousticModel", lm: Path, resources: Resources) -> "Recogniser":
        inputs = model.lexicon, lm, model.hmms.phones, model.hmms.tying.window.reach, resources.cache
        return cls(model, resources.ranks.first_then_others(lambda: DecodingGraph.cached(*inputs)))

    def words(self, decoded: Decoded, weights: Weights, noise: bool = False) -> list[str]:
        """The best words in a lattice. Those that stand for garbage are left out, unless `noise` is asked for."""
        words = (self.decoder.words[word] for word in decoded.lattice.best(weights)[0])
        return [word for word in words if noise or word not in self._noise]

    def _utterances(self, speech: Speech) -> Iterator[tuple[str, Scores]]:
        for batch in speech.read(self.model):
            scores = speech.scorer(self.model).export(batch.features, batch.offsets)
            for utterance, values in zip(
                batch.utterances, scores.values.split(batch.offsets.diff().tolist()), strict=True
            ):
                yield utterance.id, scores._replace(values=values)

    def _pass(self, speech: Speech, weights: Weights, pruning: Pruning) -> dict[str, Decoded]:
        def decode(item: tuple[str, Scores]) -> tuple[str, Decoded]:
            return item[0], self.decoder(speech.backend.for_decoder(item[1]), weights, pruning)

        return dict(track(parallel_map(decode, self._utterances(speech)), "Decoding", len(speech.batches.indices)))

    def decode(self, speech: Speech, weights: Weights, pruning: Pruning) -> dict[str, Decoded]:
        """The lattices of this rank's utterances."""
        if self.model.adaptation and speech.transforms is None:
            narrow = replace(pruning, beam=FIRST_PASS_BEAM * pruning.beam, lattice_beam=0.0)
            first = self._pass(
                speech, weights, replace(narrow, max_active=1 + int(FIRST_PASS_ACTIVE * pruning.max_active))
            )
            speech.adapt(
                self.model, transcripts={name: self.words(one, weights, noise=True) for name, one in first.items()}
            )
        return self._pass(speech, weights, pruning)
