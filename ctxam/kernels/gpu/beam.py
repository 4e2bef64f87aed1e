"""The decoder's beam search on a GPU. `search/tokens.py` is the reference, and explains tokens, arrivals and links.

Each Triton program (one parallel instance of the kernel) decodes whole utterances, one after another, so a batch needs
only one launch. The arcs that leave all the active states are divided among the program's vector lanes. Paths are
appended to lists in a fixed order, and paths that meet are then recombined through a hash table, by an atomic maximum.
The result therefore does not depend on how the warps are scheduled.
"""

import triton
import triton.language as tl

from ctxam.kernels import backend
from ctxam.kernels.gpu.programs import LOWEST, NEVER, Pointer, Program, Size

# A list of paths has a column for each of these fields. Scores are stored as their int32 bit patterns.
PLACE, LABEL, HISTORY, TRACE, SCORE, LANGUAGE, LOOK, FIELDS = map(tl.constexpr, range(8))
# A program's memory holds four lists of paths, followed by single columns.
ENTERED, ARRIVALS, SURVIVORS, CROSSING, LISTS = (tl.constexpr(FIELDS.value * place) for place in range(5))
FIRST_ARCS, WINNERS, SECONDS, JOINED, NODES, COLUMNS = (tl.constexpr(LISTS.value + place) for place in range(6))
# The counts that the kernel reports for each utterance.
MADE_NODES, MADE_LINKS, MADE_TRACES, EXPANDED, FINISHED, FULL, COUNTS = map(tl.constexpr, range(7))
EPSILON = tl.constexpr(-1)
EXIT = tl.constexpr(backend.EXIT)
BINS = tl.constexpr(256)
LAST_INDEX = tl.constexpr((1 << 31) - 1)
HISTORY_SHIFT = tl.constexpr(20)  # a key packs an arrival's winner, history and label
WINNER_SHIFT = tl.constexpr(44)


@triton.jit(do_not_specialize=["G", "J"])
def look_ahead(
    tops: Pointer,  # [N, G]: the best scaled score in each phone state
    offsets: Pointer,  # [B + 1]: where each utterance's frames begin
    places: Pointer,  # [G]: each state's position in its phone
    successors: Pointer,  # [G, J]: a phone state, or EXIT, or a lower value for no successor
    futures: Pointer,  # output [N, G + 1]: the look-ahead scores that `Backend.look_ahead` returns
    G: Size,  # the number of phone states
    J: Size,  # the most successors that a state has
    phone_cost: tl.tensor,  # the cost of leaving one phone for any other
    WIDTH: tl.constexpr,  # G, rounded up to a power of two
) -> None:
    """Run Viterbi backwards over a loop of phones, with one program per utterance. See `Backend.look_ahead`."""
    start = tl.load(offsets + tl.program_id(0))
    end = tl.load(offsets + tl.program_id(0) + 1)
    states = tl.arange(0, WIDTH)
    real = states < G
    opens = tl.load(places + states, real, 1) == 0
    future = tl.zeros([WIDTH], tl.float32)
    for step in range(end - start):
        frame = end - 1 - step
        best = tl.load(tops + frame * G + states, real, NEVER) + future
        top = tl.maximum(tl.max(best, 0), LOWEST)
        best -= top
        opening = tl.max(tl.where(opens, best, LOWEST), 0)
        tl.store(futures + frame * (G + 1) + states, future - top, real)
        tl.store(futures + frame * (G + 1) + G, opening)
        future = best
        for jump in range(J):
            successor = tl.load(successors + states * J + jump, real, EXIT - 1)
            onward = tl.where(successor >= 0, tl.gather(best, tl.maximum(successor, 0), 0), NEVER)
            future = tl.maximum(future, tl.where(successor == EXIT, opening - phone_cost, onward))


@triton.jit
def _load_float(pointer: Pointer, mask: tl.tensor) -> tl.tensor:
    return tl.load(pointer, mask, 0).to(tl.float32, bitcast=True)


@triton.jit
def _bits(number: tl.tensor) -> tl.tensor:
    return number.to(tl.int32, bitcast=True)


