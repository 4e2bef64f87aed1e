"""The GPU kernels for forward-backward over the LF-MMI denominator graph.

`kernels/denominator.py` gives the recursion, and `gpu/recursions.py` lays the graph out in memory.

As in Kaldi, probabilities are stored as [state, sequence], so the threads of a warp follow one arc for 32 sequences and
read adjacent values. One launch advances the forward and the backward recursion by a frame, with the states divided
among its programs. Each recursion rescales its probabilities by its own sums, so neither waits for the other. One more
launch gives all frames' occupancies.

The arcs are stored as a sparse matrix with a row for each state. Each row is split into slots, which are runs of a few
arcs. The slots are summed in parallel, so that a state with many arcs does not keep one program running long after the
others.
"""

import triton
import triton.language as tl

from ctxam.kernels.gpu.programs import Pointer, Program, Size

TINY = tl.constexpr(1e-37)
ROW_SLOTS = 64  # the most slots that a row has. A program takes a multiple of this, so it has whole rows.
PARTS_AT_ONCE = tl.constexpr(64)


@triton.jit
def _slots(table: Pointer, L: Size, places: tl.tensor) -> tuple[tl.tensor, ...]:
    """Load the slots at `places` of `table` [3, L]. A slot is a run of a few entries of a sparse matrix's row.

    Returns each slot's row, first entry and number of entries, and whether the slot is the first of its row.
    """
    real = places < L
    rows = tl.load(table + places, real, -1)
    leads = (rows >= 0) & (tl.load(table + places - 1, real & (places > 0), -1) != rows)
    return rows, tl.load(table + L + places, real, 0), tl.load(table + 2 * L + places, real, 0), leads


@triton.jit
def _sum_rows(rows: tl.tensor, partial_sums: tl.tensor) -> tl.tensor:
    """Add up the `partial_sums` [SLOTS, SEQUENCES] that belong to the same sparse matrix row in `rows` [SLOTS].

    The result has the shape of `partial_sums`, with each partial sum replaced by the total of its matrix row.
    """
    return tl.dot((rows[:, None] == rows[None, :]).to(tl.float32), partial_sums, input_precision="ieee")


@triton.jit(do_not_specialize=["L", "T", "H", "E", "B", "room", "step"])
def advance(
    slots: Pointer,  # [2, 3, L]: for each direction, the slots' rows, first arcs and sizes
    neighbours: Pointer,  # the state that each arc is gathered from
    emissions: Pointer,  # the emission of each arc
    weights: Pointer,  # the probability of each arc
    leaks: Pointer,  # [2, H]: the probability of leaking into each state, then a row of ones
    likelihoods: Pointer,  # [T, E + 1, B]
    first_steps: Pointer,  # [2, B]: the step at which each sequence begins, in each direction
    probabilities: Pointer,  # [2, T + 1, H, B]: before each step, not yet scaled and without the leak
    sums: Pointer,  # [2, T + 1, 2, room, B]: each program's part of the total probability, and of the leaking part
    L: Size, T: Size, H: Size, E: Size, B: Size, room: Size, step: Size, SLOTS: tl.constexpr, SEQUENCES: tl.constexpr,
) -> None:  # fmt: skip
    """Advance the LF-MMI denominator's forward (direction 0) and backward (direction 1) recursions by one frame.

    Each state's arcs are split into slots of a few arcs each, which are summed in parallel, so that a state with many
    arcs does not keep one program running long after the others.

    There are `L` slots, `T` frames, `H` states, `E` emissions and `B` sequences. `sums` has space for the partial sums
    of `room` programs, and `step` counts the launches from 0. A program takes `SLOTS` slots of `SEQUENCES` sequences.
    """
    parts = tl.cdiv(L, SLOTS)
    direction = tl.program_id(0).to(tl.int64) % 2
    part = tl.program_id(0) // 2 % parts
    sequences = tl.program_id(0) // 2 // parts * SEQUENCES + tl.arange(0, SEQUENCES)
    begun = step >= tl.load(first_steps + direction * B + sequences, sequences < B, T)
    stage = direction * (T + 1) + step
    masses = tl.zeros([PARTS_AT_ONCE, SEQUENCES], tl.float32)
    leaking = tl.zeros([PARTS_AT_ONCE, SEQUENCES], tl.float32)
    for block in range(0, parts, PARTS_AT_ONCE):
        others = block + tl.arange(0, PARTS_AT_ONCE)
        cells = sums + (2 * stage * room + others[:, None]) * B + sequences[None, :]
        masses += tl.load(cells, (others < parts)[:, None] & begun[None, :], 0.0)
        leaking += tl.load(cells + room * B, (others < parts)[:, None] & begun[None, :], 0.0)
    scale = 1 / (tl.sum(masses, 0) + TINY)
    leaked = tl.sum(leaking, 0) * scale

    states, firsts, sizes, leads = _slots(slots + direction * 3 * L, L, part * SLOTS + tl.arange(0, SLOTS))
    before = probabilities + stage * H * B + sequences
    frame = likelihoods + (step + direction * (T - 1 - 2 * step)) * (E + 1) * B + sequences
    total = tl.zeros([SLOTS, SEQUENCES], tl.float32)
    for entry in range(tl.max(sizes, 0)):
        used = entry < sizes
        live = used[:, None] & begun[None, :]
        neighbour = tl.load(neighbours + firsts + entry, used, 0)
        value = tl.load(before[None, :] + neighbour[:, None] * B, live, 0.0) * scale[None, :]
        value += tl.load(leaks + direction * H + neighbour)[:, None] * leaked[None, :]
        likelihood = tl.load(frame[None, :] + tl.load(emissions + firsts + entry, used, 0)[:, None] * B, live, 0.0)
        total += tl.load(weights + firsts + entry, used, 0.0)[:, None] * value * likelihood
    total = tl.where(leads[:, None], _sum_rows(states, total), 0.0)
    tl.store(before[None, :] + (H + states[:, None]) * B, total, leads[:, None] & begun[None, :])
    own = sums + (2 * (stage + 1) * room + part) * B + sequences
    tl.store(own, tl.sum(total, 0), begun)
    leak_weights = tl.load(leaks + (1 - direction) * H + states, leads, 0.0)
    tl.store(own + room * B, tl.sum(total * leak_weights[:, None], 0), begun)


