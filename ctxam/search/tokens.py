"""The decoder's inner loop: Viterbi beam search over flat arrays, with history only where paths differ in words.

It is token passing (Young, Russell and Thornton, 1989). A token is the best path into one HMM state. In each frame the
tokens within the beam take their self-loops, and then their other arcs. A path that leaves a phone *arrives* at a node
of the graph, which takes no time. Nodes are then crossed in order of level, so that each has all its arrivals before
it is left. Only the best arrival goes on. Where a word ends, or arrivals with different histories meet, those within
the lattice beam become the links into a new lattice node, and that node is the history from there on.

The beam compares scores plus the acoustic look-ahead. `slots` finds a state's token, and is never cleared: an entry
counts only if the token that it points to is in that state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.hmm.expansion import EPSILON
from ctxam.kernels.compiled import compiled, inlined, kernel
from ctxam.kernels.cpu.lazy import start_tile
from ctxam.kernels.cpu.vector import LANES, prefetch
from ctxam.search.lookahead import look_at

I32 = np.int32
F32 = np.float32
# A score is scaled acoustics plus language weights minus word penalties. `history` is a node of the lattice.
# `look_ahead_score` adds the acoustic look-ahead, and is what the beam goes by.
PATH = [("score", F32), ("language", F32), ("history", I32), ("trace", I32)]
TOKEN = np.dtype([("state", I32), ("emission", I32), ("look_ahead_score", F32), *PATH])
# A path that waits at a node, in a list of those with another history or word. A visit heads the list.
ARRIVAL = np.dtype([("next", I32), ("label", I32), *PATH])
VISIT = np.dtype([("node", I32), ("level", I32), ("first", I32), ("best", I32), ("bound", F32)])
LATTICE_NODE = np.dtype([("frame", I32), ("score", F32), ("language", F32)])
LINK = np.dtype([("source", I32), ("target", I32), ("label", I32), ("score", F32), ("language", F32), ("trace", I32)])
# Where a path entered a state. A token that has just entered one holds the complement of its last trace.
TRACE = np.dtype([("before", I32), ("emission", I32), ("frame", I32)])
VISITS, ARRIVALS, LATTICE_NODES, LINKS, TRACES, TOP_LEVEL, FULL = range(7)  # places in `Space.counts`
BINS = 256
MIN_ACTIVE = 200  # with fewer tokens, the beam is doubled: it costs nothing, and saves many a last word


class Settings(NamedTuple):
    scale: np.float32  # of the acoustic scores
    word_penalty: np.float32
    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    tracing: bool  # whether to record the states of each link


class Frame(NamedTuple):
    """What the steps of the search need to know of the frame that they enter."""

    tokens: np.ndarray  # that are being made
    scores: np.ndarray  # [U]: of the guides
    top: np.float32  # the best of those
    ahead: np.ndarray  # [U]: their look-ahead; empty after the last frame
    entry: np.ndarray  # [phones]
    width: np.float32  # of the beam
    time: int


class Space(NamedTuple):
    """One thread's memory. The search reports when it runs out."""

    slots: np.ndarray  # each state's token or node's visit; may be stale, so it is checked and never cleared
    tokens: np.ndarray  # [2, room]: this frame's and the next's
    visits: np.ndarray
    arrivals: np.ndarray
    lattice_nodes: np.ndarray
    links: np.ndarray
    traces: np.ndarray
    histogram: np.ndarray
    counts: np.ndarray

    @classmethod
    def make(cls, states: int, room: int, links: int, traces: int) -> "Space":
        per_frame = np.empty((2, room), TOKEN), np.empty(room, VISIT), np.empty(room, ARRIVAL)
        lattice = np.empty(links, LATTICE_NODE), np.empty(links, LINK), np.empty(traces, TRACE)
        small = np.empty(BINS, np.int64), np.zeros(FULL + 1, np.int64)
        return cls(np.zeros(states, np.uint32), *per_frame, *lattice, *small)


