"""The states of a phone's HMM, and the arcs between them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from torch import Tensor

from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored

MAX_STATES = 32
SELF_LOOP = 0.65  # the initial probability of a self-loop
SKIP_SHARE = 0.2  # a skip's initial share of the probability of leaving a state
# A transition is known by its jump: the number of states that it advances. These three are the first columns of every
# table of transitions, and any other jumps follow them.
STAY, NEXT, SKIP = USUAL_JUMPS = 0, 1, 2


@dataclass(frozen=True)
class Topology(Stored):
    """A topology defines the HMM states of a phone by listing the arcs between them.

    A phone is entered at state 0. If the phone has N states, numbered from 0 to N − 1, an arc whose target is N leaves
    the phone.

    Args:
        arcs: The arcs, each `[source, target]` or `[source, target, weight]`. Weights are 1 by default, and are
            normalised for each state to give its initial transition probabilities.
        ends: The states in which an utterance may end. By default, all states with an arc that leaves the phone.

    Examples:
        This topology has three states, an arc from the last state back to the first, and an early exit from the first
        state:

        >>> topology = ctxam.tying.Topology([[0, 0], [0, 1], [0, 3], [1, 1], [1, 2], [2, 0], [2, 2], [2, 3]])
        >>> topology.states, topology.fewest_frames
        (3, 1)
    """

    arcs: list[list[Any]]
    ends: list[int] | None = None

    def __post_init__(self) -> None:
        form = "A topology is a list of arcs, each [source, target] or [source, target, weight]"
        require(isinstance(self.arcs, Sequence) and self.arcs, f"{form}.")
        for arc in self.arcs:
            sized = isinstance(arc, Sequence) and len(arc) in (2, 3)
            require(sized and all(type(state) is int and state >= 0 for state in arc[:2]), f"{form}, not {arc}.")
            positive = all(isinstance(weight, int | float) and 0 < weight < math.inf for weight in arc[2:])
            require(positive, f"The weight of the arc {arc} must be a positive number.")
        object.__setattr__(self, "arcs", [list(arc) for arc in self.arcs])
        object.__setattr__(self, "ends", list(self.ends) if isinstance(self.ends, Sequence) else self.ends)
        require(self.states <= MAX_STATES, f"A phone has 1 to {MAX_STATES} states, but the topology has {self.states}.")
        require(len(self._probabilities) == len(self.arcs), "The topology has an arc twice. Remove one.")
        for arc in self.arcs:
            require(
                arc[1] <= self.states,
                f"The arc {arc} leads past {self.states}, which is the target that stands for the phone's exit.",
            )
        entered = self._distances(0)
        for state in range(self.states):
            require(state in entered, f"No path leads to state {state} of the topology. Add an arc.")
            require(
                self.states in self._distances(state),
                f"State {state} cannot reach the topology's exit, which is {self.states}. Add an arc.",
            )
        require(
            self.ends is None
            or (self.ends and all((state, self.states) in self._probabilities for state in self.ends)),
            f'The list "ends" of a topology must hold states that have an arc out of the phone, not {self.ends}.',
        )

    @property
    def states(self) -> int:
        """This is the number of emitting HMM states in the topology.

        It is one more than the highest source of an arc, and is also the target of the arcs that leave the phone.
        """
        return 1 + max(arc[0] for arc in self.arcs)

    @property
    def fewest_frames(self) -> int:
        """This is the minimum duration of the phone, in frames.

        It is the number of arcs on the shortest path from state 0 to the exit.
        """
        return self._distances(0)[self.states]

    @cached_property
    def _probabilities(self) -> dict[tuple[int, int], float]:
        weights = {(source, target): weight[0] if weight else 1.0 for source, target, *weight in self.arcs}
        totals: dict[int, float] = defaultdict(float)
        for (source, _), weight in weights.items():
            totals[source] += weight
        return {arc: weight / totals[arc[0]] for arc, weight in weights.items()}

    def _distances(self, start: int) -> dict[int, int]:
        distances = {start: 0}
        queue = [start]
        for state in queue:
            for source, target in self._probabilities:
                if source == state and target not in distances:
                    distances[target] = distances[state] + 1
                    queue.append(target)
        return distances

    def probabilities(self, jumps: Sequence[int]) -> list[list[float]]:
        """Return the initial transition probabilities as a table.

        Args:
            jumps: The number of states that each column's transition advances, as in `Phones.jumps`.

        Returns:
            One row per state and one column per jump, with 0 where the topology has no arc.
        """
        return [[self._probabilities.get((state, state + jump), 0.0) for jump in jumps] for state in range(self.states)]

    def may_end(self, state: int) -> bool:
        """Tell whether an utterance may end in a state.

        Args:
            state: The index of the state, from 0.

        Returns:
            Whether the state is in `ends` or, if `ends` is None, has an arc that leaves the phone.
        """
        return (state, self.states) in self._probabilities if self.ends is None else state in self.ends


@cache
def left_to_right(states: int, skips: bool, passing: bool) -> Topology:
    """Build a left-to-right topology with self-loops.

    With `skips`, a state may skip the next state. With `passing`, the first state has no self-loop, and may always skip
    the second state.
    """
    arcs: list[list[Any]] = []
    for state in range(states):
        if passing and state == 0:
            arcs += [[0, target] for target in (1, 2) if target <= states]
            continue
        skip = SKIP_SHARE if skips and state + SKIP <= states else 0.0
        weights = SELF_LOOP, (1 - skip) * (1 - SELF_LOOP), skip * (1 - SELF_LOOP)
        arcs += [[state, state + jump, weight] for jump, weight in zip(USUAL_JUMPS, weights, strict=True) if weight]
    return Topology(arcs, [states - 1])


def count_entries(counts: Tensor, jumps: Sequence[int]) -> Tensor:
    """Count the occurrences of each of C phones in context, shape [C], from their transition `counts` [C, K, J].

    K is the largest number of states in a phone, and J the number of `jumps`. A phone's number of occurrences is the
    number of times that its first state was left, minus the number of returns to that state.
    """
    entries = counts[:, 0, NEXT:].sum(1)
    for column, jump in enumerate(jumps):
        if 0 < -jump < counts.shape[1]:
            entries = entries - counts[:, -jump, column]
    return entries
