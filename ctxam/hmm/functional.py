"""Forward-backward and Viterbi on dense scores, as ordinary torch functions."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from types import NoneType
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.hmm.operator import SearchOutputs
from ctxam.hmm.timelines import Numerators
from ctxam.hmm.transcripts import Transcripts
from ctxam.kernels.graphs import Graphs, origin_of
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.resources import has_float64, summing_device

Lengths = Tensor | Sequence[int] | None
NanPolicy = Literal["raise", "propagate"]
Function = TypeVar("Function", bound=Callable[..., Any])


def uncompiled(function: Function) -> Function:
    """Exclude `function` from `torch.compile`.

    Using `torch.compiler.disable` as the decorator would import the compiler even when nothing is compiled.
    """

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **named)

    return cast(Function, call)


def lengths_of(scores: Tensor, lengths: Lengths) -> Tensor:
    """Return `lengths` as a tensor [B] on the device of `scores` [B, T, E]. None means T for every utterance."""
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


def shape_mismatch(scores: Tensor, emissions: int) -> str | None:
    """Return an error message if the last dimension of `scores` [B, T, E] is not `emissions`, or else None."""
    if scores.shape[2] == emissions:
        return None
    hint = (
        "They seem to be [B, E, T], so give scores.mT."
        if scores.shape[1] == emissions
        else "Check the last layer, and the tokens or the graphs."
    )
    return f"scores must be [B, T, {emissions}], not {list(scores.shape)}. {hint}"


def require_columns(scores: Tensor, emissions: int) -> None:
    """Raise a `CtxamError` unless the last dimension of `scores` [B, T, E] equals `emissions`."""
    if message := shape_mismatch(scores, emissions):
        raise CtxamError(message)


def without_nans(scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Zero the frames of `scores` [B, T, E] that have NaN or +inf, so that a search kernel can run on them.

    Returns:
        The cleaned scores, and a term [B] to add to each utterance's loss. The term is 0 for an utterance with no such
        frame. Otherwise the term and its gradient are NaN, so that a `GradScaler` skips the step.
    """
    if scores.shape[2] == 0:
        return scores, scores.new_zeros(len(scores))
    require(
        lengths.shape == scores.shape[:1], f"The shape of lengths must be [{len(scores)}], not {list(lengths.shape)}."
    )
    is_frame = torch.arange(scores.shape[1], device=scores.device) < lengths[:, None]
    is_fault = ~(scores.detach().amax(2) < math.inf) & is_frame
    factors = torch.zeros_like(is_fault, dtype=scores.dtype).masked_fill(is_fault, math.nan)
    return scores.masked_fill(is_fault[..., None], 0), (scores[..., 0].masked_fill(~is_fault, 0) * factors).sum(1)


def search(
    scores: Tensor,
    graphs: Graphs,
    lengths: Lengths,
    *,
    best: bool,
    beam: float = math.inf,
    backend: str = "auto",
    warn: bool = False,
) -> SearchOutputs:
    """Search `graphs` with `scores` [B, T, E], by Viterbi if `best` is true and otherwise by forward-backward.

    If `warn` is true, utterances that have no path cause a warning.
    """
    require_type("graphs", graphs, Graphs, "ctxam.Graphs, as a TranscriptGraphs gives")
    require_type("beam", beam, (int, float, np.number), "a number")
    require_type("backend", backend, str, "the name of a back end")
    lengths = lengths_of(scores, lengths)
    origin = origin_of(graphs)
    if origin is not None and (message := shape_mismatch(scores, origin.num_emissions)):
        # Extra columns can be intentional, as when a layer is padded to a round size.
        warnings.warn(f"For these graphs, {message}", stacklevel=3)
    if graphs.emissions.device != scores.device:
        raise CtxamError(f"graphs is on {graphs.emissions.device}, not {scores.device}. Use graphs.to(device).")
    if not has_float64(scores.device):
        host = summing_device(scores.device)
        moved = scores.to(host), graphs.to(host), lengths.to(host)
        found = search(*moved, best=best, beam=beam, backend=backend, warn=warn)
        return SearchOutputs._make(part.to(scores.device) for part in found)
    return SearchOutputs(*torch.ops.ctxam.search(scores, lengths, *graphs.tensors(), best, float(beam), backend, warn))


def forward_backward(
    scores: Tensor, graphs: Graphs, lengths: Lengths = None, *, beam: float = math.inf, backend: str = "auto"
) -> Tensor:
    """Compute the log of the summed weight of all paths through each utterance's graph.

    The gradient of the result with respect to `scores` is the posterior of each emission at each frame. The gradient
    with respect to a graph's log weight is the expected number of times that a path uses that weight. Half-precision
    scores are summed in float32.

    Args:
        scores: Log-likelihood of every emission at every frame, in natural logarithms, shape [B, T, E].
        graphs: One graph per utterance, on the device of the scores, for example from `TranscriptGraphs`.
        lengths: Number of valid frames in each utterance, shape [B], in any order. By default, all T.
        beam: The `numba` back end, for the CPU, prunes paths whose log score falls this far behind the best. The other
            back ends prune no paths. By default, nothing is pruned.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        The total log score of each utterance, shape [B]. An utterance with no path gives −inf and a zero gradient.

    Raises:
        CtxamError: If the shapes or devices do not agree, or a score within the lengths is NaN or +inf.

    Examples:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.forward_backward(torch.zeros(1, 3, 2), graphs).exp().round()  # the number of paths
        tensor([8.])
    """
    return search(scores, graphs, lengths, best=False, beam=beam, backend=backend).totals


