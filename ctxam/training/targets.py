"""Frame-level training targets for a network, from the alignment of a teacher model.

The teacher is at first the previous stage's model. After a realignment, it is the network itself.
"""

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
from ctxam.runtime.errors import require, require_not_negative, require_positive, unless_none
from ctxam.search.forced import BEAM
from ctxam.training.state import TrainingData, align_speech

# The development sample has about this many frames, enough to measure frame accuracy to a few tenths of a point.
DEV_FRAMES = 70_000
Labeller = Callable[[Tensor], Tensor]  # maps C contexts to the labels [C, K] of their K states, as a tying does


@dataclass(frozen=True, kw_only=True)
class AlignmentOptions:
    """These options say when and how the speech is aligned to give a network its frame labels.

    Args:
        realign: The interval, in epochs, at which the network being trained realigns the speech. If unset, the first
            alignment is used throughout.
        soft_iterations: The number of initial epochs in which alignments are made by the forward-backward algorithm
            instead of Viterbi. With such an alignment, each frame's label is sampled from its state posteriors.
        labels: The path of a CTM file of phone labels for the training and development sets, which replaces the first
            alignment.
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
    """

    realign: int | None = None
    soft_iterations: int = 0
    labels: str | None = None
    beam: float = BEAM

    def __post_init__(self) -> None:
        require_positive(beam=self.beam, **unless_none(realign=self.realign))
        require_not_negative(soft_iterations=self.soft_iterations)
        require(
            self.labels is None or Path(self.labels).is_file(),
            f"alignment.labels must be the path of a CTM file, but {self.labels} is not a file.",
        )


def aligned_at(options: AlignmentOptions, epoch: int) -> int:
    """Return the number of the latest epoch, up to and including `epoch`, that began by aligning the speech.

    The speech is realigned every `options.realign` epochs. If that setting is unset, the result is always 0.
    """
    return epoch - epoch % options.realign if options.realign else 0


def _frame_labels(aligned: BatchAlignment, tying: Labeller, frames: int, generator: torch.Generator) -> Tensor:
    """Sample a training label for each of a batch's `frames` frames from the state posteriors in `aligned`.

    `tying` maps the aligned HMM states to labels. The result has shape [frames], and an unaligned frame gets IGNORED.
    """
    entries, emissions, weights = aligned.occupancies(tying)
    races = torch.empty(len(weights), device="cpu").exponential_(generator=generator).to(weights) / weights
    won = races == races.new_full((frames,), math.inf).scatter_reduce_(0, entries, races, "amin")[entries]
    return entries.new_full((frames,), IGNORED).index_put_((entries[won],), emissions[won])


class AlignedSet(NamedTuple):
    """The features of one data set and their alignment, which are divided into the same batches of utterances."""

    features: FeatureSet
    alignment: StateAlignment

    def labels(self, tying: Labeller, generator: torch.Generator) -> list[Tensor]:
        """Return the frame labels of each batch, sampled from the alignment's posteriors."""
        lengths = [int(self.features.store.lengths[part].sum()) for part in self.features.parts]
        pairs = zip(self.alignment.batches, lengths, strict=True)
        return [_frame_labels(aligned, tying, frames, generator) for aligned, frames in pairs]


def development_sample(model: AcousticModel, data: TrainingData) -> FeatureSet:
    """Return a sample of at most about `DEV_FRAMES` frames of the development speech.

    The features come from the extractor of `model`, and have no speaker adaptation.
    """
    features = data.features_for(model, "dev")
    (frames,) = data.ranks.total(features.store.lengths[features.indices].sum())
    return FeatureSet.of(features.store, features.indices[:: 1 + int(frames // DEV_FRAMES)], DENSE_BATCH_FRAMES)


class Targets:
    """A cache of the `train` and `dev` features, in shuffled batches of about `frames` frames, and their alignments."""

    def __init__(self, options: AlignmentOptions, frames: int, context: GraphContext, data: TrainingData) -> None:
        self.options = options
        self.frames = frames
        self.context = context
        self.data = data
        self._features: dict[str, FeatureSet] = {}
        self._alignments: dict[str, tuple[int, StateAlignment]] = {}  # by data set, each with the epoch that made it

    def _prepared(self, name: str, model: AcousticModel) -> FeatureSet:
        """Return the features that `model` uses for the set `name` (`train` or `dev`), with any speaker adaptation."""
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
        require(frames, f"The label file {labels} has no utterance of the {name} set. Check its utterance ids.")
        return StateAlignment(batches, 0.0, frames, [])

    def _align(
        self, name: str, model: AcousticModel, teacher: AcousticModel, phones: Phones, epoch: int
    ) -> StateAlignment:
        _, previous = self._alignments.pop(name, (0, None))
        # Free the previous alignment's batches, so that two full alignments are never in memory together.
        previous = previous and replace(previous, batches=[])
        if self.options.labels and epoch == 0:
            return self._from_labels(name, Path(self.options.labels), phones)
        viterbi = epoch >= self.options.soft_iterations
        same_states = teacher.hmms.phones == phones
        require(
            same_states or viterbi,
            "Changing the number of states with contexts.states or silence_states needs a Viterbi alignment, "
            "because each aligned phone's frames are divided among its new states. Set alignment.soft_iterations=0.",
        )
        features = self._features[name]
        adapted_alike = bool(teacher.adaptation) == bool(model.adaptation)
        if teacher.front_end.extractor != model.front_end.extractor or not adapted_alike:
            lengths = features.store.lengths[features.indices]
            features = self._prepared(name, teacher)
            same_frames = np.array_equal(features.store.lengths[features.indices], lengths)
            require(
                same_frames,
                "features must have the same hop (frame shift) as those of the previous model, whose alignment gives "
                "the frame labels. Choose an extractor with that hop.",
            )
        aligner = StateAligner(teacher, self.options.beam, self.context)
        if name == "train":
            alignment = align_speech(self.data, aligner, features, viterbi, previous)
        else:
            alignment = aligner.align(features, viterbi)
        return alignment if same_states else alignment.recut(phones)

    def of(self, name: str, model: AcousticModel, teacher: AcousticModel, phones: Phones, epoch: int) -> AlignedSet:
        """Return the features that `model` uses for the set `name` (`train` or `dev`), and their alignment.

        The model `teacher` aligns the speech to the HMM states of `phones`. The alignment is cached, and is made again
        only when `epoch` reaches the next realignment that `options.realign` schedules.
        """
        if name not in self._features:
            self._features[name] = (
                self.data.features.shuffled(self.frames) if name == "train" else self._prepared(name, model)
            )
        epoch = aligned_at(self.options, epoch)
        if name not in self._alignments or self._alignments[name][0] != epoch:
            self._alignments[name] = epoch, self._align(name, model, teacher, phones, epoch)
        return AlignedSet(self._features[name], self._alignments[name][1])


@torch.no_grad()
def frame_accuracy(model: AcousticModel, supervised: AlignedSet, data: TrainingData) -> float:
    """Return the percentage of labelled frames, over all ranks, whose likeliest network output is the target."""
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
