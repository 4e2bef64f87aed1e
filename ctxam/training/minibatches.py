"""One epoch of a network's training, as minibatches that each know their own loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from ctxam.emissions.hybrid import NetworkScorer
from ctxam.features.batches import Batch
from ctxam.hmm.functional import forward_backward
from ctxam.hmm.tying import Tying
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Aligned
from ctxam.model.speech import Speech

IGNORED = -100
FIXED_PRIOR = 0.1
POOLED_BATCHES = 25  # frames are shuffled among this many batches, so memory does not grow with the corpus
Loss = Callable[[nn.Module], Tensor]  # per frame, from the module that gives log posteriors


def frame_targets(aligned: Aligned, tying: Tying, frames: int, generator: torch.Generator) -> Tensor:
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

    speech: Speech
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
        chunks = [-(-self.speech.store.lengths[part] // self.chunk) for part in self.speech.batches.parts]
        return sum(math.ceil(sum(int(chunks[number].sum()) for number in pool) / self.runs) for pool in self.pools)

    def losses(self, context: int) -> Iterator[Loss]:
        for pool in self.pools:
            batches = list(self.speech.read(self.model, pool))
            features, targets = torch.cat([one.features for one in batches]), torch.cat([self.targets[n] for n in pool])
            offsets = offsets_of(torch.cat([batch.offsets.diff() for batch in batches]))
            edges = offsets_of((offsets.diff() + self.chunk - 1) // self.chunk)
            owners = rows_of(edges)
            order = torch.randperm(len(owners), generator=self.generator, device="cpu").to(owners.device)
            for chunks in order.tensor_split(math.ceil(len(order) / self.runs)):
                starts, ends = offsets[owners[chunks]], offsets[owners[chunks] + 1]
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

    speech: Speech
    model: AcousticModel
    beam: float
    generator: torch.Generator

    def __len__(self) -> int:
        return len(self.speech.batches)

    def _full_sum(self, batch: Batch, graphs: Graphs, context: int, posteriors: nn.Module) -> Tensor:
        assert isinstance(self.model.scorer, NetworkScorer)
        starts, lengths = batch.offsets[:-1], batch.offsets.diff()
        features = batch.features[_windows(starts, int(lengths.max()), context, starts, starts + lengths)]
        logs, backend = posteriors(features), self.speech.resources.backend
        # Against a fixed prior, the network would gain by always naming the rarest emission. So it is mostly its own.
        own = logs[torch.arange(logs.shape[1], device=logs.device) < lengths[:, None]].exp().mean(0)
        priors = own.lerp(self.model.scorer.log_priors.exp(), FIXED_PRIOR)
        scores = logs - self.model.scorer.prior_scale * priors.log()
        totals = forward_backward(scores, graphs, lengths, beam=self.beam, backend=backend)
        return -totals.masked_fill(totals == -math.inf, 0).sum() / len(batch.features)

    def losses(self, context: int) -> Iterator[Loss]:
        order = torch.randperm(len(self), generator=self.generator, device="cpu").tolist()
        for number, batch in zip(order, self.speech.read(self.model, order), strict=True):
            with torch.no_grad():
                graphs = self.model.hmms.expand(self.speech.units(self.model, number)[1]).graphs
            yield partial(self._full_sum, batch, graphs, context)
