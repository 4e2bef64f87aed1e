"""Viterbi and forward-backward as the torch operator `ctxam::search`, which `torch.compile` does not trace into.

Everything that depends on tensor values happens inside the operator: the input checks, the choice of back end, and the
warning about utterances with no path.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ctxam.kernels.backend import Derivatives, Scores
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require, require_positive, some_of

NAME = "ctxam::search"
NOT_FINITE = 'scores has NaN or +inf within the lengths. Under a GradScaler, build the loss with nan="propagate".'
SCORES, INITIAL, FINAL, ARCS = 0, 4, 5, 8  # positions of the operator's differentiable arguments


class SearchOutputs(NamedTuple):
    """The outputs of the `ctxam::search` operator.

    `totals` [B] is each utterance's total log score. The next four fields are the derivatives of that total, which are
    posterior counts, with respect to the scores and to the graphs' initial, final and arc log weights. `states` gives
    the graph state at each frame of the Viterbi path.
    """

    totals: Tensor
    scores: Tensor  # [B, T, E]
    initial: Tensor  # [S]
    final: Tensor  # [S]
    arcs: Tensor  # [A]
    states: Tensor  # [B, T], with −1 where there is no path; [B, 0] after forward-backward


def check_lengths(scores: Tensor, lengths: Tensor) -> None:
    """Raise a `CtxamError` unless `scores` are floats [B, T, E] and `lengths` are B integers from 0 to T."""
    require(scores.dim() == 3, f"scores must be [B, T, E], not {list(scores.shape)}.")
    require(scores.is_floating_point(), f"scores must be floating point, not {scores.dtype}.")
    batch, frames, _ = scores.shape
    require(lengths.shape == (batch,), f"The shape of lengths must be [{batch}], not {list(lengths.shape)}.")
    require(
        not (batch and lengths.is_floating_point()), f"lengths must be whole numbers of frames, not {lengths.dtype}."
    )
    require(
        ((lengths >= 0) & (lengths <= frames)).all(),
        f"lengths must be from 0 to the {frames} frames that the tensor scores has.",
    )


def warn_of_left_out(names: list[str], batch_size: int) -> None:
    """Warn that the utterances with these `names` have no path, and so do not count in their batch's loss."""
    warnings.warn(
        f"{len(names)} of the batch's {batch_size} utterances have no path, and are left out: {some_of(names)}. "
        "An utterance needs enough frames for the tokens or HMM states of its transcript, so check the transcripts, "
        "or make the network subsample less.",
        stacklevel=3,
    )


def _warn_of_no_path(totals: Tensor, lengths: Tensor) -> None:
    if rows := (totals == -math.inf).nonzero()[:, 0].tolist():
        warn_of_left_out([f"{row} ({int(lengths[row])} frames)" for row in rows], len(totals))


def _search(scores: Tensor, lengths: Tensor, *others: Any) -> SearchOutputs:
    *tensors, viterbi, beam, backend, warn = others
    graphs = Graphs(*(tensor.detach() for tensor in tensors))
    check_lengths(scores, lengths)
    graphs.check(scores.shape[2], scores.device)
    require(len(graphs) == len(scores), f"There are {len(graphs)} graphs for {len(scores)} utterances.")
    require_positive(beam=beam)
    precision = torch.promote_types(scores.dtype, torch.float32)
    real = torch.arange(scores.shape[1], device=scores.device) < lengths[:, None]
    rows = real.flatten().nonzero()[:, 0]
    padded = len(rows) < real.numel()
    values = scores.detach().flatten(0, 1)
    values = (values.index_select(0, rows) if padded else values).to(precision)
    require(values.numel() == 0 or values.max() < math.inf, NOT_FINITE)
    kernels = select_backend(backend, scores.device, precision).unchecked
    offsets = offsets_of(lengths.long())
    states = rows.new_full((len(scores), scores.shape[1] * viterbi), -1)
    with torch.no_grad(), torch.autocast(scores.device.type, enabled=False):
        if viterbi:
            best = kernels.search(Scores(values), offsets, graphs, True, beam)
            states.view(-1)[rows[best.frames]] = best.states
            derivatives = Derivatives.of(best, values.shape, offsets, graphs)
        else:
            derivatives = kernels.forward_backward(values, offsets, graphs, beam)
    if warn:
        _warn_of_no_path(derivatives.totals, lengths)
    occupancies = derivatives.scores.to(precision)
    if padded:
        occupancies = occupancies.new_zeros(real.numel(), scores.shape[2]).index_copy_(0, rows, occupancies)
    totals, *weights = (part.to(precision, copy=True) for part in (derivatives.totals, *derivatives[2:]))
    initial, final, arcs = weights
    return SearchOutputs(totals, occupancies.reshape(scores.shape).contiguous(), initial, final, arcs, states)


def _fake_search(scores: Tensor, lengths: Tensor, *others: Any) -> SearchOutputs:
    *tensors, viterbi, _, _, _ = others
    graphs = Graphs(*tensors)
    precision = torch.promote_types(scores.dtype, torch.float32)
    shapes = scores.shape[:1], scores.shape, graphs.emissions.shape, graphs.emissions.shape, graphs.targets.shape
    states = scores.new_empty((scores.shape[0], scores.shape[1] if viterbi else 0), dtype=torch.int64)
    return SearchOutputs._make([*(scores.new_empty(shape, dtype=precision) for shape in shapes), states])


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    graphs = Graphs(*inputs[2:9])
    ctx.save_for_backward(*output, graphs.state_offsets, graphs.arc_offsets)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)


def _owners(offsets: Tensor, count: int) -> Tensor:
    """Return the row that each of `count` items belongs to, where row r has the items `offsets[r]:offsets[r + 1]`.

    The items are states grouped by graph, or arcs grouped by source state. Unlike with `rows_of`, the result's shape is
    known when `torch.compile` traces the call.
    """
    return torch.searchsorted(offsets.contiguous(), torch.arange(count, device=offsets.device), right=True) - 1


@once_differentiable
def _gradients(ctx: Any, upstream: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    *outputs, state_offsets, arc_offsets = ctx.saved_tensors
    searched = SearchOutputs(*outputs)
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    if upstream is None:
        return tuple(gradients)
    upstream = upstream.masked_fill(searched.totals == -math.inf, 0)
    if ctx.needs_input_grad[SCORES]:
        gradients[SCORES] = searched.scores * upstream[:, None, None]
    if any(ctx.needs_input_grad[SCORES + 1 :]):
        of_states = upstream[_owners(state_offsets, searched.initial.shape[0])]
        gradients[INITIAL] = searched.initial * of_states
        gradients[FINAL] = searched.final * of_states
        gradients[ARCS] = searched.arcs * of_states[_owners(arc_offsets, searched.arcs.shape[0])]
    return tuple(gradients)


# `torch.library.custom_op` would import the compiler, which takes seconds, even if nothing is compiled.
torch.library.define(
    NAME,
    "(Tensor scores, Tensor lengths, Tensor state_offsets, Tensor emissions, Tensor log_initial, Tensor log_final, "
    "Tensor arc_offsets, Tensor targets, Tensor log_weights, bool viterbi, float beam, str backend, bool warn) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe),
)
torch.library.impl(NAME, "default", _search)
torch.library.register_fake(NAME, _fake_search)
torch.library.register_autograd(NAME, _gradients, setup_context=_save_for_backward)
