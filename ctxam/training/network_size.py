"""Refusing a network that cannot fit in memory, before any of it is allocated."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from ctxam.runtime.errors import require, settings_of
from ctxam.runtime.resources import memory_of
from ctxam.runtime.serialisation import is_foreign

# These numbers of network inputs, outputs and minibatch frames are assumed before the data is known. They are small, so
# that no network which fits in memory is refused.
INPUTS, OUTPUTS, FRAMES = 13, 100, 500
PARAMETER_BYTES = 12  # per parameter: a float32 weight, its gradient, and one value of the optimiser's state
ACTIVATION_BYTES = 2


def _gpu_memory() -> float:
    """Return the first GPU's memory in bytes, or 0 if there is no GPU.

    The call initialises CUDA, so make it only after finding that the network does not fit in the host's memory.
    """
    return memory_of(torch.device("cuda", 0)) if torch.cuda.is_available() else 0


def require_memory(network: partial) -> None:
    """Raise a `CtxamError` if training `network` would fit in neither the host's memory nor the first GPU's.

    The network is built on the meta device, which allocates nothing. Only ctxam's own network classes are checked,
    because building a user's class on the meta device could leave tensors with no data in that class's caches.
    """
    if not isinstance(network.func, type) or is_foreign(network.func):
        return
    memory = memory_of(torch.device("cpu"))
    settings = ", ".join(f"{name}={value}" for name, value in network.keywords.items())
    needed = 0

    def count(module: nn.Module, name: str, parameter: Tensor) -> None:
        nonlocal needed
        if parameter.is_meta:  # the hook also sees the modules that other threads build
            outputs = len(parameter) * (parameter.dim() == 2)  # activations kept for the backward pass
            needed += PARAMETER_BYTES * parameter.numel() + ACTIVATION_BYTES * FRAMES * outputs
            require(
                needed <= memory or needed <= _gpu_memory(),
                f"network: training a {network.func.__name__} with {settings} needs more than the "
                f"{memory / 2**30:.0f} GiB of this machine's memory. Make it narrower or shallower.",
            )

    with register_module_parameter_registration_hook(count), torch.device("meta"), settings_of("network"):
        network(INPUTS, OUTPUTS)
