"""The HMMs of all phones in context, which consist of a state tying and transition probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.hmm.compiler import PhoneGraphs, compile_transcripts
from ctxam.hmm.contexts import MONOPHONE, GraphContext, centres
from ctxam.hmm.phones import Phones
from ctxam.hmm.topology import NEXT, SELF_LOOP, STAY
from ctxam.hmm.transcripts import Transcripts, Unknown, tokenised
from ctxam.hmm.tying import NO_STATE, ListTying, Tying, phone_contexts
from ctxam.kernels.graphs import Graphs, Origin, with_origin
from ctxam.kernels.ragged import offsets_of, rank_within, rows_of, take
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import Token

TRANSITION_FLOOR = 0.01
# The weight of the old probabilities in re-estimation, in observations, which smooths rare states.
PRIOR_TRANSITIONS = 5.0


class StateGraphs(NamedTuple):
    """Graphs of HMM states, with the phone and the context that each state and arc was expanded from."""

    graphs: Graphs
    phones: Tensor  # [S]: the state's phone, as a state of the `PhoneGraphs`
    origins: Tensor  # [S]: the context state, as context · K + state index in the phone
    transitions: Tensor  # [A]: `origins` of the arc's source state · J + the index of the arc's jump in `Phones.jumps`


def _initial_probabilities(phones: Phones, device: torch.device) -> Tensor:
    """Return the initial transition probabilities of each phone's topology, shape [phones, K, J]."""
    table = torch.zeros(len(phones), max(phones.states), len(phones.jumps), dtype=torch.float64, device=device)
    for phone in range(1, len(phones)):
        table[phone, : phones.states[phone]] = table.new_tensor(phones.topology(phone).probabilities(phones.jumps))
    return table


def _share_probabilities(rows: Tensor, wanted: Tensor, count: int, jumps: Sequence[int]) -> Tensor | None:
    """Choose an initial table [count, J] of transition probabilities, in which several states may share a row.

    For each of the K HMM states of C phones in context, `rows` [C, K] gives the state's row of the table, and `wanted`
    [C, K, J] gives the probabilities of the J `jumps` in the phone's topology. Of the states that share a row, the one
    with the most arcs gives the row its probabilities. The result is None if this sharing would add or remove an arc of
    any state.
    """
    real = rows != NO_STATE
    targets = torch.arange(rows.shape[1], device=rows.device)[:, None] + rows.new_tensor(jumps)
    in_phone = ((targets >= 0) & (targets <= real.sum(1)[:, None, None]))[real]
    rows = rows[real]
    wanted = wanted[real]
    richest = rank_within((wanted > 0).sum(1), rows) == 0
    probabilities = wanted.new_zeros(count, len(jumps))
    probabilities[:, STAY] = SELF_LOOP
    probabilities[:, NEXT] = 1 - SELF_LOOP
    probabilities[rows[richest]] = wanted[richest]
    return probabilities if (((probabilities[rows] > 0) == (wanted > 0)) | ~in_phone).all() else None


