"""The host code that lays out the LF-MMI denominator graph and launches the kernels of `gpu/denominator.py`."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from ctxam.kernels.denominator import Denominator, Sparse
from ctxam.kernels.gpu.denominator import ADVANCE, OCCUPANCIES, ROW_SLOTS, TINY
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.gpu.programs import Blocks
from ctxam.kernels.ragged import offsets_of, rows_of

SLOT_ENTRIES = 8  # the most entries in a slot, unless its row already has `ROW_SLOTS` slots


def split_rows(offsets: Tensor) -> Tensor:
    """Split each row of a sparse matrix with row `offsets` [R + 1] into slots, which are runs of a few entries.

    Each row's number of slots is a power of two, and the rows with the most slots come first, so each row's slots lie
    within one block of `ROW_SLOTS` slots. One GPU program can then sum the whole row.

    Returns:
        The row, the first entry and the number of entries of each of the L slots, shape [3, L].
    """
    sizes = offsets.diff()
    powers = 1 << torch.arange(ROW_SLOTS.bit_length(), device=offsets.device)
    counts = powers[torch.searchsorted(powers * SLOT_ENTRIES, sizes).clamp(max=len(powers) - 1)]
    counts, order = counts.sort(descending=True, stable=True)
    first_slots = offsets_of(counts)
    ranks = rows_of(first_slots)
    rows = order[ranks]
    places = torch.arange(len(rows), device=offsets.device) - first_slots[ranks]
    firsts, ends = (sizes[rows] * place // counts[ranks] for place in (places, places + 1))
    return torch.stack([rows, offsets[rows] + firsts, ends - firsts]).int()


class Layout(NamedTuple):
    """The LF-MMI denominator graph as the GPU kernels read it.

    The first four fields are the leading arguments of `advance`, and the last three are those of
    `emission_occupancies`.
    """

    slots: Tensor
    neighbours: Tensor
    emissions: Tensor
    weights: Tensor
    user_slots: Tensor
    users: Tensor
    loops: Tensor


def lay_out(graph: Denominator) -> Layout:
    """Convert the LF-MMI denominator `graph` to the `Layout` that the GPU kernels read.

    Self-loops become ordinary arcs. All arcs are listed twice: by target for the forward recursion, and by source for
    the backward recursion.
    """
    count = len(graph.firsts)
    states = torch.arange(count, device=graph.firsts.device)
    entered = rows_of(graph.incoming.offsets, len(graph.incoming.columns))
    sources, targets = torch.cat([graph.incoming.columns, states]), torch.cat([entered, states])
    emissions = torch.cat([graph.firsts[entered], graph.loops])
    weights = pad(graph.incoming.weights, (0, count), value=1.0)
    arcs = torch.arange(len(weights), device=states.device)
    forward, backward = (Sparse.of(rows, arcs, weights, count) for rows in (targets, sources))
    tables = split_rows(forward.offsets), split_rows(backward.offsets + len(arcs))
    length = max(table.shape[1] for table in tables)
    slots = torch.stack([pad(table, (0, length - table.shape[1]), value=-1) for table in tables])
    return Layout(
        slots=slots,
        neighbours=torch.cat([sources[forward.columns], targets[backward.columns]]).int(),
        emissions=emissions[torch.cat([forward.columns, backward.columns])].int(),
        weights=torch.cat([forward.weights, backward.weights]),
        user_slots=split_rows(graph.users.offsets),
        users=graph.users.columns.int(),
        loops=graph.loops.int(),
    )


def sum_paths(
    launch: Launcher, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
) -> tuple[Tensor, Tensor]:
    """Run forward-backward over the LF-MMI denominator `graph` on a GPU, as `Backend.denominator` describes.

    The recursions take one kernel launch for each frame, and no host synchronisation.
    """
    layout = graph.packed(lay_out)
    batch, frames, emissions = likelihoods.shape
    states = len(graph.firsts)
    lengths = lengths.long()
    initial, final = graph.ends(whole)
    leaks = torch.stack([leak * graph.average, torch.ones_like(final)])
    by_frame = pad(likelihoods, (0, 1)).permute(1, 2, 0).contiguous()
    sequences = torch.arange(batch, device=lengths.device)
    first_steps = torch.stack([torch.zeros_like(lengths), frames - lengths])
    slots, user_slots = layout.slots.shape[2], layout.user_slots.shape[1]
    room = triton.cdiv(slots, ROW_SLOTS)
    probabilities = likelihoods.new_empty(2, frames + 1, states, batch)
    parts = likelihoods.new_zeros(2, frames + 1, 2, room, batch)
    # The initial and final probabilities are treated as already normalised. The leak is added only to the initial
    # probabilities.
    probabilities[0, 0] = initial[:, None]
    parts[0, 0, :, 0] = 1
    probabilities[1, first_steps[1], :, sequences] = final
    parts[1, first_steps[1], 0, 0, sequences] = final.new_ones(())
    sizes = frames, states, emissions, batch
    work = batch * frames * states

    def programs(count: int, blocks: Blocks) -> int:
        return triton.cdiv(count, blocks["SLOTS"]) * triton.cdiv(batch, blocks["SEQUENCES"])

    arguments = *layout[:4], leaks, by_frame, first_steps, probabilities, parts, slots, *sizes, room
    launch(ADVANCE, lambda blocks: 2 * programs(slots, blocks), work, *arguments, steps=frames)
    sums = parts.sum(3)
    shares = likelihoods.new_empty(frames, emissions, batch)
    inputs = *layout[4:], leaks, by_frame, lengths, probabilities, sums, shares, user_slots, *sizes
    launch(OCCUPANCIES, lambda blocks: frames * programs(user_slots, blocks), work, *inputs)

    scaled = torch.arange(frames + 1, device=lengths.device)[:, None] < lengths
    scales = torch.where(scaled, sums[0, :, 0] + TINY.value, 1).double().log().sum(0)
    totals = scales + (probabilities[0, lengths, :, sequences].double() * final).sum(1).log()
    occupancies = shares.div_(shares.sum(1, keepdim=True).clamp(min=TINY.value)).permute(2, 0, 1).contiguous()
    return totals.masked_fill(lengths == 0, -torch.inf), occupancies
