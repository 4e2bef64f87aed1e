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
SELF_LOOP = 0.65  # the probability that a state begins with
SKIP_SHARE = 0.2  # of the rest, where a state may skip the next one
# A transition is known by its jump: the number of states that it advances. These three are the first columns of every
# table of transitions, and any other jumps follow them.
STAY, NEXT, SKIP = USUAL_JUMPS = 0, 1, 2


@dataclass(frozen=True)
class Topology(Stored):
    """Any arcs between a phone's states. A phone is entered at state 0, and left by an arc past its last state.

    Args:
        arcs: each `[source, target]`, or `[source, target, weight]`. A state's weights, which are 1 unless given, are
            normalised into its first transition probabilities.
        ends: the states in which an utterance may end. Unset, all that can leave the phone.

    Examples:
        Three states, which may go back to the first, and a phone that may last one frame:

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
        require(self.states <= MAX_STATES, f"A phone has 1 to {MAX_STATES} states.")
        require(len(self._probabilities) == len(self.arcs), "The topology has an arc twice. Remove one.")
        for arc in self.arcs:
            require(arc[1] <= self.states, f"The arc {arc} leads past {self.states}, which is the phone's exit.")
        entered = self._distances(0)
        for state in range(self.states):
            require(state in entered, f"No path leads to state {state} of the topology. Add an arc.")
            require(self.states in self._distances(state), f"State {state} cannot reach the exit, {self.states}.")
        require(
            self.ends is None
            or (self.ends and all((state, self.states) in self._probabilities for state in self.ends)),
            "ends must list states that can leave the phone.",
        )

    @property
    def states(self) -> int:
        return 1 + max(arc[0] for arc in self.arcs)

    @property
    def fewest_frames(self) -> int:
        """Of the shortest way through the phone."""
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
        """The first probability of each of `jumps` from each state, and 0 where there is no arc: [states, jumps]."""
        return [[self._probabilities.get((state, state + jump), 0.0) for jump in jumps] for state in range(self.states)]

    def may_end(self, state: int) -> bool:
        """Whether an utterance may end in `state`."""
        return (state, self.states) in self._probabilities if self.ends is None else state in self.ends


@cache
def left_to_right(states: int, skips: bool, passing: bool) -> Topology:
    """A chain with self-loops. With `skips` a state may jump over the next; with `passing` the first has no loop."""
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
    """How often each phone was entered, from the `counts` [C, K, jumps] of its states' transitions: [C].

    That is how often its first state was left, less the returns to that state.
    """
    entries = counts[:, 0, NEXT:].sum(1)
    for column, jump in enumerate(jumps):
        if 0 < -jump < counts.shape[1]:
            entries = entries - counts[:, -jump, column]
    return entries
