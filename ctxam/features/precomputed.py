"""Features that were computed elsewhere, in place of audio."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.audio import AudioHeader
from ctxam.corpus.matrices import matrix_shape, read_matrix
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.features.extractor import Extractor
from ctxam.runtime.errors import CtxamError, require, require_positive, require_setting, unless_none


@dataclass(frozen=True, kw_only=True)
class Precomputed(Extractor):
    """Reads feature matrices that were computed elsewhere, instead of extracting features from audio.

    Each frame has `size` values, and frames are `hop` seconds apart. `rate` must not be set.

    Args:
        size: Number of values in each frame. By default, it is the commonest size in the training data.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_setting(self.rate is None, "rate", self.rate, "unset for precomputed features, which have no rate")
        require_positive(hop=self.hop, **unless_none(size=self.size))

    @property
    def dimension(self) -> int:
        """The dimension is the number of values in a frame.

        It equals `size`, or 1 until `size` is known.
        """
        return self.size or 1

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Refuse to compute features from audio, since these features can only be read from files.

        Raises:
            CtxamError: Always.
        """
        raise CtxamError("This model takes features that were computed elsewhere, not audio. Give feature files.")

    def source(self, utterance: Utterance) -> Audio:
        """Return the file that holds an utterance's feature matrix.

        For an utterance with no feature file, the result is its `audio`.
        """
        return utterance.features[0] if utterance.features else utterance.audio

    def probe(self, utterance: Utterance) -> AudioHeader:
        """Read the shape of an utterance's feature matrix.

        Returns:
            A header with the duration in seconds, and with the feature dimension in place of the sample rate.

        Raises:
            CtxamError: If the matrix cannot be read, or the utterance's speed is not 1.
        """
        require(
            utterance.speed == 1,
            f"{utterance.where}: the speed of features that were computed elsewhere cannot be changed. Remove speed "
            "perturbation.",
        )
        frames, size = matrix_shape(utterance)
        return AudioHeader(frames * self.hop, size, utterance.start + frames * self.hop)

    def fitted(self, rates: Sequence[int]) -> Extractor:
        """Return a copy of the extractor whose `size` is the commonest feature dimension, unless `size` is set.

        Args:
            rates: The feature dimension (values per frame) of each utterance. Other extractors get sample rates here,
                but a feature matrix has none, so `probe` reports its dimension in that field.
        """
        return replace(self, size=self.size or next((size for size, _ in Counter(rates).most_common(1)), None))

    def extract(self, utterance: Utterance, seconds: float, device: torch.device) -> np.ndarray:
        """Read an utterance's feature matrix. The arguments `seconds` and `device` are not used.

        Returns:
            The frames with no normalisation, shape [T, size].

        Raises:
            CtxamError: If the matrix cannot be read, or its frames do not have `size` values.
        """
        frames = read_matrix(utterance)
        require(
            frames.shape[1] == self.size,
            f"{utterance.where}: the frames have {frames.shape[1]} values, not {self.size}. Compute all the "
            "features with the same settings.",
        )
        return frames
