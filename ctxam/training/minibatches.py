"""One epoch of a network's training, as minibatches that each know their own loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.hybrid import IGNORED, NetworkScorer
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import BatchAlignment
from ctxam.hmm.functional import forward_backward
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.resources import uploaded
from ctxam.runtime.threads import one_ahead

FIXED_PRIOR = 0.1
POOLED_BATCHES = 25  # frames are shuffled among this many batches, so memory does not grow with the corpus
Loss = Callable[[Callable[..., Tensor]], Tensor]  # per frame, from the network
Labeller = Callable[[Tensor], Tensor]  # the labels [C, K] of the states of contexts, as a tying gives


class Minibatches(Protocol):
    def __len__(self) -> int: ...

    def losses(self, context: int) -> Iterator[Loss]:
        """For a network that needs so many frames of `context` at either end."""


def frame_targets(aligned: BatchAlignment, tying: Labeller, frames: int, generator: torch.Generator) -> Tensor:
    """An emission for each of a batch's frames, drawn from its posteriors; IGNORED where it has none."""
    entries, emissions, weights = aligned.occupancies(tying)
    races = torch.empty(len(weights), device="cpu").exponential_(generator=generator).to(weights) / weights
    won = races == races.new_full((frames,), math.inf).scatter_reduce_(0, entries, races, "amin")[entries]
    return entries.new_full((frames,), IGNORED).index_put_((entries[won],), emissions[won])


def windows(firsts: Tensor, length: int, context: int, starts: Tensor, ends: Tensor) -> Tensor:
    """The frames [B, length + 2·context] around runs from `firsts` [B], kept within their utterances."""
    steps = torch.arange(-context, length + context, device=firsts.device)
    return (firsts[:, None] + steps).clamp(starts[:, None], ends[:, None] - 1)


def whole_utterances(batch: Batch, context: int) -> Tensor:
    """[B, T + 2·context, D], padded by the edge frames."""
    starts, ends = batch.offsets[:-1], batch.offsets[1:]
    return batch.features[windows(starts, int((ends - starts).max()), context, starts, ends)]


def _cross_entropy(features: Tensor, targets: Tensor, posteriors: Callable[..., Tensor]) -> Tensor:
    return -posteriors(features, labels=targets).mean()


class Draw(NamedTuple):
    """B runs of frames."""

    utterances: np.ndarray  # [B]: their places in the store
    firsts: np.ndarray  # [B]: frames into those
    features: Tensor  # [B, T + 2·context, D]
    lengths: Tensor  # [B]: less than T where the utterance ends
    labels: Tensor | None  # [B, T]


@dataclass
class Runs:
    """Runs of `chunk` frames from anywhere in the speech, of which a network scores each `stride`-th."""

    features: FeatureSet
    front_end: FrontEnd
    chunk: int
    stride: int
    batch_frames: int  # that are scored
    generator: torch.Generator

    def __post_init__(self) -> None:
        order = iter(torch.randperm(len(self.features), generator=self.generator, device="cpu").tolist())
        self.pools = list(iter(lambda: list(islice(order, POOLED_BATCHES)), []))
        self.runs = max(1, self.batch_frames // -(-self.chunk // self.stride))

    def __len__(self) -> int:
        chunks = [-(-self.features.store.lengths[part] // self.chunk) for part in self.features.parts]
        return sum(math.ceil(sum(int(chunks[number].sum()) for number in pool) / self.runs) for pool in self.pools)

    def draws(self, context: int, targets: list[Tensor] | None = None) -> Iterator[Draw]:
        """With the labels of their frames, if there are `targets` for each batch of the features."""
        for pool in self.pools:
            features = torch.cat([batch.features for batch in self.features.batches(self.front_end, pool)])
            labels = torch.cat([targets[number] for number in pool]) if targets else None
            indices = np.concatenate([self.features.parts[number] for number in pool])
            lengths = self.features.store.lengths[indices]
            counts = -(-lengths // self.chunk)
            owners = np.repeat(np.arange(len(indices)), counts)
            # An utterance's runs are spread evenly, so that none is wasted on padding, and start anew in each epoch.
            slack = (counts * self.chunk - lengths)[owners]
            shifts = torch.rand(len(owners), generator=self.generator, device="cpu").numpy()
            steps = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
            firsts = steps * self.chunk - slack * steps // np.maximum(counts[owners] - 1, 1)
            firsts = (firsts + (shifts * self.stride).astype(np.int64)).clip(max=lengths[owners] - 1)
            ends = np.cumsum(lengths)[owners]
            table = np.stack([ends - lengths[owners] + firsts, ends - lengths[owners], ends])
            order = torch.randperm(len(owners), generator=self.generator, device="cpu").numpy()
            for chunks in np.array_split(order, math.ceil(len(order) / self.runs)):
                first, start, end = uploaded(table[:, chunks].copy(), features.device)
                yield Draw(
                    utterances=indices[owners[chunks]],
                    firsts=firsts[chunks],
                    features=features[windows(first, self.chunk, context, start, end)],
                    lengths=(end - first).clamp(max=self.chunk),
                    labels=None if labels is None else labels[windows(first, self.chunk, 0, start, end)],
                )


@dataclass
class Frames:
    """Frame cross-entropy with the `targets` of each batch."""

    runs: Runs
    targets: list[Tensor]

    def __len__(self) -> int:
        return len(self.runs)

    def losses(self, context: int) -> Iterator[Loss]:
        for draw in self.runs.draws(context, self.targets):
            assert draw.labels is not None
            past = torch.arange(self.runs.chunk, device=draw.lengths.device) >= draw.lengths[:, None]
            yield partial(_cross_entropy, draw.features, draw.labels.masked_fill(past, IGNORED)[:, :: self.runs.stride])


@dataclass
class Utterances:
    """The full sum over each utterance's graph."""

    features: FeatureSet
    model: AcousticModel
    beam: float
    generator: torch.Generator

    def __len__(self) -> int:
        return len(self.features)

    def _full_sum(self, batch: Batch, graphs: Graphs, context: int, posteriors: Callable[..., Tensor]) -> Tensor:
        assert isinstance(self.model.scorer, NetworkScorer)
        lengths = batch.offsets.diff()
        logs = posteriors(whole_utterances(batch, context))
        backend = self.features.resources.backend
        # Against a fixed prior, the network would gain by always naming the rarest emission. So it is mostly its own.
        mean_posteriors = logs[torch.arange(logs.shape[1], device=logs.device) < lengths[:, None]].exp().mean(0)
        priors = mean_posteriors.lerp(self.model.scorer.log_priors.exp(), FIXED_PRIOR)
        scores = logs - self.model.scorer.prior_scale * priors.log()
        totals = forward_backward(scores, graphs, lengths, beam=self.beam, backend=backend)
        return -totals.masked_fill(totals == -math.inf, 0).sum() / len(batch.features)

    def losses(self, context: int) -> Iterator[Loss]:
        order = torch.randperm(len(self), generator=self.generator, device="cpu").tolist()
        batches = self.features.batches(self.model.front_end, order)
        for batch, graphs in zip(batches, one_ahead(self._graphs, order), strict=True):
            yield partial(self._full_sum, batch, graphs, context)

    @torch.no_grad()
    def _graphs(self, number: int) -> Graphs:
        return self.model.hmms.expand(StateAligner(self.model).transcripts(self.features, number).graphs).graphs
