"""Adapting features to their speakers by fMLLR."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.adaptation.fmllr import SPEAKERS_AT_ONCE
from ctxam.adaptation.rows import RowStatistics
from ctxam.adaptation.statistics import fmllr_statistics
from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.phone_paths import PhonePaths
from ctxam.inference.scoring import backend_for, batch_frames
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.backend import Occupancies
from ctxam.model.model import Model
from ctxam.runtime.threads import parallel_map
from ctxam.search.forced import BEAM
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser

# Frames used per speaker, about a dozen per parameter of the transform; more frames only add time.
ADAPTATION_FRAMES = 20_000


class _SpeakerGroup(NamedTuple):
    """The frames and occupancies of some of the speakers in a batch."""

    speakers: list[int]
    features: Tensor
    occupancies: Occupancies
    offsets: Tensor  # [speakers + 1]: where each speaker's entries begin in `occupancies`


class SpeakerAdapter:
    """A speaker adapter estimates each speaker's fMLLR transform under `model`.

    In a distributed run, every process must make the same calls.
    """

    def __init__(self, model: Model, beam: float = BEAM, normaliser: Normaliser = DEFAULT_NORMALISER) -> None:
        self.model = model.adaptation_model
        self._batch_frames = batch_frames(model)  # a network that adapts by its Gaussian system needs smaller batches
        self.aligner = StateAligner(self.model, beam, normaliser=normaliser)

    def adapted_batches(self, store: FeatureStore, indices: np.ndarray | None = None) -> FeatureSet:
        """Return the speaker-adapted features of the utterances in `store`, in batches sized for the model.

        `indices` chooses the utterances by their positions in `store`. By default, all utterances are used.
        """
        return self.adapt(FeatureSet.of(store, indices, self._batch_frames))

    def adapt(self, features: FeatureSet) -> FeatureSet:
        """Return `features` adapted using their transcripts, or unchanged if the model is not speaker-adaptive."""
        paths: Sequence[PhonePaths] = ()
        for _ in range(self.model.adaptation.fmllr.passes if self.model.adaptation else 0):
            alignment = self.aligner.align(features, previous=paths)
            features, paths = self.refine(features, alignment), alignment.phone_paths
            del alignment  # holding two alignments at once would raise the peak memory
        return features

    @torch.no_grad()
    def refine(self, features: FeatureSet, alignment: StateAlignment) -> FeatureSet:
        """Return `features` after one EM step on each speaker's transform, given their `alignment`."""
        assert self.model.adaptation
        resources = features.resources
        identity = SpeakerTransforms.identity(
            len(features.store.speakers), len(self.model.front_end.matrix), resources.device
        )
        statistics = self._statistics(features, alignment)
        backend = backend_for(self.model, resources)
        step = SpeakerTransforms(
            self.model.adaptation.fmllr.estimate(statistics, identity.matrices, backend, resources.ranks)
        )
        return features.adapted(step.after(features.transforms))

    def _turns(self, features: FeatureSet, alignment: StateAlignment, strides: Tensor) -> Iterator[_SpeakerGroup]:
        """Yield the frames and state occupancies of each batch, in groups of speakers, for the fMLLR statistics.

        A group has many speakers on a GPU, and a single speaker on a CPU, where threads take one group each.
        """
        at_once = SPEAKERS_AT_ONCE if strides.is_cuda else 1

        def sampled(number: int, batch: Batch) -> tuple[Batch, Occupancies]:
            aligned = alignment.batches[number].every(strides[batch.speakers], batch.offsets)
            return batch, aligned.speech().occupancies(self.model.hmms.tying)

        for batch, kept in features.mapped(sampled, self.model.front_end):
            speakers, frames = zip(*batch.by_speaker(), strict=True)
            offsets = torch.searchsorted(kept.frames, batch.offsets.new_tensor([0, *(run.stop for run in frames)]))
            edges = offsets.tolist()
            for first in range(0, len(speakers), at_once):
                end = min(first + at_once, len(speakers))
                entries = Occupancies(*(column[edges[first] : edges[end]] for column in kept))
                yield _SpeakerGroup(
                    list(speakers[first:end]), batch.features, entries, offsets[first : end + 1] - edges[first]
                )

    def _statistics(self, features: FeatureSet, alignment: StateAlignment) -> Iterator[tuple[int, RowStatistics]]:
        store = features.store
        frames = np.bincount(store.speaker_of[features.indices], store.lengths[features.indices], len(store.speakers))
        speaker_frames = torch.from_numpy(frames.astype(float))
        features.resources.ranks.all_reduce(speaker_frames)
        strides = (speaker_frames // ADAPTATION_FRAMES).clamp(min=1).long().to(features.resources.device)
        mixtures = self.model.mixture_scorer("fMLLR").mixtures()
        backend = backend_for(self.model, features.resources)

        def gather(turns: _SpeakerGroup) -> Iterator[tuple[int, RowStatistics]]:
            sums = fmllr_statistics(
                backend, mixtures, turns.features.to(mixtures.means), turns.occupancies, turns.offsets
            )
            return zip(turns.speakers, sums.split(), strict=True)

        return chain.from_iterable(parallel_map(gather, self._turns(features, alignment, strides), queue=2))
