"""The decoder's inner loop: Viterbi beam search over flat arrays, with history kept only where paths differ in words."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.hmm.expansion import EPSILON
from ctxam.kernels.compiled import inlined, kernel

I32, F32 = np.int32, np.float32
# A score is scaled acoustics plus language weights minus word penalties. `history` is a junction of the lattice.
TOKEN = np.dtype([("state", I32), ("emission", I32), ("score", F32), ("language", F32), ("history", I32)])
# A path that waits at a node, in a list of those with another history or word. A visit heads the list.
ARRIVAL = np.dtype([("next", I32), ("label", I32), ("score", F32), ("language", F32), ("history", I32)])
VISIT = np.dtype([("node", I32), ("level", I32), ("first", I32), ("best", I32)])
JUNCTION = np.dtype([("frame", I32), ("score", F32), ("language", F32)])
LINK = np.dtype([("source", I32), ("target", I32), ("label", I32), ("score", F32), ("language", F32)])
TOKENS, VISITS, ARRIVALS, JUNCTIONS, LINKS, TOP_LEVEL, FULL = range(7)  # places in `Space.counts`
BINS = 256
MIN_ACTIVE = 200  # with fewer tokens, the beam is doubled: it costs nothing, and saves many a last word


class Settings(NamedTuple):
    scale: np.float32  # of the acoustic scores
    word_penalty: np.float32
    beam: np.float32
    lattice_beam: np.float32
    max_active: int


class Space(NamedTuple):
    """One thread's memory. The search reports when it runs out."""

    slots: np.ndarray  # each state's token or node's visit; may be stale, so it is checked and never cleared
    tokens: np.ndarray  # [2, room]: this frame's and the next's
    visits: np.ndarray
    arrivals: np.ndarray
    junctions: np.ndarray
    links: np.ndarray
    row: np.ndarray  # one frame's scaled scores, of which the best is 0
    histogram: np.ndarray
    counts: np.ndarray

    @classmethod
    def make(cls, states: int, emissions: int, room: int, links: int) -> "Space":
        per_frame = np.empty((2, room), TOKEN), np.empty(room, VISIT), np.empty(room, ARRIVAL)
        lattice = np.empty(links, JUNCTION), np.empty(links, LINK)
        small = np.empty(emissions, F32), np.empty(BINS, np.int64), np.zeros(FULL + 1, np.int64)
        return cls(np.zeros(states, np.uint32), *per_frame, *lattice, *small)


@inlined
def _arrive(
    network: Any, space: Any, node: Any, label: Any, score: Any, language: Any, history: Any, margin: Any
) -> None:
    """Bring a path to a node, unless it is more than `margin` behind the best there."""
    counts, slot = space.counts, space.slots[np.uint32(node)]
    if counts[ARRIVALS] == len(space.arrivals):
        counts[FULL] = 1
        return
    place = -1
    if slot < counts[VISITS] and space.visits[slot].node == node:
        visit = space.visits[slot]
        best = space.arrivals[visit.best].score
        if score < best - margin:
            return
        place = visit.first
        while place >= 0 and (space.arrivals[place].history != history or space.arrivals[place].label != label):
            place = space.arrivals[place].next
        if place >= 0 and space.arrivals[place].score >= score:
            return
    else:
        space.slots[np.uint32(node)] = counts[VISITS]
        visit, best = space.visits[counts[VISITS]], F32(-math.inf)
        visit.node, visit.level, visit.first = node, network.levels[np.uint32(node)], -1
        counts[VISITS] += 1
        counts[TOP_LEVEL] = max(counts[TOP_LEVEL], visit.level)
    if place < 0:
        place = counts[ARRIVALS]
        counts[ARRIVALS] += 1
        space.arrivals[place].next, visit.first = visit.first, place
    arrival = space.arrivals[place]
    arrival.label, arrival.score, arrival.language, arrival.history = label, score, language, history
    if score > best:
        visit.best = place


@inlined
def _join(space: Any, visit: Any, frame: Any, margin: Any, always: Any) -> Any:
    """The history with which paths leave a node: a new junction if a word ends there, or several histories meet."""
    counts, best = space.counts, space.arrivals[visit.best]
    rivals, place = 0, visit.first
    while place >= 0:
        rivals += space.arrivals[place].score >= best.score - margin
        place = space.arrivals[place].next
    if rivals == 1 and best.label == EPSILON and not always:
        return best.history
    if counts[LINKS] + rivals >= len(space.links):
        counts[FULL] = 1
        return best.history
    junction, place = space.junctions[counts[JUNCTIONS]], visit.first
    junction.frame, junction.score, junction.language = frame, best.score, best.language
    while place >= 0:
        arrival = space.arrivals[place]
        if arrival.score >= best.score - margin:
            link, before = space.links[counts[LINKS]], space.junctions[arrival.history]
            link.source, link.target, link.label = arrival.history, counts[JUNCTIONS], arrival.label
            link.score, link.language = arrival.score - before.score, arrival.language - before.language
            counts[LINKS] += 1
        place = arrival.next
    counts[JUNCTIONS] += 1
    return I32(counts[JUNCTIONS] - 1)


@inlined
def _enter(slots: Any, tokens: Any, count: Any, arc: Any, score: Any, language: Any, history: Any) -> Any:
    """Put a path in the arc's target state if it is the best there. Returns the new number of tokens."""
    slot = slots[np.uint32(arc.target)]
    if slot < count and tokens[slot].state == arc.target:
        token = tokens[slot]
        if token.score >= score:
            return count
    else:
        token = tokens[np.uint64(count)]
        token.state, token.emission, slots[np.uint32(arc.target)] = arc.target, arc.label, count
        count = min(count + 1, len(tokens) - 1)  # the last place takes the overflow, which the caller then sees
    token.score, token.language, token.history = score, language, history
    return count


