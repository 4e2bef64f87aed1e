"""The best phone paths of one alignment, which restrict the search when the same speech is realigned."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctxam.hmm.compiler import PhoneGraphs
from ctxam.hmm.hmms import StateGraphs
from ctxam.kernels.backend import Posteriors
from ctxam.kernels.band import Band, FrameSegments


class PhonePaths(NamedTuple):
    """The phone-level Viterbi paths of a batch, as the V visited phones in order, with their start frames.

    A later alignment of the same speech searches only a band, which is the range of graph states near these paths. The
    paths remain valid when the state tying changes.
    """

    graphs: PhoneGraphs
    frames: int  # the number of frames in the batch's scores
    phones: Tensor  # [V]: the state of `graphs` that stands for each visited phone
    starts: Tensor  # [V]: the frame at which each phone begins

    @classmethod
    def of(cls, graphs: PhoneGraphs, frames: int, states: StateGraphs, best: Posteriors) -> "PhonePaths":
        """Extract the phones on the `best` paths through `states`, which were expanded from `graphs`."""
        visited = states.phones[best.states]
        begins = (visited.diff(prepend=visited.new_full((1,), -1)) != 0).nonzero()[:, 0]
        return cls(graphs, frames, visited[begins].int(), best.frames[begins].int())

    def band(self, segments: FrameSegments, offsets: Tensor, states: StateGraphs, margin: int) -> Band:
        """Return the range of graph states that a realignment searches in each segment of frames.

        An utterance that had no path is searched through all its states.

        The compiler numbers phones breadth first, so the range of state numbers between two phones of a path also
        covers the alternative pronunciations and the optional pauses that lie between those two phones.

        Args:
            segments: The frames of the batch, cut into segments.
            offsets: The first frame of each utterance, followed by the total number of frames, shape [B + 1].
            states: The HMM state graphs to search, which were expanded from `self.graphs` under any tying.
            margin: Number of phones of the earlier path by which each segment's range is widened on either side. It
                must be at least 1.
        """
        starts, phones = self.starts.long(), self.phones.long()
        firsts = torch.searchsorted(starts, offsets)
        earliest = torch.searchsorted(starts, segments.starts, right=True) - 1 - margin
        latest = torch.searchsorted(starts, segments.starts + segments.lengths) - 1 + margin
        # Along a long pronunciation the state numbers can exceed those of the next word, so they are not monotonic.
        lowest = pad(phones.flip(0).cummin(0).values.flip(0), (0, 1))[earliest.clamp(0, len(phones))]
        highest = pad(phones.cummax(0).values, (0, 1))[latest.clamp(0, len(phones))]
        own, ends = segments.utterances, self.graphs.graphs.state_offsets
        lows = torch.where(earliest < firsts[own], ends[own], lowest)
        highs = torch.where(latest >= firsts[own + 1], ends[own + 1], highest + 1)
        return Band(segments, torch.searchsorted(states.phones, lows), torch.searchsorted(states.phones, highs))
