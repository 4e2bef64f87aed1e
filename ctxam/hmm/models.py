"""The HMMs of all phones in context: a tying, and transition probabilities for each of its emissions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.text import clean
from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import Phones
from ctxam.hmm.transcripts import Units, transcript_units
from ctxam.hmm.tying import NO_STATE, Tying
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored

STAY, NEXT, SKIP, MOVES = range(4)  # a move is also the number of states that it advances
TRANSITION_FLOOR = 0.01
PRIOR_MOVES = 5.0  # the old probabilities count as this many observations, which steadies rare states


class States(NamedTuple):
    """Graphs of HMM states, and where each state and arc came from."""

    graphs: Graphs
    units: Tensor  # [S]: the state's phone, as a state of the `Units`
    origins: Tensor  # [S]: its context state, which is context · K + its place in the phone
    moves: Tensor  # [A]: its source's origin · MOVES + the move


class HMMs(nn.Module, Stored):
    """`log_transitions` [E, 3] weigh staying in a state, going to the next and skipping it; −inf forbids a move."""

    def __init__(self, tying: Tying, log_transitions: Tensor) -> None:
        super().__init__()
        require(log_transitions.shape == (tying.num_emissions, MOVES), "Each emission needs three transitions.")
        require(log_transitions[:, NEXT].isfinite().all(), "Each state must be able to move on.")
        self.tying = tying
        self.log_transitions = nn.Parameter(log_transitions.detach())

    @classmethod
    def initial(cls, tying: Tying, contexts: Tensor, stay: float = 0.65) -> "HMMs":
        """Untrained transitions, with skips for the states of `contexts` whose phones have them."""
        table = tying(contexts)
        # A skip may leave the phone from its last state but one.
        allowed = contexts.new_tensor(tying.phones.skips).bool()[centres(contexts), None] & (table[:, 1:] != NO_STATE)
        probabilities = torch.tensor([stay, 1 - stay, 0], device=contexts.device).repeat(tying.num_emissions, 1)
        probabilities[table[:, :-1][allowed]] = probabilities.new_tensor([stay, 0.8 * (1 - stay), 0.2 * (1 - stay)])
        if tying.phones.passing:
            probabilities[table[:, 0]] = probabilities.new_tensor([0, 0.5, 0.5])
        return cls(tying, probabilities.log())

    @classmethod
    def from_counts(cls, tying: Tying, counts: Tensor) -> "HMMs":
        """From `counts` [E, 3] of moves, in which a zero forbids the move."""
        probabilities = (counts / counts.sum(1, keepdim=True)).clamp(min=TRANSITION_FLOOR) * (counts > 0)
        return cls(tying, (probabilities / probabilities.sum(1, keepdim=True)).log().float())

    @property
    def phones(self) -> Phones:
        return self.tying.phones

    def reestimated(self, counts: Tensor) -> "HMMs":
        """The HMMs that best explain `counts` [E, 3] of moves."""
        old = self.log_transitions.detach().double().exp()
        return HMMs.from_counts(self.tying, (counts + PRIOR_MOVES * old) * (old > 0))

    def expand(self, units: Units) -> States:
        """Replace each phone by its states. The arc weights carry the gradient of `log_transitions`."""
        graphs, table = units.graphs, self.tying(units.contexts)
        sizes = (table != NO_STATE).sum(1)[graphs.emissions]
        first = offsets_of(sizes)
        unit = rows_of(first)
        place = torch.arange(len(unit), device=unit.device) - first[unit]
        origins = graphs.emissions[unit] * table.shape[1] + place
        emissions, remaining = table.flatten()[origins], sizes[unit] - place
        # A move that stays inside the phone is one arc; one that just leaves it is an arc to each following phone.
        steps = torch.arange(MOVES, device=unit.device)
        counts = (steps < remaining[:, None]) + (steps == remaining[:, None]) * graphs.arc_offsets.diff()[unit, None]
        slots = offsets_of((counts * self.log_transitions.isfinite()[emissions]).flatten())
        slot = rows_of(slots)
        source, move = slot // MOVES, slot % MOVES
        leaving = (move == remaining[source]).nonzero()[:, 0]
        unit_arcs = graphs.arc_offsets[unit[source[leaving]]] + leaving - slots[slot[leaving]]
        targets = (source + move).index_copy_(0, leaving, first[graphs.targets[unit_arcs]])
        log_weights = self.log_transitions[emissions].flatten()[slot]
        log_weights = log_weights.index_add(0, leaving, graphs.log_weights[unit_arcs].to(log_weights))
        log_initial = graphs.log_initial[unit].masked_fill(place > 0, -torch.inf)
        log_final = graphs.log_final[unit].masked_fill(remaining > 1, -torch.inf)
        arcs = slots[::MOVES].contiguous(), targets, log_weights
        expanded = Graphs(first[graphs.state_offsets], emissions, log_initial, log_final, *arcs)
        return States(expanded, unit, origins, origins[source] * MOVES + move)

    def graphs(self, transcripts: Sequence[str], lexicon: Lexicon) -> Graphs:
        """One graph per text, on this module's device."""
        require(not isinstance(transcripts, str), "transcripts must be a list of strings.")
        words = [lexicon.spoken(clean(text).split()) for text in transcripts]
        units = transcript_units(words, lexicon, self.phones, self.tying.window.reach)
        return self.expand(units.to(self.log_transitions.device)).graphs
