"""The processes of one job. With one process every operation here is the identity.

Objects and the host's tensors travel over gloo, so they take no memory on any card. Tensors on cards travel over NCCL.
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


def _described(tensors: Iterable[Tensor]) -> str:
    return ", ".join(f"{str(tensor.dtype).removeprefix('torch.')}{list(tensor.shape)}" for tensor in tensors)


def _on_own_gpu(values: Tensor, is_parameter: bool, requires_grad: bool) -> Tensor:
    return nn.Parameter(values.to("cuda"), requires_grad) if is_parameter else values.to("cuda")


class _Pickler(pickle.Pickler):
    """A plainly pickled GPU tensor would open on the sender's GPU, and not on the receiver's."""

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
    """Passed explicitly, so that ctxam inside someone's distributed program never joins their collectives.

    Every rank must make the same calls, on tensors of the same shapes. If they do not, each raises an error.
    """

    rank: int = 0
    size: int = 1
    cards: Any = field(default=None, repr=False, compare=False)  # NCCL's group, if each rank has its own card

    @property
    def first(self) -> bool:
        return self.rank == 0

    def _agree(self, call: str) -> None:
        """NCCL would hang on a mismatch, or add the wrong numbers. This waits for the other hosts, not for a card."""
        code = zlib.crc32(call.encode())
        extremes = torch.tensor([code, -code], device="cpu")
        dist.all_reduce(extremes, dist.ReduceOp.MAX)
        if extremes.sum() != 0:
            calls = {self._broadcast(call, rank): rank for rank in reversed(range(self.size))}
            start = max(0, len(os.path.commonprefix(list(calls))) - 100)  # noqa: RUF071
            listed = "; ".join(f"rank {rank} calls {made[start : start + 200]}" for made, rank in calls.items())
            raise CtxamError(f"The ranks disagree: {listed}. Decide sizes and branches in `ranks.from_first`.")

    def _collective(self, operation: Callable[..., object], tensor: Tensor, *arguments: Any) -> None:
        group = self.cards if tensor.is_cuda else None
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
            self._agree(f"all_reduce({_described(tensors)})")
            for tensor in tensors:
                self._collective(dist.all_reduce, tensor)

    def copy_from_first(self, *tensors: Tensor) -> None:
        """Replace each tensor by the first rank's."""
        if self.size > 1:
            self._agree(f"copy_from_first({_described(tensors)})")
            for tensor in tensors:
                self._collective(dist.broadcast, tensor.detach(), 0)

    def total(self, *numbers: float) -> list[float]:
        """The sum of each number over the ranks."""
        values = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        self.all_reduce(values)
        return values.tolist()

    def wait(self) -> None:
        if self.size > 1:
            self._agree("wait()")

    def from_first(self, work: Callable[[], T]) -> T:
        """Do `work`, which may call no collective, on the first rank alone, and give every rank its result.

        A card's sums differ in their last bits from run to run, so whatever decides a size or a branch belongs here.
        """
        if self.size == 1:
            return work()
        self._agree("from_first()")
        return self._broadcast(work() if self.first else cast(T, None), 0)

    def to_first(self, value: T) -> Iterator[T]:
        """On the first rank, each rank's `value` in turn, so that one is in memory at a time. On the others, nothing.

        The first rank must take them all.
        """
        if self.size > 1:
            self._agree("to_first()")
        if not self.first:
            _send_to(0, value)
            return iter(())
        return (_receive_from(rank) if rank else value for rank in range(self.size))

    def merged(self, value: T, merge: Callable[[T, T], T]) -> T:
        """Every rank's `value`, merged one by one in rank order. Every rank gets the outcome."""
        values = self.to_first(value)
        outcome = reduce(merge, values) if self.first else value
        return self.from_first(lambda: outcome)

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, in rank order, on every rank. This is for small values."""
        return self.join([value])

    def join(self, items: Sequence[T]) -> list[T]:
        """Every rank's `items`, end to end."""
        joined = [item for part in self.to_first(items) for item in part]
        return self.from_first(lambda: joined)

    def regrouped(self, items: Iterable[T], key: Callable[[T], str]) -> list[T]:
        """This rank's part of all ranks' `items`, once those with the same `key` have been brought together."""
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
        """Do `work` on every rank, but on the first before the others, which can then find its result in a cache."""
        results = [work()] if self.first else []
        self.wait()
        return results[0] if results else work()

    def share(self, costs: Sequence[float] | np.ndarray) -> range:
        """This rank's run of consecutive items. The runs cost about the same; one may be empty."""
        sizes = np.asarray(costs, dtype=np.float64)
        middles = np.cumsum(sizes) - sizes / 2
        owners = np.minimum(middles * self.size // max(sizes.sum(), 1e-30), self.size - 1)
        return range(int(np.searchsorted(owners, self.rank)), int(np.searchsorted(owners, self.rank, side="right")))
