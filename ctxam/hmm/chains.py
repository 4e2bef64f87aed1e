"""Validation of token ids and lengths, and Viterbi alignment of linear token sequences (`Chains`)."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.chains import Chains
from ctxam.kernels.reference import cell_budget
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import CtxamError, require, require_type, some_of
from ctxam.runtime.resources import summing_device

WholeNumbers = Tensor | Sequence[int] | int


def _is_whole(numbers: Tensor) -> bool:
    return not numbers.numel() or not (numbers.is_floating_point() or numbers.dtype == torch.bool)


def checked_counts(name: str, counts: WholeNumbers | None, batch: int, most: int, device: torch.device) -> Tensor:
    """Validate `counts`, the number of frames or tokens in each of `batch` utterances, and return it on `device`.

    Each count must be an integer from 0 to `most`. If `counts` is None, every utterance gets `most`. `name` is the
    argument's name in error messages.
    """
    if counts is None:
        return torch.full((batch,), most, device=device)
    try:
        numbers = (counts if isinstance(counts, Tensor) else torch.as_tensor(counts, device="cpu")).flatten()
    except (TypeError, ValueError, RuntimeError):
        raise CtxamError(f"{name} must be a tensor or a list of {batch} whole numbers, not {counts!r:.80}.") from None
    require(
        numbers.shape == (batch,),
        f"The shape of {name} must be [{batch}], with one number for each utterance, not {list(numbers.shape)}.",
    )
    require(_is_whole(numbers), f"{name} must be whole numbers, not {numbers.dtype}.")
    if batch:
        lowest, highest = torch.stack(numbers.aminmax()).tolist()
        require(
            lowest >= 0 and highest <= most,
            f"The values of {name} must be from 0 to {most}, not {lowest} to {highest}.",
        )
    return numbers.to(device, torch.int64)


def token_chains(
    targets: Tensor,
    target_lengths: WholeNumbers | None,
    batch: int,
    vocabulary: int,
    blank: int,
    device: torch.device,
    wildcard: int | None = None,
) -> Chains:
    """Validate the CTC `targets`, padded [B, L] or concatenated in one row, and return them as `Chains`.

    The result is padded with the blank. `vocabulary` is the number of token ids, including the blank. The id
    `wildcard`, which stands for untranscribed speech, is replaced by the first unused id, which equals `vocabulary`.
    """
    require_type("blank", blank, int | np.integer | Tensor, "a whole number")
    blank = int(blank)
    require(0 <= blank < vocabulary, f"blank must be from 0 to {vocabulary - 1}, not {blank}.")
    require_type("wildcard", wildcard, int | np.integer | None, "a whole number")
    require(wildcard != blank, f"wildcard must differ from blank, which is {blank}.")
    require(_is_whole(targets) or (targets == targets.long()).all(), "targets must be whole numbers.")
    fitting = targets.dim() == 1 or (targets.dim() == 2 and len(targets) == batch)
    require(fitting, f"targets must be [{batch}, L], a row for each utterance, not {list(targets.shape)}.")
    sizes = checked_counts("target_lengths", target_lengths, batch, targets.shape[-1], device)
    tokens = targets.to(device, torch.int64)
    if tokens.dim() == 1:
        total = int(sizes.sum())
        require(total == len(tokens), f"target_lengths add up to {total}, but targets has {len(tokens)} ids.")
        places = torch.arange(int(sizes.max()) if batch else 0, device=device)
        tokens = tokens[((sizes.cumsum(0) - sizes)[:, None] + places).clamp(max=total - 1)]
    is_token = Chains(tokens, sizes).is_token()
    is_wrong = is_token & ((tokens < 0) | (tokens >= vocabulary) | (tokens == blank))
    if wildcard is not None:
        is_wrong &= tokens != wildcard
        tokens = tokens.masked_fill(tokens == wildcard, vocabulary)
    if wrong := is_wrong.nonzero()[:1].tolist():
        row, place = wrong[0]
        raise CtxamError(
            f"Transcript {row} has the id {int(tokens[row, place])} at place {place}. Ids must be from 0 to "
            f"{vocabulary - 1}, and not the blank, which is {blank}. If the transcripts are padded, give their "
            "lengths too, or give them as lists without padding."
        )
    return Chains(tokens.masked_fill(~is_token, blank), sizes, blank)


def require_frames(chains: Chains, lengths: Tensor) -> None:
    """Raise a `CtxamError` if a token sequence needs more frames than its utterance has in `lengths` [B]."""
    needed = chains.fewest_frames()
    if rows := (needed > lengths).nonzero()[:, 0].tolist():
        named = some_of([f"{row} (needs {int(needed[row])}, has {int(lengths[row])})" for row in rows])
        remedy = "Two equal tokens need a blank between them."
        if chains.blank is None:
            remedy = "Check that the axes of the tokens and the frames are not swapped."
        raise CtxamError(f"These utterances of the batch have too few frames for their tokens: {named}. {remedy}")


def chain_paths(scores: Tensor, lengths: Tensor, chains: Chains, backend: str) -> tuple[Tensor, Tensor]:
    """Align the token sequences `chains` with `scores` [B, T, E] by Viterbi search.

    The results are the best paths' scores [B] and, for each frame, the index of its token within the utterance's
    sequence, or −1 for none, shape [B, T]. The indices are on the device of `scores`. The caller must have validated
    `lengths` and `chains`, as `checked_counts` and `token_chains` do.
    """
    device = summing_device(scores.device)
    if device.type != "cpu" and len(scores) and int((lengths * (2 * chains.sizes + 1)).max()) > cell_budget(scores):
        too_long = f"An utterance has too many frames and tokens to be aligned in the free memory of {device}."
        require(backend == "auto", f"{too_long} Use backend=auto, which falls back to the CPU.")
        warnings.warn(f"{too_long} This batch is aligned on the CPU instead.", stacklevel=3)
        device = torch.device("cpu")
    values = scores.detach().to(device, torch.float32)
    kernels = select_backend(backend, device).unchecked
    with torch.autocast(device.type, enabled=False):
        totals, places = kernels.search_chains(values, lengths.to(device), chains.to(device))
    return totals, places.to(scores.device)


def align_chains(name: str, scores: Tensor, lengths: Tensor, chains: Chains, backend: str) -> Tensor:
    """Align the token sequences `chains` by Viterbi search, and return which token each frame is aligned to.

    The result [B, T] holds indices into each utterance's token sequence, with −1 at blank frames and in the padding.
    `name` is what error messages call `scores` [B, T, E].

    Raises:
        CtxamError: If an utterance with at least one frame has a NaN or +inf score, or has no path.
    """
    totals, places = chain_paths(scores, lengths, chains, backend)
    is_lost = ~totals.isfinite() & (lengths.to(totals.device) > 0)
    if rows := is_lost.nonzero()[:, 0].tolist():
        cause = "NaN or +inf" if math.isnan(totals[rows[0]]) else "−inf on every path"
        raise CtxamError(f"{name} has {cause} in these utterances of the batch: {some_of(list(map(str, rows)))}.")
    return places
