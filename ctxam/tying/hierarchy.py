"""Choosing a back-off unit for each context, and listing the trained emissions that are pooled into each unit."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.tree import LEAF, TreeTying
from ctxam.hmm.tying import NO_STATE, ListTying, TableTying, Tying, number_states
from ctxam.kernels.ragged import max_by, sum_by
from ctxam.tying.classes import PhoneClass

NEVER = 1 << 62


class Unions(NamedTuple):
    """The tying of a back-off model, and the emissions of the trained model that each of its emissions pools.

    For each of M pairs, the counts of the trained emission `old[m]` are added to those of the back-off emission
    `new[m]`.
    """

    tying: Tying
    new: Tensor  # [M]
    old: Tensor  # [M]
    # [M]: at a trained unit's last state, the number of states by which its back-off unit is longer. Otherwise 0.
    extra_steps: Tensor


def _back_off_phone_sets(count: int, classes: Sequence[PhoneClass], side: int, device: torch.device) -> Tensor:
    """Return a boolean table [sets, count + 1] of the phone sets to which a neighbouring phone can back off.

    Each row is a set, and each column says whether one phone is in it. The sets are each of the `count` phones alone,
    then the `classes` for this `side` (−1 for left, 1 for right), and last the set of all phones. The last column
    stands for `?`, the unspecified neighbour of a biphone or monophone unit. Only the last row contains `?`.
    """
    members = {frozenset([phone]): None for phone in range(count)}
    members |= {
        phone_class.members: None for phone_class in classes if phone_class.members and phone_class.side in (None, side)
    }
    rows = [[phone in class_members for phone in range(count + 1)] for class_members in members]
    return torch.tensor([*rows, [True] * (count + 1)], device=device)


def pool_units(trained: ListTying, units: Tensor, unit: Tensor, pattern: Tensor) -> Unions:
    """Build a back-off tying, in which each trained unit `pattern[m]` is pooled into the back-off unit `unit[m]`.

    A trained unit is the HMM of one context pattern of the tying `trained`, such as a triphone. The tensor `units`
    [phones, phones, phones] gives the back-off unit of each triphone. A back-off unit has as many states as its longest
    trained unit.
    """
    table = trained.emissions[pattern]
    sizes = (table != NO_STATE).sum(1)
    longest = max_by(sizes, unit, int(unit.max()) + 1)
    emissions = number_states(longest, table.shape[1])
    member, state = (table != NO_STATE).nonzero(as_tuple=True)
    extra = (longest[unit] - sizes)[member] * (state == sizes[member] - 1)
    tying = TableTying(trained.phones, trained.window, units.int(), emissions)
    return Unions(tying, emissions[unit[member], state], table[member, state], extra)


def unit_unions(
    trained: ListTying, occurrences: Tensor, threshold: float, classes: Sequence[PhoneClass], triphones: bool = True
) -> Unions:
    """Give each triphone the most specific back-off unit that has at least `threshold` occurrences.

    A back-off unit is a centre phone whose neighbours are each one phone, one of the `classes`, or any phone.
    `occurrences` [P] says how often each of the P phone HMMs of the tying `trained` occurred. The most specific unit is
    the one that covers the fewest contexts, and ties go to the more frequent unit. The monophone is always allowed.
    With `triphones=False`, units that specify both neighbouring phones are not allowed.
    """
    count = len(trained.phones)
    device = occurrences.device
    lefts, rights = (_back_off_phone_sets(count, classes, side, device) for side in (-1, 1))
    breadth = lefts.sum(1)[:, None] * rights.sum(1)
    cells = torch.arange(breadth.numel(), device=device).view_as(breadth)
    units = cells.new_zeros(count, count, count)
    pairs = []
    made = 0
    for phone in range(1, count):
        of_phone = (centres(trained.patterns) == phone).nonzero()[:, 0]
        # The wildcard ANY indexes the last column, which stands for an unspecified neighbour.
        in_left, in_right = lefts[:, trained.patterns[of_phone, 0]], rights[:, trained.patterns[of_phone, 2]]
        totals = (in_left * occurrences[of_phone]) @ in_right.double().T
        order = (-totals.flatten()).argsort(stable=True)
        order = order[breadth.flatten()[order].argsort(stable=True)]
        allowed = (totals >= max(threshold - 1e-3, 1e-2)) & (phone >= FIRST_SPEECH)
        allowed[:count, :count] &= triphones
        allowed[-1, -1] = True
        ranks = order.argsort().view_as(cells).masked_fill(~allowed, NEVER)
        best = ranks[:, :, None].masked_fill(~rights[None, :, :-1], NEVER).amin(1)  # [left sets, right phone]
        best = best[:, None, :].masked_fill(~lefts[:, :-1, None], NEVER).amin(0)  # [left phone, right phone]
        # The monophone is kept even if no context takes it, so that every density stays in use.
        chosen, places = torch.cat([order[best].flatten(), cells[-1, -1:]]).unique(return_inverse=True)
        units[:, phone] = made + places[:-1].view(count, count)
        unit, member = (in_left[chosen // len(rights)] & in_right[chosen % len(rights)]).nonzero(as_tuple=True)
        pairs.append(torch.stack([made + unit, of_phone[member]]))
        made += len(chosen)
    return pool_units(trained, units, *torch.cat(pairs, dim=1))


def node_unions(trained: TreeTying, occupancy: Tensor, threshold: float) -> Unions:
    """Back each decision-tree leaf off to the deepest node on its path that has at least `threshold` frames.

    `occupancy` [E] is the number of frames of each trained emission. If no node has enough, the leaf takes the root.
    """
    nodes = torch.arange(len(trained.asks), device=occupancy.device)
    inner = nodes[trained.asks != LEAF]
    leaves = nodes[trained.asks == LEAF]
    parents = nodes.index_put((torch.cat([trained.branches[inner], trained.branches[inner] + 1]),), inner.repeat(2))
    path = [leaves]
    while not torch.equal(parents[path[-1]], path[-1]):
        path.append(parents[path[-1]])
    paths = torch.stack(path, dim=1)  # [leaves, depth], padded with the root
    below = (paths * trained.num_emissions + trained.emissions[leaves, None]).unique()
    above = below // trained.num_emissions
    members = below % trained.num_emissions
    enough = (sum_by(occupancy[members], above, len(nodes)) >= threshold) | (parents == nodes)
    used, emission = paths.gather(1, enough[paths].byte().argmax(1, keepdim=True))[:, 0].unique(return_inverse=True)
    kept = torch.isin(above, used)
    tying = trained.replace(emissions=torch.full_like(nodes, NO_STATE).index_put((leaves,), emission))
    return Unions(tying, torch.searchsorted(used, above[kept]), members[kept], torch.zeros_like(members[kept]))
