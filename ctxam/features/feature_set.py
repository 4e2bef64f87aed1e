"""Dividing stored features into the batches that scorers read."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, starmap
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.utterance import Utterance
from ctxam.features.frame_cache import FrameCache
from ctxam.features.front_end import FrontEnd
from ctxam.features.store import FeatureStore
from ctxam.kernels.ragged import runs
from ctxam.runtime.resources import Resources, to_device
from ctxam.runtime.threads import map_one_ahead, map_overlapped

T = TypeVar("T")
BATCH_FRAMES = 400_000


class Batch(NamedTuple):
    """A batch of B utterances whose N frames are concatenated with no padding."""

    utterances: list[Utterance]
    speakers: list[int]  # each utterance's index in the store's list of speakers
    offsets: Tensor  # [B + 1]
    features: Tensor  # [N, D]

    def by_speaker(self) -> Iterator[tuple[int, slice]]:
        """Yield the index of each speaker in the batch, with the slice of `features` that holds their frames."""
        offsets = self.offsets.tolist()
        start = 0
        for speaker, utterances in groupby(self.speakers):
            end = start + len(list(utterances))
            yield speaker, slice(offsets[start], offsets[end])
            start = end


class Transforms(Protocol):
    """Per-speaker feature transforms. `adaptation.SpeakerTransforms` is the only implementation."""

    @property
    def matrices(self) -> Tensor:
        """The affine transform of each speaker, shape [speakers, D, D + 1]."""

    def apply_(self, batch: Batch) -> None:
        """Transform the features of `batch` in place, each by its speaker's matrix."""


class _ReadFrames(NamedTuple):
    """The frames of a batch, either straight from the store or as front-end outputs that an earlier pass cached."""

    frames: Tensor
    is_projected: bool


