"""CTC and monotonic alignment as plain functions on tensors, for any batch and on any device.

A function that stands in for one from another library, such as torch's `ctc_loss` or torchaudio's `forced_align`, takes
the same arguments. All the functions run on ctxam's CPU and Triton kernels. If several paths have exactly the same
score, as can happen in half precision, different back ends may return different paths.
"""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctxam.hmm.chains import WholeNumbers, align_chains, checked_counts, require_frames, token_chains
from ctxam.hmm.functional import check_reduction, search, without_nans
from ctxam.kernels.chains import Chains
from ctxam.runtime.errors import require, require_type

__all__ = ["ctc_loss", "forced_align", "forward_sum_loss", "maximum_path"]

Reduction = Literal["mean", "sum", "none"]
# The wildcard's score is floored this far below the blank's, so that the blank takes the pauses around a wildcard.
WILDCARD_PAUSE_COST = 0.01


def _check_scores(name: str, scores: Tensor, layout: str) -> None:
    require_type(name, scores, Tensor, f"a tensor {layout}")
    require(scores.dim() == 3, f"{name} must be {layout}, not {list(scores.shape)}.")
    require(scores.is_floating_point(), f"{name} must be floating point, not {scores.dtype}.")


def forced_align(
    log_probs: Tensor,
    targets: Tensor,
    input_lengths: WholeNumbers | None = None,
    target_lengths: WholeNumbers | None = None,
    blank: int = 0,
    *,
    wildcard: int | None = None,
    wildcard_penalty: float = 1.0,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Find the best CTC path of each transcript, as `torchaudio.functional.forced_align` does for a batch of one.

    The search is exact, and is done in float32. On the CPU it does not store the whole trellis of frames by tokens, so
    an hour of speech fits in about 100 MB. If one utterance's trellis does not fit in a GPU's memory, the whole batch
    is aligned on the CPU, with a warning. With any `backend` other than `auto`, such an utterance raises a
    `CtxamError`.

    Args:
        log_probs: Log-probability of each of V tokens at each frame, shape [B, T, V].
        targets: Token ids with no blanks, shape [B, L]. Padding may hold anything.
        input_lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
        target_lengths: Number of valid tokens in each row of `targets`, shape [B]. By default, all L.
        blank: Id of the blank.
        wildcard: An id, such as V or −1, that stands in `targets` for speech that was not transcribed. The wildcard
            takes one frame or more.
        wildcard_penalty: How far the wildcard's log score at a frame lies below that of the frame's best token. A low
            value lets the wildcard take frames from the tokens beside it, and a high one makes those tokens longer.
            Whatever the penalty, the wildcard's log score is raised to at least the blank's log score minus 0.01.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        The label of each frame, shape [B, T] and of the type of `targets`, and its log-probability, shape [B, T].
        Frames past an utterance's end have the blank as their label and 0 as their log-probability. One utterance's row
        of each tensor can be passed to `torchaudio.functional.merge_tokens`.

    Raises:
        CtxamError: If the shapes or ids do not agree, a score is NaN, or an utterance has no path.

    Examples:
        >>> log_probs = (9 * torch.eye(3)[[0, 2, 2, 0, 1]]).log_softmax(1)[None]
        >>> ctxam.functional.forced_align(log_probs, torch.tensor([[2, 1]]))[0]
        tensor([[0, 2, 2, 0, 1]])
    """
    _check_scores("log_probs", log_probs, "[B, T, V]")
    require_type("targets", targets, Tensor, "a tensor [B, L] of token ids")
    require(targets.dim() == 2, f"targets must be [B, L], not {list(targets.shape)}.")
    require(
        0 <= wildcard_penalty < math.inf, f"wildcard_penalty must be finite and at least 0, not {wildcard_penalty}."
    )
    batch, frames, vocabulary = log_probs.shape
    lengths = checked_counts("input_lengths", input_lengths, batch, frames, log_probs.device)
    chains = token_chains(targets, target_lengths, batch, vocabulary, blank, log_probs.device, wildcard)
    require_frames(chains, lengths)
    if wildcard is not None:
        anything = (log_probs.amax(2) - wildcard_penalty).maximum(log_probs[..., blank] - WILDCARD_PAUSE_COST)
        log_probs = torch.cat([log_probs, anything[..., None]], dim=2)
    places = align_chains("log_probs", log_probs, lengths, chains, backend)
    columns = chains.columns(places)
    is_padding = torch.arange(frames, device=lengths.device) >= lengths[:, None]
    scores = log_probs.gather(2, columns[..., None])[..., 0].masked_fill(is_padding, 0)
    labels = columns if wildcard is None else columns.masked_fill(columns == vocabulary, wildcard)
    return labels.to(targets.dtype), scores


def _log_totals(scores: Tensor, lengths: Tensor, chains: Chains, backend: str, warn: bool) -> Tensor:
    """Return each utterance's log-sum-exp score over all alignments of its token sequence in `chains`, shape [B].

    A NaN among an utterance's valid `scores` [B, T, V] makes its result NaN, as in torch.
    """
    scores, nans = without_nans(scores, lengths)
    totals = search(scores, chains.graphs(), lengths, best=False, backend=backend, warn=warn).totals
    return totals.masked_fill((lengths == 0) & (chains.sizes == 0), 0) + nans


def _per_token(losses: Tensor, sizes: Tensor, reduction: Reduction) -> Tensor:
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else (losses / sizes.clamp(min=1)).mean()


def ctc_loss(
    log_probs: Tensor,
    targets: Tensor,
    input_lengths: WholeNumbers,
    target_lengths: WholeNumbers,
    blank: int = 0,
    reduction: Reduction = "mean",
    zero_infinity: bool = False,
    *,
    backend: str = "auto",
) -> Tensor:
    """Compute the CTC loss, with the arguments and the results of `torch.nn.functional.ctc_loss`.

    The gradient with respect to `log_probs` is exact: it is minus the posterior of each token at each frame. The input
    therefore need not be normalised. Torch's gradient is correct only once it has been propagated back through a
    log-softmax, so the two gradients agree with respect to the logits. An utterance with no path has a gradient of
    zero, and not NaN.

    Args:
        log_probs: Log-probability of each of V tokens at each frame, shape [T, B, V], or [T, V] for one utterance.
        targets: Token ids with no blanks, shape [B, L] with any padding, or all the utterances' ids in one row.
        input_lengths: Number of valid frames in each utterance, shape [B].
        target_lengths: Number of tokens in each transcript, shape [B].
        blank: Id of the blank.
        reduction: `mean` divides each loss by its number of tokens and averages those. The others are `sum` and `none`.
        zero_infinity: Whether the loss of an utterance with too few frames is zero, in place of infinity.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        A scalar, or shape [B] with `reduction="none"`. Half-precision input gives float32.

    Examples:
        >>> ctxam.functional.ctc_loss(torch.zeros(2, 1, 2), torch.tensor([[1]]), [2], [1]).neg().exp().round()  # paths
        tensor(3.)
    """
    check_reduction(reduction)
    require_type("targets", targets, Tensor, "a tensor of token ids")
    if isinstance(log_probs, Tensor) and log_probs.dim() == 2:
        arguments = log_probs[:, None], targets.reshape(1, -1), input_lengths, target_lengths
        return ctc_loss(*arguments, blank, reduction, zero_infinity, backend=backend).reshape(())
    _check_scores("log_probs", log_probs, "[T, B, V]")
    frames, batch, vocabulary = log_probs.shape
    lengths = checked_counts("input_lengths", input_lengths, batch, frames, log_probs.device)
    chains = token_chains(targets, target_lengths, batch, vocabulary, blank, log_probs.device)
    scores = log_probs.transpose(0, 1)
    # With a large vocabulary, only the scores of the blank and each utterance's own tokens are searched.
    if vocabulary > chains.tokens.shape[1] + 1:
        columns = pad(chains.tokens, (1, 0), value=chains.blank)
        ordered, order = columns.sort(dim=1, stable=True)
        # Repeats of a token share one column, so that CTC still requires a blank between them.
        firsts = order.gather(1, torch.searchsorted(ordered, columns))
        scores = log_probs.gather(2, columns.expand(frames, -1, -1)).transpose(0, 1)
        chains = Chains(firsts[:, 1:], chains.sizes, 0)
    losses = -_log_totals(scores, lengths, chains, backend, warn=False)
    return _per_token(losses.masked_fill(losses == math.inf, 0) if zero_infinity else losses, chains.sizes, reduction)


def _in_order(sizes: Tensor, width: int) -> Chains:
    """Return B token sequences 0, 1, 2, … with the lengths `sizes` [B] and no blank, padded to `width` tokens.

    Token i of each sequence is therefore scored by column i of the scores.
    """
    return Chains(torch.arange(width, device=sizes.device).expand(len(sizes), -1), sizes)


def _rectangles(mask: Tensor, device: torch.device) -> tuple[Chains, Tensor]:
    """Check that each utterance's `mask` [B, tokens, frames] is a top-left rectangle of ones.

    Returns the utterances' token sequences and their numbers of frames [B], on `device`.
    """
    edges = mask[:, :, 0] != 0, mask[:, 0] != 0
    sizes, lengths = (edge.sum(1) for edge in edges)
    # `count_nonzero` is several times faster on a boolean mask, and `sum` is on a numeric mask.
    ones = mask.count_nonzero() if mask.dtype == torch.bool else mask.sum(2, dtype=torch.float32).long().sum()
    demands = [ones == (sizes * lengths).sum(), *((edge[:, 1:] <= edge[:, :-1]).all() for edge in edges)]
    require(
        torch.stack(demands).all(),
        "mask must be 1 in a rectangle of the first tokens and the first frames, and 0 elsewhere. To forbid a token "
        "at a frame, set its score in values to −inf.",
    )
    return _in_order(sizes.to(device), mask.shape[1]), lengths.to(device)


def _zeros_like(values: Tensor) -> Tensor:
    if values.device.type != "cpu":
        return values.new_zeros(values.shape)
    # NumPy allocates huge memory pages. Zeroing torch's small pages would take longer than the alignment search.
    return (
        torch.from_numpy(np.zeros(values.numel() * values.element_size(), np.uint8))
        .view(values.dtype)
        .view(values.shape)
    )


def maximum_path(values: Tensor, mask: Tensor, *, backend: str = "auto") -> Tensor:
    """Find the best monotonic alignment of tokens to frames, as in Glow-TTS and VITS.

    Each frame belongs to one token, each token has at least one frame, and the tokens keep their order. The search is
    done in float32.

    Args:
        values: Score of each token at each frame, shape [B, tokens, frames].
        mask: Shape [B, tokens, frames], 1 in the top-left rectangle of each utterance's tokens and frames, else 0.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        The path as ones and zeros, with the shape, type and device of `values`. Summing it over the frames gives each
        token's duration in frames.

    Raises:
        CtxamError: If a mask is not such a rectangle, a score in it is NaN, or it has more tokens than frames.

    Examples:
        >>> values = torch.tensor([[[1.0, 1, 0], [0, 0, 1]]])
        >>> ctxam.functional.maximum_path(values, torch.ones(1, 2, 3)).sum(2)
        tensor([[2., 1.]])
    """
    _check_scores("values", values, "[B, tokens, frames]")
    require_type("mask", mask, Tensor, "a tensor [B, tokens, frames]")
    require(mask.shape == values.shape, f"mask must be {list(values.shape)} like values, not {list(mask.shape)}.")
    if values.numel() == 0:
        return torch.zeros_like(values)
    chains, lengths = _rectangles(mask, values.device)
    require_frames(chains, lengths)
    places = align_chains("values", values.mT, lengths, chains, backend)[:, None]
    return _zeros_like(values).scatter_(1, places.clamp(min=0), (places >= 0).to(values.dtype))


def forward_sum_loss(
    log_probs: Tensor,
    token_lengths: WholeNumbers,
    frame_lengths: WholeNumbers,
    *,
    blank_log_prob: float | None = None,
    reduction: Reduction = "mean",
    backend: str = "auto",
) -> Tensor:
    """Compute the negative log of the summed probability of all monotonic alignments of tokens to frames.

    This is the loss with which RAD-TTS and FastPitch learn their alignments (Badlani et al., ICASSP 2022). An utterance
    with more tokens than frames has a loss of zero, with a warning.

    Args:
        log_probs: Log-probability of each token at each frame, shape [B, frames, tokens]. Padding may hold anything.
        token_lengths: Number of valid tokens in each utterance, shape [B].
        frame_lengths: Number of valid frames in each utterance, shape [B].
        blank_log_prob: If given, a CTC blank with this log score is appended to the tokens of every frame, and each
            frame is then renormalised by a log-softmax. Implementations that are built on the CTC loss do this, usually
            with −1, so give the same value to reproduce their loss. By default, there is no blank, and every frame
            belongs to a token.
        reduction: `mean` divides each loss by its number of tokens and averages those. The others are `sum` and `none`.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.

    Returns:
        A scalar, or shape [B] with `reduction="none"`. Half-precision input gives float32.

    Examples:
        >>> ctxam.functional.forward_sum_loss(torch.zeros(1, 4, 2), [2], [4], reduction="sum").neg().exp().round()
        tensor(3.)
    """
    _check_scores("log_probs", log_probs, "[B, frames, tokens]")
    check_reduction(reduction)
    batch, frames, width = log_probs.shape
    lengths = checked_counts("frame_lengths", frame_lengths, batch, frames, log_probs.device)
    chains = _in_order(checked_counts("token_lengths", token_lengths, batch, width, log_probs.device), width)
    scores = log_probs.masked_fill(~chains.is_token()[:, None], -math.inf)
    if blank_log_prob is not None:
        require(math.isfinite(blank_log_prob), f"blank_log_prob must be finite, not {blank_log_prob}.")
        is_padding = torch.arange(frames, device=lengths.device) >= lengths[:, None]
        scores = pad(scores.masked_fill(is_padding[..., None], 0), (0, 1), value=blank_log_prob)
        scores = scores.log_softmax(2, dtype=torch.promote_types(scores.dtype, torch.float32))
        chains = chains._replace(blank=width)
    losses = -_log_totals(scores, lengths, chains, backend, warn=True)
    return _per_token(losses.masked_fill(losses == math.inf, 0), chains.sizes, reduction)
