"""Running a scorer whose `forward` may take sequence lengths, and may return fewer frames than it is given."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ctxam.runtime.errors import require, require_type

MAX_LOST_STRIDES = 16  # the most strides that unpadded convolutions are assumed to lose at the two ends together


def takes_lengths(module: nn.Module) -> bool:
    """Return whether the module's `forward` has a parameter named `lengths`."""
    return "lengths" in inspect.signature(module.forward).parameters


def score_padded(module: nn.Module, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor | None]:
    """Run the scorer `module` on padded `features` [B, T, D] with `lengths` [B].

    Returns the scores [B, T', E] and their lengths [B]. The lengths are None if the module drops frames and returns no
    lengths of its own.
    """
    output = module(features, lengths=lengths) if takes_lengths(module) else module(features)
    scores, own_lengths = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
    name = type(module).__name__
    require_type(f"The output of {name}", scores, Tensor, "scores [B, T, E], or those and their lengths")
    batch, frames, _ = features.shape
    require(
        scores.dim() == 3 and len(scores) == batch and scores.shape[1] <= frames,
        f"{name} gave scores {list(scores.shape)}. They must be [{batch}, T, E], with T at most {frames}.",
    )
    if own_lengths is None:
        return scores, lengths if scores.shape[1] == frames else None
    own_lengths = torch.as_tensor(own_lengths, device=lengths.device)
    fitting = own_lengths.shape == lengths.shape and not own_lengths.is_floating_point()
    require(
        fitting and ((own_lengths >= 0) & (own_lengths <= lengths.clamp(max=scores.shape[1]))).all(),
        f"{name} gave the lengths {own_lengths.tolist()}, which do not fit its scores {list(scores.shape)}. "
        "Each utterance needs one integer length, from 0 to its number of frames in the input and in the scores.",
    )
    return scores, own_lengths


def score_utterances(module: nn.Module, utterances: Sequence[Tensor], emissions: int) -> list[Tensor]:
    """Return the scores [T', `emissions`] of each of the `utterances` [T, D].

    A module whose `forward` has a parameter `lengths` gets one padded batch. Any other module gets one utterance at a
    time.
    """
    if len(utterances) == 1 or takes_lengths(module):
        lengths = torch.tensor([len(utterance) for utterance in utterances], device=utterances[0].device)
        scores, own_lengths = score_padded(module, pad_sequence(list(utterances), batch_first=True), lengths)
        name = type(module).__name__
        require(
            scores.shape[2] == emissions,
            f"{name} gave {scores.shape[2]} scores a frame, but has {emissions} emissions.",
        )
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        if own_lengths is not None:
            return [padded[:length] for padded, length in zip(scores, own_lengths.tolist(), strict=True)]
        if len(utterances) == 1:
            return [scores[0]]
    return [score_utterances(module, [utterance], emissions)[0] for utterance in utterances]


def frame_edges(inputs: int, outputs: int) -> np.ndarray:
    """Return the index of the input frame at which each of a network's output frames begins, shape [outputs + 1].

    `inputs` and `outputs` are the numbers of input and output frames. The last entry is the index at which the last
    output frame ends. The network is assumed to subsample by an integer stride. It may drop an incomplete stride of
    input frames at the end, and also some frames of context at both ends. If no integer stride fits `inputs` and
    `outputs`, the output frames are spaced evenly.
    """
    steps = np.arange(outputs + 1)
    if outputs in (0, inputs):
        return steps
    stride = round(inputs / outputs)
    lost = inputs - outputs * stride
    if not -stride < lost <= MAX_LOST_STRIDES * stride:
        return steps * inputs // outputs
    edges = steps * stride + max(lost - stride + 2, 0) // 2
    edges[0] = 0
    edges[-1] = inputs
    return edges


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put `module` in evaluation mode, and afterwards restore the mode that each of its submodules had."""
    training = [part for part in module.modules() if part.training]
    module.eval()
    try:
        yield
    finally:
        for part in training:
            part.training = True
