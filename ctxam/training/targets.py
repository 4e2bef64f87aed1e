"""Where a network's targets come from: the alignment of a teacher, which is the last model and later the network."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.hybrid import IGNORED, FrameScorer
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.io.ctm import read_ctm
from ctxam.runtime.errors import require
from ctxam.search.forced import BEAM
from ctxam.training.state import TrainingData, align_speech

DEV_FRAMES = 70_000  # at most; enough to measure a frame accuracy to a few tenths of a point
Labeller = Callable[[Tensor], Tensor]  # the labels [C, K] of the states of contexts, as a tying gives


@dataclass(frozen=True, kw_only=True)
class Teaching:
    """When and how the speech is aligned.

    Args:
        realign: the network aligns the speech after every so many epochs.
        soft_iterations: the first epochs draw their targets from all paths, not from the best.
        labels: a CTM file of phones, in place of the first alignment.
        beam: of the aligner, in log-likelihood.
    """

    realign: int | None = None
    soft_iterations: int = 0
    labels: str | None = None
    beam: float = BEAM

    def __post_init__(self) -> None:
        require(self.beam > 0 and (self.realign is None or self.realign > 0), "realign and beam must be positive.")
        require(self.soft_iterations >= 0, "soft_iterations must not be negative.")
        require(self.labels is None or Path(self.labels).is_file(), f"{self.labels} is not a file.")


def aligned_at(teaching: Teaching, epoch: int) -> int:
    """Return the epoch whose alignment `epoch` trains on."""
    return epoch - epoch % teaching.realign if teaching.realign else 0


def _frame_labels(aligned: BatchAlignment, tying: Labeller, frames: int, generator: torch.Generator) -> Tensor:
    """Return an emission for each of a batch's frames, drawn from its posteriors, or IGNORED where it has none."""
    entries, emissions, weights = aligned.occupancies(tying)
    races = torch.empty(len(weights), device="cpu").exponential_(generator=generator).to(weights) / weights
    won = races == races.new_full((frames,), math.inf).scatter_reduce_(0, entries, races, "amin")[entries]
    return entries.new_full((frames,), IGNORED).index_put_((entries[won],), emissions[won])


class Supervised(NamedTuple):
    """One set's features, and their alignment in the same batches."""

    features: FeatureSet
    alignment: StateAlignment

    def labels(self, tying: Labeller, generator: torch.Generator) -> list[Tensor]:
        """A label for each frame of each batch."""
        lengths = [int(self.features.store.lengths[part].sum()) for part in self.features.parts]
        pairs = zip(self.alignment.batches, lengths, strict=True)
        return [_frame_labels(aligned, tying, frames, generator) for aligned, frames in pairs]


def development_sample(model: AcousticModel, data: TrainingData) -> FeatureSet:
    """Enough of the development speech to follow training, in the features of `model` and not adapted."""
    features = data.features_for(model, "dev")
    (frames,) = data.ranks.total(features.store.lengths[features.indices].sum())
    return FeatureSet.of(features.store, features.indices[:: 1 + int(frames // DEV_FRAMES)], DENSE_BATCH_FRAMES)


class Targets:
    """The `train` and `dev` speech in shuffled batches of about so many `frames`, each with its alignment."""

    def __init__(self, teaching: Teaching, frames: int, context: GraphContext, data: TrainingData) -> None:
        self.teaching = teaching
        self.frames = frames
        self.context = context
        self.data = data
        self._features: dict[str, FeatureSet] = {}
        self._alignments: dict[str, tuple[int, StateAlignment]] = {}  # with the epoch that made each

    def _prepared(self, name: str, model: AcousticModel) -> FeatureSet:
        """The set in the features of `model`, adapted by it."""
        features = development_sample(model, self.data) if name == "dev" else self.data.features_for(model, name)
        return SpeakerAdapter(model).adapt(features).shuffled(self.frames)

    def _from_labels(self, name: str, labels: Path, phones: Phones) -> StateAlignment:
        features = self._features[name]
        segments = read_ctm(labels)
        batches = []
        for number, part in enumerate(features.parts):
            labelled = [segments.get(utterance.whole) for utterance in features.utterances(number)]
            batches.append(
                BatchAlignment.labelled(labelled, [*map(features.store.edges, part)], phones, self.data.device)
            )
        (frames,) = self.data.ranks.total(sum(len(batch.frames) for batch in batches))
        require(frames, f"{labels} has no utterance of the {name} set. Check its ids.")
        return StateAlignment(batches, 0.0, frames, [])

    def _align(
        self, name: str, model: AcousticModel, teacher: AcousticModel, phones: Phones, epoch: int
    ) -> StateAlignment:
        _, previous = self._alignments.pop(name, (0, None))
        previous = previous and replace(previous, batches=[])  # so that two are never in memory
        if self.teaching.labels and epoch == 0:
            return self._from_labels(name, Path(self.teaching.labels), phones)
        viterbi = epoch >= self.teaching.soft_iterations
        same_states = teacher.hmms.phones == phones
        require(same_states or viterbi, "states needs soft_iterations=0, since it cuts up a best path.")
        features = self._features[name]
        adapted_alike = bool(teacher.adaptation) == bool(model.adaptation)
        if teacher.front_end.extractor != model.front_end.extractor or not adapted_alike:
            lengths = features.store.lengths[features.indices]
            features = self._prepared(name, teacher)
            same_frames = np.array_equal(features.store.lengths[features.indices], lengths)
            require(same_frames, "features must have the same hop as the last model's.")
        aligner = StateAligner(teacher, self.teaching.beam, self.context)
        if name == "train":
            alignment = align_speech(self.data, aligner, features, viterbi, previous)
        else:
            alignment = aligner.align(features, viterbi)
        return alignment if same_states else alignment.recut(phones)

    def of(self, name: str, model: AcousticModel, teacher: AcousticModel, phones: Phones, epoch: int) -> Supervised:
        """The set in the features of `model`, aligned by `teacher` for `epoch` to the states of `phones`."""
        if name not in self._features:
            self._features[name] = (
                self.data.features.shuffled(self.frames) if name == "train" else self._prepared(name, model)
            )
        epoch = aligned_at(self.teaching, epoch)
        if name not in self._alignments or self._alignments[name][0] != epoch:
            self._alignments[name] = epoch, self._align(name, model, teacher, phones, epoch)
        return Supervised(self._features[name], self._alignments[name][1])


@torch.no_grad()
def frame_accuracy(model: AcousticModel, supervised: Supervised, data: TrainingData) -> float:
    """In percent: how often the network's likeliest emission is the target, on all ranks."""
    scorer = model.scorer
    assert isinstance(scorer, FrameScorer)
    right = counted = 0
    batches = supervised.features.batches(model.front_end)
    for targets, batch in zip(
        supervised.labels(partial(scorer.labels, model.hmms), data.generator()), batches, strict=True
    ):
        right += int(scorer.hits(batch.features, batch.offsets, targets).sum())
        counted += int((targets != IGNORED).sum())
    hits, frames = data.ranks.total(right, counted)
    return 100 * hits / max(frames, 1)
