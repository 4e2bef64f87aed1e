"""An alignment of frames to context states. It names no emission, so it outlives the tying that made it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.failures import Failure
from ctxam.corpus.labels import Label
from ctxam.hmm.contexts import centres
from ctxam.hmm.hmms import StateGraphs
from ctxam.hmm.phone_paths import PhonePaths
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE, Phones, Position
from ctxam.hmm.topology import NEXT, STAY
from ctxam.hmm.tying import Tying
from ctxam.kernels.backend import Occupancies, Posteriors
from ctxam.kernels.ragged import rows_of, sum_by, take, take_rows
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.released import StateAlignmentAliases
from ctxam.runtime.threads import parallel_map


class BatchAlignment(NamedTuple):
    """One batch's P entries, in order of frame. A best path has one for each frame."""

    contexts: Tensor  # [C, 2·width + 2]
    frames: Tensor  # [P]
    origins: Tensor  # [P]: a row of `contexts` · K + a place in the phone
    weights: Tensor  # [P]
    transition_counts: Tensor  # [C, K, J]
    begins: Tensor  # [P]: on a best path, whether a phone begins here

    @property
    def moves(self) -> Tensor:
        """The released name of `transition_counts`, which a named tuple cannot inherit."""
        return self.transition_counts

    @classmethod
    def of(cls, contexts: Tensor, phones: Phones, states: StateGraphs, posteriors: Posteriors) -> "BatchAlignment":
        """From a search over `states`, which were expanded from `contexts`."""
        shape = len(contexts), max(phones.states), len(phones.jumps)
        counts = sum_by(posteriors.arc_counts, states.transitions, math.prod(shape)).view(shape)
        visited = take(states.phones, posteriors.states)
        begins = visited.diff(prepend=visited.new_full((1,), -1)) != 0
        return cls(
            contexts, posteriors.frames, take(states.origins, posteriors.states), posteriors.weights, counts, begins
        )

    @classmethod
    def labelled(
        cls, labels: Sequence[Sequence[Label] | None], edges: Sequence[np.ndarray], phones: Phones, device: torch.device
    ) -> "BatchAlignment":
        """From each utterance's phone `labels`, if it has any, and its frames' times. What none covers is silence."""
        contexts = [np.zeros((0, 4), np.int64)]
        frames = [np.zeros(0, np.int64)]
        begins = [np.zeros(0, bool)]
        end = 0
        for segments, times in zip(labels, edges, strict=True):
            middles = (times[1:] + times[:-1]) / 2
            end += len(middles)
            if not segments:
                continue
            starts, ends = np.array([(label.start, label.end) for label in segments]).T
            label_of = np.searchsorted(starts, middles, side="right") - 1
            label_of[middles >= ends[label_of]] = -1
            begins.append(np.diff(label_of, prepend=-2) != 0)
            said = np.array([*(phones.number(label.phone) for label in segments), SILENCE])[label_of[begins[-1]]]
            padded = np.pad(said, 1, constant_values=SILENCE)
            contexts.append(np.stack([padded[:-2], said, padded[2:], np.full_like(said, Position.INSIDE)], axis=1))
            frames.append(np.arange(end - len(middles), end))
        table, entries, firsts = (
            torch.from_numpy(np.concatenate(part)).to(device) for part in (contexts, frames, begins)
        )
        weights = torch.ones(len(entries), device=device)
        by_phone = cls(table, entries, firsts.cumsum(0) - 1, weights, table.new_zeros(len(table), 1, 0), firsts)
        return by_phone.recut(phones)

    @property
    def states_per_phone(self) -> int:
        """K."""
        return self.transition_counts.shape[1]

    def occupancies(self, tying: Callable[[Tensor], Tensor]) -> Occupancies:
        """The entries with their emissions under `tying`."""
        return Occupancies(self.frames, take(tying(self.contexts).flatten(), self.origins), self.weights)

    def only(self, entries: Tensor) -> "BatchAlignment":
        """Just these `entries`, by a mask or by their numbers. The transition counts stay those of all."""
        entries = entries.nonzero()[:, 0] if entries.dtype == torch.bool else entries
        return self._replace(
            frames=take(self.frames, entries),
            origins=take(self.origins, entries),
            weights=take(self.weights, entries),
            begins=take(self.begins, entries),
        )

    def every(self, stride: int | Tensor, offsets: Tensor) -> "BatchAlignment":
        """Every `stride`-th frame of each utterance, or a stride [B] for each. The choice is the same in any batch."""
        utterance = take(rows_of(offsets), self.frames)
        strides = stride if isinstance(stride, int) else take(stride, utterance)
        return self.only((self.frames - take(offsets, utterance)) % strides == 0)

    def speech(self) -> "BatchAlignment":
        """Without silence and garbage, which say little about a speaker or about what separates phones."""
        return self.only(take(centres(self.contexts) >= FIRST_SPEECH, self.origins // self.states_per_phone))

    def upsampled(self, edges: Tensor) -> "BatchAlignment":
        """With each entry repeated over the finer frames from `edges[frame]` to `edges[frame + 1]`."""
        frames, entries = take_rows(edges, self.frames)
        repeated = self.only(entries)
        repeated = repeated._replace(frames=frames, begins=repeated.begins & (frames == edges[repeated.frames]))
        return repeated.only(frames.argsort(stable=True))

    def recut(self, phones: Phones, frames: int | None = None) -> "BatchAlignment":
        """A best path with each phone cut into its states in `phones`: evenly, or after every so many `frames`."""
        shape = len(self.contexts), max(phones.states), len(phones.jumps)
        context = self.origins // self.states_per_phone
        segment = self.begins.cumsum(0) - 1
        elapsed = torch.arange(len(segment), device=segment.device) - self.begins.nonzero()[:, 0][segment]
        states = context.new_tensor(phones.states)[centres(self.contexts)][context]
        places = (
            (elapsed // frames).minimum(states - 1) if frames else elapsed * states // torch.bincount(segment)[segment]
        )
        origins = context * shape[1] + places
        column = torch.where((origins == origins.roll(-1)) & ~self.begins.roll(-1), STAY, NEXT)
        counts = torch.bincount(origins * shape[2] + column, minlength=math.prod(shape))
        return self._replace(origins=origins, transition_counts=counts.double().view(shape))


@dataclass(frozen=True)
class StateAlignment(StateAlignmentAliases):
    """This rank's batches, with figures that cover all ranks."""

    batches: list[BatchAlignment]
    log_likelihood: float  # per frame
    frames: float
    unaligned: list[Failure]
    phone_paths: Sequence[PhonePaths] = field(default=(), repr=False)  # of each batch, if the back end can realign

    @property
    def failure_messages(self) -> dict[str, str]:
        return {failure.utterance: failure.message for failure in self.unaligned}

    def recut(self, phones: Phones, frames: int | None = None) -> "StateAlignment":
        """See `BatchAlignment.recut`."""
        return replace(self, batches=[batch.recut(phones, frames) for batch in self.batches])

    def transition_counts(self, tying: Tying, ranks: Ranks) -> Tensor:
        """How often the states of each row of `tying` were left by each jump, on all `ranks`: [R, J]."""
        counts = next(tying.buffers()).new_zeros(tying.num_emissions + 1, len(tying.phones.jumps), dtype=torch.float64)
        tables = parallel_map(tying, (batch.contexts for batch in self.batches))
        for batch, table in zip(self.batches, tables, strict=True):
            counts.index_add_(0, table.flatten() + 1, batch.transition_counts.flatten(0, 1))  # row 0 takes NO_STATE
        ranks.all_reduce(counts)
        return counts[1:]
