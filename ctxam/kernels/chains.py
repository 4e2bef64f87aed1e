"""Left-to-right chains of tokens: the graphs of CTC, and of the monotonic alignments of speech synthesis."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of


class Chains(NamedTuple):
    """B token sequences. A path stays in each token for one frame or more, and takes the tokens in order.

    With a blank, a path may also spend any number of frames in the blank before, between and after the tokens, and it
    must do so between two equal tokens. That is the topology of CTC.
    """

    tokens: Tensor  # [B, L], int64: the column of the scores that each token reads. Padding may hold anything.
    sizes: Tensor  # [B], int64: the number of tokens in each sequence
    blank: int | None = None  # the blank's column

    def to(self, device: torch.device) -> "Chains":
        """Return the chains on `device`."""
        return Chains(self.tokens.to(device), self.sizes.to(device), self.blank)

    def is_token(self) -> Tensor:
        """Return a mask [B, L] that is true where `tokens` holds a token, and false where it holds padding."""
        return torch.arange(self.tokens.shape[1], device=self.sizes.device) < self.sizes[:, None]

    def fewest_frames(self) -> Tensor:
        """Return the number of frames in the shortest path through each chain, shape [B]."""
        if self.blank is None:
            return self.sizes
        return self.sizes + ((self.tokens[:, 1:] == self.tokens[:, :-1]) & self.is_token()[:, 1:]).sum(1)

    def columns(self, places: Tensor) -> Tensor:
        """Return the column of the scores [B, T] that each frame reads, given the frame's position in its chain.

        `places` [B, T] holds those positions, as indices into each row of `tokens`, with −1 for a frame in the blank.
        The chains must have a blank.
        """
        return torch.nn.functional.pad(self.tokens, (1, 0), value=self.blank).gather(1, places + 1)

    def graphs(self) -> Graphs:
        """Return the chains as general graphs. With a blank, state 2i + 1 of a graph is its token i."""
        step = 1 if self.blank is None else 2
        counts = step * self.sizes + step - 1
        state_offsets = offsets_of(counts)
        rows = rows_of(state_offsets)
        states = torch.arange(len(rows), device=rows.device)
        places = states - state_offsets[rows]
        remaining = counts[rows] - 1 - places
        padded = torch.nn.functional.pad(self.tokens, (0, 2))
        emissions = padded[rows, places // step]
        may_skip = torch.zeros_like(places, dtype=torch.bool)
        if self.blank is not None:
            may_skip = (places % 2 == 1) & (remaining > 1) & (padded[rows, places // 2 + 1] != emissions)
            emissions = emissions.masked_fill(places % 2 == 0, self.blank)
        arc_offsets = offsets_of(1 + (remaining > 0).long() + may_skip)  # the arcs of a state jump by 0, 1 and 2
        sources = rows_of(arc_offsets)
        targets = sources + torch.arange(len(sources), device=rows.device) - arc_offsets[sources]
        zeros = torch.zeros_like(states, dtype=torch.float32)
        log_initial, log_final = (zeros.masked_fill(distance >= step, -torch.inf) for distance in (places, remaining))
        return Graphs(state_offsets, emissions, log_initial, log_final, arc_offsets, targets, zeros[sources])


class ChainPaths(NamedTuple):
    """The best path through each of B chains, with its score."""

    totals: Tensor  # [B], float64: −inf if there is no path, and NaN if a score that was needed is NaN or +inf
    places: Tensor  # [B, T]: each frame's token by its place in the chain; −1 for a blank, padding or no path
