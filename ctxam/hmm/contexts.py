"""Phones in context: rows of `[left…, centre, right…, position]`, with `width` phones on each side."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, PHONE_BITS, POSITION_BITS, SILENCE, Position
from ctxam.runtime.errors import require
from ctxam.runtime.released import WindowAliases
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored

MAX_CONTEXT_WIDTH = 2  # five phones and a position fill an int64


def context_width_of(contexts: Tensor) -> int:
    return contexts.shape[1] // 2 - 1


def centres(contexts: Tensor) -> Tensor:
    return contexts[:, context_width_of(contexts)]


def _shifts(context_width: int, device: torch.device) -> Tensor:
    return torch.tensor(
        [POSITION_BITS + PHONE_BITS * place for place in range(2 * context_width, -1, -1)] + [0], device=device
    )


def pack(contexts: Tensor) -> Tensor:
    """One key per context: [N, 2·width + 2] -> [N]."""
    return (contexts << _shifts(context_width_of(contexts), contexts.device)).sum(1)


def unpack(keys: Tensor, context_width: int) -> Tensor:
    contexts = (keys[:, None] >> _shifts(context_width, keys.device)) & ((1 << PHONE_BITS) - 1)
    contexts[:, -1] &= (1 << POSITION_BITS) - 1
    return contexts


class GraphContext(NamedTuple):
    """What a graph must tell apart. A tying can run on any graph that tells apart at least what it looks at."""

    width: int = 1  # phones on each side
    silence: bool = False  # whether silence and garbage have neighbours too

    def __or__(self, other: "GraphContext") -> "GraphContext":
        return GraphContext(max(self.width, other.width), self.silence or other.silence)


TRIPHONES = GraphContext()


@dataclass(frozen=True)
class Window(Stored, WindowAliases):
    """How much of its context a phone's model may depend on.

    Args:
        left: phones before it, from 0 to 2.
        right: phones after it.
        cross_word: if false, a neighbour in another word is seen as the boundary symbol.
        position: whether the phone's place in its word is seen.
        silence: whether silence and garbage take context too.
    """

    left: int = 1
    right: int = 1
    cross_word: bool = True
    position: bool = True
    silence: bool = added(False)

    def __post_init__(self) -> None:
        limit = MAX_CONTEXT_WIDTH if self.cross_word else 1
        require(
            0 <= self.left <= limit and 0 <= self.right <= limit, f"left and right must be from 0 to {limit} phones."
        )
        require(
            not self.silence or (self.cross_word and self.left + self.right > 0),
            "Silence can take context only across words. Use cross_word=true, with biphones or triphones.",
        )

    @property
    def context_width(self) -> int:
        """The phones on each side of a row of contexts. Never below 1, so that all up to triphones share graphs."""
        return max(1, self.left, self.right)

    @property
    def graph_context(self) -> GraphContext:
        """What graphs must tell apart for it."""
        return GraphContext(self.context_width, self.silence)

    def takes_context(self, phones: Tensor) -> Tensor:
        """Which of the centre `phones` [N] have their neighbours seen: [N]."""
        return phones >= (SILENCE if self.silence else FIRST_SPEECH)

    def apply(self, contexts: Tensor) -> Tensor:
        """`contexts` of at least this width, with all that the window hides set to zero: [N, 2·width + 2]."""
        width = self.context_width
        centre = context_width_of(contexts)
        position = contexts[:, -1]
        seen = contexts.new_zeros(len(contexts), 2 * width + 2)
        seen[:, width - self.left : width + self.right + 1] = contexts[:, centre - self.left : centre + self.right + 1]
        if not self.cross_word:
            seen[:, 0].masked_fill_((position == Position.BEGIN) | (position == Position.ALONE), BOUNDARY)
            seen[:, 2].masked_fill_((position == Position.END) | (position == Position.ALONE), BOUNDARY)
        if self.position:
            seen[:, -1] = position
        seen *= self.takes_context(contexts[:, centre])[:, None]
        seen[:, width] = contexts[:, centre]
        return seen


MONOPHONE = Window(0, 0, position=False)
