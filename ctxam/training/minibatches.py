"""The minibatches of an epoch. A background thread prepares each minibatch while the previous one trains."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.hybrid import IGNORED
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.runtime.resources import to_device
from ctxam.runtime.threads import map_one_ahead

# Chunks are shuffled within pools of this many feature batches, so that memory does not grow with the corpus.
POOLED_BATCHES = 25


class Minibatch(NamedTuple):
    """The padded features, the lengths and the targets of B training sequences."""

    features: Tensor  # [B, T + 2·context, D]
    lengths: Tensor  # [B]: the number of valid frames in each sequence, not counting the context frames
    targets: Any


def _windows(firsts: Tensor, length: int, context: int, starts: Tensor, ends: Tensor) -> Tensor:
    """Return the frame indices [B, length + 2·context] of B chunks, with `context` extra frames on each side.

    The chunks begin at the frames `firsts` [B]. The indices are clamped to each chunk's utterance, which runs from
    `starts` [B] to `ends` [B].
    """
    steps = torch.arange(-context, length + context, device=firsts.device)
    return (firsts[:, None] + steps).clamp(starts[:, None], ends[:, None] - 1)


def by_length(features: FeatureSet, frames: int) -> FeatureSet:
    """Sort `features` by length into batches of about `frames` frames, so that they need little padding."""
    order = features.indices[features.store.lengths[features.indices].argsort(kind="stable")]
    return replace(FeatureSet.of(features.store, order, frames), transforms=features.transforms)


class _Draw(NamedTuple):
    features: Tensor  # [N, D]: the frames of the whole pool of batches from which the chunks are drawn
    labels: Tensor | None  # [N]: each frame's label, or None if a function computes the targets
    bounds: np.ndarray  # [3, B]: each chunk's first frame in the pool, and the start and the end of its utterance
    utterances: np.ndarray  # [B]: the index of each chunk's utterance in the feature store


@dataclass
class Chunks:
    """A loader of shuffled chunks of `chunk` frames, of which a network scores every `stride`-th frame.

    `targets` is either a list with the frame labels of each batch of `features`, or a function that returns a
    minibatch's targets. The function receives the chunks' utterances [B], as indices into the feature store, and the
    chunks' first frames [B] within those utterances.
    """

    features: FeatureSet
    front_end: FrontEnd
    context: int
    stride: int
    generator: torch.Generator
    targets: list[Tensor] | Callable[[np.ndarray, np.ndarray], Any]
    chunk: int
    batch_frames: int  # the number of scored frames in a minibatch

    def __post_init__(self) -> None:
        order = iter(torch.randperm(len(self.features), generator=self.generator, device="cpu").tolist())
        self.pools = list(iter(lambda: list(islice(order, POOLED_BATCHES)), []))
        self.size = max(1, self.batch_frames // -(-self.chunk // self.stride))

    def __len__(self) -> int:
        chunks = [-(-self.features.store.lengths[part] // self.chunk) for part in self.features.parts]
        return sum(math.ceil(sum(int(chunks[number].sum()) for number in pool) / self.size) for pool in self.pools)

    def _draws(self, skipped: int) -> Iterator[_Draw]:
        for pool in self.pools:
            indices = np.concatenate([self.features.parts[number] for number in pool])
            lengths = self.features.store.lengths[indices]
            counts = -(-lengths // self.chunk)
            owners = np.repeat(np.arange(len(indices)), counts)
            # An utterance's chunks are spread evenly, to avoid padding, and get a new random shift in each epoch.
            slack = (counts * self.chunk - lengths)[owners]
            shifts = torch.rand(len(owners), generator=self.generator, device="cpu").numpy()
            steps = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
            firsts = steps * self.chunk - slack * steps // np.maximum(counts[owners] - 1, 1)
            firsts = (firsts + (shifts * self.stride).astype(np.int64)).clip(max=lengths[owners] - 1)
            ends = np.cumsum(lengths)[owners]
            bounds = np.stack([ends - lengths[owners] + firsts, ends - lengths[owners], ends])
            order = torch.randperm(len(owners), generator=self.generator, device="cpu").numpy()
            groups = np.array_split(order, math.ceil(len(order) / self.size))
            groups, skipped = groups[skipped:], max(0, skipped - len(groups))
            if groups:
                features = torch.cat([batch.features for batch in self.features.batches(self.front_end, pool)])
                labels = None if callable(self.targets) else torch.cat([self.targets[number] for number in pool])
                yield from (_Draw(features, labels, bounds[:, group], indices[owners[group]]) for group in groups)

    def _minibatch(self, draw: _Draw) -> Minibatch:
        first, start, end = to_device(draw.bounds.copy(), draw.features.device)
        lengths = (end - first).clamp(max=self.chunk)
        if callable(self.targets):
            targets = self.targets(draw.utterances, draw.bounds[0] - draw.bounds[1])
        else:
            assert draw.labels is not None
            past = torch.arange(self.chunk, device=lengths.device) >= lengths[:, None]
            labels = draw.labels[_windows(first, self.chunk, 0, start, end)]
            targets = labels.masked_fill(past, IGNORED)[:, :: self.stride]
        return Minibatch(draw.features[_windows(first, self.chunk, self.context, start, end)], lengths, targets)

    def batches(self, skipped: int = 0) -> Iterator[Minibatch]:
        """Yield the epoch's minibatches, except the first `skipped`. Call this method only once per loader."""
        return map_one_ahead(self._minibatch, self._draws(skipped))


@dataclass
class Utterances:
    """A loader of whole utterances, with one minibatch for each batch of `features`.

    `targets` is a function from a batch's number to its training targets. The network scores every `stride`-th frame.
    With a random-number `generator`, the batches come in random order, and each batch drops up to `stride` − 1 frames
    from the start of its utterances, so that subsampling does not always skip the same frames.
    """

    features: FeatureSet
    front_end: FrontEnd
    context: int
    stride: int
    generator: torch.Generator | None
    targets: Callable[[int], Any]

    def __len__(self) -> int:
        return len(self.features)

    def _minibatch(self, draw: tuple[int, int, Batch]) -> Minibatch:
        number, shift, batch = draw
        longest = int(self.features.store.lengths[self.features.parts[number]].max())
        shift = min(shift, longest - 1)
        starts, ends = batch.offsets[:-1], batch.offsets[1:]
        features = batch.features[_windows(starts + shift, longest - shift, self.context, starts, ends)]
        return Minibatch(features, (ends - starts - shift).clamp(min=0), self.targets(number))

    def batches(self, skipped: int = 0) -> Iterator[Minibatch]:
        """Yield the epoch's minibatches, except the first `skipped`. Call this method only once per loader."""
        order, shifts = list(range(len(self))), [0] * len(self)
        if self.generator:
            order = torch.randperm(len(self), generator=self.generator, device="cpu").tolist()
            shifts = torch.randint(self.stride, (len(self),), generator=self.generator, device="cpu").tolist()
        batches = self.features.batches(self.front_end, order[skipped:])
        return map_one_ahead(self._minibatch, zip(order[skipped:], shifts[skipped:], batches, strict=True))