@triton.jit
def _read(paths: Pointer, room: Size, indices: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, ...]:
    """Load the paths at `indices` of the list of partial `paths`, which has space for `room` paths.

    Returns six values for each path: its node or state in the search network, its label (the HMM state's label, or at a
    node the label of any word that has just ended), its latest lattice node, its latest record in the state-level
    traceback, its total score and its language-model score.
    """
    cells = paths + indices
    return (
        tl.load(cells + PLACE * room, mask, 0),
        tl.load(cells + LABEL * room, mask, 0),
        tl.load(cells + HISTORY * room, mask, 0),
        tl.load(cells + TRACE * room, mask, 0),
        _load_float(cells + SCORE * room, mask),
        _load_float(cells + LANGUAGE * room, mask),
    )


@triton.jit
def _places(count: Size, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Assign consecutive list indices from `count` on to the lanes that are set in `mask`.

    Returns the index of each lane, and the list's new length.
    """
    return count + tl.cumsum(mask.to(tl.int32), 0) - 1, count + tl.sum(mask.to(tl.int32), 0)


@triton.jit
def _append(
    paths: Pointer, room: Size, count: Size, mask: tl.tensor, place: tl.tensor, label: tl.tensor, history: tl.tensor,
    trace: tl.tensor, score: tl.tensor, language: tl.tensor, look: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Append a partial path to the list `paths` of length `count`, for each lane that is set in `mask`.

    Returns the list's new length, which is limited to its capacity `room`. Paths beyond the capacity are dropped.
    """
    indices, count = _places(count, mask)
    cells = paths + indices
    mask &= indices < room
    tl.store(cells + PLACE * room, place, mask)
    tl.store(cells + LABEL * room, label, mask)
    tl.store(cells + HISTORY * room, history, mask)
    tl.store(cells + TRACE * room, trace, mask)
    tl.store(cells + SCORE * room, _bits(score), mask)
    tl.store(cells + LANGUAGE * room, _bits(language), mask)
    tl.store(cells + LOOK * room, _bits(look), mask)
    return tl.minimum(count, room)


@triton.jit
def _slot(table: Pointer, slots: Size, key: tl.tensor) -> Pointer:
    mixed = (key ^ (key >> 31)) * 0x2545F4914F6CDD1D
    return table + ((mixed >> 33) & (slots - 1))


@triton.jit
def _recombine(
    keys: Pointer, scores: Pointer, count: Size, winners: Pointer, table: Pointer, slots: Size, LANES: tl.constexpr
) -> None:
    """Recombine `count` paths: write to `winners`, for each path, the index of the best path with the same key.

    A key is an integer that is equal for paths that compete, such as the number of the state that they are in. A path
    with a negative key takes no part, and gets −1. The work is done in rounds through the hash `table`. In each round,
    the best path in each slot is the winner for its own key, and other keys that hash to that slot wait for the next
    round. The `keys` are overwritten.
    """
    tl.debug_barrier()
    for block in range(0, count, LANES):
        tl.store(winners + block + tl.arange(0, LANES), -1, block + tl.arange(0, LANES) < count)
    waiting = count
    while waiting > 0:
        for block in range(0, count, LANES):
            indices = block + tl.arange(0, LANES)
            key = tl.load(keys + indices, indices < count, -1)
            bits = tl.load(scores + indices, key >= 0, 0).to(tl.int64)
            rising = tl.where(bits < 0, -1 - (bits & LAST_INDEX), bits) + LAST_INDEX + 1  # sorts like the float score
            tl.atomic_max(_slot(table, slots, key), (rising << 31) | (LAST_INDEX - indices), key >= 0, sem="relaxed")
        tl.debug_barrier()
        for block in range(0, count, LANES):
            indices = block + tl.arange(0, LANES)
            key = tl.load(keys + indices, indices < count, -1)
            # Atomics happen in the second-level cache, so this load must bypass the first-level cache.
            best = LAST_INDEX - (tl.load(_slot(table, slots, key), key >= 0, 0, volatile=True) & LAST_INDEX)
            tl.store(winners + indices, best, (key >= 0) & (tl.load(keys + best, key >= 0, 0) == key))
        tl.debug_barrier()
        waiting = tl.zeros([], tl.int32)
        for block in range(0, count, LANES):
            indices = block + tl.arange(0, LANES)
            key = tl.load(keys + indices, indices < count, -1)
            settled = tl.load(winners + indices, key >= 0, 0) >= 0
            # This clears the slot. Triton 3.6 to 3.8 cannot compile `atomic_xchg` for ROCm.
            tl.atomic_min(_slot(table, slots, key), 0, key >= 0, sem="relaxed")
            waiting += tl.sum((~settled).to(tl.int32), 0)
            tl.debug_barrier()
            tl.store(keys + indices, -1, (key >= 0) & settled)
        tl.debug_barrier()


@triton.jit
def _acoustics(
    scores: Pointer, future: Pointer, labels: Pointer, label: tl.tensor, mask: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Return the current frame's acoustic score for each HMM state `label`, and its acoustic look-ahead score.

    The look-ahead estimates the best score of the frames that follow.
    """
    emission = tl.load(labels + 3 * label, mask, 0)
    state = tl.load(labels + 3 * label + 1, mask, 0)
    return tl.load(scores + emission, mask, NEVER), tl.load(future + state, mask, 0.0)


@triton.jit
def _frame_beam(
    memory: Pointer,
    room: Size,
    entered: Size,
    best: tl.tensor,
    beam: tl.tensor,
    most: Size,
    least: Size,
    LANES: tl.constexpr,
) -> tl.tensor:
    """Return the pruning beam for this frame, given the number of active HMM states.

    If more than `most` states are active, `beam` is narrowed to keep about `most` of them, by a histogram of their
    scores. If fewer than `least` are active, `beam` is doubled.
    """
    histogram = tl.zeros([BINS], tl.int32)
    tokens = tl.zeros([], tl.int32)
    for block in range(0, entered, LANES):
        indices = block + tl.arange(0, LANES)
        won = tl.load(memory + WINNERS * room + indices, indices < entered, -1) == indices
        behind = (best - _load_float(memory + (ENTERED + LOOK) * room + indices, won)) * (BINS / beam)
        histogram += tl.histogram(tl.where(won, tl.minimum(behind, BINS - 1), BINS - 1).to(tl.int32), BINS)
        tokens += tl.sum(won.to(tl.int32), 0)
    bins = tl.minimum(tl.sum((tl.cumsum(histogram, 0) < most).to(tl.int32), 0) + 1, BINS)
    return tl.where(tokens > most, bins * (beam / BINS), tl.where(tokens < least, 2 * beam, beam))


@triton.jit
def _prune(
    memory: Pointer, room: Size, entered: Size, floor: tl.tensor, traces: Pointer, made: Size, capacity: Size,
    time: Size, tracing: Size, LANES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Prune the tokens (each HMM state's best path), listing as survivors those that score at least `floor`.

    The scores include the acoustic look-ahead. If `tracing` is not 0, a record for the state-level traceback is added
    to `traces` for each survivor that has just entered its state. Returns the number of survivors and the new number of
    records. `made` is the number of records before the call.
    """
    survivors = tl.zeros([], tl.int32)
    for block in range(0, entered, LANES):
        indices = block + tl.arange(0, LANES)
        kept = tl.load(memory + WINNERS * room + indices, indices < entered, -1) == indices
        kept &= _load_float(memory + (ENTERED + LOOK) * room + indices, kept) >= floor
        place, label, history, trace, score, language = _read(memory + ENTERED * room, room, indices, kept)
        fresh = kept & (trace < 0) & (tracing != 0)
        rows, made = _places(made, fresh)
        written = fresh & (rows < capacity)
        tl.store(traces + 3 * rows, ~trace, written)
        tl.store(traces + 3 * rows + 1, label, written)
        tl.store(traces + 3 * rows + 2, time - 1, written)
        trace = tl.where(fresh, rows, trace)
        survivors = _append(
            memory + SURVIVORS * room, room, survivors, kept, place, label, history, trace, score, language, score
        )
    tl.debug_barrier()
    return survivors, made


@triton.jit
def _follow_self_loops(
    memory: Pointer, room: Size, survivors: Size, scores: Pointer, future: Pointer, labels: Pointer, scale: tl.tensor,
    width: tl.tensor, LANES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Extend each path that survived pruning along its state's self-loop, into the current frame.

    Returns the number of extended paths that are within the beam `width`, and their best score with look-ahead.
    """
    entered = tl.zeros([], tl.int32)
    best = tl.full([], NEVER, tl.float32)
    for block in range(0, survivors, LANES):
        indices = block + tl.arange(0, LANES)
        real = indices < survivors
        place, label, history, trace, score, language = _read(memory + SURVIVORS * room, room, indices, real)
        acoustic, ahead = _acoustics(scores, future, labels, label, real)
        score += _load_float(labels + 3 * label + 2, real) * scale + acoustic
        best = tl.maximum(best, tl.max(score + ahead, 0))
        kept = score + ahead > best - width
        entered = _append(
            memory + ENTERED * room, room, entered, kept, place, label, history, trace, score, language, score + ahead
        )
    return entered, best


@triton.jit
def _follow_arcs(
    memory: Pointer, room: Size, paths: Pointer, count: Size, at_nodes: tl.tensor, entered: Size, arrivals: Size,
    best: tl.tensor, width: tl.tensor, last: tl.tensor, arc_offsets: Pointer, arcs: Pointer, scores: Pointer,
    future: Pointer, entry: tl.tensor, labels: Pointer, scale: tl.tensor, penalty: tl.tensor, LANES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Extend the `count` partial `paths` along all their outgoing arcs, with one arc in each lane.

    Returns the updated values of `entered` (the number of paths that have entered an HMM state), `arrivals` (the number
    of paths that have reached a graph node) and `best` (the best score with look-ahead).
    """
    firsts = memory + FIRST_ARCS * room
    total = tl.zeros([], tl.int32)
    for block in range(0, count, LANES):
        indices = block + tl.arange(0, LANES)
        real = indices < count
        place = tl.load(paths + PLACE * room + indices, real, 0)
        degree = tl.load(arc_offsets + place + 1, real, 0) - tl.load(arc_offsets + place, real, 0)
        tl.store(firsts + indices, total + tl.cumsum(degree, 0) - degree, real)
        total += tl.sum(degree, 0)
    tl.debug_barrier()
    for block in range(0, total, LANES):
        numbers = block + tl.arange(0, LANES)
        real = numbers < total
        owners = tl.zeros([LANES], tl.int32)
        span = count
        while span > 1:  # a binary search for the path that each arc leaves
            half = span // 2
            owners = tl.where(tl.load(firsts + owners + half) <= numbers, owners + half, owners)
            span -= half
        place, _, history, trace, score, language = _read(paths, room, owners, real)
        arc = arcs + 4 * (tl.load(arc_offsets + place) + numbers - tl.load(firsts + owners)).to(tl.int64)
        target = tl.load(arc, real, 0)
        label = tl.load(arc + 1, real, 0)
        weight = _load_float(arc + 2, real)
        score += weight + _load_float(arc + 3, real) * scale
        language += weight

        acoustic, ahead = _acoustics(scores, future, labels, label, real & (label >= 0) & ~last)
        look = score + acoustic + ahead
        best = tl.maximum(best, tl.max(look, 0))
        entered = _append(
            memory + ENTERED * room,
            room,
            entered,
            look > best - width,
            target,
            label,
            history,
            ~trace,
            score + acoustic,
            language,
            look,
        )

        word = tl.where(at_nodes, label, EPSILON)
        score -= tl.where(word < EPSILON, penalty, 0.0)
        arriving = real & (label < 0) & (last | (score + entry > best - width))
        arrivals = _append(
            memory + ARRIVALS * room, room, arrivals, arriving, target, word, history, trace, score, language, score
        )
    tl.debug_barrier()
    return entered, arrivals, best


@triton.jit
def _select_arrivals(
    memory: Pointer,
    room: Size,
    arrivals: Size,
    keys: Pointer,
    levels: Pointer,
    level: Size,
    final: Size,
    LANES: tl.constexpr,
) -> tl.tensor:
    """Select the paths that have arrived at graph nodes of the topological `level`, and return their number.

    A node's level is its rank in a topological order: it rises along every arc between nodes. `keys` receives the node
    of each selected path, and −1 for each other path. Level −1 selects the final node.
    """
    chosen = tl.zeros([], tl.int32)
    for block in range(0, arrivals, LANES):
        indices = block + tl.arange(0, LANES)
        real = indices < arrivals
        node = tl.load(memory + (ARRIVALS + PLACE) * room + indices, real, 0)
        due = real & (tl.where(node == final, -1, tl.load(levels + node)) == level)
        tl.store(keys + indices, tl.where(due, node, -1), real)
        chosen += tl.sum(due.to(tl.int32), 0)
    return chosen


@triton.jit
def _recombine_at_nodes(
    memory: Pointer, room: Size, arrivals: Size, keys: Pointer, table: Pointer, slots: Size, nodes: Pointer,
    made_nodes: Size, links: Pointer, made_links: Size, capacity: Size, time: Size, margin: tl.tensor,
    always: tl.tensor, LANES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Recombine the paths that have arrived at each graph node, and add lattice nodes and links.

    Only paths whose node is in `keys` take part. The best path at each node goes on the `CROSSING` list, which holds
    the paths that will be extended along their node's outgoing arcs. A lattice node is made where a word ends, where
    paths from different lattice nodes meet, or everywhere if `always` is set. Returns the length of the `CROSSING`
    list, and the lattice's new numbers of nodes and links.
    """
    paths = memory + ARRIVALS * room
    winners = memory + WINNERS * room
    seconds = memory + SECONDS * room  # the best arrival with the same node, history and label
    joined = memory + JOINED * room
    numbers = memory + NODES * room
    _recombine(keys, paths + SCORE * room, arrivals, winners, table, slots, LANES)
    for block in range(0, arrivals, LANES):
        indices = block + tl.arange(0, LANES)
        winner = tl.load(winners + indices, indices < arrivals, -1)
        _, label, history, _, score, _ = _read(paths, room, indices, winner >= 0)
        close = (winner >= 0) & (score >= _load_float(paths + SCORE * room + winner, winner >= 0) - margin)
        key = (winner.to(tl.int64) << WINNER_SHIFT) | (history.to(tl.int64) << HISTORY_SHIFT) | (-label)
        tl.store(keys + indices, tl.where(close, key, -1), indices < arrivals)
        tl.store(joined + indices, 0, indices < arrivals)
    _recombine(keys, paths + SCORE * room, arrivals, seconds, table, slots, LANES)
    for block in range(0, arrivals, LANES):
        indices = block + tl.arange(0, LANES)
        contends = tl.load(seconds + indices, indices < arrivals, -1) == indices
        winner = tl.load(winners + indices, contends, 0)
        ends_word = tl.load(paths + LABEL * room + indices, contends, 0) != EPSILON
        tl.store(joined + winner, 1, contends & ((winner != indices) | ends_word | always))
    tl.debug_barrier()
    crossing = tl.zeros([], tl.int32)
    for block in range(0, arrivals, LANES):
        indices = block + tl.arange(0, LANES)
        won = tl.load(winners + indices, indices < arrivals, -1) == indices
        place, label, history, trace, score, language = _read(paths, room, indices, won)
        new = tl.load(joined + indices, won, 0) != 0
        rows, made_nodes = _places(made_nodes, new)
        new &= rows < capacity
        tl.store(nodes + 3 * rows, time, new)
        tl.store(nodes + 3 * rows + 1, _bits(score), new)
        tl.store(nodes + 3 * rows + 2, _bits(language), new)
        tl.store(numbers + indices, tl.where(new, rows, 0), won)
        history = tl.where(new, rows, history)
        crossing = _append(
            memory + CROSSING * room, room, crossing, won, place, label, history, trace, score, language, score
        )
    tl.debug_barrier()
    for block in range(0, arrivals, LANES):
        indices = block + tl.arange(0, LANES)
        contends = tl.load(seconds + indices, indices < arrivals, -1) == indices
        target = tl.load(numbers + tl.load(winners + indices, contends, 0), contends, 0)
        linked = target > 0
        _, label, history, trace, score, language = _read(paths, room, indices, linked)
        rows, made_links = _places(made_links, linked)
        linked &= rows < capacity
        tl.store(links + 6 * rows, history, linked)
        tl.store(links + 6 * rows + 1, target, linked)
        tl.store(links + 6 * rows + 2, label, linked)
        tl.store(links + 6 * rows + 3, _bits(score - _load_float(nodes + 3 * history + 1, linked)), linked)
        tl.store(links + 6 * rows + 4, _bits(language - _load_float(nodes + 3 * history + 2, linked)), linked)
        tl.store(links + 6 * rows + 5, trace, linked)
    tl.debug_barrier()
    return crossing, made_nodes, made_links


@triton.jit
def _force_to_final(memory: Pointer, room: Size, survivors: Size, final: Size, LANES: tl.constexpr) -> None:
    """Move all surviving paths to the `final` node, for a search in which no path reached the end of the graph.

    The best unfinished path is more useful than no result.
    """
    tl.debug_barrier()
    for block in range(0, survivors, LANES):
        indices = block + tl.arange(0, LANES)
        real = indices < survivors
        _, _, history, trace, score, language = _read(memory + SURVIVORS * room, room, indices, real)
        _append(memory + ARRIVALS * room, room, block, real, final, EPSILON, history, trace, score, language, score)
    tl.debug_barrier()


@triton.jit(do_not_specialize=["B", "G", "E", "room", "slots", "final", "depth", "most", "least", "tracing"])
def beam_search(
    arc_offsets: Pointer,  # where the arcs of each node and state begin; see `search/network.py`
    arcs: Pointer,  # [A, 4]: the target, label, language weight and transition weight
    levels: Pointer,  # the level of each node
    labels: Pointer,  # [L, 3]: the emission, the phone state and the self-loop's weight
    all_scores: Pointer,  # [N, E]: scaled, after subtracting each frame's best score
    futures: Pointer,  # [N, G + 1]: from `look_ahead`
    offsets: Pointer,  # [B + 1]: where each utterance's frames begin
    link_offsets: Pointer,  # [B + 1]: each utterance's part of `all_nodes` and of `all_links`
    trace_offsets: Pointer,  # [B + 1]: each utterance's part of `all_traces`
    memories: Pointer,  # [programs, COLUMNS, room]: scratch for the lists of paths
    all_keys: Pointer,  # [programs, room], int64: scratch for the keys by which paths are recombined
    tables: Pointer,  # [programs, slots], int64: hash tables, which are zero before and after
    all_nodes: Pointer,  # output [·, 3]: the lattice nodes, which are zero at first
    all_links: Pointer,  # output [·, 6]: the lattice links
    all_traces: Pointer,  # output [·, 3]: where paths entered states
    counts: Pointer,  # output [B, COUNTS]
    B: Size, G: Size, E: Size, room: Size, slots: Size, final: Size, depth: Size, most: Size, least: Size,
    tracing: Size, scale: tl.tensor, penalty: tl.tensor, beam: tl.tensor, margin: tl.tensor, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Decode `B` utterances into lattice nodes and links. If `tracing` is 1, also record when paths enter states.

    There are `E` emissions, and the acoustic look-ahead has `G` phone states. Each list of partial paths has space for
    `room` paths, and each hash table for recombining paths has `slots` slots. `final` is the search network's final
    node, and `depth` is the number of levels in the topological order of its nodes.

    The `beam` is narrowed when more than `most` HMM states are active, and doubled when fewer than `least` are. `scale`
    is the acoustic scale, `penalty` is the word penalty, and `margin` is the lattice beam. A program works on `LANES`
    paths or arcs at a time.
    """
    program = tl.program_id(0).to(tl.int64)
    memory = memories + program * COLUMNS * room
    keys = all_keys + program * room
    table = tables + program * slots
    for utterance in range(tl.program_id(0), B, tl.num_programs(0)):
        start = tl.load(offsets + utterance)
        frames = (tl.load(offsets + utterance + 1) - start).to(tl.int32)
        first_link = tl.load(link_offsets + utterance)
        capacity = (tl.load(link_offsets + utterance + 1) - first_link).to(tl.int32)
        first_trace = tl.load(trace_offsets + utterance)
        trace_capacity = (tl.load(trace_offsets + utterance + 1) - first_trace).to(tl.int32)
        traces = all_traces + 3 * first_trace
        tl.store(traces + 2, -1)
        zeros = tl.zeros([LANES], tl.float32)
        entered = tl.zeros([], tl.int32)
        arrivals = _append(
            memory + ARRIVALS * room, room, entered, tl.arange(0, LANES) == 0, 0, EPSILON, 0, 0, zeros, zeros, zeros
        )
        made_nodes = entered + 1
        made_links = entered
        made_traces = entered + 1
        expanded = entered
        finished = entered != 0
        full = entered != 0
        best = tl.zeros([], tl.float32)
        time = entered
        while (time == 0) | ((entered > 0) & ~full):
            # The last iteration has no frame, so it only crosses nodes, and prunes nothing.
            last = time == frames
            frame = start + tl.minimum(time, frames - 1)
            scores = all_scores + frame * E
            future = futures + frame * (G + 1)
            entry = tl.load(future + G)
            width = _frame_beam(memory, room, entered, best, beam, most, least, LANES)
            survivors, made_traces = _prune(
                memory, room, entered, best - width, traces, made_traces, trace_capacity, time, tracing, LANES
            )
            expanded += survivors
            width += 0.5
            entered, best = _follow_self_loops(
                memory, room, tl.where(last, 0, survivors), scores, future, labels, scale, width, LANES
            )
            # Step 0 leaves the states, and each later step leaves one level's nodes. The last may end the search.
            step = tl.zeros([], tl.int32)
            while step < depth + 2:
                count = survivors
                closing = step == depth + 1
                if step > 0:
                    count = tl.zeros([], tl.int32)
                    if ~closing | (entered == 0):
                        count = _select_arrivals(
                            memory, room, arrivals, keys, levels, tl.where(closing, -1, step - 1), final, LANES
                        )
                    if closing & (entered == 0):
                        finished = last & (count > 0)
                        if ~finished:
                            full |= arrivals == room
                            _force_to_final(memory, room, survivors, final, LANES)
                            arrivals = survivors
                            count = _select_arrivals(memory, room, arrivals, keys, levels, -1, final, LANES)
                    if count > 0:
                        count, made_nodes, made_links = _recombine_at_nodes(
                            memory, room, arrivals, keys, table, slots, all_nodes + 3 * first_link, made_nodes,
                            all_links + 6 * first_link, made_links, capacity, time, margin, closing, LANES,
                        )  # fmt: skip
                if ~closing & ((count > 0) | (step == 0)):
                    entered, arrivals, best = _follow_arcs(
                        memory, room, memory + tl.where(step > 0, CROSSING, SURVIVORS) * room, count, step > 0, entered,
                        arrivals, best, width, last, arc_offsets, arcs, scores, future, entry, labels, scale, penalty,
                        LANES,
                    )  # fmt: skip
                step += 1
            full |= (entered == room) | (arrivals == room) | (made_traces > trace_capacity)
            # A node that does not fit gets no links, so the links alone may never show the overflow.
            full |= (made_nodes > capacity) | (made_links > capacity)
            for block in range(0, entered, LANES):
                indices = block + tl.arange(0, LANES)
                tl.store(
                    keys + indices,
                    tl.load(memory + (ENTERED + PLACE) * room + indices, indices < entered, 0),
                    indices < entered,
                )
            _recombine(keys, memory + (ENTERED + SCORE) * room, entered, memory + WINNERS * room, table, slots, LANES)
            arrivals = tl.zeros([], tl.int32)
            time += 1
        report = counts + utterance * COUNTS
        tl.store(report + MADE_NODES, made_nodes)
        tl.store(report + MADE_LINKS, made_links)
        tl.store(report + MADE_TRACES, made_traces)
        tl.store(report + EXPANDED, expanded)
        tl.store(report + FINISHED, finished)
        tl.store(report + FULL, full)


LOOK_AHEAD = Program("decoder look-ahead", look_ahead, ({"num_warps": 4},), {}, check="look-ahead")
# Pruning uses the running best score block by block, so another block size would give other lattices.
BEAM_SEARCH = Program("decoder", beam_search, ({"LANES": 256, "num_warps": 8},), {"LANES": 4096}, check=None)
