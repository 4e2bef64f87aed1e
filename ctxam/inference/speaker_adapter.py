"""Adapting features to their speakers by fMLLR."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics
from ctxam.adaptation.statistics import fmllr_statistics
from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.features.feature_set import FeatureSet
from ctxam.hmm.alignment import StateAlignment
from ctxam.inference.scoring import backend_for
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.backend import Occupancies
from ctxam.model.model import Model
from ctxam.runtime.threads import parallel_map
from ctxam.search.forced import BEAM
from ctxam.text.tokens import AS_WRITTEN, Normaliser

ADAPTATION_FRAMES = 20_000  # per speaker: a dozen for each number of the transform, past which more add only time
PASSES = 3


class _Turn(NamedTuple):
    """One speaker's part of a batch."""

    speaker: int
    features: Tensor
    occupancies: Occupancies


class SpeakerAdapter:
    """Estimates each speaker's transform under `model`. Every rank must make the same calls."""

    def __init__(self, model: Model, beam: float = BEAM, normaliser: Normaliser = AS_WRITTEN) -> None:
        self.model = model.adaptation_model
        self.aligner = StateAligner(self.model, beam, normaliser=normaliser)

    def adapt(self, features: FeatureSet) -> FeatureSet:
        """`features` adapted along their transcripts; or as they are, if the model is not speaker-adaptive."""
        for _ in range(PASSES if self.model.adaptation else 0):
            features = self.refine(features, self.aligner.align(features))
        return features

    @torch.no_grad()
    def refine(self, features: FeatureSet, alignment: StateAlignment) -> FeatureSet:
        """`features` after one EM step on each speaker's transform."""
        assert self.model.adaptation
        resources = features.resources
        identity = SpeakerTransforms.identity(
            len(features.store.speakers), len(self.model.front_end.matrix), resources.device
        )
        statistics = self._statistics(features, alignment)
        step = SpeakerTransforms(self.model.adaptation.fmllr.estimate(statistics, identity.matrices, resources.ranks))
        return features.adapted(step.after(features.transforms))

    def _turns(self, features: FeatureSet, alignment: StateAlignment, strides: Tensor) -> Iterator[_Turn]:
        for batch, aligned in zip(features.batches(self.model.front_end), alignment.batches, strict=True):
            kept = aligned.every(strides[batch.speakers], batch.offsets).speech().occupancies(self.model.hmms.tying)
            for speaker, frames in batch.by_speaker():
                first, last = torch.searchsorted(
                    kept.frames, batch.offsets.new_tensor([frames.start, frames.stop])
                ).tolist()
                yield _Turn(speaker, batch.features, Occupancies(*(column[first:last] for column in kept)))

    def _statistics(self, features: FeatureSet, alignment: StateAlignment) -> Iterator[tuple[int, RowStatistics]]:
        store = features.store
        frames = np.bincount(store.speaker_of[features.indices], store.lengths[features.indices], len(store.speakers))
        speaker_frames = torch.from_numpy(frames.astype(float))
        features.resources.ranks.all_reduce(speaker_frames)
        strides = (speaker_frames // ADAPTATION_FRAMES).clamp(min=1).long().to(features.resources.device)
        mixtures = self.model.mixture_scorer("fMLLR").mixtures()
        backend = backend_for(self.model, features.resources)

        def gather(turn: _Turn) -> tuple[int, RowStatistics]:
            return turn.speaker, fmllr_statistics(backend, mixtures, turn.features.to(mixtures.means), turn.occupancies)

        return parallel_map(gather, self._turns(features, alignment, strides), queue=2)
