"""The forward-backward and Viterbi kernel, in which one program searches all the frames of an utterance.

States are visited in order of their number of arcs, so the states in one block take about equally long, and their lists
of arcs need no padding. A row is one frame's forward scores, and of an utterance's T rows only every K-th is kept as a
checkpoint. The backward pass recomputes the rows in between, K at a time, so with K = √T an utterance needs memory for
2√T rows in place of T.

A row holds the log weight of the paths up to each state, including that frame's emission score. To keep the values near
zero, the maximum of each row is subtracted when the next row is computed.

An utterance's frames are divided into segments, each with a range of states and its own columns of scores. A full
search has one segment with all the states. Viterbi in a `Band`, which limits the states at each time, has many short
segments, and visits only the states in their ranges.
"""

import triton
import triton.language as tl

from ctxam.kernels.gpu.programs import LOWEST, NEVER, Pointer, Program, Size, add_in_logs

BEST_PATH = tl.constexpr(0)
ENTRIES = tl.constexpr(1)
DENSE = tl.constexpr(2)
BACKWARD_ROWS = tl.constexpr(2)
# The columns of the table of segments. State s has the row s + COLUMN_SHIFT of `columns`.
LOW, HIGH, COLUMN_SHIFT, FIRST_VALUE, STRIDE, FIELDS = map(tl.constexpr, range(6))


@triton.jit
def _states_at(segments: Pointer, span: Size, time: Size) -> tuple[tl.tensor, tl.tensor]:
    """Return the range [low, high) of states that a path may be in at the frame `time`."""
    segment = segments + time // span * FIELDS
    return tl.load(segment + LOW).to(tl.int32), tl.load(segment + HIGH).to(tl.int32)


@triton.jit
def _scores_at(segments: Pointer, span: Size, time: Size, J: Size) -> tuple[tl.tensor, tl.tensor]:
    """Locate the emission scores of the frame `time`, from the table of `segments` of `span` frames each.

    Returns the frame's offsets into the `values` and the `columns` arguments of the `sweep` kernel.
    """
    segment = segments + time // span * FIELDS
    return tl.load(segment + FIRST_VALUE) + time % span * tl.load(segment + STRIDE), tl.load(segment + COLUMN_SHIFT) * J


@triton.jit
def _scores(
    values: Pointer, columns: Pointer, factors: Pointer, J: Size, states: tl.tensor, real: tl.tensor
) -> tl.tensor:
    """Return the emission scores of `states`, as weighted sums of one frame's `values`."""
    total = tl.zeros(states.shape, tl.float32)
    for term in range(J):
        factor = tl.load(factors + states * J + term, real, 0.0)
        total += factor * tl.load(values + tl.load(columns + states * J + term, real, 0), factor != 0, 0.0)
    return total


