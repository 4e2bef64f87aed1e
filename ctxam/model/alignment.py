"""An alignment of frames to context states. It names no emission, so it outlives the tying that made it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.ctm import Label
from ctxam.hmm.contexts import centres
from ctxam.hmm.models import MOVES, NEXT, STAY, States
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE, Phones, Position
from ctxam.hmm.tying import Tying
from ctxam.kernels.backend import Occupancies, Posteriors
from ctxam.kernels.ragged import rows_of, sum_by
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.threads import parallel_map


class Aligned(NamedTuple):
    """One batch's entries. An origin is a row of `contexts` · K + a place in the phone."""

    contexts: Tensor  # [C, 2·reach + 2]
    frames: Tensor  # [P]
    origins: Tensor  # [P]
    weights: Tensor  # [P]
    moves: Tensor  # [C, K, 3]

    @classmethod
    def of(cls, contexts: Tensor, width: int, states: States, found: Posteriors) -> "Aligned":
        moves = sum_by(found.arc_counts, states.moves, len(contexts) * width * MOVES).view(-1, width, MOVES)
        return cls(contexts, found.frames, states.origins[found.states], found.weights, moves)

    @classmethod
    def labelled(
        cls, labels: Sequence[Sequence[Label] | None], edges: Sequence[np.ndarray], phones: Phones, device: torch.device
    ) -> "Aligned":
        """From each utterance's phone labels, if it has any, and its frames' times. What no label covers is silence."""
        contexts, frames, origins, first = (
            [np.zeros((0, 4), np.int64)],
            [np.zeros(0, np.int64)],
            [np.zeros(0, np.int64)],
            0,
        )
        for own, times in zip(labels, edges, strict=True):
            middles, first = (times[1:] + times[:-1]) / 2, first + len(times) - 1
            if own:
                starts, ends = np.array([label[:2] for label in own]).T
                covering = np.searchsorted(starts, middles, side="right") - 1
                covering[middles >= ends[covering]] = -1
                begins = np.diff(covering, prepend=-2) != 0
                said = np.array([*(phones.number(label.phone) for label in own), SILENCE])[covering[begins]]
                padded = np.pad(said, 1, constant_values=SILENCE)
                origins.append(np.cumsum(begins) - 1 + sum(map(len, contexts)))
                contexts.append(np.stack([padded[:-2], said, padded[2:], np.full_like(said, Position.INSIDE)], axis=1))
                frames.append(np.arange(first - len(middles), first))
        table, entries, segments = (
            torch.from_numpy(np.concatenate(part)).to(device) for part in (contexts, frames, origins)
        )
        return cls(
            table, entries, segments, torch.ones(len(entries), device=device), table.new_zeros(len(table), 1, MOVES)
        ).recut(phones)

    def occupancies(self, tying: Tying) -> Occupancies:
        return Occupancies(self.frames, tying(self.contexts).flatten()[self.origins], self.weights)

    def only(self, entries: Tensor) -> "Aligned":
        return self._replace(frames=self.frames[entries], origins=self.origins[entries], weights=self.weights[entries])

    def every(self, stride: int | Tensor, offsets: Tensor) -> "Aligned":
        """Every `stride`-th frame of each utterance, or a stride [B] for each. The choice is the same in any batch."""
        utterance = rows_of(offsets)[self.frames]
        return self.only(
            (self.frames - offsets[utterance]) % (stride if isinstance(stride, int) else stride[utterance]) == 0
        )

    def speech(self) -> "Aligned":
        """Without silence and garbage, which say little about a speaker or about what separates phones."""
        return self.only((centres(self.contexts) >= FIRST_SPEECH)[self.origins // self.moves.shape[1]])

    def recut(self, phones: Phones) -> "Aligned":
        """A best path with each phone cut evenly into the number of states that it has in `phones`."""
        old, new = self.moves.shape[1], max(phones.states)
        context, place = self.origins // old, self.origins % old
        begins = (context != context.roll(1)) | (place < place.roll(1))
        begins[:1] = True
        segment, starts = begins.cumsum(0) - 1, begins.nonzero()[:, 0]
        elapsed = torch.arange(len(segment), device=segment.device) - starts[segment]
        counts = context.new_tensor(phones.states)[centres(self.contexts)][context]
        origins = context * new + elapsed * counts // torch.bincount(segment)[segment]
        move = torch.where((origins == origins.roll(-1)) & ~begins.roll(-1), STAY, NEXT)
        moves = torch.bincount(origins * MOVES + move, minlength=len(self.contexts) * new * MOVES)
        return self._replace(origins=origins, moves=moves.double().view(-1, new, MOVES))


@dataclass
class Alignment:
    """This rank's batches, with figures that cover all ranks."""

    batches: list[Aligned]
    log_likelihood: float  # per frame
    frames: float
    failures: dict[str, str]  # why each utterance that has no path has none

    def moves(self, tying: Tying, ranks: Ranks) -> Tensor:
        """How often each emission's states were left in each way: [E, 3]."""
        counts = next(tying.buffers()).new_zeros(tying.num_emissions + 1, MOVES, dtype=torch.float64)
        for batch, table in zip(self.batches, parallel_map(tying, (one.contexts for one in self.batches)), strict=True):
            counts.index_add_(0, table.flatten() + 1, batch.moves.flatten(0, 1))  # row 0 takes NO_STATE
        ranks.add(counts)
        return counts[1:]
