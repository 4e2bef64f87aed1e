"""Decoding a run's development and test sets."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.sets import references_of, report_set
from ctxam.evaluation.tuning import far_apart, pick_weights
from ctxam.features.feature_set import FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.cutting import cut_recordings
from ctxam.inference.lattice_decoder import LatticeDecoder, join_pieces
from ctxam.runtime.progress import log
from ctxam.search.beam_search import Decoded, Pruning
from ctxam.search.results import Transcription

TUNING_PASSES = 2


@dataclass
class Evaluation:
    """Decodes and scores a run's development and test sets.

    The language-model weight and the word penalty are tuned on the development set, and stored in `model.weights`.
    """

    model: AcousticModel
    decoder: LatticeDecoder
    pruning: Pruning
    out: Path

    def _tune(self, features: FeatureSet, references: Mapping[str, Sequence[str]]) -> dict[str, Decoded]:
        """Tune the LM weight and word penalty on lattices, and return the decodings that they were tuned on.

        If the tuned weights are far from those that produced the lattices, the set is decoded and tuned once more.
        """
        for _ in range(TUNING_PASSES):
            used = self.model.weights
            decodings = join_pieces(features, self.decoder.decode(features, used, self.pruning))
            lattices = {name: decoded.lattice for name, decoded in decodings.items()}
            picked = pick_weights(self.decoder.vocabulary, lattices, references, used, features.resources.ranks)
            self.model.weights = picked
            if not far_apart(picked, used):
                return decodings
            log.info(
                "The best LM weight, %.1f, is far from the weight of %.1f that produced the lattices.",
                picked.lm_weight,
                used.lm_weight,
            )
        log.warning(
            "The best LM weight is near the edge of the range that was searched. Try other weights with "
            "`ctxam decode lm_weight=`."
        )
        return decodings

    def of_set(self, name: str, utterances: Sequence[Utterance], store: FeatureStore) -> dict[str, Any]:
        """Decode the set `name`, write its results into `out/name`, and return its metrics."""
        started = time.perf_counter()
        ranks = store.resources.ranks
        features = self.decoder.untranscribed_features(cut_recordings(store, None), self.model.weights, self.pruning)
        if name == "dev" and (references := references_of(utterances)):
            decodings = self._tune(features, references)
        else:
            pieces = self.decoder.decode(features, self.model.weights, self.pruning, lattices=False)
            decodings = join_pieces(features, pieces)
        weights = self.model.weights
        results = [
            (key, Transcription.of(decoded, self.decoder.vocabulary, weights)) for key, decoded in decodings.items()
        ]
        everything = dict(chain.from_iterable(ranks.to_first(results)))
        metrics = ranks.from_first(lambda: report_set(everything, utterances, weights, self.out / name))
        return metrics | {"seconds": round(time.perf_counter() - started, 2)}
