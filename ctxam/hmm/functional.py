"""Forward-backward and Viterbi on dense scores, as ordinary torch functions."""

import math
from collections.abc import Sequence
from types import NoneType
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.hmm.operator import Searched
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.resources import has_float64, summing_device

Lengths = Tensor | Sequence[int] | None


def lengths_of(scores: Tensor, lengths: Lengths) -> Tensor:
    """`lengths` as a tensor [B] beside `scores` [B, T, E]."""
    require_type("scores", scores, Tensor, "a tensor [B, T, E]")
    require_type("lengths", lengths, (Tensor, Sequence, np.ndarray, NoneType), "a tensor or a list of frames [B]")
    if scores.dim() != 3:
        raise CtxamError(f"scores must be [B, T, E], not {list(scores.shape)}.")
    if lengths is None:
        return torch.full(scores.shape[:1], scores.shape[1], device=scores.device)
    if isinstance(lengths, Tensor):
        return lengths.to(scores.device)
    for length in lengths:
        require_type("Each of lengths", length, (int, float, np.number, Tensor), "a whole number")
    return torch.tensor(lengths, device=scores.device)


def search(
    scores: Tensor,
    graphs: Graphs,
    lengths: Lengths,
    *,
    best: bool,
    beam: float = math.inf,
    backend: str = "auto",
    warn: bool = False,
) -> Searched:
    """Viterbi if `best`, else forward-backward. With `warn`, it warns of utterances that have no path."""
    require_type("graphs", graphs, Graphs, "ctxam.Graphs, as a TranscriptGraphs gives")
    require_type("beam", beam, (int, float, np.number), "a number")
    require_type("backend", backend, str, "the name of a back end")
    lengths = lengths_of(scores, lengths)
    if graphs.emissions.device != scores.device:
        raise CtxamError(f"graphs is on {graphs.emissions.device}, not {scores.device}. Use graphs.to(device).")
    if not has_float64(scores.device):
        host = summing_device(scores.device)
        moved = scores.to(host), graphs.to(host), lengths.to(host)
        found = search(*moved, best=best, beam=beam, backend=backend, warn=warn)
        return Searched._make(part.to(scores.device) for part in found)
    return Searched(*torch.ops.ctxam.search(scores, lengths, *graphs.tensors(), best, float(beam), backend, warn))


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

    Examples:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.forward_backward(torch.zeros(1, 3, 2), graphs).exp().round()  # the number of paths
        tensor([8.])
    """
    return search(scores, graphs, lengths, best=False, beam=beam, backend=backend).totals


def viterbi(
    scores: Tensor, graphs: Graphs, lengths: Lengths = None, *, beam: float = math.inf, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """The best path's emissions [B, T] and its differentiable score [B].

    `scores`, `graphs`, `lengths`, `beam` and `backend` are as for `forward_backward`. The path is −1 past each length,
    and throughout an utterance that has none.

    Examples:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.viterbi(torch.tensor([[[1.0, 0], [0, 2], [9, 9]]]), graphs, [2])
        (tensor([[ 0,  1, -1]]), tensor([3.]))
    """
    searched = search(scores, graphs, lengths, best=True, beam=beam, backend=backend)
    emissions = nn.functional.pad(graphs.emissions, (1, 0), value=-1)
    return emissions[searched.states + 1], searched.totals


def check_reduction(reduction: str) -> None:
    require(reduction in ("mean", "sum", "none"), f'reduction must be mean, sum or none, not "{reduction}".')


def reduced(losses: Tensor, frames: Tensor, reduction: str) -> Tensor:
    """`losses` [B] as they are, their sum, or their mean over the `frames` [B] that count."""
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.sum() / frames.sum().clamp(min=1)


class HMMLoss(nn.Module):
    """The negative of `forward_backward`, in which an utterance with no path counts as zero, with a warning.

    `reduction` is `mean` (per frame of the utterances that have a path), `sum` or `none`.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hello": "HH AH L OW"})
        >>> scores = torch.randn(2, 50, len(graphs.emissions)).log_softmax(2)
        >>> ctxam.HMMLoss("none")(scores, graphs(["hello", "hello hello"]), [30, 50]).shape
        torch.Size([2])
    """

    def __init__(self, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        check_reduction(reduction)
        self.reduction = reduction

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths = None) -> Tensor:
        """[B, T, E] -> a scalar, or [B] with no reduction."""
        totals = search(scores, graphs, lengths, best=False, warn=True).totals
        losses = -totals.masked_fill(totals == -math.inf, 0)
        return reduced(losses, lengths_of(scores, lengths) * totals.isfinite(), self.reduction)
