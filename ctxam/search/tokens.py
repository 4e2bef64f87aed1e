"""The CPU decoder's inner loop: Viterbi beam search over flat arrays, which records a word lattice.

The algorithm is token passing (Young, Russell and Thornton, 1989). A token is the best path into one HMM state. In each
frame, the tokens within the beam take their self-loops, and then their other arcs. A path that leaves a phone reaches a
node of the decoding graph, which consumes no frame. Such a path is called an *arrival*, and the list of one node's
arrivals in one frame is called a *visit*. Nodes are processed in topological order (by their *level*), so that each has
all its arrivals before any path leaves it. Only the best arrival goes on.

A path's *history* is the last lattice node on it. Where a word ends, or arrivals with different histories meet, the
arrivals within the lattice beam become the links into a new lattice node, which is the path's history from there on.

Pruning compares the sum of each path's score and its acoustic look-ahead. The array `slots` holds the index of each HMM
state's token and of each node's visit. An offset that rises with every frame is added to these indices, so the stale
indices of earlier frames are recognised and need no clearing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctxam.hmm.expansion import EPSILON
from ctxam.kernels.compiled import compiled, inlined, kernel
from ctxam.kernels.cpu.lazy import is_stale, start_tile
from ctxam.kernels.cpu.vector import LANES, prefetch, select
from ctxam.search.lookahead import look_at

I32 = np.int32
F32 = np.float32
# A score is scaled acoustics plus language weights minus word penalties. `history` is a node of the lattice.
# `look_ahead_score` adds the acoustic look-ahead, and is what the beam goes by. Padded to 32 bytes, a token is
# copied by one instruction.
PATH = [("score", F32), ("language", F32), ("history", I32), ("trace", I32)]
TOKEN = np.dtype([("state", I32), ("emission", I32), ("look_ahead_score", F32), *PATH, ("padding", I32)])
# An arrival is a path that waits at a node. A visit heads the list of a node's arrivals, which differ in history or
# word.
ARRIVAL = np.dtype([("next", I32), ("label", I32), *PATH])
VISIT = np.dtype([("node", I32), ("next", I32), ("first", I32), ("best", I32), ("bound", F32)])
LATTICE_NODE = np.dtype([("frame", I32), ("score", F32), ("language", F32)])
LINK = np.dtype([("source", I32), ("target", I32), ("label", I32), ("score", F32), ("language", F32), ("trace", I32)])
# A trace records when a path entered a state. A token that is new in its state holds its last trace's complement.
TRACE = np.dtype([("before", I32), ("emission", I32), ("frame", I32)])
VISITS, ARRIVALS, LATTICE_NODES, LINKS, TRACES, TOP_LEVEL, FULL, BASE = range(8)  # indices into `Workspace.counts`
BINS = 256
LEVELS = 128  # the most levels that the int8 `Network.levels` can hold
LAST_SLOT = (1 << 32) - 1
AHEAD = 6  # the memory that a token or a visit needs is prefetched this many iterations ahead
MIN_ACTIVE = 200  # with fewer tokens the beam is doubled, which is cheap and often saves the last word


class Settings(NamedTuple):
    """The weights and pruning limits of one search."""

    scale: np.float32  # the factor on the acoustic scores, which is 1 / lm_weight
    word_penalty: np.float32
    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    tracing: bool  # whether to record the states of each link


class Frame(NamedTuple):
    """The acoustic scores, look-ahead, beam and new tokens of the frame that the search is entering."""

    tokens: np.ndarray  # the tokens that are being made for this frame
    scores: np.ndarray  # [U]: the scores of the guides (see `lookahead.py`)
    top: np.float32  # the best of `scores`
    ahead: np.ndarray  # [U]: the guides' look-ahead; empty after the last frame
    entry: np.ndarray  # [phones]: the look-ahead on entering each phone
    width: np.float32  # this frame's beam
    time: int


class Workspace(NamedTuple):
    """One thread's search memory. The search sets `counts[FULL]` when the memory runs out."""

    slots: np.ndarray  # each state's token or node's visit, plus `counts[BASE]`
    tokens: np.ndarray  # [2, room]: the tokens of this frame and of the next frame
    visits: np.ndarray
    arrivals: np.ndarray
    lattice_nodes: np.ndarray
    links: np.ndarray
    traces: np.ndarray
    levels: np.ndarray  # [LEVELS, 2]: the first and the last visit in each level's linked list
    histogram: np.ndarray
    counts: np.ndarray

    @classmethod
    def make(cls, states: int, room: int, links: int, traces: int) -> "Workspace":
        """Allocate the search memory for a network whose nodes and HMM states number `states` in all.

        The memory holds `room` tokens per frame, `links` lattice links and `traces` state-alignment records.
        """
        per_frame = np.empty((2, room), TOKEN), np.empty(room, VISIT), np.empty(room, ARRIVAL)
        lattice = np.empty(links, LATTICE_NODE), np.empty(links, LINK), np.empty(traces, TRACE)
        small = np.empty((LEVELS, 2), I32), np.empty(BINS, np.int64), np.zeros(BASE + 1, np.int64)
        return cls(np.zeros(states, np.uint32), *per_frame, *lattice, *small)