def viterbi(
    scores: Tensor, graphs: Graphs, lengths: Lengths = None, *, beam: float = math.inf, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """Find the most likely path through each utterance's graph.

    Args:
        scores: Log-likelihood of every emission at every frame, in natural logarithms, shape [B, T, E].
        graphs: One graph per utterance, on the device of the scores, for example from `TranscriptGraphs`.
        lengths: Number of valid frames in each utterance, shape [B], in any order. By default, all T.
        beam: The `numba` back end, for the CPU, prunes paths whose log score falls this far behind the best. The other
            back ends prune no paths. By default, nothing is pruned.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        The emission at each frame, shape [B, T], and the path's differentiable log score, shape [B]. The emissions are
        −1 past each utterance's length, and throughout an utterance that has no path.

    Raises:
        CtxamError: If the shapes or devices do not agree, or a score within the lengths is NaN or +inf.

    Examples:
        >>> graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.zeros(1, 2, 2))
        >>> ctxam.viterbi(torch.tensor([[[1.0, 0], [0, 2], [9, 9]]]), graphs, [2])
        (tensor([[ 0,  1, -1]]), tensor([3.]))
    """
    searched = search(scores, graphs, lengths, best=True, beam=beam, backend=backend)
    emissions = nn.functional.pad(graphs.emissions, (1, 0), value=-1)
    return emissions[searched.states + 1], searched.totals


def check_reduction(reduction: str) -> None:
    """Raise a `CtxamError` unless `reduction` is `mean`, `sum` or `none`."""
    require(reduction in ("mean", "sum", "none"), f'reduction must be mean, sum or none, not "{reduction}".')


def check_nan_policy(nan: str) -> None:
    """Raise a `CtxamError` unless `nan` is `raise` or `propagate`."""
    require(nan in ("raise", "propagate"), f'nan must be "raise" or "propagate", not {nan!r}.')


def require_one_target(transcripts: object, graphs: object) -> None:
    """Raise a `CtxamError` unless a loss was given exactly one of `transcripts` and `graphs`."""
    require(
        transcripts is not None or graphs is not None,
        'The loss needs transcripts in the argument "transcripts", or their ctxam.Graphs in the argument "graphs".',
    )
    require(transcripts is None or graphs is None, "Give the loss either transcripts or their graphs, not both.")


def reduced(losses: Tensor, frames: Tensor, reduction: str) -> Tensor:
    """Apply `reduction` to the utterances' `losses` [B].

    The mean is per frame: it is the sum of the losses divided by the sum of the frame counts `frames` [B].
    """
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.sum() / frames.sum().clamp(min=1)


class HMMLoss(nn.Module):
    """The HMM loss is the negative log-likelihood of each transcript, summed over all its alignments.

    It is the negative of `forward_backward`, except that an utterance with no path counts as zero, with a warning.

    Args:
        reduction: How the utterances' losses are combined: `mean` (per frame of the utterances that have a path), `sum`
            or `none`.
        graphs: A `TranscriptGraphs` or a `CTCGraphs`. If it is given, the loss takes transcripts in place of their
            graphs.
        nan: How a NaN or +inf score is handled. With `raise`, it is an error. With `propagate`, the loss and its
            gradient are NaN, so that a `GradScaler` skips the step.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hello": "HH AH L OW"})
        >>> scores = torch.randn(2, 50, len(graphs.emissions)).log_softmax(2)
        >>> ctxam.HMMLoss("none")(scores, graphs(["hello", "hello hello"]), [30, 50]).shape
        torch.Size([2])
        >>> ctxam.HMMLoss(graphs=graphs)(scores, lengths=[30, 50], transcripts=["hello", "hello hello"]).shape
        torch.Size([])
    """

    nan: NanPolicy = "raise"

    def __init__(
        self,
        reduction: Literal["mean", "sum", "none"] = "mean",
        *,
        graphs: nn.Module | None = None,
        nan: NanPolicy = "raise",
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        check_nan_policy(nan)
        require_type("graphs", graphs, nn.Module | None, "a ctxam.TranscriptGraphs or a ctxam.CTCGraphs")
        self.reduction = reduction
        self.graphs = graphs
        self.nan = nan

    def forward(
        self,
        scores: Tensor,
        graphs: Graphs | Numerators | None = None,
        lengths: Lengths = None,
        *,
        transcripts: Transcripts | None = None,
    ) -> Tensor:
        """Compute the loss of a minibatch. `LFMMILoss` takes its arguments by the same names, but in another order.

        Args:
            scores: Log-likelihood of every emission at every frame, shape [B, T, E].
            graphs: One graph per utterance, on the device of the scores.
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            transcripts: B transcripts, in place of `graphs`.

        Returns:
            A scalar, or shape [B] with `reduction="none"`.
        """
        require_one_target(transcripts, graphs)
        if graphs is None:
            builder = getattr(self, "graphs", None)  # a loss pickled by version 0.2 lacks this attribute
            if builder is None:
                raise CtxamError(
                    "To take transcripts, the loss needs a lexicon. Build it as HMMLoss(graphs=TranscriptGraphs(…))."
                )
            lengths = lengths_of(scores, lengths)
            graphs = builder(transcripts).to(scores.device)
        if isinstance(graphs, Numerators):
            require(
                graphs.emissions is None,
                "HMMLoss cannot take the numerator graphs of chunks cut from utterances. Give them to LFMMILoss.",
            )
            graphs = graphs.graphs
        require_type("graphs", graphs, Graphs, "ctxam.Graphs, as a TranscriptGraphs gives (pass transcripts= by name)")
        lengths = lengths_of(scores, lengths)
        scores, nans = without_nans(scores, lengths) if self.nan == "propagate" else (scores, 0)
        totals = search(scores, graphs, lengths, best=False, warn=True).totals
        return reduced(nans - totals.masked_fill(totals == -math.inf, 0), lengths * totals.isfinite(), self.reduction)
