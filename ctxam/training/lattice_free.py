"""Minibatches for lattice-free MMI: chunks of aligned speech, or whole utterances.

A thread builds the numerator graphs of each minibatch while the one before it trains.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.chain import ChainScorer
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import centres
from ctxam.hmm.lattice_free import LFMMILoss
from ctxam.hmm.timelines import Numerators, Timeline
from ctxam.hmm.transcripts import Tokenised
from ctxam.runtime.threads import one_ahead
from ctxam.text.tokens import AS_WRITTEN
from ctxam.training.minibatches import Draw, Loss, Runs, whole_utterances


def timelines_of(features: FeatureSet, alignment: StateAlignment) -> dict[str, Timeline]:
    """By id, of the utterances that have a best path."""
    timelines = {}
    for number, aligned in enumerate(alignment.batches):
        begun = aligned.only(aligned.begins)
        contexts = aligned.contexts[begun.origins // aligned.states_per_phone]
        phones, positions, frames = torch.stack([centres(contexts), contexts[:, -1], begun.frames]).cpu().numpy()
        offsets = np.cumsum([0, *features.store.lengths[features.parts[number]]])
        cuts = np.searchsorted(frames, offsets)
        for row, (index, utterance) in enumerate(zip(features.parts[number], features.utterances(number), strict=True)):
            if (own := slice(cuts[row], cuts[row + 1])).stop > own.start:
                edges = features.store.edges(index)
                timelines[utterance.id] = Timeline(
                    phones[own], positions[own], edges[frames[own] - offsets[row]] - edges[0]
                )
    return timelines


def _heads(outputs: Tensor, scorer: ChainScorer) -> tuple[Tensor, Tensor | None]:
    first, *second = outputs.split(scorer.emissions, dim=2)
    return first, second[0] if second else None


@dataclass
class Chunks:
    runs: Runs
    timelines: dict[str, Timeline]
    scorer: ChainScorer
    criterion: LFMMILoss
    tolerance: float

    def __len__(self) -> int:
        return len(self.runs)

    def _loss(self, draw: Draw, numerators: Numerators, network: Callable[..., Tensor]) -> Tensor:
        stride = self.scorer.subsampling
        output, second = _heads(network(draw.features, stride), self.scorer)
        return self.criterion(output, (draw.lengths + stride - 1) // stride, numerators, second)

    def _prepared(self, draw: Draw) -> Loss:
        stride = self.scorer.subsampling
        hop = self.runs.front_end.extractor.hop
        recordings = self.runs.features.store.recordings
        timelines = [self.timelines[recordings[index].utterance.id] for index in draw.utterances]
        starts, frames = (draw.firsts * hop).tolist(), self.runs.chunk // stride
        numerators = self.criterion.chunk_numerators(
            timelines, starts, frames, hop=stride * hop, tolerance=self.tolerance
        )
        return partial(self._loss, draw, numerators)

    def losses(self, context: int) -> Iterator[Loss]:
        return one_ahead(self._prepared, self.runs.draws(context))


def by_length(features: FeatureSet, frames: int) -> FeatureSet:
    """In batches of about so many `frames`, whose utterances need little padding."""
    order = features.indices[features.store.lengths[features.indices].argsort(kind="stable")]
    return replace(FeatureSet.of(features.store, order, frames), transforms=features.transforms)


@dataclass
class WholeUtterances:
    """In the order of `features`, or with a `generator` at random."""

    features: FeatureSet
    front_end: FrontEnd
    scorer: ChainScorer
    criterion: LFMMILoss
    generator: torch.Generator | None

    def __len__(self) -> int:
        return len(self.features)

    def _loss(
        self, batch: Batch, numerators: Numerators, context: int, shift: int, network: Callable[..., Tensor]
    ) -> Tensor:
        stride = self.scorer.subsampling
        inputs = whole_utterances(batch, context)
        shift = min(shift, inputs.shape[1] - 2 * context - 1)
        output, second = _heads(network(inputs[:, shift:], stride), self.scorer)
        lengths = ((batch.offsets.diff() - shift + stride - 1) // stride).clamp(min=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* utterances have no path")  # it would come again in every epoch
            return self.criterion(output, lengths, numerators, second)

    def _numerators(self, number: int) -> Numerators:
        lexicon = self.criterion.graphs.lexicon
        texts = (utterance.text or "" for utterance in self.features.utterances(number))
        return self.criterion.numerators(Tokenised(AS_WRITTEN.tokens(text, lexicon) for text in texts))

    def losses(self, context: int) -> Iterator[Loss]:
        order = list(range(len(self)))
        shifts = [0] * len(self)
        if self.generator:
            order = torch.randperm(len(self), generator=self.generator, device="cpu").tolist()
            shifts = torch.randint(
                self.scorer.subsampling, (len(self),), generator=self.generator, device="cpu"
            ).tolist()
        batches = self.features.batches(self.front_end, order)
        for batch, numerators, shift in zip(batches, one_ahead(self._numerators, order), shifts, strict=True):
            yield partial(self._loss, batch, numerators, context, shift)
