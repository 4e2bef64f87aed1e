"""Acoustic look-ahead: an estimate of the best score from each frame and emission to the end of the utterance.

The estimate ignores the words. It comes from a backward Viterbi pass over a loop of phones, in which any emission of a
phone state may follow any emission of the state before. That costs a few operations per score, and lets the beam drop
poor paths several frames earlier than it otherwise would.

The emissions that the pass covers are called *guides*. In a small model all the emissions are guides, and in a large
model only some. Any other emission is scored on demand, for a block of 16 frames at a time, and its look-ahead is
computed separately up to the end of that block.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.hmm.topology import NEXT
from ctxam.kernels.backend import EXIT
from ctxam.kernels.compiled import kernel, not_inlined
from ctxam.kernels.cpu.lazy import score_emission
from ctxam.kernels.cpu.vector import LANES

NO_ARC = -2
PHONE_COST = np.float32(3.0)  # replaces the LM cost: about the log of the number of phones that may follow


class PhoneLoop(NamedTuple):
    """The phone loop that the acoustic look-ahead searches: a graph in which any phone may follow any other.

    The loop has G states, one for each HMM state of each phone regardless of context. A phone's states are consecutive.

    The search network labels each of its HMM states with a number that stands for an emission together with its
    transitions. Of the L labels, the first U are the guides: the labels whose emissions the look-ahead scores on every
    frame.
    """

    offsets: np.ndarray  # [G + 1]: where each phone state's `guides` begin
    guides: np.ndarray  # the guide labels that each phone state may have
    phones: np.ndarray  # [G]: the phone of each state
    places: np.ndarray  # [G]: each state's position in its phone
    successors: np.ndarray  # [G, J − 1]: the state that each jump but the self-loop leads to, EXIT, or NO_ARC
    emissions: np.ndarray  # [L]: the model's emission for each label
    states: np.ndarray  # [L]: a phone state that has each label
    size: int  # U, the number of guides


def phone_loop(
    centres: np.ndarray, table: np.ndarray, allowed: np.ndarray, jumps: np.ndarray, free: int, most: int
) -> PhoneLoop:
    """Build the acoustic look-ahead's loop of phones, and choose its guides: the labels that it always scores.

    Each of the L labels stands for an emission together with its transitions, like Kaldi's transition state.

    Args:
        centres: The centre phone of each of C phones in context, shape [C].
        table: The label of each HMM state of each phone in context, shape [C, K]. It is negative beyond the last state
            of a phone with fewer than K states.
        allowed: Which of the `jumps` each label allows, shape [L, J].
        jumps: The number of states by which each kind of transition moves on, shape [J].
        free: Number of rows at the end of `table` that are context-independent phones. Their labels are always guides.
        most: Approximate number of guides. For each phone state, the labels that occur in the most contexts are chosen.

    Returns:
        The loop, in which the labels are renumbered so that the guides come first. Its field `emissions` maps each new
        label to the label's number in `table`.
    """
    rows, places = np.nonzero(table >= 0)
    width = table.shape[1] + 1
    count = len(allowed)
    states = (centres[rows] * width + (table >= 0).sum(1)[rows]) * width + places  # packs phone, size and place
    pairs, pair_of, uses = np.unique(states * count + table[rows, places], return_inverse=True, return_counts=True)
    states, starts, state_of = np.unique(pairs // count, return_index=True, return_inverse=True)
    labels = pairs % count

    ranks = np.lexsort((-uses, state_of)).argsort() - starts[state_of]  # by use, within each phone state
    chosen = (ranks == 0) | (ranks < np.append(np.sort(ranks), count)[min(most, len(ranks))])
    chosen[pair_of[rows >= len(table) - free]] = True
    guiding = np.isin(np.arange(count), labels[chosen])
    order = np.argsort(~guiding, kind="stable")
    owners = np.zeros(count, np.int64)
    owners[labels] = state_of

    sizes = (states // width % width)[:, None]
    targets = (states % width)[:, None] + jumps[NEXT:]
    exists = np.logical_or.reduceat(allowed[labels, NEXT:], starts) & (targets >= 0) & (targets <= sizes)
    successors = np.where(targets == sizes, EXIT, np.arange(len(states))[:, None] + jumps[NEXT:])
    return PhoneLoop(
        offsets=np.searchsorted(state_of[chosen], np.arange(len(states) + 1)),
        guides=order.argsort()[labels[chosen]].astype(np.uint32),
        phones=states // width**2,
        places=states % width,
        successors=np.where(exists, successors, NO_ARC),
        emissions=order,
        states=owners[order],
        size=int(guiding.sum()),
    )


class LookAhead(NamedTuple):
    """One utterance's acoustic look-ahead, with the scores of the U guides (the emissions scored on every frame).

    The look-ahead is multiplied by the acoustic scale, and shifted so that it is 0 for each frame's best guide.
    """

    values: np.ndarray  # the features or scores that the `ScoreCache` reads
    scores: np.ndarray  # [T, U]: the guides' scores
    tops: np.ndarray  # [T]: each frame's best guide score
    ahead: np.ndarray  # [T, U]: the best score from each frame and guide on
    entry: np.ndarray  # [T, phones]: the best look-ahead on entering each phone; column 0 is for any phone
    shifts: np.ndarray  # [T]: what was subtracted from each frame's look-ahead
    best: np.ndarray  # [T, G]: the best look-ahead among each phone state's guides
    onward: np.ndarray  # [T, G]: the best look-ahead among the successors of each phone state
    others: np.ndarray  # [E, 16]: the look-ahead of the emissions that are not guides, on the current 16 frames


@kernel
def fill_look_ahead(loop: PhoneLoop, look_ahead: LookAhead, scale: Any, slack: Any, onward: np.ndarray) -> None:
    """Compute one utterance's acoustic look-ahead by a backward Viterbi pass over the phone loop.

    The pass covers the U guides, which are the emissions that are scored on every frame.

    Args:
        loop: The phone loop.
        look_ahead: The utterance's look-ahead arrays. `scores` and `tops` are read, and `ahead`, `entry`, `shifts`,
            `best` and `onward` are filled.
        scale: The factor on the acoustic scores, a float32.
        slack: An allowance for the emissions that are not guides, a float32. Such an emission's look-ahead is assumed
            to be at most this much above the best look-ahead among its phone state's guides.
        onward: Scratch memory, shape [U].
    """
    onward[:] = 0.0
    for frame in range(len(look_ahead.scores) - 1, -1, -1):
        row = look_ahead.ahead[frame]
        best = look_ahead.best[frame]
        scores = look_ahead.scores[frame]
        level = look_ahead.tops[frame]
        for guide in range(len(row)):
            row[guide] = (scores[guide] - level) * scale + onward[guide]
        top = opening = np.float32(-1e30)  # not −inf, which would give NaN below if the graph allows no score here
        for state in range(len(best)):
            value = np.float32(-math.inf)
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                value = value if value > row[loop.guides[member]] else row[loop.guides[member]]
            best[state] = value
            top = max(top, value)
            if loop.places[state] == 0:
                opening = max(opening, value)
        entry = look_ahead.entry[frame]
        entry[:] = -math.inf
        entry[0] = opening - top
        look_ahead.shifts[frame] = top
        for guide in range(len(row)):
            onward[guide] = row[guide] = row[guide] - top
        for state in range(len(best)):
            value = np.float32(-math.inf)
            for successor in loop.successors[state]:
                if successor != NO_ARC:
                    value = max(value, opening - PHONE_COST if successor == EXIT else best[successor])
            look_ahead.onward[frame, state] = value - top
        for state in range(len(best)):
            value = look_ahead.onward[frame, state]
            best[state] -= top
            if loop.places[state] == 0:
                entry[loop.phones[state]] = max(entry[loop.phones[state]], min(best[state] + slack, entry[0]))
            for member in range(np.uint64(loop.offsets[state]), np.uint64(loop.offsets[state + 1])):
                guide = loop.guides[member]
                onward[guide] = value if value > onward[guide] else onward[guide]


@not_inlined
def look_at(loop: Any, look_ahead: Any, source: Any, scale: Any, start: Any, emission: Any) -> None:
    """Score an emission that `fill_look_ahead` does not cover, on the 16 frames from `start`.

    `emission` is the search network's label for the emission. The scores go to the cache `source`, and the emission's
    look-ahead on those frames goes to `look_ahead.others`.
    """
    tied_state = loop.emissions[emission]
    state = loop.states[emission]
    frames = len(look_ahead.tops)
    score_emission(source, look_ahead.values, start, tied_state)
    end = min(start + LANES, frames)
    value = max(look_ahead.best[end, state], look_ahead.onward[end, state]) if end < frames else np.float32(0)
    for frame in range(end - 1, start - 1, -1):
        value += (source.scores[tied_state, frame - start] - look_ahead.tops[frame]) * scale - look_ahead.shifts[frame]
        look_ahead.others[tied_state, frame - start] = value
        value = max(value, look_ahead.onward[frame, state])
