"""Operations on ragged arrays: rows of unequal length that are concatenated, with offsets to where each begins."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ctxam.runtime.errors import require


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Return `values[indices]` for non-negative `indices` [N], up to ten times as fast as indexing on a CPU."""
    return values.index_select(0, indices)


def offsets_of(sizes: Tensor) -> Tensor:
    """Convert row `sizes` [R] to offsets [R + 1]: where each row begins, and where the last row ends."""
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def rows_of(offsets: Tensor, count: int | None = None) -> Tensor:
    """Return the row number [N] of each element of a ragged array whose rows begin at `offsets` [R + 1].

    Passing the number of elements N as `count` avoids a host synchronisation.
    """
    return torch.repeat_interleave(offsets.diff(), output_size=count)


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Return the start and the exclusive end of each of the K runs of true values in `mask` [T], shape [K, 2]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def take_rows(offsets: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices [N] of all the elements in the chosen `rows` [R] of a ragged array with `offsets`.

    The second result [N] gives, for each of these elements, the position of its row within `rows`.
    """
    starts = offsets[rows]
    sizes = offsets[rows + 1] - starts
    owners = torch.repeat_interleave(sizes)
    shift = starts - (sizes.cumsum(0) - sizes)
    return torch.arange(len(owners), device=offsets.device) + take(shift, owners), owners


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Sum `values` [N, ...] by their `groups` [N], and return shape [size, ...]."""
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, groups, values)


def max_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Return the maximum of `values` [N, ...] in each of their `groups` [N], shape [size, ...]. Empty groups get 0."""
    index = groups.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    return values.new_zeros(size, *values.shape[1:]).scatter_reduce_(0, index, values, "amax", include_self=False)


def logsumexp_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Return the log-sum-exp of `values` [N, ...] in each of their `groups` [N], shape [size, ...]."""
    peaks = max_by(values.detach(), groups, size).nan_to_num(neginf=0.0)
    return sum_by((values - peaks[groups]).exp(), groups, size).log() + peaks


def rank_within(keys: Tensor, groups: Tensor) -> Tensor:
    """Return the rank [N] of each of `keys` [N] within its group in `groups` [N]. The largest key has rank 0."""
    order = keys.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    ranks = torch.empty_like(order)
    ranks[order] = torch.arange(len(order), device=order.device) - torch.searchsorted(groups[order], groups[order])
    return ranks


def runs(sizes: Sequence[float] | np.ndarray, limit: float) -> Iterator[range]:
    """Cut items of the given `sizes` into consecutive ranges whose sizes sum to about `limit`.

    A range's sum may exceed `limit`, but by less than its last item. Appending more items never moves an earlier cut.
    """
    _, starts = np.unique((np.cumsum(sizes) - sizes) // limit, return_index=True)
    return map(range, starts, [*starts[1:], len(sizes)])


def rises(offsets: Tensor, end: int, least_step: int = 0) -> Tensor:
    """Return, as a boolean tensor, whether `offsets` go from 0 to `end` in steps of at least `least_step`."""
    return (offsets[0] == 0) & (offsets[-1] == end) & (offsets.diff() >= least_step).all()


def require_all(demands: Mapping[str, Tensor]) -> None:
    """Raise a `CtxamError` for the first condition in `demands` that is false, with only one host synchronisation.

    `demands` maps each error message to its condition, which is a boolean tensor of one value.
    """
    for message, met in zip(demands, torch.stack(list(demands.values())).tolist(), strict=True):
        require(met, message)
