"""Acoustic look-ahead: how well the rest of the utterance can go from each emission, whatever the words.

It is a backward Viterbi pass over a loop of phones in which any emission of a phone state may follow any of the state
before. That costs a few operations per score, and lets the beam drop paths several frames before they would lose.

The pass covers the *guides*: all the emissions, or only some where there are many. Any other is scored when the search
first asks for it in a tile of frames, and looks ahead on its own to the end of that tile.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import kernel
from ctxam.kernels.cpu.lazy import score_emission
from ctxam.kernels.cpu.vector import LANES

PHONE_COST = np.float32(3.0)  # stands in for the language model: about the log of the number of phones that may follow


class PhoneLoop(NamedTuple):
    """G phone states, each phone's in order. The search numbers the emissions anew, with the U guides first."""

    offsets: np.ndarray  # [G + 1]
    guides: np.ndarray  # those that each phone state may have
    phones: np.ndarray  # [G]
    places: np.ndarray  # [G]: in the phone
    remaining: np.ndarray  # [G]: states to the end of the phone, itself included
    skips: np.ndarray  # [G]
    emissions: np.ndarray  # [E]: the model's number for each of the search's
    states: np.ndarray  # [E]: a phone state that has it
    size: int  # U

    @classmethod
    def of(cls, centres: np.ndarray, table: np.ndarray, may_skip: np.ndarray, free: int, most: int) -> "PhoneLoop":
        """From contexts' centre phones [C] and emissions [C, K], and which emissions [E] allow a skip.

        The last `free` contexts name no neighbours. Their emissions guide, with the most used up to `most` in all.
        """
        rows, places = np.nonzero(table >= 0)
        width, count = table.shape[1] + 1, len(may_skip)
        states = (centres[rows] * width + (table >= 0).sum(1)[rows]) * width + places
        keys, member_of, uses = np.unique(states * count + table[rows, places], return_inverse=True, return_counts=True)
        states, starts, state_of = np.unique(keys // count, return_index=True, return_inverse=True)
        emissions, ranks = keys % count, np.lexsort((-uses, state_of)).argsort() - starts[state_of]
        chosen = (ranks == 0) | (ranks <= np.append(np.sort(ranks), count)[min(most, len(ranks))] - 1)
        chosen[member_of[rows >= len(table) - free]] = True
        guiding = np.isin(np.arange(count), emissions[chosen])
        order, owners = np.argsort(~guiding, kind="stable"), np.zeros(count, np.int64)
        owners[emissions] = state_of
        return cls(
            np.searchsorted(state_of[chosen], np.arange(len(states) + 1)),
            order.argsort()[emissions[chosen]].astype(np.uint32),
            states // width**2,
            states % width,
            states // width % width - states % width,
            np.logical_or.reduceat(may_skip[emissions], starts),
            order,
            owners[order],
            int(guiding.sum()),
        )


class Outlook(NamedTuple):
    """One utterance's scores and look-ahead. The latter is scaled, and each frame's best guide has 0."""

    values: np.ndarray  # what the lazy source reads
    scores: np.ndarray  # [T, U]
    tops: np.ndarray  # [T]: the best of those
    ahead: np.ndarray  # [T, U]: the best score from each frame and guide on
    entry: np.ndarray  # [T, phones]: the best of those that begin each phone; in column 0, any phone
    shifts: np.ndarray  # [T]: what was taken off
    best: np.ndarray  # [T, G]: the best of each phone state's guides
    onward: np.ndarray  # [T, G]: the best of the states that may follow it
    others: np.ndarray  # [E, 16]: the look-ahead of the other emissions, in the present tile


@kernel
def look_ahead(loop: Any, outlook: Any, scale: Any, slack: Any, onward: Any) -> None:
    """Fill the look-ahead of the guides. Other emissions may beat their phone's by `slack`. `onward` [U] is scratch."""
    onward[:] = 0.0
    for frame in range(len(outlook.scores) - 1, -1, -1):
        row, best, scores, level = outlook.ahead[frame], outlook.best[frame], outlook.scores[frame], outlook.tops[frame]
        for guide in range(len(row)):
            row[guide] = (scores[guide] - level) * scale + onward[guide]
        top = opening = np.float32(-1e30)  # not −inf, which would give NaN below if the graph allows no score here
        for state in range(len(best)):
            value = np.float32(-math.inf)
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                value = value if value > row[loop.guides[member]] else row[loop.guides[member]]
            best[state], top = value, max(top, value)
            if loop.places[state] == 0:
                opening = max(opening, value)
        entry = outlook.entry[frame]
        entry[:] = -math.inf
        entry[0], outlook.shifts[frame] = opening - top, top
        for guide in range(len(row)):
            onward[guide] = row[guide] = row[guide] - top
        for state in range(len(best)):
            value = opening - PHONE_COST if loop.remaining[state] == 1 else best[state + 1]
            if loop.skips[state] and loop.remaining[state] > 1:
                value = max(value, opening - PHONE_COST if loop.remaining[state] == 2 else best[state + 2])
            value -= top
            outlook.onward[frame, state], best[state] = value, best[state] - top
            if loop.places[state] == 0:
                entry[loop.phones[state]] = max(entry[loop.phones[state]], min(best[state] + slack, entry[0]))
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                guide = loop.guides[member]
                onward[guide] = value if value > onward[guide] else onward[guide]


@kernel
def look_at(loop: Any, outlook: Any, source: Any, scale: Any, start: Any, emission: Any) -> None:
    """Score one of the other emissions on the tile that begins at `start`, and fill its look-ahead."""
    own, state, frames = loop.emissions[emission], loop.states[emission], len(outlook.tops)
    score_emission(source, outlook.values, start, own)
    end = min(start + LANES, frames)
    value = max(outlook.best[end, state], outlook.onward[end, state]) if end < frames else np.float32(0)
    for frame in range(end - 1, start - 1, -1):
        value += (source.scores[own, frame - start] - outlook.tops[frame]) * scale - outlook.shifts[frame]
        outlook.others[own, frame - start] = value
        value = max(value, outlook.onward[frame, state])
