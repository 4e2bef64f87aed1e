"""Calling any network as `(features, lengths) -> (outputs, lengths)`, and measuring its subsampling and context."""

import inspect
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctxam.emissions.frames import evaluating
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.progress import warn_once

NAMES_OF_OUTPUTS = "out|class|emission|label|pdf|senone|state|target|vocab"
# Two input lengths for measuring a network. Their difference is a multiple of every usual subsampling factor.
PROBE_FRAMES = 200, 440


class FrameRate(NamedTuple):
    """The relation between a network's input frames and its output frames."""

    subsampling: int  # input frames for each output
    context: int  # input frames that are needed beyond either end, so that no output is lost


def reads_lengths(network: nn.Module) -> bool:
    """Return whether the network's `forward` has a parameter `lengths`, or requires a second argument."""
    parameters = inspect.signature(network.forward).parameters
    needed = [one for one in parameters.values() if one.default is one.empty and one.kind is one.POSITIONAL_OR_KEYWORD]
    return "lengths" in parameters or len(needed) > 1


def call_with_lengths(network: nn.Module, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Run `network` on `features` [B, T, D], and return its outputs [B, T', E] and their lengths [B].

    `lengths` [B] is passed only if the network takes it. If the network returns no lengths, the input lengths are
    scaled by T' / T.
    """
    if not reads_lengths(network):
        result = network(features)
    elif "lengths" in inspect.signature(network.forward).parameters:
        result = network(features, lengths=lengths)
    else:
        result = network(features, lengths)
    outputs, own_lengths = result if isinstance(result, tuple | list) and len(result) == 2 else (result, None)
    name = type(network).__name__
    require_type(f"The output of {name}", outputs, Tensor, "a tensor [B, T, E], or that and its lengths [B]")
    require(
        outputs.dim() == 3 and len(outputs) == len(features),
        f"{name} gave outputs {list(outputs.shape)} for features {list(features.shape)}. They must be [B, T, E].",
    )
    if own_lengths is None:
        return outputs, lengths * outputs.shape[1] // features.shape[1]
    require_type(f"The second result of {name}", own_lengths, Tensor, "the lengths of its outputs, a tensor [B]")
    return outputs, own_lengths


@torch.no_grad()
def _probe(network: nn.Module, inputs: int, frames: int) -> Tensor:
    """Run the network on a sequence of zeros, and return its outputs [T', E] without any padding.

    `frames` is the sequence's length, and `inputs` is the number of values in each frame.
    """
    with evaluating(network):
        outputs, lengths = call_with_lengths(network, torch.zeros(1, frames, inputs), torch.tensor([frames]))
    return outputs[0, : int(lengths[0])]


def frame_rate(network: nn.Module, inputs: int) -> FrameRate:
    """Return a network's subsampling factor, and the number of context frames that it needs at either end.

    `inputs` is the number of values in each input frame. A network whose `forward` takes sequence lengths is run on
    inputs of several lengths, and its output frames are counted. Any other network is assumed not to subsample, and
    declares its context in an attribute `context`, which defaults to 0.
    """
    if not reads_lengths(network):
        return FrameRate(1, getattr(network, "context", 0))
    few, many = (len(_probe(network, inputs, frames)) for frames in PROBE_FRAMES)
    span = PROBE_FRAMES[1] - PROBE_FRAMES[0]
    require(
        0 < many - few <= span,
        f"{type(network).__name__} gave {few} outputs for {PROBE_FRAMES[0]} frames and {many} for {PROBE_FRAMES[1]}. "
        "A network must give one output frame for each input frame, or subsample the frames by a constant factor.",
    )
    subsampling = round(span / (many - few))
    lengths = range(PROBE_FRAMES[0], PROBE_FRAMES[0] + subsampling)
    lost = max(length - subsampling * len(_probe(network, inputs, length)) for length in lengths)
    return FrameRate(subsampling, math.ceil(max(lost, 0) / 2))


class _WithOutputLayer(nn.Module):
    def __init__(self, body: nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.body = body
        self.output = nn.Linear(_probe(body, inputs, PROBE_FRAMES[0]).shape[1], outputs)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        hidden, lengths = call_with_lengths(self.body, features, lengths)
        return self.output(hidden), lengths


def takes_outputs(kind: type[nn.Module], settings: dict[str, Any]) -> bool:
    """Return whether the network class `kind` can be built as `kind(inputs, outputs, **settings)`."""
    try:
        inspect.signature(kind).bind_partial(0, 0, **settings)
    except TypeError:
        return False
    return True


def build_network(kind: type[nn.Module], inputs: int, outputs: int, settings: dict[str, Any]) -> nn.Module:
    """Build a network of the class `kind` that maps `inputs` values to `outputs` values for each frame.

    The network is `kind(inputs, outputs, **settings)` if the class accepts these arguments. Otherwise it is
    `kind(inputs, **settings)` followed by a linear output layer.
    """
    if not takes_outputs(kind, settings):
        return _WithOutputLayer(kind(inputs, **settings), inputs, outputs)
    for second in list(inspect.signature(kind).parameters.values())[1:2]:
        if second.default is not second.empty and not re.search(NAMES_OF_OUTPUTS, second.name):
            warn_once(
                f'{kind.__name__} is given the number of outputs as its second argument, "{second.name}", so no output '
                "layer is added to it. If that argument means something else, set it in the network's settings."
            )
    network = kind(inputs, outputs, **settings)
    if any(map(nn.parameter.is_lazy, network.parameters())):
        _probe(network, inputs, PROBE_FRAMES[0] + 2 * getattr(network, "context", 0))  # initialises lazy parameters
    return network