class HMMs(nn.Module, Stored):
    """The HMMs of all phones in context, as a state tying and a table of transition probabilities.

    This module's main job is to expand graphs of phones into graphs of HMM states.

    Args:
        tying: The state tying, which maps each state of each context to its emission.
        log_transitions: Log transition probabilities, shape [R, J]. There are R tied rows, and a column for each of the
            J kinds of transition (self-loop, next state, skip and so on) in `phones.jumps`. A value of −inf forbids the
            transition.
        transition_tying: The tying that maps each state of each context to its row of `log_transitions`. By default,
            each emission has one row.
        graph_scale: Factor on the log weights of pronunciations and pauses in a transcript's graph. Kaldi's aligners
            use 10.
    """

    def __init__(
        self, tying: Tying, log_transitions: Tensor, transition_tying: Tying | None = None, graph_scale: float = 1.0
    ) -> None:
        super().__init__()
        self.graph_scale = graph_scale
        self.tying = tying
        self.transition_tying = transition_tying
        rows = self.transition_rows
        shape = rows.num_emissions, len(self.phones.jumps)
        require(
            log_transitions.shape == shape,
            f"The shape of log_transitions must be {list(shape)}, not {list(log_transitions.shape)}.",
        )
        require(
            log_transitions[:, NEXT:].isfinite().any(1).all(),
            "Each row of log_transitions must allow a transition other than the self-loop.",
        )
        require(rows.phones == self.phones, "tying and transition_tying must have the same phone set.")
        self.log_transitions = nn.Parameter(log_transitions.detach())

    @classmethod
    def initial(cls, tying: Tying, contexts: Tensor, stay: float | None = None, *, by_state: bool = False) -> "HMMs":
        """Create HMMs with the initial transition probabilities of the phones' topologies.

        Args:
            tying: The state tying.
            contexts: The phones in context whose centre phones' topologies give the initial probabilities, shape
                [C, 2·width + 2].
            stay: The probability of every self-loop. By default, the topologies' own probabilities are used.
            by_state: Whether transitions are tied by phone and state instead of by emission. Even if this is false,
                they are tied by phone and state when states with different outgoing arcs share an emission.
        """
        phones = tying.phones
        table = _initial_probabilities(phones, contexts.device)
        probabilities = transition_tying = None
        if not by_state:
            wanted = table[centres(contexts)]
            probabilities = _share_probabilities(tying(contexts), wanted, tying.num_emissions, phones.jumps)
        if probabilities is None:
            transition_tying = ListTying.monophones(phones, contexts.device)
            probabilities = table[1:][transition_tying.emissions != NO_STATE]
        if stay is not None:
            looping = probabilities[:, STAY] > 0
            probabilities[looping] *= (1 - stay) / (1 - probabilities[looping, STAY, None])
            probabilities[looping, STAY] = stay
        return cls(tying, probabilities.float().log(), transition_tying)

    @classmethod
    def monophones(cls, phones: Phones, device: torch.device, *, by_state: bool = False) -> "HMMs":
        """Create untrained monophone HMMs, with one emission for each state of each phone."""
        return cls.initial(
            ListTying.monophones(phones, device), phone_contexts(phones, MONOPHONE, device), by_state=by_state
        )

    @classmethod
    def from_counts(cls, tying: Tying, counts: Tensor, transition_tying: Tying | None = None) -> "HMMs":
        """Create HMMs whose transition probabilities are estimated from the transition `counts`, and then floored.

        `counts` has the shape of `log_transitions`, [R, J]. A count of zero forbids the transition.
        """
        probabilities = (counts / counts.sum(1, keepdim=True)).clamp(min=TRANSITION_FLOOR) * (counts > 0)
        return cls(tying, (probabilities / probabilities.sum(1, keepdim=True)).log().float(), transition_tying)

    @property
    def phones(self) -> Phones:
        """The phone set of the tying."""
        return self.tying.phones

    @property
    def transition_rows(self) -> Tying:
        """The tying that maps each HMM state of each phone in context to its row of `log_transitions`."""
        return self.tying if self.transition_tying is None else self.transition_tying

    @property
    def graph_context(self) -> GraphContext:
        """The amount of phonetic context that a graph needs for both the emission tying and the transition tying."""
        return self.tying.window.graph_context | self.transition_rows.window.graph_context

    def retied(self, tying: Tying, contexts: Tensor) -> "HMMs":
        """Create HMMs with a new state `tying`, and with initial transitions for the phones in context `contexts`.

        If these HMMs tie their transitions separately from their emissions, the new HMMs tie them by phone and state.
        """
        return HMMs.initial(tying, contexts, by_state=self.transition_tying is not None)

    def reestimated(self, counts: Tensor) -> "HMMs":
        """Return HMMs re-estimated from the transition `counts` [R, J], smoothed towards the current probabilities."""
        old = self.log_transitions.detach().double().exp()
        return HMMs.from_counts(self.tying, (counts + PRIOR_TRANSITIONS * old) * (old > 0), self.transition_tying)

    def expand(self, units: PhoneGraphs) -> StateGraphs:
        """Expand each phone of the phone graphs `units` into its HMM states.

        The arc weights of the result are differentiable with respect to `log_transitions`.
        """
        graphs = units.graphs
        if self.graph_scale != 1:
            graphs = replace(
                graphs,
                **{
                    name: self.graph_scale * getattr(graphs, name)
                    for name in ("log_initial", "log_final", "log_weights")
                },
            )
        table = self.tying(units.contexts)
        sizes = take((table != NO_STATE).sum(1), graphs.emissions)
        first_states = offsets_of(sizes)
        phone = rows_of(first_states)
        place = torch.arange(len(phone), device=phone.device) - take(first_states, phone)
        remaining = take(sizes, phone) - place
        origins = take(graphs.emissions, phone) * table.shape[1] + place
        emissions = take(table.flatten(), origins)
        rows = (
            emissions
            if self.transition_tying is None
            else take(self.transition_tying(units.contexts).flatten(), origins)
        )
        log_transitions = self.log_transitions.index_select(0, rows)
        endings = torch.as_tensor(self.phones.may_end, device=phone.device).index_select(0, centres(units.contexts))
        may_end = take(endings.flatten(), origins - place + remaining - 1)

        # A transition inside the phone gives one arc. A transition to the phone's exit gives an arc to each next phone.
        jumps = phone.new_tensor(self.phones.jumps)
        inside = (jumps >= -place[:, None]) & (jumps < remaining[:, None])
        arc_counts = inside + (jumps == remaining[:, None]) * take(graphs.arc_offsets.diff(), phone)[:, None]
        slot_offsets = offsets_of((arc_counts * (log_transitions > -torch.inf)).flatten())
        slot = rows_of(slot_offsets)  # each arc's source · J + column
        source = slot // len(jumps)
        column = slot - source * len(jumps)
        jump = take(jumps, column)
        leaving = (jump == take(remaining, source)).nonzero()[:, 0]
        first_arcs = take(graphs.arc_offsets, take(phone, take(source, leaving)))
        phone_arcs = first_arcs + leaving - take(slot_offsets, take(slot, leaving))
        log_weights = log_transitions.flatten().index_select(0, slot)

        expanded = Graphs(
            state_offsets=take(first_states, graphs.state_offsets),
            emissions=emissions,
            log_initial=take(graphs.log_initial, phone).masked_fill(place > 0, -torch.inf),
            log_final=take(graphs.log_final, phone).masked_fill(~may_end, -torch.inf),
            arc_offsets=slot_offsets[:: len(jumps)].contiguous(),
            targets=(source + jump).index_copy_(0, leaving, take(first_states, take(graphs.targets, phone_arcs))),
            log_weights=log_weights.index_add(0, leaving, take(graphs.log_weights, phone_arcs).to(log_weights)),
        )
        return StateGraphs(expanded, phone, origins, take(origins, source) * len(jumps) + column)

    def phone_graphs(self, tokens: Sequence[Sequence[Token]], lexicon: Lexicon) -> PhoneGraphs:
        """Compile each transcript's `tokens` into a graph of phones in context, on this module's device.

        The contexts have at least one neighbour on each side, even if these HMMs are monophones.
        """
        return compile_transcripts(tokens, lexicon, self.phones, self.graph_context).to(self.log_transitions.device)

    def graphs(self, transcripts: Transcripts, lexicon: Lexicon, unknown: Unknown = "warn") -> Graphs:
        """Build the HMM state graph of each of `transcripts`, on this module's device."""
        return self.token_graphs(tokenised(transcripts, None, lexicon, unknown), lexicon)

    def token_graphs(self, tokens: Sequence[Sequence[Token]], lexicon: Lexicon) -> Graphs:
        """Build the HMM state graph of each list of `tokens`, on this module's device."""
        graphs = self.expand(self.phone_graphs(tokens, lexicon)).graphs
        return with_origin(graphs, Origin(self.tying.num_emissions, tokens))
