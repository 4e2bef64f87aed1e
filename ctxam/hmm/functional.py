"""Forward-backward and Viterbi on dense scores, as ordinary torch functions."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ctxam.kernels.backend import Backend, Derivatives, Scores
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import offsets_of, rows_of
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require

Lengths = Tensor | Sequence[int] | None


def _check(scores: Tensor, graphs: Graphs, lengths: Lengths, beam: float) -> Tensor:
    """Refuse what the kernels cannot run, and return the mask [B, T] of real frames."""
    require(isinstance(graphs, Graphs), f"graphs must be ctxam.Graphs, not {type(graphs).__name__}.")
    require(scores.dim() == 3, f"scores must be [B, T, E], not {list(scores.shape)}.")
    require(scores.is_floating_point(), f"scores must be floating point, not {scores.dtype}.")
    require(beam > 0, f"beam must be positive, not {beam}.")
    batch, frames, emissions = scores.shape
    graphs.check(emissions, scores.device)
    require(len(graphs) == batch, f"There are {len(graphs)} graphs for {batch} utterances.")
    lengths = torch.as_tensor([frames] * batch if lengths is None else lengths, device=scores.device)
    require(lengths.shape == (batch,), f"lengths must be [{batch}], not {list(lengths.shape)}.")
    require(
        not (batch and lengths.is_floating_point()), f"lengths must be whole numbers of frames, not {lengths.dtype}."
    )
    require(((lengths >= 0) & (lengths <= frames)).all(), f"lengths must be from 0 to the {frames} frames of scores.")
    return torch.arange(frames, device=scores.device) < lengths[:, None]


def _prepare(scores: Tensor, real: Tensor, backend: str) -> tuple[Backend, Tensor, Tensor]:
    """The back end, the real frames' scores [N, E], and each utterance's offset [B + 1] among them."""
    values = scores.detach().flatten(0, 1) if real.all() else scores.detach()[real]
    values = values.to(torch.promote_types(scores.dtype, torch.float32))
    require(values.numel() == 0 or values.max() < math.inf, "scores has NaN or +inf within the lengths.")
    return select_backend(backend, scores.device, values.dtype).unchecked, values, offsets_of(real.sum(1))


class _Total(torch.autograd.Function):
    """The totals of a finished search, whose derivatives are its posteriors."""

    @staticmethod
    def forward(
        ctx: Any, derivatives: Derivatives, graphs: Graphs, real: Tensor, scores: Tensor, *weights: Tensor
    ) -> Tensor:
        ctx.found = derivatives
        ctx.graphs = graphs
        ctx.real = real
        return derivatives.totals.to(torch.promote_types(scores.dtype, torch.float32), copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        derivatives = ctx.found
        graphs = ctx.graphs
        real = ctx.real
        upstream = upstream.masked_fill(derivatives.totals == -math.inf, 0)
        scores = derivatives.scores * upstream.repeat_interleave(real.sum(1))[:, None]
        shape = derivatives.scores.shape[1:]
        if not real.all():
            scores = scores.new_zeros(real.numel(), *shape).index_put_((real.flatten(),), scores)
        states = upstream[rows_of(graphs.state_offsets)]
        weights = derivatives.initial * states, derivatives.final * states, derivatives.arcs * states[graphs.sources]
        return None, None, None, scores.view(*real.shape, *shape), *weights


def _total(derivatives: Derivatives, graphs: Graphs, real: Tensor, scores: Tensor) -> Tensor:
    return _Total.apply(derivatives, graphs, real, scores, graphs.log_initial, graphs.log_final, graphs.log_weights)


def forward_backward(
    scores: Tensor, graphs: Graphs, lengths: Lengths = None, *, beam: float = math.inf, backend: str = "auto"
) -> Tensor:
    """The log of the summed weight of all paths through each utterance's graph: [B].

    Its gradient is the posteriors, for the scores and for the graphs' weights. An utterance with no path gives −inf and
    a zero gradient. Half-precision scores are summed in float32.

    Args:
        scores: [B, T, E], in natural logarithms.
        graphs: one for each utterance.
        lengths: [B], in any order. Unset, all have T frames.
        beam: the CPU back end drops paths that fall this far behind.
        backend: `auto`, `torch`, `numba` or `triton`.

    Example:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.forward_backward(torch.zeros(1, 3, 2), graphs).exp().round()  # the number of paths
        tensor([8.])
    """
    real = _check(scores, graphs, lengths, beam)
    kernels, values, offsets = _prepare(scores, real, backend)
    with torch.autocast(scores.device.type, enabled=False):
        return _total(kernels.forward_backward(values, offsets, graphs, beam), graphs, real, scores)


def viterbi(
    scores: Tensor, graphs: Graphs, lengths: Lengths = None, *, beam: float = math.inf, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """The best path's emissions [B, T] and its differentiable score [B].

    `scores`, `graphs`, `lengths`, `beam` and `backend` are as for `forward_backward`. The path is −1 past each length,
    and throughout an utterance that has none.

    Example:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.viterbi(torch.tensor([[[1.0, 0], [0, 2], [9, 9]]]), graphs, [2])
        (tensor([[ 0,  1, -1]]), tensor([3.]))
    """
    real = _check(scores, graphs, lengths, beam)
    kernels, values, offsets = _prepare(scores, real, backend)
    with torch.autocast(scores.device.type, enabled=False):
        best = kernels.search(Scores(values), offsets, graphs, True, beam)
    path = graphs.emissions.new_full(real.shape, -1)
    path.view(-1)[real.flatten().nonzero()[best.frames, 0]] = graphs.emissions[best.states]
    return path, _total(Derivatives.of(best, values.shape, offsets, graphs), graphs, real, scores)


class HMMLoss(nn.Module):
    """The negative of `forward_backward`, in which an utterance with no path counts as zero.

    `reduction` is `mean` (per frame of the utterances that have a path), `sum` or `none`.

    Example:
        >>> graphs = ctxam.TranscriptGraphs({"hello": "HH AH L OW"})
        >>> scores = torch.randn(2, 50, len(graphs.emissions)).log_softmax(2)
        >>> ctxam.HMMLoss("none")(scores, graphs(["hello", "hello hello"]), [30, 50]).shape
        torch.Size([2])
    """

    def __init__(self, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        require(reduction in ("mean", "sum", "none"), f'reduction must be mean, sum or none, not "{reduction}".')
        self.reduction = reduction

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths = None) -> Tensor:
        """[B, T, E] -> a scalar, or [B] with no reduction."""
        totals = forward_backward(scores, graphs, lengths)
        losses = -totals.masked_fill(totals == -math.inf, 0)
        if self.reduction != "mean":
            return losses.sum() if self.reduction == "sum" else losses
        frames = torch.as_tensor(scores.shape[1] if lengths is None else lengths, device=scores.device)
        return losses.sum() / (frames * totals.isfinite()).sum().clamp(min=1)