@inlined
def _arrive(
    network: Any, space: Any, node: Any, label: Any, score: Any, language: Any, path: Any, bound: Any, margin: Any
) -> None:
    """Bring `path` to a node whose look-ahead is at most `bound`, unless it is over `margin` behind the best there."""
    counts = space.counts
    slot = space.slots[np.uint32(node)]
    history = path.history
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
        visit = space.visits[counts[VISITS]]
        best = F32(-math.inf)
        visit.node = node
        visit.level = network.levels[np.uint32(node)]
        visit.first = -1
        visit.bound = bound
        counts[VISITS] += 1
        prefetch(network.arcs, network.arc_offsets[np.uint32(node)])
        counts[TOP_LEVEL] = max(counts[TOP_LEVEL], visit.level)
    if place < 0:
        place = counts[ARRIVALS]
        counts[ARRIVALS] += 1
        space.arrivals[place].next = visit.first
        visit.first = place
    arrival = space.arrivals[place]
    arrival.label = label
    arrival.score = score
    arrival.language = language
    arrival.history = history
    arrival.trace = path.trace
    if score > best:
        visit.best = place


@inlined
def _join(space: Any, visit: Any, frame: Any, margin: Any, always: Any) -> Any:
    """The history with which paths leave a node: a new lattice node if a word ends there, or several histories meet."""
    counts = space.counts
    best = space.arrivals[visit.best]
    contenders = 0
    place = visit.first
    while place >= 0:
        contenders += space.arrivals[place].score >= best.score - margin
        place = space.arrivals[place].next
    if contenders == 1 and best.label == EPSILON and not always:
        return best.history
    if counts[LINKS] + contenders >= len(space.links):
        counts[FULL] = 1
        return best.history
    lattice_node = space.lattice_nodes[counts[LATTICE_NODES]]
    place = visit.first
    lattice_node.frame = frame
    lattice_node.score = best.score
    lattice_node.language = best.language
    while place >= 0:
        arrival = space.arrivals[place]
        if arrival.score >= best.score - margin:
            link = space.links[counts[LINKS]]
            before = space.lattice_nodes[arrival.history]
            link.source = arrival.history
            link.target = counts[LATTICE_NODES]
            link.label = arrival.label
            link.score = arrival.score - before.score
            link.language = arrival.language - before.language
            link.trace = arrival.trace
            counts[LINKS] += 1
        place = arrival.next
    counts[LATTICE_NODES] += 1
    return I32(counts[LATTICE_NODES] - 1)


@inlined
def _enter(
    network: Any, slots: Any, tokens: Any, count: Any, arc: Any, look_ahead_score: Any, score: Any, path: Any
) -> Any:
    """Extend `path` along `arc` if it is the best in the target state. Returns the new number of tokens."""
    slot = slots[np.uint32(arc.target)]
    if slot < count and tokens[slot].state == arc.target:
        token = tokens[slot]
        if token.score >= score:
            return count
    else:
        token = tokens[np.uint64(count)]
        token.state = arc.target
        token.emission = arc.label
        slots[np.uint32(arc.target)] = count
        prefetch(network.arc_offsets, arc.target)
        count = min(count + 1, len(tokens) - 1)  # the last place takes the overflow, which the caller then sees
    token.look_ahead_score = look_ahead_score
    token.score = score
    token.language = path.language + arc.language
    token.history = path.history
    token.trace = ~path.trace
    return count


@inlined
def _width(space: Any, tokens: Any, count: Any, best: Any, settings: Any) -> Any:
    """This frame's beam: narrower if it would hold more than `max_active` tokens."""
    if count <= settings.max_active:
        return settings.beam * F32(2.0 if count < MIN_ACTIVE else 1.0)
    space.histogram[:] = 0
    bins_per_nat = F32(BINS) / settings.beam
    for index in range(count):
        space.histogram[np.uint32(min((best - tokens[index].look_ahead_score) * bins_per_nat, F32(BINS - 1)))] += 1
    kept = 0
    for place in range(BINS):
        kept += space.histogram[place]
        if kept >= settings.max_active:
            return F32(place + 1) / bins_per_nat
    return settings.beam


