"""One epoch of a network's training, as minibatches that each know their own loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from ctxam.emissions.hybrid import NetworkScorer
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.hmm.alignment import BatchAlignment
from ctxam.hmm.functional import forward_backward
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of

IGNORED = -100
FIXED_PRIOR = 0.1
POOLED_BATCHES = 25  # frames are shuffled among this many batches, so memory does not grow with the corpus
Loss = Callable[[nn.Module], Tensor]  # per frame, from the module that gives log posteriors


def frame_targets(aligned: BatchAlignment, tying: Tying, frames: int, generator: torch.Generator) -> Tensor:
    """An emission for each of a batch's frames, drawn from its posteriors; IGNORED where it has none."""
    entries, emissions, weights = aligned.occupancies(tying)
    races = torch.empty(len(weights), device="cpu").exponential_(generator=generator).to(weights) / weights
    won = races == races.new_full((frames,), math.inf).scatter_reduce_(0, entries, races, "amin")[entries]
    return entries.new_full((frames,), IGNORED).index_put_((entries[won],), emissions[won])


def _windows(firsts: Tensor, length: int, context: int, starts: Tensor, ends: Tensor) -> Tensor:
    """The frames [B, length + 2·context] around runs from `firsts` [B], kept within their utterances."""
    steps = torch.arange(-context, length + context, device=firsts.device)
    return (firsts[:, None] + steps).clamp(starts[:, None], ends[:, None] - 1)


def _cross_entropy(features: Tensor, targets: Tensor, posteriors: nn.Module) -> Tensor:
    total = nn.functional.nll_loss(posteriors(features, sparse=True).flatten(0, 1), targets.flatten(), reduction="sum")
    return total / targets.numel()


@dataclass
class Frames:
    """Frame cross-entropy, on every `stride`-th frame of runs of `chunk` frames from anywhere in the speech."""

    features: FeatureSet
    model: AcousticModel
    targets: list[Tensor]
    chunk: int
    stride: int
    batch_frames: int  # that are scored
    generator: torch.Generator

    def __post_init__(self) -> None:
        order = iter(torch.randperm(len(self.targets), generator=self.generator, device="cpu").tolist())
        self.pools = list(iter(lambda: list(islice(order, POOLED_BATCHES)), []))
        self.runs = max(1, self.batch_frames // -(-self.chunk // self.stride))

    def __len__(self) -> int:
        chunks = [-(-self.features.store.lengths[part] // self.chunk) for part in self.features.parts]
        return sum(math.ceil(sum(int(chunks[number].sum()) for number in pool) / self.runs) for pool in self.pools)

    def losses(self, context: int) -> Iterator[Loss]:
        for pool in self.pools:
            batches = list(self.features.batches(self.model.front_end, pool))
            features = torch.cat([batch.features for batch in batches])
            targets = torch.cat([self.targets[n] for n in pool])
            offsets = offsets_of(torch.cat([batch.offsets.diff() for batch in batches]))
            edges = offsets_of((offsets.diff() + self.chunk - 1) // self.chunk)
            owners = rows_of(edges)
            order = torch.randperm(len(owners), generator=self.generator, device="cpu").to(owners.device)
            for chunks in order.tensor_split(math.ceil(len(order) / self.runs)):
                starts = offsets[owners[chunks]]
                ends = offsets[owners[chunks] + 1]
                firsts = starts + (chunks - edges[owners[chunks]]) * self.chunk
                firsts += (chunks + self.generator.initial_seed()) % self.stride  # other frames in each epoch
                past = torch.arange(self.chunk, device=firsts.device) >= (ends - firsts)[:, None]
                wanted = targets[_windows(firsts, self.chunk, 0, starts, ends)].masked_fill(past, IGNORED)[
                    :, :: self.stride
                ]
                yield partial(_cross_entropy, features[_windows(firsts, self.chunk, context, starts, ends)], wanted)


@dataclass
class Utterances:
    """The full sum over each utterance's graph."""

    features: FeatureSet
    model: AcousticModel
    beam: float
    generator: torch.Generator

    def __len__(self) -> int:
        return len(self.features)

    def _full_sum(self, batch: Batch, graphs: Graphs, context: int, posteriors: nn.Module) -> Tensor:
        assert isinstance(self.model.scorer, NetworkScorer)
        starts = batch.offsets[:-1]
        lengths = batch.offsets.diff()
        features = batch.features[_windows(starts, int(lengths.max()), context, starts, starts + lengths)]
        logs = posteriors(features)
        backend = self.features.resources.backend
        # Against a fixed prior, the network would gain by always naming the rarest emission. So it is mostly its own.
        mean_posteriors = logs[torch.arange(logs.shape[1], device=logs.device) < lengths[:, None]].exp().mean(0)
        priors = mean_posteriors.lerp(self.model.scorer.log_priors.exp(), FIXED_PRIOR)
        scores = logs - self.model.scorer.prior_scale * priors.log()
        totals = forward_backward(scores, graphs, lengths, beam=self.beam, backend=backend)
        return -totals.masked_fill(totals == -math.inf, 0).sum() / len(batch.features)

    def losses(self, context: int) -> Iterator[Loss]:
        order = torch.randperm(len(self), generator=self.generator, device="cpu").tolist()
        for number, batch in zip(order, self.features.batches(self.model.front_end, order), strict=True):
            with torch.no_grad():
                graphs = self.model.hmms.expand(
                    StateAligner(self.model).transcripts(self.features, number).graphs
                ).graphs
            yield partial(self._full_sum, batch, graphs, context)
