"""Buckets of utterances of similar length, and their padded form, on which the torch back end works."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of


class Neighbours(NamedTuple):
    """The incoming or the outgoing arcs of each state, padded to I arcs per state with the log weight −inf."""

    arcs: Tensor  # [B, S, I]: indices in the unpadded graphs
    states: Tensor  # [B, S, I]: the state at the other end, within its graph
    log_weights: Tensor  # [B, S, I]


class ArcIndex:
    """The arcs of a batch of graphs, grouped by the state at one of their ends.

    `near` [A] is the end to group by, either the arcs' sources or their targets, and `far` [A] is the other end.
    """

    def __init__(self, near: Tensor, far: Tensor, log_weights: Tensor, states: int) -> None:
        self.offsets = offsets_of(torch.bincount(near, minlength=states))
        # One more arc, which no path can take, serves as padding.
        self.arcs = torch.cat([near.argsort(stable=True), near.new_full((1,), len(near))])
        self.far = torch.cat([far, far.new_zeros(1)])
        self.log_weights = torch.cat([log_weights, log_weights.new_full((1,), -torch.inf)])

    def pad(self, states: Tensor, real: Tensor) -> Neighbours:
        """Return the padded arcs of `states` [B, S]. The mask `real` [B, S] is false for padding states."""
        degrees = self.offsets.diff()[states] * real
        places = torch.arange(max(1, int(degrees.max())), device=states.device)
        used = places < degrees[..., None]
        arcs = self.arcs[torch.where(used, self.offsets[states][..., None] + places, -1)]
        return Neighbours(arcs, (self.far[arcs] - states[:, :1, None]) * used, self.log_weights[arcs])


class Bucket:
    """A group of utterances with first frames `starts` [B] and `lengths` [B], padded to T frames and S states."""

    def __init__(self, starts: Tensor, lengths: Tensor, graphs: Graphs, dtype: torch.dtype) -> None:
        self.lengths = lengths
        sizes = graphs.state_offsets.diff()
        times = torch.arange(int(self.lengths.max()), device=starts.device)
        places = torch.arange(int(sizes.max()), device=starts.device)
        self.spoken = times < self.lengths[:, None]  # [B, T]
        self.real = places < sizes[:, None]  # [B, S]
        self.frames = starts[:, None] + times * self.spoken  # [B, T]; padding repeats the first frame
        self.states = graphs.state_offsets[:-1, None] + places * self.real  # [B, S]; padding repeats the first state
        self.emissions = graphs.emissions[self.states]
        self.log_initial = graphs.log_initial[self.states].to(dtype).masked_fill(~self.real, -torch.inf)
        self.log_final = graphs.log_final[self.states].to(dtype).masked_fill(~self.real, -torch.inf)


def plan_buckets(lengths: list[int], sizes: list[int], budget: int) -> Iterator[list[int]]:
    """Group utterances, longest first, into buckets of at most `budget` padded trellis cells (B · T · S).

    `lengths` are the numbers of frames and `sizes` the numbers of states. Utterances with no frames or no states are
    left out, and one that exceeds the budget gets a bucket of its own.
    """
    bucket: list[int] = []
    widest = 0
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        if lengths[index] == 0 or sizes[index] == 0:
            continue
        if bucket and (len(bucket) + 1) * lengths[bucket[0]] * max(widest, sizes[index]) > budget:
            yield bucket
            bucket = []
            widest = 0
        bucket.append(index)
        widest = max(widest, sizes[index])
    if bucket:
        yield bucket