@inlined
def _ahead(acoustics: Any, frame: Any, emission: Any) -> Any:
    """The look-ahead of `emission`. It must be asked for before the score."""
    ahead = frame.ahead
    time = frame.time
    if emission < len(ahead):
        return ahead[np.uint32(emission)]
    loop, look_ahead, source, scale = acoustics
    tied_state = np.uint64(loop.emissions[np.uint32(emission)])
    if source.stamps[tied_state] != source.clock[0]:
        look_at(loop, look_ahead, source, scale, time & -LANES, np.int64(emission))
    return look_ahead.others[tied_state, np.uint64(time & (LANES - 1))]


@inlined
def _acoustic_score(acoustics: Any, frame: Any, emission: Any) -> Any:
    """The scaled score of `emission`."""
    loop, _, source, scale = acoustics
    scores = frame.scores
    top = frame.top
    time = frame.time
    if emission < len(scores):
        return (scores[np.uint32(emission)] - top) * scale
    tied_state = np.uint64(loop.emissions[np.uint32(emission)])
    return (source.scores[tied_state, np.uint64(time & (LANES - 1))] - top) * scale


@inlined
def _follow(
    network: Any, space: Any, settings: Any, acoustics: Any, frame: Any, origin: Any, path: Any, bound: Any, count: Any,
    best: Any, at_node: Any,
) -> Any:  # fmt: skip
    """Take `path` along the arcs of the state or node `origin`, whose targets' look-ahead is at most `bound`.

    The bound holds for the guides. The other emissions pass it too seldom to matter to the result.
    Returns the new number of tokens, and the best look-ahead score.
    """
    new = frame.tokens
    ahead = frame.ahead
    entry = frame.entry
    width = frame.width
    for place in range(network.arc_offsets[np.uint64(origin)], network.arc_offsets[np.uint64(origin + 1)]):
        arc = network.arcs[np.uint32(place)]
        score = path.score + arc.language + arc.transition * settings.scale
        if arc.label < 0:
            label, onward = (arc.label, bound) if at_node else (I32(EPSILON), entry[np.uint32(~arc.label)])
            paid = score - settings.word_penalty * F32(label < EPSILON)
            if paid + onward > best - width or len(ahead) == 0:
                language = path.language + arc.language
                _arrive(network, space, arc.target, label, paid, language, path, onward, settings.lattice_beam)
        elif path.score + arc.language + bound <= best - width or len(ahead) == 0:
            break
        else:
            look_ahead_score = score + _ahead(acoustics, frame, arc.label)
            if look_ahead_score > best - width:
                scored = score + _acoustic_score(acoustics, frame, arc.label)
                count = _enter(network, space.slots, new, count, arc, look_ahead_score, scored, path)
                best = max(best, look_ahead_score)
    return count, best


