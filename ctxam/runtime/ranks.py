"""Collective operations among the processes (ranks) of one job. With one process, nothing is communicated.

Python objects and CPU tensors are sent over gloo, so they use no GPU memory. GPU tensors are sent over NCCL if each
rank has its own GPU, and otherwise through host memory.
"""

import io
import os
import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.released import RanksAliases

T = TypeVar("T")


def _shapes_and_types(tensors: Iterable[Tensor]) -> str:
    return ", ".join(f"{str(tensor.dtype).removeprefix('torch.')}{list(tensor.shape)}" for tensor in tensors)


def _on_own_gpu(values: Tensor, is_parameter: bool, requires_grad: bool) -> Tensor:
    return nn.Parameter(values.to("cuda"), requires_grad) if is_parameter else values.to("cuda")


class _Pickler(pickle.Pickler):
    """A pickler whose GPU tensors load on the receiver's GPU. Plain pickling would load them on the sender's GPU."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_cuda:
            return _on_own_gpu, (value.detach().cpu(), isinstance(value, nn.Parameter), value.requires_grad)
        return NotImplemented


def _pickled(value: Any) -> list[Any]:
    file = io.BytesIO()
    _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    return [file.getvalue()]


def _send_to(rank: int, value: Any) -> None:
    dist.send_object_list(_pickled(value), rank, device=torch.device("cpu"))


def _receive_from(rank: int) -> Any:
    message = [b""]
    dist.recv_object_list(message, rank, device=torch.device("cpu"))
    return pickle.loads(message[0])


@dataclass(frozen=True)
class Ranks(RanksAliases):
    """This process's `rank` among the `size` processes of a job, with the collective operations among them.

    The object is passed explicitly, and not read from torch's global state, so that ctxam does not communicate by
    accident when a user's own distributed program calls it. Every rank must make the same calls, on tensors of the same
    shapes. Otherwise every rank raises a `CtxamError`.
    """

    rank: int = 0
    size: int = 1
    nccl_group: Any = field(default=None, repr=False, compare=False)  # the NCCL group, if each rank has its own GPU

    @property
    def first(self) -> bool:
        """Whether this process is rank 0."""
        return self.rank == 0

    def _agree(self, call: str) -> None:
        """Raise a `CtxamError` unless every rank is making the same `call`.

        NCCL would hang on a mismatch, or add the wrong numbers. The check runs over gloo, so it waits for the other
        processes but does not synchronise with a GPU.
        """
        code = zlib.crc32(call.encode())
        extremes = torch.tensor([code, -code], device="cpu")
        dist.all_reduce(extremes, dist.ReduceOp.MAX)
        if extremes.sum() != 0:
            calls = {self._broadcast(call, rank): rank for rank in reversed(range(self.size))}
            start = max(0, len(os.path.commonprefix(list(calls))) - 100)  # noqa: RUF071
            listed = "; ".join(f"rank {rank} calls {made[start : start + 200]}" for made, rank in calls.items())
            raise CtxamError(
                f"The ranks disagree: {listed}. If a value decides a tensor's shape or a branch of the code, "
                "compute it with ranks.from_first, so that every rank gets the same value."
            )

    def _collective(self, operation: Callable[..., object], tensor: Tensor, *arguments: Any) -> None:
        group = self.nccl_group if tensor.is_cuda else None
        carrier = (tensor.cpu() if group is None else tensor).contiguous()
        operation(carrier, *arguments, group=group)
        if carrier is not tensor:
            tensor.copy_(carrier)

    def _broadcast(self, value: T, source: int) -> T:
        message = _pickled(value) if self.rank == source else [b""]
        dist.broadcast_object_list(message, source, device=torch.device("cpu"))
        return value if self.rank == source else pickle.loads(message[0])

    def all_reduce(self, *tensors: Tensor) -> None:
        """Replace each tensor by its sum over the ranks."""
        if self.size > 1:
            self._agree(f"all_reduce({_shapes_and_types(tensors)})")
            for tensor in tensors:
                self._collective(dist.all_reduce, tensor)

    def copy_from_first(self, *tensors: Tensor) -> None:
        """Overwrite each tensor in place with its value on rank 0."""
        if self.size > 1:
            self._agree(f"copy_from_first({_shapes_and_types(tensors)})")
            for tensor in tensors:
                self._collective(dist.broadcast, tensor.detach(), 0)

    def total(self, *numbers: float) -> list[float]:
        """Return the sum of each number over the ranks."""
        values = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        self.all_reduce(values)
        return values.tolist()

    def wait(self) -> None:
        """Block until every rank has reached this call."""
        if self.size > 1:
            self._agree("wait()")

    def from_first(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 alone, and return its result on every rank. `work` must not call a collective.

        Sums on a GPU differ in their last bits from run to run, so ranks that each repeated a computation could
        disagree. Any computation that decides a tensor's shape or a branch of the code must therefore go through this
        method.
        """
        if self.size == 1:
            return work()
        self._agree("from_first()")
        return self._broadcast(work() if self.first else cast(T, None), 0)

    def to_first(self, value: T) -> Iterator[T]:
        """Send `value` to rank 0, where the returned iterator yields every rank's value in rank order.

        The values are received one at a time, to save memory, and rank 0 must consume all of them. On the other ranks
        the iterator is empty.
        """
        if self.size > 1:
            self._agree("to_first()")
        if not self.first:
            _send_to(0, value)
            return iter(())
        return (_receive_from(rank) if rank else value for rank in range(self.size))

    def merged(self, value: T, merge: Callable[[T, T], T]) -> T:
        """Combine the `value` of all ranks with `merge`, in rank order, and return the result on every rank."""
        values = self.to_first(value)
        outcome = reduce(merge, values) if self.first else value
        return self.from_first(lambda: outcome)

    def gather(self, value: T) -> list[T]:
        """Return on every rank the list of all ranks' `value`, in rank order. This is meant for small values."""
        return self.join([value])

    def join(self, items: Sequence[T]) -> list[T]:
        """Return on every rank the concatenation of all ranks' `items`, in rank order."""
        joined = [item for part in self.to_first(items) for item in part]
        return self.from_first(lambda: joined)

    def regrouped(self, items: Iterable[T], key: Callable[[T], str]) -> list[T]:
        """Redistribute all ranks' `items` so that items with equal keys share a rank, and return this rank's items."""
        parts: list[list[T]] = [[] for _ in range(self.size)]
        for item in items:
            parts[zlib.crc32(key(item).encode(errors="replace")) % self.size].append(item)
        if self.size > 1:
            self._agree("regrouped()")
        for turn in range(self.size):  # in each turn the ranks meet in pairs
            other = (turn - self.rank) % self.size
            if self.rank < other:
                _send_to(other, parts[other])
                parts[other] = _receive_from(other)
            elif self.rank > other:
                outgoing, parts[other] = parts[other], _receive_from(other)
                _send_to(other, outgoing)
        return [item for part in parts for item in part]

    def first_then_others(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 first and then on the other ranks, so that they can find rank 0's result in a cache."""
        results = [work()] if self.first else []
        self.wait()
        return results[0] if results else work()

    def share(self, costs: Sequence[float] | np.ndarray) -> range:
        """Return this rank's range of item indices, when items with these `costs` are divided among the ranks.

        The ranges are consecutive and have about the same total cost. A range may be empty.
        """
        sizes = np.asarray(costs, dtype=np.float64)
        middles = np.cumsum(sizes) - sizes / 2
        owners = np.minimum(middles * self.size // max(sizes.sum(), 1e-30), self.size - 1)
        return range(int(np.searchsorted(owners, self.rank)), int(np.searchsorted(owners, self.rank, side="right")))