@inlined
def _width(space: Any, tokens: Any, count: Any, best: Any, settings: Any) -> Any:
    """This frame's beam: narrower if it would hold more than `max_active` tokens."""
    if count <= settings.max_active:
        return settings.beam * F32(2.0 if count < MIN_ACTIVE else 1.0)
    space.histogram[:] = 0
    bins_per_nat = F32(BINS) / settings.beam
    for index in range(count):
        space.histogram[np.uint32(min((best - tokens[index].score) * bins_per_nat, F32(BINS - 1)))] += 1
    kept = 0
    for place in range(BINS):
        kept += space.histogram[place]
        if kept >= settings.max_active:
            return F32(place + 1) / bins_per_nat
    return settings.beam


@kernel
def search(network: Any, space: Any, scores: np.ndarray, tops: np.ndarray, settings: Any) -> tuple[bool, int]:
    """Decode `scores` [T, E], whose row maxima are `tops`, into the junctions and links of `space`.

    Returns whether the best path reached the end of the graph, and the number of tokens that were expanded.
    """
    counts, slots, row, margin = space.counts, space.slots, space.row, settings.lattice_beam
    counts[:] = 0
    counts[JUNCTIONS] = 1
    space.junctions[0].frame, space.junctions[0].score, space.junctions[0].language = 0, 0.0, 0.0
    _arrive(network, space, I32(0), I32(EPSILON), F32(0), F32(0), I32(0), margin)
    active, best, expanded = 0, F32(0), 0
    for frame in range(len(scores) + 1):
        # Each turn leaves the states of the frame before, crosses nodes, and enters states with this frame's scores.
        old, new, last = space.tokens[frame & 1], space.tokens[~frame & 1], frame == len(scores)
        for emission in range(len(row)):
            row[emission] = F32(-math.inf) if last else (scores[frame, emission] - tops[frame]) * settings.scale
        width = _width(space, old, active, best, settings)
        floor = F32(-math.inf) if last else best - width
        # Self-loops go first: they cannot collide, and they give a bound that prunes the other arcs unseen.
        width, count, survivors, best = width + F32(0.5), 0, 0, F32(-math.inf)
        for index in range(active):
            token = old[index]
            if token.score < floor:
                continue
            emitted = np.uint32(token.emission)
            score = token.score + network.log_stay[emitted] * settings.scale + row[emitted]
            if score > best - width:
                new[np.uint64(count)] = token
                new[np.uint64(count)].score, slots[np.uint32(token.state)] = score, count
                best, count = max(best, score), count + 1
            old[np.uint64(survivors)] = token
            survivors += 1
        expanded += survivors
        for index in range(survivors):
            token = old[index]
            state = np.uint64(token.state)
            for place in range(network.arc_offsets[state], network.arc_offsets[state + np.uint64(1)]):
                arc = network.arcs[np.uint32(place)]
                score = token.score + arc.language + arc.transition * settings.scale
                if arc.label < 0:
                    if score >= floor:
                        _arrive(
                            network,
                            space,
                            arc.target,
                            arc.label,
                            score,
                            token.language + arc.language,
                            token.history,
                            margin,
                        )
                elif token.score + arc.language <= best - width:
                    break
                elif (score := score + row[np.uint32(arc.label)]) > best - width:
                    count = _enter(slots, new, count, arc, score, token.language + arc.language, token.history)
                    best = max(best, score)
        level = 0
        while level <= counts[TOP_LEVEL]:
            for index in range(counts[VISITS]):
                visit = space.visits[index]
                if visit.level != level or visit.node == network.final:
                    continue
                history, arrival = _join(space, visit, frame, margin, False), space.arrivals[visit.best]
                for place in range(network.arc_offsets[visit.node], network.arc_offsets[visit.node + 1]):
                    arc = network.arcs[np.uint32(place)]
                    score = arrival.score + arc.language
                    if arc.label < 0:
                        score -= settings.word_penalty if arc.label < EPSILON else F32(0)
                        if score >= floor:
                            _arrive(
                                network,
                                space,
                                arc.target,
                                arc.label,
                                score,
                                arrival.language + arc.language,
                                history,
                                margin,
                            )
                    elif score <= best - width:
                        break
                    elif (score := score + row[np.uint32(arc.label)]) > best - width:
                        count = _enter(slots, new, count, arc, score, arrival.language + arc.language, history)
                        best = max(best, score)
            level += 1
        if count == len(new) - 1 or counts[FULL]:
            counts[FULL] = 1
            return False, expanded
        if last or count == 0:
            slot = slots[network.final]
            ended = last and slot < counts[VISITS] and space.visits[slot].node == network.final
            for index in range(0 if ended else survivors):  # the best of the unfinished paths is better than none
                token = old[index]
                _arrive(
                    network, space, I32(network.final), I32(EPSILON), token.score, token.language, token.history, margin
                )
            if ended or survivors:
                _join(space, space.visits[slots[network.final]], frame, margin, True)
            return ended, expanded
        active, counts[VISITS], counts[ARRIVALS], counts[TOP_LEVEL] = count, 0, 0, 0
    return False, expanded


@kernel
def keep_links(space: Any, remaining: np.ndarray, kept: np.ndarray, margin: float) -> None:
    """Mark the links on paths within `margin` of the best. `remaining` is scratch, −inf for each junction."""
    remaining[-1] = 0.0
    floor = space.junctions[len(remaining) - 1].score - margin
    for index in range(len(kept) - 1, -1, -1):
        link = space.links[index]
        through = link.score + remaining[link.target]
        kept[index] = space.junctions[link.source].score + through >= floor
        if kept[index]:
            remaining[link.source] = max(remaining[link.source], through)
