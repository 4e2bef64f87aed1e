"""Acoustic look-ahead: how well the rest of the utterance can go from each emission, whatever the words.

It is a backward Viterbi pass over a loop of phones in which any emission of a phone state may follow any of the state
before. That costs a few operations per score, and lets the beam drop paths several frames before they would lose.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import kernel

PHONE_COST = np.float32(3.0)  # stands in for the language model: about the log of the number of phones that may follow


class PhoneLoop(NamedTuple):
    """G phone states, each phone's in order, and the emissions that each may have."""

    offsets: np.ndarray  # [G + 1]
    emissions: np.ndarray
    places: np.ndarray  # [G]: in the phone
    remaining: np.ndarray  # [G]: states to the end of the phone, itself included
    skips: np.ndarray  # [G]

    @classmethod
    def of(cls, centres: np.ndarray, table: np.ndarray, may_skip: np.ndarray) -> "PhoneLoop":
        """From some contexts' centre phones [C] and emissions [C, K], and which emissions [E] allow a skip."""
        rows, places = np.nonzero(table >= 0)
        sizes = (table >= 0).sum(1)[rows]
        members = np.unique(np.stack([centres[rows], sizes, places, table[rows, places]], axis=1), axis=0)
        states, starts = np.unique(members[:, :3], axis=0, return_index=True)
        emissions = members[:, 3].astype(np.uint32)
        skips = np.logical_or.reduceat(may_skip[emissions], starts)
        return cls(np.append(starts, len(members)), emissions, states[:, 2].copy(), states[:, 1] - states[:, 2], skips)


@kernel
def look_ahead(loop: Any, scores: Any, tops: Any, scale: Any, ahead: Any, entry: Any, onward: Any, best: Any) -> None:
    """Fill `ahead` [T, E] with the best scaled score from each frame and emission on, of which each frame's top is 0.

    `entry` [T] gets the best of those that begin a phone. `onward` [E] and `best` [G] are scratch.
    """
    onward[:] = 0.0
    for frame in range(len(scores) - 1, -1, -1):
        row = ahead[frame]
        for emission in range(len(row)):
            row[emission] = (scores[frame, emission] - tops[frame]) * scale + onward[emission]
        top = opening = np.float32(-1e30)  # not −inf, which would give NaN below if the graph allows no score here
        for state in range(len(best)):
            value = np.float32(-math.inf)
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                value = value if value > row[loop.emissions[member]] else row[loop.emissions[member]]
            best[state], top = value, max(top, value)
            if loop.places[state] == 0:
                opening = max(opening, value)
        entry[frame] = opening - top
        for emission in range(len(row)):
            onward[emission] = row[emission] = row[emission] - top
        for state in range(len(best)):
            value = opening - PHONE_COST if loop.remaining[state] == 1 else best[state + 1]
            if loop.skips[state] and loop.remaining[state] > 1:
                value = max(value, opening - PHONE_COST if loop.remaining[state] == 2 else best[state + 2])
            value -= top
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                emitted = loop.emissions[member]
                onward[emitted] = value if value > onward[emitted] else onward[emitted]
