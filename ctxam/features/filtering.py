"""Linear filters that keep float32's precision on every device."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctxam.kernels.precision import exact_product, product_dtype

WINDOW_VALUES_AT_ONCE = 1 << 20  # a matrix product copies its overlapping windows, so it takes them in blocks
GPU_WINDOW_VALUES_AT_ONCE = 1 << 25


def fir_filter(signals: Tensor, filters: Tensor, stride: int = 1) -> Tensor:
    """Slide a bank of finite-impulse-response filters over each signal, with no padding.

    Args:
        signals: Shape [B, N], where N is at least the number of taps.
        filters: Shape [F, taps]. The first tap multiplies the earliest sample of a window, as in `conv1d`.
        stride: Number of samples from one window to the next.

    Returns:
        The output of every filter for every window, shape [B, 1 + (N − taps) // stride, F].
    """
    if signals.is_cpu and product_dtype(signals) == signals.dtype:
        return torch.nn.functional.conv1d(signals[:, None], filters[:, None], stride=stride).mT
    # cuDNN convolves in TF32 by default, and a CPU may convolve at the precision of its matrix products.
    return _fir_by_products(signals, filters, stride)


def _fir_by_products(signals: Tensor, filters: Tensor, stride: int) -> Tensor:
    """Compute `fir_filter` by matrix products on blocks of windows."""
    count = 1 + (signals.shape[1] - filters.shape[1]) // stride
    # Copying every window would copy each sample taps / stride times. Instead, a group of neighbouring windows shares
    # one wider window, which is multiplied by one shifted copy of the filters for each window in the group.
    group = max(1, filters.shape[1] // stride)
    shift = (group - 1) * stride
    width = filters.shape[1] + shift
    bank = pad(filters, (shift, shift)).unfold(1, width, stride).flip(1).transpose(0, 1).flatten(0, 1)
    windows = pad(signals, (0, shift)).unfold(1, width, group * stride)
    values = WINDOW_VALUES_AT_ONCE if signals.is_cpu else GPU_WINDOW_VALUES_AT_ONCE
    blocks = windows.split(max(1, values // (len(signals) * width)), dim=1)
    outputs = torch.cat([exact_product(block.contiguous(), bank.T) for block in blocks], dim=1)
    return outputs.view(len(signals), -1, len(filters))[:, :count]


def one_pole_filter(inputs: Tensor, pole: float) -> Tensor:
    """Compute y[t] = x[t] + pole·y[t − 1] down each column of `inputs` [T, D], starting from y[−1] = 0.

    Each vectorised pass over the frames doubles the number of earlier inputs that an output includes, so there are at
    most log₂ T passes. The magnitude of `pole` must be at most 1.
    """
    outputs = inputs.clone(memory_format=torch.contiguous_format)
    negligible = torch.finfo(inputs.dtype).eps ** 2  # smaller weights would only make slow subnormal numbers
    span = 1
    while span < len(outputs) and abs(weight := pole**span) > negligible:
        outputs[span:].add_(weight * outputs[:-span])
        span *= 2
    return outputs