@dataclass
class _SharedCache:
    """A cache that lasts between passes over the data, shared by the views of a `FeatureSet` with the same batches.

    It holds the front end's output for each batch, and the results of `FeatureSet.derived`, such as a batch's graphs.
    """

    projected_by: tuple[object, object] = None, None
    frames: FrameCache | None = None
    derived: dict[int, tuple[object, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """Some or all of the utterances of a `FeatureStore`, divided into fixed batches.

    A feature set is immutable: methods such as `adapted` and `shuffled` return new views of the same frames.
    """

    store: FeatureStore
    indices: np.ndarray  # the indices of this set's utterances in the store
    parts: list[np.ndarray]  # the indices of each batch's utterances
    transforms: Transforms | None = None
    transcripts: Mapping[str, str] | None = None  # transcripts by utterance id, which replace the stored ones
    _cache: _SharedCache = field(default_factory=_SharedCache)

    @classmethod
    def of(cls, store: FeatureStore, indices: np.ndarray | None = None, frames: int = BATCH_FRAMES) -> "FeatureSet":
        """Divide the utterances `indices` of `store`, by default all, into batches of about `frames` frames."""
        indices = np.arange(len(store.lengths)) if indices is None else indices
        return cls(store, indices, [indices[run.start : run.stop] for run in runs(store.lengths[indices], frames)])

    def __len__(self) -> int:
        """Return the number of batches."""
        return len(self.parts)

    @property
    def resources(self) -> Resources:
        """The device, ranks and back end of the underlying store."""
        return self.store.resources

    def adapted(self, transforms: Transforms | None) -> "FeatureSet":
        """Return a view of the same batches with the given speaker `transforms`, or with none."""
        return replace(self, transforms=transforms)

    def with_transcripts(self, transcripts: Mapping[str, str]) -> "FeatureSet":
        """Return a view of the same batches in which `transcripts` replace the utterances' own transcripts.

        `transcripts` maps each utterance id to a text, such as a first-pass hypothesis.
        """
        return replace(self, transcripts=transcripts)

    def shuffled(self, frames: int) -> "FeatureSet":
        """Return the utterances in shuffled batches of about `frames` frames, as gradient descent needs.

        The batches mix speakers, so speaker transforms cannot be estimated from them.
        """
        order = np.random.default_rng(self.resources.seed).permutation(self.indices)
        return replace(
            FeatureSet.of(self.store, order, frames), transforms=self.transforms, transcripts=self.transcripts
        )

    def utterances(self, number: int | None = None) -> list[Utterance]:
        """Return the utterances of the batch with that `number`, or by default those of all batches."""
        indices = self.indices if number is None else self.parts[number]
        utterances = [self.store.recordings[index].utterance for index in indices]
        if self.transcripts is None:
            return utterances
        return [replace(utterance, text=self.transcripts[utterance.id]) for utterance in utterances]

    def _batch(self, number: int, frames: Tensor) -> Batch:
        indices = self.parts[number]
        offsets = to_device(np.cumsum([0, *self.store.lengths[indices]]), self.resources.device)
        return Batch(self.utterances(number), self.store.speaker_of[indices].tolist(), offsets, frames)

    @torch.no_grad()
    def _projected(self, stored: Batch, front_end: FrontEnd) -> Batch:
        batch = stored._replace(features=front_end(stored.features, stored.offsets))
        if self.transforms is not None:
            self.transforms.apply_(batch)
        return batch

    def _frame_cache(self, front_end: FrontEnd) -> FrameCache:
        if self._cache.frames is None or self._cache.projected_by != (front_end, self.transforms):
            self._cache.projected_by = front_end, self.transforms
            self._cache.frames = FrameCache(self.resources)
        return self._cache.frames

    def _read(self, number: int, kept: FrameCache) -> _ReadFrames:
        if (projected := kept.get(number)) is not None:
            return _ReadFrames(projected, is_projected=True)
        return _ReadFrames(self.store.read(self.parts[number]), is_projected=False)

    def _projected_batch(self, number: int, read: _ReadFrames, front_end: FrontEnd, kept: FrameCache) -> Batch:
        batch = self._batch(number, read.frames)
        if not read.is_projected:
            batch = self._projected(batch, front_end)
            kept.offer(number, batch.features)
        return batch

    def batches(self, front_end: FrontEnd, order: Iterable[int] | None = None) -> Iterator[Batch]:
        """Yield each batch, projected by `front_end` and then adapted by its speakers' transforms.

        `order` lists the numbers of the batches to yield, by default all. The projected batches are cached for the next
        pass with the same front end, so the front end must not be changed in place.
        """
        kept = self._frame_cache(front_end)
        numbers = range(len(self)) if order is None else list(order)
        # The GPU works on one batch while a thread reads the next batch and copies it to the GPU.
        ahead = map_one_ahead if self.resources.device.type == "cuda" else map
        for number, read in zip(numbers, ahead(partial(self._read, kept=kept), numbers), strict=True):
            yield self._projected_batch(number, read, front_end, kept)

    def mapped(self, function: Callable[[int, Batch], T], front_end: FrontEnd) -> Iterator[T]:
        """Yield `function(number, batch)` for each batch in order, projected and adapted as in `batches`.

        On a CPU, several batches are read, projected and given to `function` at once, on other threads.
        """
        if self.resources.device.type != "cpu":
            return starmap(function, enumerate(self.batches(front_end)))
        kept = self._frame_cache(front_end)

        def run(number: int) -> T:
            return function(number, self._projected_batch(number, self._read(number, kept), front_end, kept))

        return map_overlapped(run, range(len(self)))

    def derived(self, number: int, key: object, make: Callable[[], T]) -> T:
        """Return data that is computed from the batch `number`, such as its graphs, and cache it for later passes.

        Each batch has one cached value. `make()` computes that value again whenever `key` differs from the previous
        call's key for the batch.
        """
        if number not in self._cache.derived or self._cache.derived[number][0] != key:
            self._cache.derived[number] = key, make()
        return self._cache.derived[number][1]
