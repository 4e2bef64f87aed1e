"""A batch of HMM graphs, stored as flat tensors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctxam.kernels.ragged import offsets_of, require_all, rises, rows_of, take, take_rows
from ctxam.runtime.errors import require
from ctxam.runtime.resources import with_supported_dtype


class Origin(NamedTuple):
    """A record of the number of emissions, the transcripts and the phone n-gram that graphs were built with.

    A loss uses the record to notice when it is given graphs that do not belong with its other inputs.
    """

    num_emissions: int
    transcripts: Sequence[Any] | None = None  # the tokens of each graph's transcript
    ngram: str | None = None  # for the numerators of lattice-free MMI, a checksum of their phone n-gram


class _Traceable:
    """A base class that gives `Graphs` a slot for an `Origin`.

    The slot is neither a dataclass field nor in `vars(graphs)`. An edited copy, such as one from `dataclasses.replace`,
    therefore has no `Origin`, since the original's might no longer be true of it.
    """

    __slots__ = ("_origin",)

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)  # pickle's own `setattr` would fail on a frozen class


@dataclass(frozen=True)
class Graphs(_Traceable):
    """A batch of B HMM graphs, with S states and A arcs in all, stored one after another in flat tensors.

    A path is in exactly one state at each frame. The three tensors of log weights may require gradients. All indices
    are int64, and states and arcs are numbered across the whole batch. Indexing with a number, a slice, a list, a
    tensor of numbers or a mask returns another `Graphs` that holds the chosen graphs.

    Args:
        state_offsets: Where each graph's states begin, shape [B + 1]. Graph b has the states from `state_offsets[b]` up
            to but not including `state_offsets[b + 1]`.
        emissions: The emission of each state, which is the column of the scores that the state reads, shape [S].
        log_initial: Log weight of beginning a path in each state, shape [S]. It is −inf where no path may begin.
        log_final: Log weight of ending a path in each state, shape [S]. It is −inf where no path may end.
        arc_offsets: Where each state's outgoing arcs begin, shape [S + 1]. State s is left by the arcs from
            `arc_offsets[s]` up to but not including `arc_offsets[s + 1]`.
        targets: The state that each arc leads to, shape [A]. It must be in the same graph as the arc's source.
        log_weights: Log weight of each arc, shape [A].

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
        """Build B graphs of S states each from dense transition matrices.

        State s of each graph has emission s, so the graphs read scores with S columns.

        Args:
            log_initial: Log weight of beginning in each state, shape [B, S].
            log_transitions: Log weight of moving from the row's state to the column's state, shape [B, S, S]. A weight
                of −inf means that there is no arc.
            log_final: Log weight of ending in each state, shape [B, S]. By default, a path may end in any state at no
                cost.

        Returns:
            The graphs, on the device of `log_initial`. Gradients flow back to the three arguments.

        Raises:
            CtxamError: If the shapes or devices do not agree, or if a tensor is not floating point.
        """
        require(
            log_initial.dim() == 2, f"log_initial must be [B, S] (graphs by states), not {list(log_initial.shape)}."
        )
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
        """The state that each arc leaves, shape [A].

        The tensor is not stored. It is computed from `arc_offsets` at each access.
        """
        return rows_of(self.arc_offsets, len(self.targets))

    def tensors(self) -> tuple[Tensor, ...]:
        """Return the seven tensors that make up the graphs.

        Returns:
            The tensors themselves, not copies, in the order in which the constructor takes them.
        """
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
        chosen = select_graphs(self, members.to(self.state_offsets.device))[0]
        origin = origin_of(self)
        if origin and origin.transcripts is not None:
            origin = origin._replace(transcripts=[origin.transcripts[member] for member in members.tolist()])
        return with_origin(chosen, origin)

    def _with(self, tensors: Iterable[Tensor]) -> "Graphs":
        return with_origin(Graphs(*tensors), origin_of(self))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Graphs":
        """Move the graphs to another device.

        Args:
            device: The device to move the graphs to.
            non_blocking: Whether a copy from pinned memory is asynchronous, so that the host does not wait for it.

        Returns:
            A new `Graphs` on `device`. Float64 weights become float32 if the device does not support float64.
        """
        held = (with_supported_dtype(tensor, torch.device(device)) for tensor in self.tensors())
        return self._with(tensor.to(device, non_blocking=non_blocking) for tensor in held)

    def pin_memory(self) -> "Graphs":
        """Copy the graphs to page-locked (pinned) memory, from which they can be moved to a GPU asynchronously.

        A `DataLoader` with `pin_memory=True` calls this method on each batch.

        Returns:
            A new `Graphs` whose tensors are pinned.
        """
        return self._with(tensor.pin_memory() for tensor in self.tensors())

    def check(self, emissions: int, device: torch.device) -> None:
        """Check that the graphs are well formed and fit the scores that they will be searched with.

        The kernels check no index themselves, so `forward_backward` and `viterbi` call this method first. On a GPU it
        causes host synchronisations.

        Args:
            emissions: Number of emissions (columns) in the scores.
            device: The device that the scores are on.

        Raises:
            CtxamError: If a tensor has the wrong device, shape or dtype, a weight is NaN or +inf, the offsets do not
                rise from 0 to the number of states or arcs, an emission is out of range, or an arc leaves its graph.
        """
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
            sizes == (states, states, states, arcs),
            "The graphs' tensors disagree on the number of states or arcs. For S states, emissions, log_initial and "
            "log_final must have length S, and arc_offsets S + 1. For A arcs, targets and log_weights must have "
            "length A.",
        )
        for name, offsets, end in ("state", self.state_offsets, states), ("arc", self.arc_offsets, arcs):
            message = f"The graphs' offsets must rise from 0 to {end}, and {name}_offsets do not."
            require(len(offsets), message)
            demands[message] = rises(offsets, end)
        message = f"A state of the graphs has an emission outside the {emissions} columns that the scores have."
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
    """Return the `Origin` that was recorded for `graphs`, or None if there is none."""
    return getattr(graphs, "_origin", None)


def select_graphs(graphs: Graphs, members: Tensor) -> tuple[Graphs, Tensor, Tensor]:
    """Return the graphs numbered `members` [B], and the original indices of their states [S] and arcs [A]."""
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