@triton.jit
def _row(rows: Pointer, time: Size, K: Size, S: Size) -> Pointer:
    return rows + S.to(tl.int64) * (tl.where(time % K == 0, K + time // K, time % K) + BACKWARD_ROWS)


@triton.jit
def _advance(
    rows: Pointer, time: Size, K: Size, shift: tl.tensor, values: Pointer, columns: Pointer, factors: Pointer, J: Size,
    log_initial: Pointer, order: Pointer, offsets: Pointer, sources: Pointer, log_weights: Pointer, S: Size,
    segments: Pointer, span: Size, BEST: tl.constexpr, STATES: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Compute the states' forward scores at the frame `time` from the previous frame's, and store them in `rows`.

    `shift`, the previous frame's maximum, is subtracted. With `BEST` the scores are Viterbi scores. Returns the new
    frame's maximum, or 0 if no state was reached.
    """
    before = _row(rows, tl.maximum(time - 1, 0), K, S)
    row = _row(rows, time, K, S)
    low_before, high_before = _states_at(segments, span, tl.maximum(time - 1, 0))
    low, high = _states_at(segments, span, time)
    frame, column_shift = _scores_at(segments, span, time, J)
    best = tl.full([STATES], NEVER, tl.float32)
    for block in range(low, high, STATES):
        real = block + tl.arange(0, STATES) < high
        states = tl.load(order + block + tl.arange(0, STATES), real, 0)
        if time == 0:
            value = tl.load(log_initial + states, real, NEVER)
        else:
            arcs = tl.load(offsets + states)
            degrees = tl.where(real, tl.load(offsets + states + 1) - arcs, 0)
            top = tl.full([STATES], LOWEST, tl.float32)
            total = tl.zeros([STATES], tl.float32)
            for step in range(tl.max(degrees, 0)):
                used = step < degrees
                source = tl.load(sources + arcs + step, used, -1)
                arriving = tl.load(before + source, (source >= low_before) & (source < high_before), NEVER) - shift
                arriving += tl.load(log_weights + arcs + step, used, 0.0)
                if BEST:
                    top = tl.maximum(top, arriving)
                else:
                    top, total = add_in_logs(top, total, arriving)
            reached = top > LOWEST
            if not BEST:
                top += tl.log(tl.where(reached, total, 1.0))
            value = tl.where(reached, top, NEVER)
        value += _scores(values + frame, columns + column_shift, factors, J, states, real)
        tl.store(row + states, value, real)
        best = tl.maximum(best, value)
    tl.debug_barrier()  # the next frame gathers what other threads wrote here
    highest = tl.max(best, 0)
    return tl.where(highest > LOWEST, highest, 0.0)


@triton.jit
def _ending(
    row: Pointer, log_final: Pointer, first: Size, end: Size, BEST: tl.constexpr, STATES: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Combine the last frame's forward scores `row` with the final weights, for the states `first` to `end` − 1.

    Returns the log-sum-exp of forward score plus final weight over those states (the maximum if `BEST`), and the best
    state to end in.
    """
    top = tl.full([], LOWEST, tl.float32)
    total = tl.zeros([], tl.float32)
    last = first
    for block in range(first, end, STATES):
        states = block + tl.arange(0, STATES)
        value = tl.load(row + states, states < end, NEVER) + tl.load(log_final + states, states < end, 0.0)
        higher = tl.maximum(top, tl.max(value, 0))
        last = tl.where(higher > top, block + tl.argmax(value, 0), last)
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(value - higher), 0)
        top = higher
    if not BEST:
        top += tl.log(tl.maximum(total, 1.0))
    return top, last


@triton.jit
def _best_arc(
    row: Pointer, low: Size, high: Size, offsets: Pointer, sources: Pointer, log_weights: Pointer, state: Size
) -> tl.tensor:
    """Return the index of the best arc into `state`, for the Viterbi traceback.

    `row` holds the previous frame's forward scores, which are valid for the states `low` to `high` − 1.
    """
    taken = tl.load(offsets + state)
    end = tl.load(offsets + state + 1)
    best = tl.full([], NEVER, tl.float32)
    for block in range(taken, end, 32):
        arcs = block + tl.arange(0, 32)
        source = tl.load(sources + arcs, arcs < end, -1)
        arriving = tl.load(row + source, (source >= low) & (source < high), NEVER)
        arriving += tl.load(log_weights + arcs, arcs < end, 0.0)
        top = tl.max(arriving, 0)
        taken = tl.where(top > best, block + tl.argmax(arriving, 0), taken)
        best = tl.maximum(best, top)
    return taken


@triton.jit
def _leave(
    forward: tl.tensor, onward: Pointer, states: tl.tensor, real: tl.tensor, offsets: Pointer, targets: Pointer,
    log_weights: Pointer, shift: tl.tensor, arc_counts: Pointer,
) -> tl.tensor:  # fmt: skip
    """Return the backward scores of `states`, computed from the next frame's scores `onward`.

    `onward` holds each state's backward score plus its emission score at the next frame. The posterior of each arc that
    leaves the `states` is added to `arc_counts`.
    """
    arcs = tl.load(offsets + states)
    degrees = tl.where(real, tl.load(offsets + states + 1) - arcs, 0)
    top = tl.full(states.shape, LOWEST, tl.float32)
    total = tl.zeros(states.shape, tl.float32)
    for step in range(tl.max(degrees, 0)):
        used = step < degrees
        leaving = tl.load(onward + tl.load(targets + arcs + step, used, 0), used, NEVER) - shift
        leaving += tl.load(log_weights + arcs + step, used, 0.0)
        posterior = tl.exp(forward + leaving)
        counts = arc_counts + arcs + step
        tl.store(counts, tl.load(counts, posterior > 0, 0.0) + posterior.to(tl.float64), posterior > 0)
        top, total = add_in_logs(top, total, leaving)
    return tl.where(top > LOWEST, top + tl.log(tl.maximum(total, 1.0)), NEVER)


@triton.jit(do_not_specialize=["span", "J", "K", "R"])
def sweep(
    values: Pointer,  # the base scores; see `sweeps.StateScores`
    all_segments: Pointer,  # [segments, FIELDS]
    first_segments: Pointer,  # [B]: the first segment of each utterance
    columns: Pointer,  # [·, J]: a state's score is a weighted sum of these columns of its frame's values
    factors: Pointer,  # [S, J]: the weights of that sum
    offsets: Pointer,  # [B + 1]: each utterance's frames, end to end
    state_offsets: Pointer,  # [B + 1]: where each graph's states begin
    log_initial: Pointer,  # [S]
    log_final: Pointer,  # [S]
    in_order: Pointer,  # [S]: each graph's states, by their number of incoming arcs; unsorted for Viterbi in a band
    in_offsets: Pointer,  # [S + 1]: where each state's incoming arcs begin in `in_arcs`
    in_arcs: Pointer,  # [A]: the arcs in order of target
    sources: Pointer,  # [A]: the source of each of `in_arcs`
    in_weights: Pointer,  # [A]: the log weight of each of `in_arcs`
    out_order: Pointer,  # [S]: each graph's states, by their number of outgoing arcs; Viterbi does not read it
    out_offsets: Pointer,  # [S + 1]: where each state's outgoing arcs begin
    targets: Pointer,  # [A]: the target of each arc
    out_weights: Pointer,  # [A]: the log weight of each arc
    memory: Pointer,  # [S · R]: scratch for each graph's rows
    shifts: Pointer,  # [N]: scratch for the maximum of each frame's row
    totals: Pointer,  # output [B], float64: the log score of all paths, or of the best path
    arc_counts: Pointer,  # output [A], float64, which is zero at first
    room: Pointer,  # [B + 1]: each utterance's part of the three `entry_` outputs; Viterbi needs one entry per frame
    entry_frames: Pointer,  # output: the frame of each posterior, within its utterance; only for ENTRIES
    entry_states: Pointer,  # output: the state of each posterior, or of each frame of the best path
    entry_weights: Pointer,  # output: the posteriors; for DENSE, the occupancies, which are laid out like `values`
    sizes: Pointer,  # output [B]: each utterance's number of entries, which may be more than its room
    ends: Pointer,  # [S, 2]: for DENSE, the posteriors of the first and the last frame
    span: Size,  # the frames in a segment
    J: Size,  # the number of terms in a state's score
    K: Size,  # the frames between checkpoints
    R: Size,  # the rows of memory for each graph
    floor: tl.tensor,  # posteriors up to this value are dropped
    OUTPUT: tl.constexpr,  # BEST_PATH, ENTRIES or DENSE
    STATES: tl.constexpr,  # the states in a block
) -> None:
    """Run Viterbi or forward-backward over a batch of HMM graphs, with one utterance in each program.

    `OUTPUT` selects the result: the Viterbi path (BEST_PATH), sparse state posteriors (ENTRIES), or dense emission
    occupancies (DENSE).
    """
    BEST: tl.constexpr = OUTPUT == BEST_PATH
    utterance = tl.program_id(0)
    start = tl.load(offsets + utterance)
    length = (tl.load(offsets + utterance + 1) - start).to(tl.int32)
    first = tl.load(state_offsets + utterance)
    end = tl.load(state_offsets + utterance + 1)
    rows = memory + first.to(tl.int64) * (R - 1)  # so that a state's own number indexes a row
    segments = all_segments + tl.load(first_segments + utterance) * FIELDS
    shift = tl.zeros([], tl.float32)
    shifted = tl.zeros([], tl.float64)
    for time in range(length):
        shifted += shift.to(tl.float64)
        shift = _advance(
            rows, time, K, shift, values, columns, factors, J, log_initial, in_order, in_offsets, sources, in_weights,
            end - first, segments, span, BEST, STATES,
        )  # fmt: skip
        tl.store(shifts + start + time, shift)
    tl.debug_barrier()
    last_low, last_high = _states_at(segments, span, length - 1)
    ending, state = _ending(_row(rows, length - 1, K, end - first), log_final, last_low, last_high, BEST, STATES)
    tl.store(totals + utterance, tl.where(ending > LOWEST, shifted + ending.to(tl.float64), NEVER))
    base = tl.load(room + utterance)
    capacity = tl.load(room + utterance + 1) - base
    size = tl.zeros([], tl.int32)
    drift = tl.zeros([], tl.float32)  # the log of the last frame's summed posteriors, which rounding moves from 0
    for step in range(tl.where(ending > LOWEST, length, 0)):
        time = length - 1 - step
        if (step > 0) & (time % K == K - 1):
            tl.debug_barrier()
            for again in range(time - K + 2, time + 1):
                _advance(
                    rows, again, K, tl.load(shifts + start + again - 1), values, columns, factors, J, log_initial,
                    in_order, in_offsets, sources, in_weights, end - first, segments, span, BEST, STATES,
                )  # fmt: skip
        row = _row(rows, time, K, end - first)
        if BEST:
            if step > 0:
                low, high = _states_at(segments, span, time)
                arc = _best_arc(row, low, high, in_offsets, sources, in_weights, state)
                state = tl.load(sources + arc)
                count = arc_counts + tl.load(in_arcs + arc)
                tl.store(count, tl.load(count) + 1)
            tl.store(entry_states + base + time, state)
            size += 1
        else:
            lowered = tl.load(shifts + start + time) + drift
            frame, _ = _scores_at(segments, span, time, J)  # with one segment for all states, no column is shifted
            mass = tl.zeros([STATES], tl.float32)
            for block in range(first, end, STATES):
                real = block + tl.arange(0, STATES) < end
                states = tl.load(out_order + block + tl.arange(0, STATES), real, 0)
                forward = tl.load(row + states, real, NEVER)
                if step == 0:
                    backward = tl.load(log_final + states, real, NEVER) - ending
                else:
                    onward = rows + (time + 1) % 2 * (end - first)
                    backward = _leave(
                        forward, onward, states, real, out_offsets, targets, out_weights, lowered, arc_counts
                    )
                scored = backward + _scores(values + frame, columns, factors, J, states, real)
                tl.store(rows + time % 2 * (end - first) + states, scored, real)
                posterior = tl.exp(forward + backward)
                mass += posterior
                kept = posterior > floor
                if OUTPUT == DENSE:
                    cells = entry_weights + frame + tl.load(columns + states, real, 0)
                    tl.atomic_add(cells, posterior, kept, sem="relaxed")
                    tl.store(ends + 2 * states, posterior, real & (time == 0))
                    tl.store(ends + 2 * states + 1, posterior, real & (step == 0))
                else:
                    places = size + tl.cumsum(kept.to(tl.int32), 0) - 1
                    written = kept & (places < capacity)
                    tl.store(entry_frames + base + places, time, written)
                    tl.store(entry_states + base + places, states, written)
                    tl.store(entry_weights + base + places, posterior, written)
                    size += tl.sum(kept.to(tl.int32), 0)
            drift = tl.log(tl.sum(mass, 0))
            tl.debug_barrier()
    tl.store(sizes + utterance, size)


def _variant(name: str, output: tl.constexpr, sizes: tuple[int, ...] = (256, 128, 512)) -> Program:
    choices = tuple({"STATES": states, "num_warps": states // 32} for states in sizes)
    updated = "arc_counts", "entry_weights"
    return Program(name, sweep, choices, {"STATES": 1024}, name, {"OUTPUT": output.value}, updated)


VITERBI = _variant("Viterbi", BEST_PATH)
BAND_VITERBI = _variant("Viterbi in a band", BEST_PATH, (128, 256))
FORWARD_BACKWARD = _variant("forward-backward", ENTRIES)
LOSS = _variant("loss", DENSE)
