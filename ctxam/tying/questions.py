"""Decision-tree questions about an HMM state's neighbours, centre phone, word position and index within the phone."""

from collections.abc import Iterable, Sequence

import torch

from ctxam.hmm.contexts import Window
from ctxam.hmm.phones import BOUNDARY, Phones, Position
from ctxam.hmm.tree import Questions
from ctxam.tying.classes import PhoneClass

SIDES = {-2: "second left", -1: "left", 0: "centre", 1: "right", 2: "second right"}
POSITIONS = {
    "first in word": (Position.BEGIN, Position.ALONE),
    "last in word": (Position.END, Position.ALONE),
    "inside word": (Position.INSIDE,),
    "whole word": (Position.ALONE,),
}


def make_questions(
    classes: Sequence[PhoneClass], phones: Phones, window: Window, singles: bool, one_tree: bool, device: torch.device
) -> Questions:
    """Make a question from each phone class for each neighbour in the `window`, without duplicates.

    `singles` also adds a question for each phone on its own. `one_tree`, for a single tree that all phones share, adds
    questions about the centre phone and the state's index. If the window has word positions, there are questions about
    the position too.
    """
    asked: dict[tuple[int, frozenset[int]], str] = {}

    def ask(column: int, members: Iterable[int], name: str) -> None:
        if members := frozenset(members):
            asked.setdefault((column, members), name)

    for offset in range(-window.left, window.right + 1):
        if offset == 0 and not one_tree:
            continue
        column = window.context_width + offset
        side = SIDES[offset]
        if offset and not window.cross_word:
            ask(column, [BOUNDARY], f"{side} is word boundary")
        single_phones = [PhoneClass(phones.symbols[phone], frozenset([phone])) for phone in range(1, len(phones))]
        # Larger classes come first: when questions split the data equally, the tree takes the first, and a larger class
        # should generalise better.
        for phone_class in sorted(
            [*single_phones * (singles or offset == 0), *classes], key=lambda phone_class: -len(phone_class.members)
        ):
            if phone_class.side in (None, (offset > 0) - (offset < 0)):
                ask(column, phone_class.members, f"{side} is {phone_class.name}")
    for name, members in POSITIONS.items() if window.position else ():
        ask(2 * window.context_width + 1, members, name)
    for state in range(max(phones.states)) if one_tree else ():
        ask(2 * window.context_width + 2, [state], f"state is {state + 1}")
    values = range(max(len(phones), len(Position), *phones.states))
    rows = [[value in members for value in values] for _, members in asked]
    columns = torch.tensor([column for column, _ in asked], dtype=torch.int64, device=device)
    return Questions(
        list(asked.values()), columns, torch.tensor(rows, dtype=torch.bool, device=device).view(-1, len(values))
    )
