"""Phones in context: rows of `[left…, centre, right…, position]`, with `reach` phones on each side."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, PHONE_BITS, POSITION_BITS, Position
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored

MAX_REACH = 2  # five phones and a position fill an int64


def reach_of(contexts: Tensor) -> int:
    return contexts.shape[1] // 2 - 1


def centres(contexts: Tensor) -> Tensor:
    return contexts[:, reach_of(contexts)]


def _shifts(reach: int, device: torch.device) -> Tensor:
    return torch.tensor([POSITION_BITS + PHONE_BITS * place for place in range(2 * reach, -1, -1)] + [0], device=device)


def pack(contexts: Tensor) -> Tensor:
    """One key per context: [N, 2·reach + 2] -> [N]."""
    return (contexts << _shifts(reach_of(contexts), contexts.device)).sum(1)


def unpack(keys: Tensor, reach: int) -> Tensor:
    contexts = (keys[:, None] >> _shifts(reach, keys.device)) & ((1 << PHONE_BITS) - 1)
    contexts[:, -1] &= (1 << POSITION_BITS) - 1
    return contexts


@dataclass(frozen=True)
class Window(Stored):
    """How much of its context a phone's model may depend on."""

    left: int = 1
    right: int = 1
    cross_word: bool = True
    position: bool = True

    def __post_init__(self) -> None:
        limit = MAX_REACH if self.cross_word else 1
        require(
            0 <= self.left <= limit and 0 <= self.right <= limit, f"left and right must be from 0 to {limit} phones."
        )

    @property
    def reach(self) -> int:
        """Never below 1, so that all systems up to triphones share their graphs."""
        return max(1, self.left, self.right)

    def apply(self, contexts: Tensor) -> Tensor:
        """`contexts` of at least this reach, with all that the window hides set to zero: [N, 2·reach + 2]."""
        centre, position = reach_of(contexts), contexts[:, -1]
        seen = contexts.new_zeros(len(contexts), 2 * self.reach + 2)
        seen[:, self.reach - self.left : self.reach + self.right + 1] = contexts[
            :, centre - self.left : centre + self.right + 1
        ]
        if not self.cross_word:
            seen[:, 0].masked_fill_((position == Position.BEGIN) | (position == Position.ALONE), BOUNDARY)
            seen[:, 2].masked_fill_((position == Position.END) | (position == Position.ALONE), BOUNDARY)
        if self.position:
            seen[:, -1] = position
        seen *= (contexts[:, centre] >= FIRST_SPEECH)[:, None]
        seen[:, self.reach] = contexts[:, centre]
        return seen


MONOPHONE = Window(0, 0, position=False)