@inlined
def _arrive(
    network: Any, space: Any, node: Any, label: Any, score: Any, language: Any, path: Any, bound: Any, margin: Any
) -> None:
    """Record that `path` has reached the graph `node` in this frame.

    `label` is a word-end label or EPSILON. `score` is the path's total score at the node, and `language` is the
    language weights' share of it. `bound` is an upper bound on the acoustic look-ahead after the node.

    The path is dropped if it is more than `margin` behind the best path at the node, or if a better path there comes
    from the same lattice node with the same label.
    """
    counts = space.counts
    slot = np.uint64(space.slots[np.uint32(node)] - counts[BASE])
    history = path.history
    if counts[ARRIVALS] == len(space.arrivals):
        counts[FULL] = 1
        return
    place = -1
    if slot < np.uint64(counts[VISITS]):
        visit = space.visits[slot]
        best = space.arrivals[np.uint32(visit.best)].score
        if score < best - margin:
            return
        place = visit.first
        while place >= 0 and (space.arrivals[place].history != history or space.arrivals[place].label != label):
            place = space.arrivals[place].next
        if place >= 0 and space.arrivals[place].score >= score:
            return
    else:
        slot = np.uint64(counts[VISITS])
        counts[VISITS] += 1
        space.slots[np.uint32(node)] = counts[BASE] + np.int64(slot)
        visit = space.visits[slot]
        best = F32(-math.inf)
        visit.node = node
        visit.first = visit.next = -1
        visit.bound = bound
        prefetch(network.arcs, network.arc_offsets[np.uint32(node)])
        level = np.uint8(network.levels[np.uint32(node)])
        if space.levels[level, 0] < 0:
            space.levels[level, 0] = slot
            counts[TOP_LEVEL] = max(counts[TOP_LEVEL], level)
        else:
            space.visits[np.uint32(space.levels[level, 1])].next = slot
        space.levels[level, 1] = slot
    if place < 0:
        place = counts[ARRIVALS]
        counts[ARRIVALS] += 1
        space.arrivals[np.uint32(place)].next = visit.first
        visit.first = place
    arrival = space.arrivals[np.uint32(place)]
    arrival.label = label
    arrival.score = score
    arrival.language = language
    arrival.history = history
    arrival.trace = path.trace
    if score > best:
        visit.best = place


@inlined
def _join(space: Any, visit: Any, frame: Any, margin: Any, always: Any) -> Any:
    """Return the lattice node that paths continue from when they leave the graph node of `visit`.

    `visit` lists the paths that arrived at that graph node in this frame. A new lattice node is made if a word ends
    there, if paths from different lattice nodes meet there, or if `always` is set. Each arriving path within `margin`
    of the best then becomes a link to the new node.
    """
    counts = space.counts
    best = space.arrivals[np.uint32(visit.best)]
    if visit.first == visit.best and best.next < 0 and best.label == EPSILON and not always:
        return best.history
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
    network: Any, space: Any, tokens: Any, count: Any, arc: Any, look_ahead_score: Any, score: Any, path: Any
) -> Any:
    """Extend `path` along `arc` into an HMM state, unless that state already has a token with a score as good.

    `tokens` holds the `count` best paths into the states of the new frame. Returns the new number of tokens.
    """
    base = space.counts[BASE]
    slot = np.uint64(space.slots[np.uint32(arc.target)] - base)
    if slot < np.uint64(count):
        token = tokens[slot]
        if token.score >= score:
            return count
    else:
        token = tokens[np.uint64(count)]
        token.state = arc.target
        token.emission = arc.label
        space.slots[np.uint32(arc.target)] = base + count
        prefetch(network.arc_offsets, arc.target)
        count = min(count + 1, len(tokens) - 1)  # the last place takes the overflow, which the caller then sees
    token.look_ahead_score = look_ahead_score
    token.score = score
    token.language = path.language + arc.language
    token.history = path.history
    token.trace = ~path.trace
    return count


@inlined
def _forget_slots(space: Any, used: Any) -> None:
    """Reset `space.slots` for a new frame.

    The array maps each HMM state to the index of its token, and each graph node to the index of its list of arriving
    paths (its visit). `used` is the number of such indices that the previous frame used.

    The array is not normally cleared. Each index is stored with `counts[BASE]` added, so raising that base by more than
    `used` invalidates them all.
    """
    counts = space.counts
    counts[BASE] += used + 1
    if counts[BASE] + len(space.visits) > LAST_SLOT:
        space.slots[:] = 0
        counts[BASE] = 1
    space.levels[: counts[TOP_LEVEL] + 1] = -1
    counts[VISITS] = counts[ARRIVALS] = counts[TOP_LEVEL] = 0


