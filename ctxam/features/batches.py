"""Stored frames as the batches that scorers see."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.utterance import Utterance
from ctxam.features.front_end import FrontEnd
from ctxam.features.store import FeatureStore, runs
from ctxam.kernels.ragged import offsets_of

BATCH_FRAMES = 400_000
KEPT_BYTES = 1 << 30  # projected features held between passes; the rest are projected again each time


class Batch(NamedTuple):
    """Utterances end to end."""

    utterances: list[Utterance]
    speakers: list[int]  # each utterance's place in the store's list of speakers
    offsets: Tensor  # [B + 1]
    features: Tensor  # [N, D]

    def by_speaker(self) -> Iterator[tuple[int, slice]]:
        """Each speaker, with their run of frames."""
        offsets, start = self.offsets.tolist(), 0
        for speaker, utterances in groupby(self.speakers):
            end = start + len(list(utterances))
            yield speaker, slice(offsets[start], offsets[end])
            start = end


class Batches:
    """Some of a store's utterances, by default all, in a fixed division into batches of about so many `frames`."""

    def __init__(self, store: FeatureStore, indices: np.ndarray | None = None, frames: int = BATCH_FRAMES) -> None:
        self.store = store
        self.indices = chosen = np.arange(len(store.lengths)) if indices is None else indices
        self.parts = [chosen[run.start : run.stop] for run in runs(store.lengths[chosen], frames)]
        self._kept: dict[int, Batch] = {}
        self._kept_for: tuple[FrontEnd | None, Tensor | None] = None, None

    def __len__(self) -> int:
        return len(self.parts)

    def utterances(self, number: int) -> list[Utterance]:
        return [self.store.recordings[index].utterance for index in self.parts[number]]

    @torch.no_grad()
    def _make(self, number: int, front_end: FrontEnd, transforms: Tensor | None) -> Batch:
        indices, store = self.parts[number], self.store
        offsets = offsets_of(torch.from_numpy(store.lengths[indices])).to(store.resources.device)
        features = front_end(store.read(indices), offsets)
        batch = Batch(self.utterances(number), store.speaker_of[indices].tolist(), offsets, features)
        if transforms is not None:
            for speaker, frames in batch.by_speaker():
                features[frames] = torch.addmm(
                    transforms[speaker, :, -1], features[frames], transforms[speaker, :, :-1].T
                )
        return batch

    def read(
        self, front_end: FrontEnd, transforms: Tensor | None = None, order: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        """Each batch through `front_end`, and then through its speakers' affine `transforms` [speakers, D, D + 1].

        Batches are kept for the next pass with the same two objects, which therefore must not change in place.
        """
        if self._kept_for[0] is not front_end or self._kept_for[1] is not transforms:
            self._kept, self._kept_for = {}, (front_end, transforms)
        kept = self._kept
        for number in range(len(self)) if order is None else order:
            batch = kept.get(number) or self._make(number, front_end, transforms)
            if (len(kept) + 1) * batch.features.nbytes <= KEPT_BYTES:
                kept[number] = batch
            yield batch
