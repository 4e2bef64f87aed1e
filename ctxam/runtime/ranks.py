"""The processes of one job. With one process every operation here is the identity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ctxam.runtime.released import keeps_released_names

T = TypeVar("T")


@keeps_released_names
@dataclass(frozen=True)
class Ranks:
    """Passed explicitly, so that ctxam inside someone's distributed program never joins their collectives."""

    rank: int = 0
    size: int = 1

    @property
    def first(self) -> bool:
        return self.rank == 0

    def all_reduce(self, *tensors: Tensor) -> None:
        """Replace each tensor by its sum over the ranks."""
        if self.size == 1:
            return
        for tensor in tensors:
            carrier = (tensor.cuda() if dist.get_backend() == "nccl" else tensor).contiguous()
            dist.all_reduce(carrier)
            if carrier is not tensor:
                tensor.copy_(carrier)

    def total(self, *numbers: float) -> list[float]:
        """The sum of each number over the ranks."""
        values = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        self.all_reduce(values)
        return values.tolist()

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, in rank order, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def join(self, items: Sequence[T]) -> list[T]:
        """Every rank's `items`, end to end."""
        return [item for part in self.gather(items) for item in part]

    def wait(self) -> None:
        self.total(0.0)

    def from_first(self, work: Callable[[], T]) -> T:
        """Do `work` on the first rank alone, and give every rank its result."""
        return self.gather([work()] if self.first else [])[0][0]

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
