"""A batch of HMM graphs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, require_all, rises, rows_of, take, take_rows
from ctxam.runtime.errors import require
from ctxam.runtime.resources import held_as


class Origin(NamedTuple):
    """What graphs were built for, which lets a loss notice scores that do not belong to them."""

    num_emissions: int
    transcripts: Sequence[Any] | None = None  # the tokens of each graph's transcript
    ngram: str | None = None  # for the numerators of lattice-free MMI, a checksum of their phone n-gram


class _Traceable:
    """Holds an `Origin` outside the fields and `vars`, so that graphs that a user has edited lose it."""

    __slots__ = ("_origin",)

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)  # pickle's own `setattr` would fail on a frozen class


@dataclass(frozen=True)
class Graphs(_Traceable):
    """B graphs with S states and A arcs in all, stored end to end. A path is in one state at each frame.

    The three kinds of weight may require gradients. Indices are int64, and count across the whole batch. Indexing with
    a number, a slice, a list, a tensor of numbers or a mask gives another batch, which has the chosen graphs.

    Args:
        state_offsets: [B + 1], graph b has states state_offsets[b] to state_offsets[b + 1].
        emissions: [S], the column of the scores that each state reads.
        log_initial: [S], the weight of beginning in each state.
        log_final: [S], that of ending there.
        arc_offsets: [S + 1], the arcs that leave each state.
        targets: [A].
        log_weights: [A].

    Examples:
        >>> len(ctxam.Graphs.from_matrices(torch.zeros(2, 3), torch.zeros(2, 3, 3)))
        2
    """

    state_offsets: Tensor
    emissions: Tensor
    log_initial: Tensor
    log_final: Tensor
    arc_offsets: Tensor
    targets: Tensor
    log_weights: Tensor

    @classmethod
    def from_matrices(cls, log_initial: Tensor, log_transitions: Tensor, log_final: Tensor | None = None) -> "Graphs":
        """Graphs in which state s has emission s: [B, S], [B, S, S] from row to column, and [B, S].

        A weight of −inf means no arc. Without `log_final`, a path may end in any state.
        """
        require(log_initial.dim() == 2, f"log_initial must be [B, S], not {list(log_initial.shape)}.")
        batch, states = log_initial.shape
        log_final = torch.zeros_like(log_initial) if log_final is None else log_final
        for name, tensor, shape in (
            ("log_initial", log_initial, [batch, states]),
            ("log_transitions", log_transitions, [batch, states, states]),
            ("log_final", log_final, [batch, states]),
        ):
            require(list(tensor.shape) == shape, f"{name} must be {shape}, not {list(tensor.shape)}.")
            require(tensor.is_floating_point(), f"{name} must hold floating-point logarithms, not {tensor.dtype}.")
            require(tensor.device == log_initial.device, f"{name} is on {tensor.device}, not {log_initial.device}.")
        present = log_transitions != -torch.inf
        graph, _, column = present.nonzero(as_tuple=True)
        return cls(
            torch.arange(batch + 1, device=log_initial.device) * states,
            torch.arange(states, device=log_initial.device).repeat(batch),
            log_initial.flatten(),
            log_final.flatten(),
            offsets_of(present.sum(2).flatten()),
            graph * states + column,
            log_transitions[present],
        )

    def __repr__(self) -> str:
        return f"Graphs(graphs={len(self)}, states={len(self.emissions)}, arcs={len(self.targets)})"

    def __len__(self) -> int:
        return len(self.state_offsets) - 1

    @property
    def sources(self) -> Tensor:
        """The state that each arc leaves: [A]."""
        return rows_of(self.arc_offsets, len(self.targets))

    def tensors(self) -> tuple[Tensor, ...]:
        """The fields, in order."""
        return (
            self.state_offsets,
            self.emissions,
            self.log_initial,
            self.log_final,
            self.arc_offsets,
            self.targets,
            self.log_weights,
        )

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Graphs":
        every = torch.arange(len(self), device="cpu")
        members = every[index.cpu() if isinstance(index, Tensor) else index].reshape(-1)
        chosen = some_graphs(self, members.to(self.state_offsets.device))[0]
        origin = origin_of(self)
        if origin and origin.transcripts is not None:
            origin = origin._replace(transcripts=[origin.transcripts[member] for member in members.tolist()])
        return with_origin(chosen, origin)

    def _with(self, tensors: Iterable[Tensor]) -> "Graphs":
        return with_origin(Graphs(*tensors), origin_of(self))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Graphs":
        """Return the graphs on `device`. With `non_blocking`, the host does not wait for a copy from pinned memory."""
        held = (held_as(tensor, torch.device(device)) for tensor in self.tensors())
        return self._with(tensor.to(device, non_blocking=non_blocking) for tensor in held)

    def pin_memory(self) -> "Graphs":
        """Return a copy in page-locked memory. A `DataLoader` with `pin_memory=True` calls this method."""
        return self._with(tensor.pin_memory() for tensor in self.tensors())

    def check(self, emissions: int, device: torch.device) -> None:
        """Raise unless the kernels, which check nothing, can run these graphs on scores of that many emissions."""
        demands = {}
        for field in fields(self):
            tensor = getattr(self, field.name)
            name = f"graphs.{field.name}"
            require(tensor.device == device, f"{name} is on {tensor.device}, not {device}. Use graphs.to(device).")
            require(tensor.dim() == 1, f"{name} must have one dimension, not {tensor.dim()}.")
            if field.name.startswith("log_"):
                require(tensor.is_floating_point(), f"{name} must be floating point, not {tensor.dtype}.")
                demands[f"{name} has NaN or +inf."] = (tensor < torch.inf).all()
            else:
                require(tensor.dtype == torch.int64, f"{name} must be int64, not {tensor.dtype}.")
        states = len(self.emissions)
        arcs = len(self.targets)
        sizes = len(self.log_initial), len(self.log_final), len(self.arc_offsets) - 1, len(self.log_weights)
        require(
            sizes == (states, states, states, arcs), "The graphs' tensors disagree on the number of states or arcs."
        )
        for name, offsets, end in ("state", self.state_offsets, states), ("arc", self.arc_offsets, arcs):
            message = f"The graphs' offsets must rise from 0 to {end}, and {name}_offsets do not."
            require(len(offsets), message)
            demands[message] = rises(offsets, end)
        message = f"The graphs name an emission outside the {emissions} that the scores have."
        require_all(demands | {message: (self.emissions.clamp(0, emissions - 1) == self.emissions).all()})
        graph = rows_of(self.arc_offsets[self.state_offsets], arcs)
        firsts, ends = take(self.state_offsets, graph), take(self.state_offsets[1:], graph)
        require(
            ((firsts <= self.targets) & (self.targets < ends)).all(), "An arc leads to a state outside its own graph."
        )


def with_origin(graphs: Graphs, origin: Origin | None) -> Graphs:
    """Record the `origin` of `graphs` that have just been made, and return them."""
    if origin is not None:
        object.__setattr__(graphs, "_origin", origin)
    return graphs


def origin_of(graphs: Graphs) -> Origin | None:
    return getattr(graphs, "_origin", None)


def some_graphs(graphs: Graphs, members: Tensor) -> tuple[Graphs, Tensor, Tensor]:
    """The graphs `members` [B], and the old numbers of their states [S] and arcs [A]."""
    states, _ = take_rows(graphs.state_offsets, members)
    arcs, sources = take_rows(graphs.arc_offsets, states)
    chosen = Graphs(
        state_offsets=offsets_of(graphs.state_offsets.diff()[members]),
        emissions=graphs.emissions[states],
        log_initial=graphs.log_initial[states],
        log_final=graphs.log_final[states],
        arc_offsets=offsets_of(graphs.arc_offsets.diff()[states]),
        targets=graphs.targets[arcs] - states[sources] + sources,
        log_weights=graphs.log_weights[arcs],
    )
    return chosen, states, arcs
