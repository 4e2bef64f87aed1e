"""Sample-rate conversion by band-limited interpolation, with a polyphase Hann-windowed sinc filter."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ctxam.features.filtering import fir_filter
from ctxam.runtime.errors import require

ZERO_CROSSINGS = 32  # the number of zero crossings of the sinc on either side of its centre
# The low-pass cut-off is this share of the lower rate's Nyquist frequency, which leaves room for the transition band.
CUTOFF = 0.97


@lru_cache(maxsize=16)
def _polyphase_filters(down: int, up: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the `up` filters that turn each block of `down` input samples into `up` output samples.

    The shape is [up, margin + down + margin], as each filter also covers a margin of input samples on either side of
    the block.

    Trained models depend on the filters' exact rounding errors, so keep the dtype and the order of the operations.
    """
    crossings_per_period = CUTOFF * min(down, up)
    margin = math.ceil(ZERO_CROSSINGS * down / crossings_per_period)
    with torch.device("cpu"), torch.inference_mode(False):  # autograd may use the cached filters later
        input_times = torch.arange(-margin, down + margin, dtype=dtype) / down
        output_times = torch.arange(up, dtype=dtype) / up
        crossings = (input_times - output_times[:, None]) * crossings_per_period
        angles = math.pi * crossings.clamp(-ZERO_CROSSINGS, ZERO_CROSSINGS)
        sinc = (angles.sin() / angles).masked_fill(angles == 0, 1)
        hann = (angles / (2 * ZERO_CROSSINGS)).cos().square()
        return (sinc * (hann * (crossings_per_period / down))).to(device)


def resampled(samples: Tensor, rate: int, wanted: int) -> Tensor:
    """Convert audio to another sample rate, with no delay. The audio is taken to be zero beyond its ends.

    Args:
        samples: Floating-point audio on any device, shape [..., N].
        rate: Its sample rate in Hz. If that has no large factor in common with `wanted`, it is rounded to a multiple
            of 5 Hz, so 22,051 Hz is read as 22,050 Hz.
        wanted: The new sample rate in Hz.

    Returns:
        The audio at the new rate, shape [..., N·wanted / rate] rounded up, or `samples` itself if the rates are equal.

    Raises:
        CtxamError: If the samples are integers, or a rate is not positive.
    """
    # The filter has one phase per output sample of a period, and a rate such as 22,051 Hz gives an enormous period.
    if rate != wanted and math.gcd(rate, wanted) < 25:
        rate = round(rate / 5) * 5
    if rate == wanted:
        return samples
    require(samples.is_floating_point(), f"Samples must be floating-point numbers in ±1, not {samples.dtype}.")
    require(rate > 0 and wanted > 0, f"Sample rates must be positive, not {rate} and {wanted} Hz.")
    common = math.gcd(rate, wanted)
    down, up = rate // common, wanted // common
    filters = _polyphase_filters(down, up, samples.dtype, samples.device)
    margin = (filters.shape[1] - down) // 2
    padded = torch.nn.functional.pad(samples, (margin, down + margin))
    periods = fir_filter(padded.reshape(-1, padded.shape[-1]), filters, stride=down)
    # Rounding to float32 first gives the same lengths as torchaudio, and so the same numbers of frames.
    length = math.ceil(np.float32(samples.shape[-1] * up / down))
    return periods.reshape(*samples.shape[:-1], -1)[..., :length]
