"""Changing the features of each minibatch at random (Park et al., Interspeech 2019). Other speeds are stored copies."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.features.front_end import FrontEnd
from ctxam.runtime.errors import require

MASK_SECONDS = 0.1
BANDS_MASKED = 0.1  # of the values of a frame, in one mask
NATS_PER_DECIBEL = math.log(10) / 10


def _runs(batch: int, length: int, width: int, share: float, device: torch.device) -> Tensor:
    """[batch, length], true in runs of `width` that cover about that `share`."""
    starts = torch.rand(batch, 1, length + width - 1, device=device) < 1 - (1 - share) ** (1 / width)
    return torch.nn.functional.max_pool1d(starts.float(), width, 1)[:, 0] > 0


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """What is done to each sequence that a network trains on.

    Args:
        time_masking: the share of its frames that are replaced by the mean, in runs of a tenth of a second.
        band_masking: the share of its bands, or other values of a frame, that are.
        gain: the deviation of a random change of level, in decibels.
    """

    time_masking: float = 0.0
    band_masking: float = 0.0
    gain: float = 0.0

    def __post_init__(self) -> None:
        require(
            0 <= self.time_masking < 1 and 0 <= self.band_masking < 1, "The masked shares must be from 0 to below 1."
        )
        require(self.gain >= 0, "gain must not be negative.")


def augmenter(settings: Augmentation, front_end: FrontEnd, mean: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that changes sequences [B, T, D] from `front_end`, whose frames have that `mean` [D]."""
    extractor = front_end.extractor
    require(not (settings.band_masking and extractor.is_samples), "Samples have no bands to mask. Set band_masking=0.")
    direction = None
    if settings.gain and not extractor.is_samples:
        direction = extractor.gain_direction()
        require(direction is not None, "These stored features cannot be given another level. Set gain=0.")
        assert direction is not None
        direction = front_end.matrix @ direction.to(front_end.matrix).repeat(2 * front_end.context + 1)

    def augmented(features: Tensor) -> Tensor:
        batch, frames, size = features.shape
        device = features.device
        if settings.gain:
            power = torch.randn(batch, 1, 1, device=device) * (settings.gain * NATS_PER_DECIBEL)
            features = features * (power / 2).exp() if direction is None else features + power * direction
        if settings.time_masking:
            masked = _runs(batch, frames, math.ceil(MASK_SECONDS / extractor.hop), settings.time_masking, device)
            features = torch.where(masked[:, :, None], mean, features)
        if settings.band_masking:
            masked = _runs(batch, size, math.ceil(BANDS_MASKED * size), settings.band_masking, device)
            features = torch.where(masked[:, None], mean, features)
        return features

    return augmented
