"""Phones in context, stored as rows of `[left…, centre, right…, position]` with `width` phones on each side.

Phones are given by their numbers in the phone set, and `position` is the centre phone's position in its word.
"""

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
    """Return the number of phones on each side of the centre in `contexts` [N, 2·width + 2]."""
    return contexts.shape[1] // 2 - 1


def centres(contexts: Tensor) -> Tensor:
    """Return the centre phone of each of `contexts` [N, 2·width + 2], shape [N]."""
    return contexts[:, context_width_of(contexts)]


def _shifts(context_width: int, device: torch.device) -> Tensor:
    return torch.tensor(
        [POSITION_BITS + PHONE_BITS * place for place in range(2 * context_width, -1, -1)] + [0], device=device
    )


def pack(contexts: Tensor) -> Tensor:
    """Pack each of `contexts` [N, 2·width + 2] into one integer key, shape [N]."""
    return (contexts << _shifts(context_width_of(contexts), contexts.device)).sum(1)


def unpack(keys: Tensor, context_width: int) -> Tensor:
    """Recover the contexts [N, 2·width + 2] from the `keys` [N] that `pack` made."""
    contexts = (keys[:, None] >> _shifts(context_width, keys.device)) & ((1 << PHONE_BITS) - 1)
    contexts[:, -1] &= (1 << POSITION_BITS) - 1
    return contexts


class GraphContext(NamedTuple):
    """The amount of phonetic context that a graph distinguishes.

    A tying can be used with any graph that distinguishes at least the context that the tying depends on.
    """

    width: int = 1  # phones on each side
    silence: bool = False  # whether silence and garbage have neighbours too

    def __or__(self, other: "GraphContext") -> "GraphContext":
        return GraphContext(max(self.width, other.width), self.silence or other.silence)


TRIPHONES = GraphContext()


@dataclass(frozen=True)
class Window(Stored, WindowAliases):
    """A context window sets how much phonetic context the model of a phone may depend on.

    The default is a cross-word triphone with the phone's position in its word.

    Args:
        left: Number of preceding phones in the context, from 0 to 2, or at most 1 without `cross_word`.
        right: Number of following phones in the context, from 0 to 2, or at most 1 without `cross_word`.
        cross_word: Whether the context crosses word boundaries. If false, a neighbour in another word is replaced by
            the reserved symbol `<edge>`.
        position: Whether the context includes the phone's position in its word.
        silence: Whether silence and garbage are context-dependent too. This needs `cross_word` and at least one
            neighbour.
    """

    left: int = 1
    right: int = 1
    cross_word: bool = True
    position: bool = True
    silence: bool = added(False)

    def __post_init__(self) -> None:
        limit = MAX_CONTEXT_WIDTH if self.cross_word else 1
        require(
            0 <= self.left <= limit and 0 <= self.right <= limit,
            f"With cross_word={str(self.cross_word).lower()}, the context's left and right must be from 0 to {limit} "
            f"phones, not {self.left} and {self.right}.",
        )
        require(
            not self.silence or (self.cross_word and self.left + self.right > 0),
            "Silence can be context-dependent only if the context includes a neighbouring phone and crosses word "
            "boundaries. Use cross_word=true, with biphones or triphones.",
        )

    @property
    def context_width(self) -> int:
        """The context width is the number of phones that are stored on each side of a context's centre phone.

        It is at least 1, so that monophones, biphones and triphones can share the same graphs.
        """
        return max(1, self.left, self.right)

    @property
    def graph_context(self) -> GraphContext:
        """The graph context is the amount of phonetic context that a graph needs to be used with this window.

        It consists of `context_width` and of whether silence is context-dependent.
        """
        return GraphContext(self.context_width, self.silence)

    def takes_context(self, phones: Tensor) -> Tensor:
        """Tell which centre phones are context-dependent under this window.

        Args:
            phones: Phone numbers, shape [N].

        Returns:
            A mask of shape [N]. It is true for speech phones, and also for silence and garbage if `silence` is set.
        """
        return phones >= (SILENCE if self.silence else FIRST_SPEECH)

    def apply(self, contexts: Tensor) -> Tensor:
        """Remove from each context everything that lies outside this window.

        Args:
            contexts: Rows of `[left…, centre, right…, position]` with at least `context_width` phones on each side.

        Returns:
            The contexts with the neighbours and positions outside the window set to zero, shape
            [N, 2·context_width + 2].
        """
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
