"""Python objects as ranks send them: a pickle, and beside it the tensors that are on a card."""

import io
import pickle
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Parcel(NamedTuple):
    pickled: bytes
    tensors: list[Tensor]


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.tensors: list[Tensor] = []
        self.numbers: dict[int, int] = {}

    def persistent_id(self, value: Any) -> tuple[Any, ...] | None:
        # A pickled tensor would come back on the sender's card, which is another rank's.
        if not (isinstance(value, Tensor) and value.is_cuda):
            return None
        number = self.numbers.setdefault(id(value), len(self.tensors))
        if number == len(self.tensors):
            self.tensors.append(value)
        return number, tuple(value.shape), value.dtype, isinstance(value, nn.Parameter), value.requires_grad


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []

    def persistent_load(self, description: tuple[Any, ...]) -> Tensor:
        number, shape, dtype, is_parameter, requires_grad = description
        if number == len(self.tensors):
            blank = torch.empty(shape, dtype=dtype, device="cuda")
            self.tensors.append(nn.Parameter(blank, requires_grad) if is_parameter else blank)
        return self.tensors[number]


def packed(value: Any) -> Parcel:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(value)
    return Parcel(file.getvalue(), packer.tensors)


def unpacked(pickled: bytes) -> tuple[Any, list[Tensor]]:
    """The value, and its tensors on this rank's card, which are still to be filled."""
    unpacker = _Unpacker(io.BytesIO(pickled))
    return unpacker.load(), unpacker.tensors
