"""Numerator graphs for lattice-free MMI on chunks, built from a forced alignment.

Each phone may move a little from its aligned time, so an utterance can be cut into chunks anywhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.phone_ngram import UNSEEN, PhoneNgram, ngram_labels
from ctxam.hmm.phones import SILENCE, Phones, Position, positions
from ctxam.hmm.tying import Tying
from ctxam.hmm.words import Word
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.resources import to_device


class Timeline(NamedTuple):
    """The P aligned phones of one utterance, including pauses, with their word positions and start times."""

    phones: np.ndarray
    positions: np.ndarray
    starts: np.ndarray  # in seconds; the first is 0, and the last phone has no end

    @classmethod
    def of(cls, words: Sequence[Word], phones: Phones) -> "Timeline":
        """Build the timeline of aligned `words`, with silence in any gap before a word and after the last word."""
        rows = []
        end = 0.0
        for word in words:
            if word.phones and word.start > end + 1e-6:
                rows.append((SILENCE, Position.NONE, end))
            for phone, position in zip(word.phones, positions(len(word.phones)), strict=False):
                rows.append((phones.placed(phone.text, position), position, phone.start))
                end = phone.end
        numbers, places, starts = map(np.array, zip(*rows, (SILENCE, Position.NONE, end), strict=True))
        return cls(numbers, places, starts)

    def labels(self, tying: Tying) -> np.ndarray:
        """Return the phone n-gram's label for each phone under `tying`, shape [P]."""
        return ngram_labels(self.phones, self.positions, tying)


class Numerators(NamedTuple):
    """The numerator graphs of a minibatch of B sequences, for `LFMMILoss`.

    The graph of a whole utterance is searched directly on the network's outputs. The graph of a chunk, which is a piece
    cut from an aligned utterance, is a left-to-right sequence of up to S states. It is searched on scores [B, T, S]
    that have one column per state, gathered from the network's outputs. The field `emissions` gives the network output
    that scores each of those states, and the field `forbidden` marks the frames at which a state would be too far from
    its aligned time.
    """

    graphs: Graphs
    emissions: Tensor | None = None  # [B, S]: the network's output for each state of a chunk
    forbidden: Tensor | None = None  # [B, T, S]: where a state of a chunk would be too far from its aligned time

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Numerators":
        """Return the numerator graphs and their tensors on `device`."""
        parts = self.graphs, *self[1:]
        return Numerators._make(None if part is None else part.to(device, non_blocking=non_blocking) for part in parts)

    def pin_memory(self) -> "Numerators":
        """Return the numerators in pinned memory, for a `DataLoader` with `pin_memory=True`."""
        return Numerators._make(None if part is None else part.pin_memory() for part in (self.graphs, *self[1:]))


def chunk_numerators_of(
    timelines: Sequence[Timeline],
    times: np.ndarray,
    tolerance: float,
    ngram: PhoneNgram,
    tying: Tying,
) -> Numerators:
    """Build the LF-MMI numerator graph of one chunk from each of `timelines`, on the device of `tying`.

    `times` [B, T] gives the centre of each frame of the chunks, and `tolerance` how far a phone may move from its
    aligned time. Both are in seconds.
    """
    spans = [
        (
            max(np.searchsorted(line.starts, row[0] - tolerance, "right") - 1, 0),
            max(np.searchsorted(line.starts, row[-1] + tolerance, "right"), 1),
        )
        for line, row in zip(timelines, times, strict=True)
    ]
    shape = len(spans), max(end - first for first, end in spans)
    contexts = np.zeros((*shape, 4), np.int64)
    contexts[..., 1] = SILENCE
    entering, before, after, starts, ends = np.full((5, *shape), -np.inf)
    for row, (line, (first, end)) in enumerate(zip(timelines, spans, strict=True)):
        used = row, slice(end - first)
        labels = line.labels(tying)[:end]
        states = ngram.walk(labels)[first:]
        entering[used] = ngram.log_weights(states[:-1], labels[first:])
        shares = np.log(np.maximum(ngram.average[states], np.exp(UNSEEN)))
        before[used], after[used] = shares[:-1], shares[1:]
        starts[used], ends[used] = line.starts[first:end], np.append(line.starts, np.inf)[first + 1 : end + 1]
        contexts[used][:, 0] = np.append(SILENCE, line.phones)[first:end]
        contexts[used][:, 1] = line.phones[first:end]
        contexts[used][:, 3] = line.positions[first:end]

    # Both states of a phone have two arcs: to its looping state, and to the next phone's first state.
    count = 2 * shape[0] * shape[1]
    loops = np.arange(count) | 1
    targets = np.stack([loops, np.where((loops + 1) % (2 * shape[1]), loops + 1, loops)], axis=1)
    onward = np.pad(entering[:, 1:], ((0, 0), (0, 1)), constant_values=-np.inf).repeat(2)
    columns = (
        np.arange(shape[0] + 1) * 2 * shape[1],
        np.arange(count) % (2 * shape[1]),
        np.stack([before + entering, after], axis=2).ravel(),
        np.zeros(count),
        2 * np.arange(count + 1),
        targets.ravel(),
        np.stack([np.zeros(count), onward], axis=1).ravel(),
    )
    forbidden = (times[..., None] < starts[:, None] - tolerance) | (times[..., None] >= ends[:, None] + tolerance)
    device = next(tying.buffers()).device
    emissions = tying(to_device(contexts.reshape(-1, 4), device)).view(shape[0], -1)
    graphs = Graphs(*(to_device(column, device) for column in columns))
    return Numerators(graphs, emissions, to_device(forbidden.repeat(2, 2), device))
