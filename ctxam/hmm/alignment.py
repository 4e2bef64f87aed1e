"""Alignments of frames to context states, which are the HMM states of phones in context.

An alignment does not refer to emissions (tied states), so it remains valid when the state tying changes.
"""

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
    """The alignment of one batch, as P weighted pairs of a frame and a context state, sorted by frame.

    A context state is one HMM state of a phone in context, and each pair is called an entry. A Viterbi alignment has
    one entry per frame, and a forward-backward alignment may have several. In the fields' shapes, C is the number of
    contexts, K the largest number of states in a phone, and J the number of kinds of transition (self-loop, next state,
    skip and so on) in `Phones.jumps`.
    """

    contexts: Tensor  # [C, 2·width + 2]
    frames: Tensor  # [P]
    origins: Tensor  # [P]: the context state, as row of `contexts` · K + state index in the phone
    weights: Tensor  # [P]
    transition_counts: Tensor  # [C, K, J]
    begins: Tensor  # [P]: on a best path, whether a phone begins here

    @property
    def moves(self) -> Tensor:
        """An alias of `transition_counts`, defined here because a named tuple cannot inherit aliases."""
        return self.transition_counts

    @classmethod
    def of(cls, contexts: Tensor, phones: Phones, states: StateGraphs, posteriors: Posteriors) -> "BatchAlignment":
        """Build an alignment from the `posteriors` of a search over the HMM state graphs `states`.

        `contexts` lists the phones in context from which those graphs were expanded.
        """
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
        """Build an alignment from time-stamped phone labels, dividing each phone evenly among its states.

        Frames that no label covers are silence. The frames of an utterance without labels are left out of the
        alignment.

        Args:
            labels: The phone labels of each utterance, or None.
            edges: The times of each utterance's frame boundaries in seconds, shape [T + 1].
            phones: The phone set.
            device: The device of the result.
        """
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
        """The largest number of HMM states in a phone, K."""
        return self.transition_counts.shape[1]

    def occupancies(self, tying: Callable[[Tensor], Tensor]) -> Occupancies:
        """Return the alignment as weighted pairs of a frame and an emission, with the emissions given by `tying`."""
        return Occupancies(self.frames, take(tying(self.contexts).flatten(), self.origins), self.weights)

    def only(self, entries: Tensor) -> "BatchAlignment":
        """Keep only some of the alignment's (frame, state) pairs, given by `entries` as a boolean mask or as indices.

        The transition counts are not changed.
        """
        entries = entries.nonzero()[:, 0] if entries.dtype == torch.bool else entries
        return self._replace(
            frames=take(self.frames, entries),
            origins=take(self.origins, entries),
            weights=take(self.weights, entries),
            begins=take(self.begins, entries),
        )

    def every(self, stride: int | Tensor, offsets: Tensor) -> "BatchAlignment":
        """Keep every `stride`-th frame of each utterance, where `stride` is one number or has shape [B].

        `offsets` [B + 1] gives the first frame of each utterance in the batch, followed by the total number of frames.
        Each utterance's frames are counted from its own start, so the selection does not depend on the batching.
        """
        utterance = take(rows_of(offsets), self.frames)
        strides = stride if isinstance(stride, int) else take(stride, utterance)
        return self.only((self.frames - take(offsets, utterance)) % strides == 0)

    def speech(self) -> "BatchAlignment":
        """Return the alignment without its frames of silence and garbage.

        Such frames say little about the speaker or about the differences between phones.
        """
        return self.only(take(centres(self.contexts) >= FIRST_SPEECH, self.origins // self.states_per_phone))

    def upsampled(self, edges: Tensor) -> "BatchAlignment":
        """Convert the alignment to a higher frame rate, where frame t becomes the frames `edges[t]:edges[t + 1]`."""
        frames, entries = take_rows(edges, self.frames)
        repeated = self.only(entries)
        repeated = repeated._replace(frames=frames, begins=repeated.begins & (frames == edges[repeated.frames]))
        return repeated.only(frames.argsort(stable=True))

    def recut(self, phones: Phones, frames: int | None = None) -> "BatchAlignment":
        """Divide the frames of each phone in a Viterbi alignment among that phone's HMM states in the set `phones`.

        By default the states get equal shares of the phone's frames. If the argument `frames` is given, each state in
        turn gets that many frames, and the last state gets the rest. The transition counts are recomputed.
        """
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
    """The alignments of frames to HMM states, for the batches of utterances that this process handles.

    The log-likelihood and the frame count cover all processes (ranks) of a distributed run.
    """

    batches: list[BatchAlignment]
    log_likelihood: float  # per frame
    frames: float
    unaligned: list[Failure]
    # Each batch's best phone paths, kept if the back end can use them to narrow the next alignment.
    phone_paths: Sequence[PhonePaths] = field(default=(), repr=False)

    @property
    def failure_messages(self) -> dict[str, str]:
        """The reason why each unaligned utterance failed, by utterance id."""
        return {failure.utterance: failure.message for failure in self.unaligned}

    def recut(self, phones: Phones, frames: int | None = None) -> "StateAlignment":
        """Divide the frames of each aligned phone among that phone's HMM states in the phone set `phones`.

        This applies `BatchAlignment.recut` to every batch.
        """
        return replace(self, batches=[batch.recut(phones, frames) for batch in self.batches])

    def transition_counts(self, tying: Tying, ranks: Ranks) -> Tensor:
        """Count the HMM transitions over all `ranks`, shape [R, J].

        There is one row for each of the R tied states of `tying`, and one column for each of the J kinds of transition
        in `Phones.jumps`.
        """
        counts = next(tying.buffers()).new_zeros(tying.num_emissions + 1, len(tying.phones.jumps), dtype=torch.float64)
        tables = parallel_map(tying, (batch.contexts for batch in self.batches))
        for batch, table in zip(self.batches, tables, strict=True):
            # Row 0 collects the padding (NO_STATE) and is dropped.
            counts.index_add_(0, table.flatten() + 1, batch.transition_counts.flatten(0, 1))
        ranks.all_reduce(counts)
        return counts[1:]
