"""Rows of unequal length, stored end to end with their offsets."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ctxam.runtime.errors import require


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Return `values[indices]` for `indices` [N] that are not negative. On a CPU this is up to ten times as fast."""
    return values.index_select(0, indices)


def offsets_of(sizes: Tensor) -> Tensor:
    """Where each row begins, and where the last ends: [R] -> [R + 1]."""
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def rows_of(offsets: Tensor, count: int | None = None) -> Tensor:
    """The row of each element: [R + 1] -> [N]. Given their `count`, the host need not wait for a card."""
    return torch.repeat_interleave(offsets.diff(), output_size=count)


def take_rows(offsets: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The elements of `rows` [R], end to end: their indices [N], and which of `rows` each came from [N]."""
    starts = offsets[rows]
    sizes = offsets[rows + 1] - starts
    owners = torch.repeat_interleave(sizes)
    shift = starts - (sizes.cumsum(0) - sizes)
    return torch.arange(len(owners), device=offsets.device) + take(shift, owners), owners


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Add up `values` [N, ...] by their `groups` [N]: [size, ...]."""
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, groups, values)


def max_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """The largest of `values` [N, ...] in each of their `groups` [N]: [size, ...], and 0 for an empty group."""
    index = groups.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    return values.new_zeros(size, *values.shape[1:]).scatter_reduce_(0, index, values, "amax", include_self=False)


def logsumexp_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """log Σ exp of `values` [N, ...] in each of their `groups` [N]: [size, ...]."""
    peaks = max_by(values.detach(), groups, size).nan_to_num(neginf=0.0)
    return sum_by((values - peaks[groups]).exp(), groups, size).log() + peaks


def rank_within(keys: Tensor, groups: Tensor) -> Tensor:
    """Each element's place in its group, 0 for the largest key: [N], [N] -> [N]."""
    order = keys.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    ranks = torch.empty_like(order)
    ranks[order] = torch.arange(len(order), device=order.device) - torch.searchsorted(groups[order], groups[order])
    return ranks


def runs(sizes: Sequence[float] | np.ndarray, limit: float) -> Iterator[range]:
    """Cut items of these `sizes` into consecutive runs of about `limit`. Later items never move an earlier cut."""
    _, starts = np.unique((np.cumsum(sizes) - sizes) // limit, return_index=True)
    return map(range, starts, [*starts[1:], len(sizes)])


def rises(offsets: Tensor, end: int, least_step: int = 0) -> Tensor:
    """Whether `offsets` go from 0 to `end`, as a tensor."""
    return (offsets[0] == 0) & (offsets[-1] == end) & (offsets.diff() >= least_step).all()


def require_all(demands: Mapping[str, Tensor]) -> None:
    """Raise the message of the first of `demands` that is false. The host waits for a card once for all of them."""
    for message, met in zip(demands, torch.stack(list(demands.values())).tolist(), strict=True):
        require(met, message)
