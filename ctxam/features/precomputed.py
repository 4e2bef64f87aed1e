"""Features that were computed elsewhere, in place of audio."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.audio import Header
from ctxam.corpus.matrices import matrix_shape, read_matrix
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.features.extractor import Extractor
from ctxam.runtime.errors import CtxamError, require


@dataclass(frozen=True, kw_only=True)
class Precomputed(Extractor):
    """Frames of `size` values, one every `hop`. In their headers, that size takes the place of the rate.

    Args:
        size: unset, it is the training data's.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.rate is None, "these features have no rate; only their hop matters.")
        require(self.hop > 0 and (self.size is None or self.size > 0), "hop and size must be positive.")

    @property
    def dimension(self) -> int:
        return self.size or 1

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        raise CtxamError("This model takes features that were computed elsewhere, not audio.")

    def source(self, utterance: Utterance) -> Audio:
        return utterance.features[0] if utterance.features else utterance.audio

    def probe(self, utterance: Utterance) -> Header:
        require(utterance.speed == 1, f"{utterance.where}: features that were computed elsewhere have only one speed.")
        frames, size = matrix_shape(utterance)
        return Header(frames * self.hop, size, utterance.start + frames * self.hop)

    def fitted(self, rates: Sequence[int]) -> Extractor:
        return replace(self, size=self.size or next((size for size, _ in Counter(rates).most_common(1)), None))

    def extract(self, utterance: Utterance, seconds: float, device: torch.device) -> np.ndarray:
        frames = read_matrix(utterance)
        require(
            frames.shape[1] == self.size,
            f"{utterance.where}: the frames have {frames.shape[1]} values, not {self.size}.",
        )
        return frames