@kernel
def search(network: Any, space: Any, loop: Any, look_ahead: Any, source: Any, settings: Any) -> tuple[bool, int]:
    """Decode the utterance of `look_ahead` into the lattice nodes and links of `space`.

    Returns whether the best path reached the end of the graph, and the number of tokens that were expanded.
    """
    counts = space.counts
    slots = space.slots
    margin = settings.lattice_beam
    frames = len(look_ahead.tops)
    counts[:] = 0
    counts[LATTICE_NODES] = counts[TRACES] = 1
    space.lattice_nodes[0].frame, space.lattice_nodes[0].score, space.lattice_nodes[0].language = 0, 0.0, 0.0
    space.traces[0].frame, start, acoustics = -1, space.tokens[0, 0], (loop, look_ahead, source, settings.scale)
    start.history = start.trace = 0
    _arrive(network, space, I32(0), I32(EPSILON), F32(0), F32(0), start, F32(0), margin)
    active = np.int64(0)
    best = F32(0)
    expanded = 0
    for time in range(frames + 1):
        # Each turn leaves the states of the frame before, crosses nodes, and enters states with this frame's scores.
        # The last turn has no frame, so it only crosses nodes, and prunes nothing.
        old = space.tokens[time & 1]
        new = space.tokens[~time & 1]
        last = time == frames
        now = min(time, frames - 1)
        width = _width(space, old, active, best, settings)
        if time & (LANES - 1) == 0 and not last:
            start_tile(source, look_ahead.values, time)
        if settings.tracing and counts[TRACES] + active > len(space.traces):
            counts[FULL] = 1
            return False, expanded
        floor = best - width
        look_ahead_scores = look_ahead.ahead[now, : 0 if last else loop.size]
        entry = look_ahead.entry[now]
        frame = Frame(
            new, look_ahead.scores[now], look_ahead.tops[now], look_ahead_scores, entry, width + F32(0.5), now
        )
        # Self-loops go first: they cannot collide, and they give a bound that prunes the other arcs unseen.
        count = np.int64(0)
        survivors = 0
        best = F32(-math.inf)
        for index in range(active):
            token = old[index]
            if token.look_ahead_score < floor:
                continue
            prefetch(network.arcs, network.arc_offsets[np.uint32(token.state)])
            if settings.tracing and token.trace < 0:
                trace = space.traces[counts[TRACES]]
                trace.before = ~token.trace
                trace.emission = token.emission
                trace.frame = time - 1
                token.trace = counts[TRACES]
                counts[TRACES] += 1
            score = token.score + network.log_stay[np.uint32(token.emission)] * settings.scale
            look_ahead_score = F32(-math.inf) if last else score + _ahead(acoustics, frame, token.emission)
            if look_ahead_score > best - frame.width:
                new[np.uint64(count)] = token
                slots[np.uint32(token.state)] = count
                stayed = new[np.uint64(count)]
                stayed.look_ahead_score = look_ahead_score
                stayed.score = score + _acoustic_score(acoustics, frame, token.emission)
                best = max(best, look_ahead_score)
                count = count + 1
            old[np.uint64(survivors)] = token
            survivors += 1
        expanded += survivors
        for index in range(survivors):
            token = old[index]
            count, best = _follow(
                network, space, settings, acoustics, frame, token.state, token, F32(0), count, best, np.bool_(False)
            )
        level = 0
        while level <= counts[TOP_LEVEL]:
            for index in range(counts[VISITS]):
                visit = space.visits[index]
                if visit.level == level and visit.node != network.final:
                    path = space.arrivals[visit.best]
                    path.history = _join(space, visit, time, margin, np.bool_(False))
                    count, best = _follow(
                        network,
                        space,
                        settings,
                        acoustics,
                        frame,
                        visit.node,
                        path,
                        visit.bound,
                        count,
                        best,
                        np.bool_(True),
                    )
            level += 1
        if count == len(new) - 1 or counts[FULL]:
            counts[FULL] = 1
            return False, expanded
        if count == 0:
            final = I32(network.final)
            slot = slots[network.final]
            ended = last and slot < counts[VISITS] and space.visits[slot].node == final
            for index in range(0 if ended else survivors):  # the best of the unfinished paths is better than none
                token = old[index]
                _arrive(network, space, final, I32(EPSILON), token.score, token.language, token, F32(0), margin)
            if ended or survivors:
                _join(space, space.visits[slots[final]], time, margin, np.bool_(True))
            return ended, expanded
        active = count
        counts[VISITS] = 0
        counts[ARRIVALS] = 0
        counts[TOP_LEVEL] = 0
    return False, expanded


@kernel
def keep_links(nodes: np.ndarray, links: np.ndarray, remaining: np.ndarray, kept: np.ndarray, margin: float) -> None:
    """Mark the links on paths within `margin` of the best. `remaining` is scratch, −inf for each lattice node."""
    remaining[-1] = 0.0
    floor = nodes[len(remaining) - 1].score - margin
    for index in range(len(kept) - 1, -1, -1):
        link = links[index]
        through = link.score + remaining[link.target]
        kept[index] = nodes[link.source].score + through >= floor
        if kept[index]:
            remaining[link.source] = max(remaining[link.source], through)


@compiled
def trace_links(links: np.ndarray, frames: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Each run of a link in a state, as rows of link, label, first frame and end. `frames` are the nodes'."""
    rows = [0][:0]
    for index in range(len(links)):
        trace = traces[links[index].trace]
        end = frames[links[index].target]
        while trace.frame >= frames[links[index].source]:
            rows.extend((index, trace.emission + 0, trace.frame + 0, end + 0))  # the sums are 64-bit
            trace, end = traces[trace.before], trace.frame
    return np.array(rows, np.int64).reshape(-1, 4)
