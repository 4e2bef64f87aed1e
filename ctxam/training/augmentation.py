"""Random augmentation of each minibatch's features. Speed perturbation instead uses stored copies of the speech.

The time and frequency masks are SpecAugment's (Park et al., Interspeech 2019), and the warping is vocal tract length
perturbation (Jaitly and Hinton, 2013). The mixing is mixup (Medennikov et al., Interspeech 2018) on the features alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.features.front_end import FrontEnd
from ctxam.features.mel import FilterBank, mel_edges, triangular_filters
from ctxam.runtime.errors import require, require_not_negative, require_setting
from ctxam.runtime.progress import warn_once
from ctxam.runtime.settings import added

MASK_SECONDS = 0.1
# A warping factor of exp(0.5) = 1.65 exceeds the difference between a man's and a child's vocal tract.
MOST_WARPING = 0.5
# With a mixup weight above 0.5, the added sequence would outweigh the sequence whose targets are kept.
MOST_MIXING = 0.5
BANDS_MASKED = 0.1  # the width of one frequency mask, as a fraction of a frame's dimensions
NATS_PER_DECIBEL = math.log(10) / 10


def _runs(batch: int, length: int, width: int, share: float, device: torch.device) -> Tensor:
    """Return a random boolean mask [batch, length] that is true at about the fraction `share` of its positions.

    The true positions come in runs of `width` consecutive positions, and the runs may overlap.
    """
    starts = torch.rand(batch, 1, length + width - 1, device=device) < 1 - (1 - share) ** (1 / width)
    return torch.nn.functional.max_pool1d(starts.float(), width, 1)[:, 0] > 0


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """These options choose the random changes that are made to each sequence that a network trains on.

    Args:
        time_masking: The fraction of frames, from 0 to below 1, that are replaced by the mean feature vector, in runs
            of 0.1 seconds.
        band_masking: The fraction of frequency bands or other feature dimensions, from 0 to below 1, that are replaced
            by their mean.
        gain: The standard deviation of a random change in volume, in decibels.
        warping: The strength of vocal tract length perturbation, from 0 to 0.5. The frequency axis is scaled by a
            random factor between exp(−warping) and exp(warping). A value of 0.1 is usual. Only `FilterBank` features
            are warped.
        mixing: The largest mixup weight, from 0 to 0.5. Each sequence's features are interpolated with those of another
            sequence from the minibatch, which gets a random weight between 0 and this value. The targets are not mixed.
            A value of 0.4 is usual.
    """

    time_masking: float = 0.0
    band_masking: float = 0.0
    gain: float = 0.0
    warping: float = added(0.0)
    mixing: float = added(0.0)

    def __post_init__(self) -> None:
        for name, share in ("time_masking", self.time_masking), ("band_masking", self.band_masking):
            require_setting(0 <= share < 1, name, share, "at least 0 and below 1")
        require_not_negative(gain=self.gain)
        require_setting(0 <= self.warping <= MOST_WARPING, "warping", self.warping, f"from 0 to {MOST_WARPING}")
        require_setting(0 <= self.mixing <= MOST_MIXING, "mixing", self.mixing, f"from 0 to {MOST_MIXING}")


def _band_edges(front_end: FrontEnd) -> Tensor | None:
    """Return the edges [bands + 2] in Hz of the mel bands that `front_end` gives, or None for other features."""
    bank = front_end.extractor
    if type(bank) is FilterBank and bank.rate:  # subclasses of FilterBank give cepstra, or bands that are not mel bands
        plain = FrontEnd.deltas(bank, max(0, len(front_end.matrix) // bank.bands - 1)).matrix.to(front_end.matrix)
        if plain.equal(front_end.matrix):
            return mel_edges(bank, bank.rate).to(plain.device)
    warn_once(
        "The frequency axis is not warped, because augmentation.warping needs mel filter banks with no LDA. Set "
        "augmentation.warping=0, or train a new network with features._target_=ctxam.features.FilterBank."
    )
    return None


def _warped(features: Tensor, edges: Tensor, factors: Tensor) -> Tensor:
    """Warp the frequency axis of the mel filter-bank `features` [B, T, D] by one of `factors` [B] per sequence.

    `edges` [bands + 2] gives the bands' edges in Hz. Each band takes the value found at the factor times the band's
    centre frequency. Values between centres are interpolated, and a frequency beyond the lowest or highest centre takes
    that band's value. Delta features are warped in the same way as their bands.
    """
    centres = edges[1:-1]
    sources = (factors[:, None] * centres).clamp(centres[0], centres[-1])
    weights = triangular_filters(sources.flatten(), edges).unflatten(0, sources.shape)
    return (features.reshape(len(features), -1, len(centres)) @ weights.mT.to(features.dtype)).view_as(features)


def augmenter(settings: Augmentation, front_end: FrontEnd, mean: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that augments features [B, T, D] from `front_end`. Masked values are set to `mean` [D]."""
    extractor = front_end.extractor
    if settings.band_masking and extractor.is_samples:
        warn_once(
            "No bands are masked, because a fine-tuned pretrained encoder takes raw audio samples. Set "
            "augmentation.band_masking=0."
        )
    direction = None
    if settings.gain and not extractor.is_samples:
        direction = extractor.gain_direction()
        require(
            direction is not None,
            "The effect of a change in volume on these features is not known. Set augmentation.gain=0.",
        )
        assert direction is not None
        if extractor.normalise == "mean_variance":
            warn_once(
                "The features' variance is normalised, so augmentation.gain is not in decibels: the offset that "
                "imitates a change in volume is added after normalisation, without being divided by the features' "
                "standard deviation. For log mel bands, the change in volume is therefore larger than the setting says."
            )
        direction = front_end.matrix @ direction.to(front_end.matrix).repeat(2 * front_end.context + 1)
    edges = _band_edges(front_end) if settings.warping else None

    def augmented(features: Tensor) -> Tensor:
        batch, frames, size = features.shape
        device = features.device
        if edges is not None:
            factors = torch.empty(batch, device=device).uniform_(-settings.warping, settings.warping).exp()
            with torch.autocast(device.type, enabled=False):
                features = _warped(features, edges, factors)
        if settings.gain:
            power = torch.randn(batch, 1, 1, device=device) * (settings.gain * NATS_PER_DECIBEL)
            features = features * (power / 2).exp() if direction is None else features + power * direction
        if settings.mixing:
            # The mixup partners are shifted in time too, so that a minibatch of one sequence is still changed.
            others = features.roll((1, frames // 2), (0, 1))
            features = features.lerp(others, features.new_empty(batch, 1, 1).uniform_(0, settings.mixing))
        if settings.time_masking:
            masked = _runs(batch, frames, math.ceil(MASK_SECONDS / extractor.hop), settings.time_masking, device)
            features = torch.where(masked[:, :, None], mean, features)
        if settings.band_masking and not extractor.is_samples:
            masked = _runs(batch, size, math.ceil(BANDS_MASKED * size), settings.band_masking, device)
            features = torch.where(masked[:, None], mean, features)
        return features

    return augmented
