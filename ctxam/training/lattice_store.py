"""Generation and caching of the lattices of a discriminative stage."""

import time
import zlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ctxam.evaluation.errors import Errors, score
from ctxam.evaluation.sets import references_of
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.inference.scoring import BatchScores, backend_for, batch_frames
from ctxam.model.storage import code_of_model, fingerprint
from ctxam.runtime.errors import require, require_positive
from ctxam.runtime.files import digest
from ctxam.runtime.progress import track
from ctxam.search.beam_search import Pruning
from ctxam.search.lattice import Lattice, Weights
from ctxam.training.denominators import DenominatorDecoder
from ctxam.training.lattices import LatticeBatch
from ctxam.training.state import TrainingData

VERSION = 2  # part of the cache key; increase it when a code change gives different lattices for the same inputs
# Training shifts the best LM weight, so the development WER is the lowest over these multiples of the tuned weight.
DEV_WEIGHTS = (0.85, 1.0, 1.15)


@dataclass(frozen=True, kw_only=True)
class LatticeSearch:
    """These options control how the denominator lattices for MMI and MCE are generated.

    Args:
        batch_frames: The largest number of frames in the batch of one optimiser step, on each rank.
        lm_order: The n-gram order of the weak language model, which is estimated from the training transcripts.
        pause: The shortest pause, in seconds, after which an utterance is cut into pieces with separate lattices.
        beam: The decoder's beam width, as a difference of path scores. A path's score is its natural-log language-model
            probability plus its acoustic log-likelihood divided by the language-model weight.
        max_active: The largest number of hypotheses that the decoder keeps active at each frame.
        lattice_beam: How far a path's score may lie below the best path's for the path to stay in the lattice, in the
            units of `beam`.
    """

    batch_frames: int = 100_000
    lm_order: int = 1
    pause: float = 0.05
    beam: float = 11.0
    max_active: int = 1000
    lattice_beam: float = 9.0

    def __post_init__(self) -> None:
        require_positive(
            batch_frames=self.batch_frames,
            lm_order=self.lm_order,
            pause=self.pause,
            lattice_beam=self.pruning.lattice_beam,
        )

    @property
    def pruning(self) -> Pruning:
        """This property gives the pruning settings for decoding the training speech.

        It combines `beam`, `max_active` and `lattice_beam`.
        """
        return Pruning(self.beam, self.max_active, self.lattice_beam)

    @property
    def dev_pruning(self) -> Pruning:
        """This property gives the pruning settings for decoding the development set.

        The beam is wider than `beam` by 1, and `max_active` is doubled, so that search errors do not decide which
        training pass gave the best model. The lattice beam is at most the decoder's default.
        """
        return Pruning(self.beam + 1, 2 * self.max_active, min(self.lattice_beam, Pruning.lattice_beam))


class LatticeStore:
    """A disk cache of the denominator lattices for MMI and MCE, which the acoustic model `teacher` generates.

    The store also decodes the development set, so that a stage can measure the word error rate after each pass.
    """

    def __init__(self, search: LatticeSearch, teacher: AcousticModel, data: TrainingData) -> None:
        self.search = search
        self.teacher = teacher
        self.data = data
        self.backend = backend_for(teacher, data.features.resources)
        self.train = data.features.shuffled(min(search.batch_frames, batch_frames(teacher)))
        self.denominators = DenominatorDecoder(teacher, data.corpus.train, search.lm_order)
        self.dev_decoder = LatticeDecoder.for_language_model(teacher, data.sets.language_model, data.features.resources)
        self.dev = self.dev_decoder.adapt(data.features_for(teacher, "dev"), teacher.weights, search.pruning)
        self._key = digest(VERSION, fingerprint(teacher), code_of_model(teacher), search.pruning)
        # The cache key omits the speaker transforms, since the teacher model and the utterances determine them.
        (utterances,) = data.ranks.total(
            sum(zlib.crc32(utterance.id.encode()) for utterance in data.features.utterances())
        )
        self._training_key = digest(
            str(self.denominators.ngrams), self.train.store.fingerprint, search.pause, utterances
        )
        self._occupancy: Tensor | None = None

    def _decoded(self, number: int, weights: Weights) -> LatticeBatch:
        started = time.perf_counter()
        lattices = self.denominators.decode(self.train, number, weights, self.search.pruning, self.search.pause)
        findings = self.data.record.findings
        findings["lattice_seconds"] = findings.get("lattice_seconds", 0.0) + time.perf_counter() - started
        return lattices

    def training(self, number: int, weights: Weights) -> LatticeBatch:
        """Return the lattices of training batch `number`, decoding the batch if they are not on disk."""
        transcripts = [(utterance.id, utterance.words) for utterance in self.train.utterances(number)]
        lengths = self.train.store.lengths[self.train.parts[number]].tolist()
        key = digest(self._key, self._training_key, weights, transcripts, lengths)
        path = self.data.sets.folder / "lattices" / f"{key}.safetensors"
        return LatticeBatch.cached(path, partial(self._decoded, number, weights))

    def occupancy(self, weights: Weights) -> Tensor:
        """Return the number of training frames that the reference alignments give to each of the E emissions.

        The result has shape [E], and is summed over all ranks. The first call generates any lattices that are not on
        disk.
        """
        if self._occupancy is None:
            counts = np.zeros(self.denominators.decoder.expanded.scorer.num_emissions)
            for number in track(range(len(self.train)), "Making lattices", len(self.train)):
                counts += self.training(number, weights).occupancy(len(counts))
            self._occupancy = torch.from_numpy(counts)
            self.data.ranks.all_reduce(self._occupancy)
            require(self._occupancy.any(), "No training utterance could be aligned. Check the transcripts.")
        return self._occupancy

    @torch.no_grad()
    def development(self, model: AcousticModel) -> dict[str, Lattice]:
        """Decode this rank's development speech with `model`, and return the lattices by utterance id.

        The speech is decoded afresh. Rescoring lattices from the model before training would overstate the gain, since
        those lattices lack the new errors that training introduces.
        """
        expanded = model.expand_contexts(self.dev_decoder.graph.contexts)
        batches = (BatchScores.of(expanded, batch).pieces() for batch in self.dev.batches(model.front_end))
        decodings = self.dev_decoder.search(batches, self.dev.resources, model.weights, self.search.dev_pruning)
        return {one.id: decoded.lattice for one, decoded in zip(self.dev.utterances(), decodings, strict=True)}

    def error_rate(self, lattices: dict[str, Lattice], weights: Weights) -> float:
        """Return the word error rate of the development `lattices`, in per cent, over all ranks.

        The lattices are scored with the language-model weight `weights.lm_weight` times each factor in `DEV_WEIGHTS`,
        and the lowest of the resulting rates is returned.
        """
        references = {name: words for name, words in references_of(self.data.corpus.dev).items() if name in lattices}
        vocabulary = self.dev_decoder.vocabulary
        rates = []
        for factor in DEV_WEIGHTS:
            scaled = replace(weights, lm_weight=factor * weights.lm_weight)
            hypotheses = {name: vocabulary.lookup(lattice.best(scaled)[0]) for name, lattice in lattices.items()}
            rates.append(sum(self.data.ranks.gather(score(references, hypotheses)), Errors()).rate)
        return min(rates)
