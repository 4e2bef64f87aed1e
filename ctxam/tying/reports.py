"""Human-readable views of a tying: drawings of trees, rankings of questions, and the table of all contexts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch

from ctxam.hmm.phones import FIRST_SPEECH, Position
from ctxam.hmm.tree import LEAF, TreeTying
from ctxam.hmm.tying import NO_STATE, Tying
from ctxam.runtime.errors import require

MAX_TABLE_ROWS = 20_000_000


class Node(NamedTuple):
    """A node of a decision tree as `walk` visits it.

    `question` is the index of the node's question, and `no` and `yes` are the numbers of its children. For a leaf, all
    three are `LEAF`.
    """

    number: int
    depth: int
    answer: str  # the answer to the parent's question: "", "yes" or "no"
    question: int
    no: int
    yes: int


def walk(tying: TreeTying, phone: int, state: int) -> Iterator[Node]:
    """Yield the decision-tree nodes that one state of one phone can reach, parents first.

    Questions about the centre phone or the state's index have known answers, so their nodes are skipped.
    """
    known = {tying.window.context_width: phone, 2 * tying.window.context_width + 2: state}

    def settle(node: int) -> int:
        while tying.asks[node] != LEAF and (column := int(tying.columns[tying.asks[node]])) in known:
            node = int(tying.branches[node] + tying.members[tying.asks[node], known[column]])
        return node

    stack = [(settle(int(tying.roots[phone, state])), 0, "")]
    while stack:
        node, depth, answer = stack.pop()
        question = int(tying.asks[node])
        no = LEAF
        yes = LEAF
        if question != LEAF:
            no, yes = (settle(int(tying.branches[node]) + side) for side in (0, 1))
            stack += [(no, depth + 1, "no"), (yes, depth + 1, "yes")]
        yield Node(node, depth, answer, question, no, yes)


def draw(tying: TreeTying, phone: str) -> str:
    """Draw the trees of one phone's states as text, with their questions and occupancies."""
    number = tying.phones.number(phone)
    lines = []
    for state in range(tying.phones.states[number]):
        open_branches: list[bool] = []
        for node in walk(tying, number, state):
            what = (
                f"emission {int(tying.emissions[node.number])}"
                if node.question == LEAF
                else f"{tying.names[node.question]}?"
            )
            lead = f"{phone} state {state + 1}"
            if node.depth:
                open_branches[node.depth - 1 :] = [node.answer == "yes"]
                lead = "".join("│ " if more else "  " for more in open_branches[:-1]) + (
                    "├ yes" if open_branches[-1] else "└ no"
                )
            lines.append(f"{lead}: {what} ({tying.occupancy[node.number]:,.0f} frames)")
    return "\n".join(lines)


def rank_questions(
    tying: TreeTying, phones: list[str] | None = None, state: int | None = None
) -> list[tuple[str, float]]:
    """Return each question's name and its summed log-likelihood gain, the largest first.

    The sum is over all trees, or only over the trees of some centre `phones` or of one `state`, counted from 1.
    """
    nodes = set(range(len(tying.asks)))
    if phones is not None or state is not None:
        numbers = range(1, len(tying.phones)) if phones is None else map(tying.phones.number, phones)
        roots = [
            (phone, place)
            for phone in numbers
            for place in range(tying.phones.states[phone])
            if state in (None, place + 1)
        ]
        require(roots, f"None of the chosen phones has a state {state}. States are counted from 1.")
        nodes = {node.number for root in roots for node in walk(tying, *root)}
    gains: dict[str, float] = defaultdict(float)
    for node, (question, gain) in enumerate(zip(tying.asks.tolist(), tying.gains.tolist(), strict=True)):
        if question != LEAF and node in nodes:
            gains[tying.names[question]] += gain
    return sorted(gains.items(), key=lambda item: -item[1])


def table(tying: Tying) -> Iterator[str]:
    """Yield the tab-separated lines of a table that lists every context with the emissions of its states.

    A neighbour or a word position that the tying does not depend on is written as `*`.
    """
    window = tying.window
    symbols = tying.phones.symbols
    device = next(tying.buffers()).device
    neighbours = list(range(1 if window.cross_word else 0, len(symbols)))
    axes = [
        neighbours if -window.left <= offset <= window.right else [0]
        for offset in range(-window.context_width, window.context_width + 1)
    ]
    axes.append(list(range(1, len(Position))) if window.position else [0])
    rows = len(symbols) * len(neighbours) ** (window.left + window.right) * len(axes[-1])
    require(
        rows <= MAX_TABLE_ROWS,
        f"The table would have {rows:,} rows, one for each context; the limit is {MAX_TABLE_ROWS:,}. "
        "Look up single contexts instead, with `ctxam tying context=...`.",
    )
    yield (
        "\t".join(
            [*["left"] * window.context_width, "centre", *["right"] * window.context_width, "position", "emissions"]
        )
        + "\n"
    )
    for phone in range(1, len(symbols)):
        phone_axes = [axis if phone >= FIRST_SPEECH or window.silence else [0] for axis in axes]
        phone_axes[window.context_width] = [phone]
        if phone < FIRST_SPEECH and window.silence and window.position:
            phone_axes[-1] = list(range(len(Position)))  # a pause between words has no position
        contexts = torch.cartesian_prod(*(torch.tensor(axis, device=device) for axis in phone_axes))
        for context, emissions in zip(contexts.tolist(), tying.assign(contexts).tolist(), strict=True):
            names = [
                symbols[value] if axis != [0] else "*" for value, axis in zip(context[:-1], phone_axes, strict=False)
            ]
            position = Position(context[-1]).name.lower() if context[-1] else "*"
            yield (
                "\t".join([*names, position, " ".join(str(emission) for emission in emissions if emission != NO_STATE)])
                + "\n"
            )