@triton.jit(do_not_specialize=["L", "T", "H", "E", "B"])
def emission_occupancies(
    slots: Pointer,  # [3, L]: the slots' emissions, first users and sizes
    users: Pointer,  # a state that has the emission on entering, or H + a state that has it on its self-loop
    loops: Pointer,  # [H]: the emission of each state's self-loop
    leaks: Pointer,  # [H]: the probability of leaking into each state
    likelihoods: Pointer,  # [T, E + 1, B]
    lengths: Pointer,  # [B]: the number of frames in each sequence
    probabilities: Pointer,  # [2, T + 1, H, B], from `advance`
    sums: Pointer,  # [2, T + 1, 2, B]: the `sums` of `advance`, added up over its programs
    occupancies: Pointer,  # output [T, E, B], which are right up to a factor for each frame of each sequence
    L: Size, T: Size, H: Size, E: Size, B: Size, SLOTS: tl.constexpr, SEQUENCES: tl.constexpr,
) -> None:  # fmt: skip
    """Compute the LF-MMI denominator's occupancies at all frames, from its forward and backward probabilities.

    The list of the states that use each emission is split into slots of a few states each.

    There are `L` slots, `T` frames, `H` states, `E` emissions and `B` sequences. A program takes `SLOTS` slots of
    `SEQUENCES` sequences at one frame.
    """
    parts = tl.cdiv(L, SLOTS)
    time = tl.program_id(0).to(tl.int64) // parts % T
    sequences = tl.program_id(0) // parts // T * SEQUENCES + tl.arange(0, SEQUENCES)
    spoken = time < tl.load(lengths + sequences, sequences < B, 0)
    mirrored = 2 * T - time  # the row of the backward probabilities after this frame
    scale_before = 1 / (tl.load(sums + 2 * time * B + sequences, spoken, 1.0) + TINY)
    scale_after = 1 / (tl.load(sums + 2 * (time + 1) * B + sequences, spoken, 1.0) + TINY)
    backward_scale = 1 / (tl.load(sums + 2 * mirrored * B + sequences, spoken, 1.0) + TINY)
    backward_leak = tl.load(sums + (2 * mirrored + 1) * B + sequences, spoken, 0.0)

    emissions, firsts, sizes, leads = _slots(slots, L, tl.program_id(0) % parts * SLOTS + tl.arange(0, SLOTS))
    frame = likelihoods + time * (E + 1) * B + sequences
    total = tl.zeros([SLOTS, SEQUENCES], tl.float32)
    for entry in range(tl.max(sizes, 0)):
        live = (entry < sizes)[:, None] & spoken[None, :]
        user = tl.load(users + firsts + entry, entry < sizes, 0)
        state = user % H
        cells = probabilities + state[:, None] * B + sequences[None, :]
        before = tl.load(cells + time * H * B, live, 0.0) * scale_before[None, :] + tl.load(leaks + state)[:, None]
        stayed = before * tl.load(frame[None, :] + tl.load(loops + state)[:, None] * B, live, 0.0)
        # Mass that did not stay in the state has entered it. Subtracting avoids storing the two parts separately.
        share = tl.where((user >= H)[:, None], stayed, tl.load(cells + (time + 1) * H * B, live, 0.0) - stayed)
        backward = (tl.load(cells + mirrored * H * B, live, 0.0) + backward_leak[None, :]) * backward_scale[None, :]
        total += share * scale_after[None, :] * backward
    outputs = occupancies + (time * E + emissions[:, None]) * B + sequences[None, :]
    tl.store(outputs, _sum_rows(emissions, total), leads[:, None] & (sequences < B)[None, :])


_CHOICES = ({"SLOTS": ROW_SLOTS, "SEQUENCES": 32, "num_warps": 8},)
_INTERPRETED = {"SLOTS": 16 * ROW_SLOTS, "SEQUENCES": 16}
ADVANCE = Program("denominator recursion", advance, _CHOICES, _INTERPRETED, check="denominator")
OCCUPANCIES = Program("denominator occupancies", emission_occupancies, _CHOICES, _INTERPRETED, check="denominator")
