"""Finding, keeping and rescoring the lattices of a discriminative stage."""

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
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest
from ctxam.runtime.progress import track
from ctxam.search.beam_search import Pruning
from ctxam.search.lattice import Lattice, Weights
from ctxam.training.denominators import DenominatorDecoder
from ctxam.training.lattices import LatticeBatch
from ctxam.training.state import TrainingData

VERSION = 2  # raise it when the same inputs start to give other lattices
DEV_WEIGHTS = (0.85, 1.0, 1.15)  # training moves the best LM weight, so the development error is the least of these


@dataclass(frozen=True, kw_only=True)
class LatticeSearch:
    """How denominator lattices are made.

    Args:
        batch_frames: in each step, on each rank.
        lm_order: of the weak language model.
        pause: utterances are cut after pauses of this many seconds.
        beam: of the decoder.
        max_active: likewise.
        lattice_beam: how far behind the best a path of a lattice may be.
    """

    batch_frames: int = 100_000
    lm_order: int = 1
    pause: float = 0.05
    beam: float = 11.0
    max_active: int = 1000
    lattice_beam: float = 9.0

    def __post_init__(self) -> None:
        sizes = self.batch_frames, self.lm_order, self.pause, self.pruning.lattice_beam
        require(min(sizes) > 0, "batch_frames, lm_order, pause and lattice_beam must be positive.")

    @property
    def pruning(self) -> Pruning:
        return Pruning(self.beam, self.max_active, self.lattice_beam)

    @property
    def dev_pruning(self) -> Pruning:
        """The development set's beams: wider than the lattices', so that search errors do not choose the best pass."""
        return Pruning(self.beam + 1, 2 * self.max_active, min(self.lattice_beam, Pruning.lattice_beam))


class LatticeStore:
    """The lattices that `teacher` finds in the training speech, kept on disk, and a decoder for the development set."""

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
        # The transforms, too, follow from the teacher and the utterances.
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
        """Return the lattices of the batch of `train` with that `number`, decoding it if they are not on disk."""
        transcripts = [(utterance.id, utterance.words) for utterance in self.train.utterances(number)]
        lengths = self.train.store.lengths[self.train.parts[number]].tolist()
        key = digest(self._key, self._training_key, weights, transcripts, lengths)
        path = self.data.sets.folder / "lattices" / f"{key}.safetensors"
        return LatticeBatch.cached(path, partial(self._decoded, number, weights))

    def occupancy(self, weights: Weights) -> Tensor:
        """The references' frames of all ranks [E], in the emissions of the training lattices."""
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
        """Decode this rank's development speech with `model`, and return the lattices by utterance.

        Rescoring the teacher's lattices would overstate the gain, since they lack the errors that training brings in.
        """
        expanded = model.expand_contexts(self.dev_decoder.graph.contexts)
        batches = (BatchScores.of(expanded, batch).pieces() for batch in self.dev.batches(model.front_end))
        decodings = self.dev_decoder.search(batches, self.dev.resources, model.weights, self.search.dev_pruning)
        return {one.id: decoded.lattice for one, decoded in zip(self.dev.utterances(), decodings, strict=True)}

    def error_rate(self, lattices: dict[str, Lattice], weights: Weights) -> float:
        references = {name: words for name, words in references_of(self.data.corpus.dev).items() if name in lattices}
        vocabulary = self.dev_decoder.vocabulary
        rates = []
        for factor in DEV_WEIGHTS:
            scaled = replace(weights, lm_weight=factor * weights.lm_weight)
            hypotheses = {name: vocabulary.lookup(lattice.best(scaled)[0]) for name, lattice in lattices.items()}
            rates.append(sum(self.data.ranks.gather(score(references, hypotheses)), Errors()).rate)
        return min(rates)