@inlined
def _width(space: Any, tokens: Any, count: Any, best: Any, settings: Any) -> Any:
    """Return the beam for this frame, given the `count` active `tokens` and their `best` score with look-ahead.

    The beam is narrowed if there are more than `max_active` tokens, and doubled if there are fewer than `MIN_ACTIVE`.
    """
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
    """Return the acoustic look-ahead of `emission`: an estimate of the best score from this frame to the end.

    Call this function before `_acoustic_score`, which reads the score that this function computes on demand.
    """
    ahead = frame.ahead
    time = frame.time
    if emission < len(ahead):
        return ahead[np.uint32(emission)]
    loop, look_ahead, source, scale = acoustics
    tied_state = np.uint64(loop.emissions[np.uint32(emission)])
    if is_stale(source, tied_state):
        look_at(loop, look_ahead, source, scale, time & -LANES, np.int64(emission))
    return look_ahead.others[tied_state, np.uint64(time & (LANES - 1))]


@inlined
def _acoustic_score(acoustics: Any, frame: Any, emission: Any) -> Any:
    """Return the scaled acoustic score of `emission` in `frame`.

    The score is relative to `frame.top`, the best score among the emissions that the look-ahead covers.
    """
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
    """Extend `path` along the outgoing arcs of `origin`, which is a graph node if `at_node` and else an HMM state.

    `bound` is an upper bound on the acoustic look-ahead of the arcs' targets, which lets the loop stop early. The bound
    always holds for the emissions that `fill_look_ahead` covers. Other emissions exceed it too seldom to affect the
    result.

    Returns the updated `count` of tokens in the new frame, and the updated `best` score with look-ahead.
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
                count = _enter(network, space, new, count, arc, look_ahead_score, scored, path)
                best = select(look_ahead_score > best, look_ahead_score, best)
    return count, best


@inlined
def _prefetch_target(network: Any, space: Any, origin: Any) -> None:
    """Prefetch into the CPU cache the array entries that are needed to follow the first arc that leaves `origin`.

    `origin` is an HMM state or a graph node.
    """
    target = network.arcs[np.uint32(min(network.arc_offsets[np.uint32(origin)], len(network.arcs) - 1))].target
    prefetch(space.slots, target)
    prefetch(network.arc_offsets, target)
    prefetch(network.levels, target)


@inlined
def _prune(network: Any, tokens: Any, count: Any, floor: Any) -> Any:
    """Drop the tokens in `tokens[:count]` whose score plus acoustic look-ahead is below `floor`.

    The remaining tokens are moved to the front of the array, and their number is returned.
    """
    kept = np.uint64(0)
    for index in range(np.uint64(count)):
        token = tokens[index]
        prefetch(network.arc_offsets, token.state)
        is_kept = token.look_ahead_score >= floor
        tokens[kept] = token
        kept += np.uint64(is_kept)
    return np.int64(kept)


@inlined
def _trace(space: Any, tokens: Any, count: Any, frame: Any) -> None:
    """Add a state-alignment record for each of the first `count` `tokens` that entered a new state at `frame`."""
    for index in range(count):
        token = tokens[index]
        if token.trace < 0:
            trace = space.traces[space.counts[TRACES]]
            trace.before = ~token.trace
            trace.emission = token.emission
            trace.frame = frame
            token.trace = space.counts[TRACES]
            space.counts[TRACES] += 1


@inlined
def _stay(network: Any, space: Any, settings: Any, acoustics: Any, frame: Any, old: Any, survivors: Any) -> Any:
    """Extend the previous frame's tokens, `old[:survivors]`, along their states' self-loops into `frame`.

    Returns the number of new tokens that are within the beam, and their best score with look-ahead.
    """
    count = np.uint64(0)
    best = F32(-math.inf)
    base = space.counts[BASE]
    for index in range(np.uint64(survivors)):
        token = old[index]
        state = np.uint32(token.state)
        prefetch(network.arcs, network.arc_offsets[state])
        score = token.score + network.log_stay[np.uint32(token.emission)] * settings.scale
        look_ahead_score = score + _ahead(acoustics, frame, token.emission)
        # Every token is written, but is counted only if it is within the beam, which avoids a branch.
        frame.tokens[count] = token
        stayed = frame.tokens[count]
        stayed.look_ahead_score = look_ahead_score
        stayed.score = score + _acoustic_score(acoustics, frame, token.emission)
        is_kept = look_ahead_score > best - frame.width
        space.slots[state] = select(is_kept, base + np.int64(count), np.int64(0))
        best = select(look_ahead_score > best, look_ahead_score, best)
        count += np.uint64(is_kept)
    return np.int64(count), best


@kernel
def search(
    network: Any, space: Workspace, loop: Any, look_ahead: Any, source: Any, settings: Settings
) -> tuple[bool, int]:
    """Decode one utterance into the lattice nodes and links of `space`.

    Args:
        network: The `network.Network` to search.
        space: This thread's memory. If `counts[FULL]` is set afterwards, the search must be repeated with more.
        loop: The `lookahead.PhoneLoop` that was built with the network.
        look_ahead: The utterance's `lookahead.LookAhead`, filled by `fill_look_ahead`.
        source: The `lazy.ScoreCache` that scores, on demand, the emissions that `fill_look_ahead` does not cover.
        settings: The weights and pruning limits.

    Returns:
        Whether the best path reached the end of the graph, and the number of tokens that were expanded.
    """
    counts = space.counts
    slots = space.slots
    margin = settings.lattice_beam
    frames = len(look_ahead.tops)
    counts[LINKS] = counts[FULL] = 0
    counts[TOP_LEVEL] = LEVELS - 1
    _forget_slots(space, len(space.visits))
    counts[LATTICE_NODES] = counts[TRACES] = 1
    space.lattice_nodes[0].frame, space.lattice_nodes[0].score, space.lattice_nodes[0].language = 0, 0.0, 0.0
    space.traces[0].frame, start, acoustics = -1, space.tokens[0, 0], (loop, look_ahead, source, settings.scale)
    start.history = start.trace = 0
    _arrive(network, space, I32(0), I32(EPSILON), F32(0), F32(0), start, F32(0), margin)
    active = np.int64(0)
    best = F32(0)
    expanded = 0
    for time in range(frames + 1):
        # Each iteration leaves the previous frame's states, crosses nodes, and enters this frame's states.
        # The last iteration has no frame, so it only crosses nodes, and prunes nothing.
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
        for place in range(0, loop.size, LANES):  # the tokens read these rows in random order
            prefetch(frame.scores, place)
            prefetch(look_ahead_scores, place)
        # Self-loops go first: they cannot collide, and their best score prunes other arcs before those are scored.
        survivors = _prune(network, old, active, floor)
        if settings.tracing:
            _trace(space, old, survivors, time - 1)
        count, best = _stay(network, space, settings, acoustics, frame, old, 0 if last else survivors)
        expanded += survivors
        for index in range(survivors):
            token = old[np.uint64(index)]
            _prefetch_target(network, space, old[np.uint64(min(index + AHEAD, survivors - 1))].state)
            count, best = _follow(
                network, space, settings, acoustics, frame, token.state, token, F32(0), count, best, np.bool_(False)
            )
        level = 0
        while level <= counts[TOP_LEVEL]:
            place = space.levels[level, 0]
            while place >= 0:  # crossing a node adds visits only to higher levels
                visit = space.visits[np.uint32(place)]
                place = visit.next
                _prefetch_target(network, space, space.visits[min(place + AHEAD, counts[VISITS] - 1)].node)
                if visit.node != network.final:
                    path = space.arrivals[np.uint32(visit.best)]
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
            ended = last and slots[final] >= counts[BASE]
            for index in range(0 if ended else survivors):  # an unfinished path is better than no result
                token = old[index]
                _arrive(network, space, final, I32(EPSILON), token.score, token.language, token, F32(0), margin)
            if (ended or survivors) and not counts[FULL]:
                _join(space, space.visits[slots[final] - counts[BASE]], time, margin, np.bool_(True))
            return ended, expanded
        active = count
        _forget_slots(space, max(count, counts[VISITS]))
    return False, expanded


@kernel
def keep_links(nodes: np.ndarray, links: np.ndarray, remaining: np.ndarray, kept: np.ndarray, margin: float) -> None:
    """Mark in `kept` the lattice `links` that lie on a path within `margin` of the best path.

    `remaining` is an output with one element for each of the `nodes`, and must be filled with −inf at first. For each
    node on a kept path, it receives the best score from that node to the end of the lattice.
    """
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
    """Return the state alignment of the lattice `links`, with a row for each run of frames in one HMM state.

    The result has the shape [R, 4]. A row holds the link's index, the state's label, the first frame and the end frame.

    `links` and `traces` are the search's `LINK` and `TRACE` records, and `frames` has the frame of each lattice node.
    """
    rows = [0][:0]
    for index in range(len(links)):
        trace = traces[links[index].trace]
        end = frames[links[index].target]
        while trace.frame >= frames[links[index].source]:
            rows.extend((index, trace.emission + 0, trace.frame + 0, end + 0))  # adding 0 widens the values to 64 bits
            trace, end = traces[trace.before], trace.frame
    return np.array(rows, np.int64).reshape(-1, 4)
