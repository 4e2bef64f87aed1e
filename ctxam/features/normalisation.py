"""Mean and variance normalisation (CMVN), over each speaker or each utterance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from ctxam.features.extractor import Extractor
from ctxam.runtime.ranks import Ranks

VARIANCE_FLOOR = 1e-8  # The floor keeps a constant feature at zero after normalisation.


class Normalisation(NamedTuple):
    """The means and inverse standard deviations of G groups of frames, which are speakers or utterances."""

    means: np.ndarray  # [G, d]
    scales: np.ndarray | None  # [G, d], if variances are normalised

    @classmethod
    def estimate(
        cls, utterances: Iterable[tuple[int, np.ndarray]], groups: int, extractor: Extractor, ranks: Ranks
    ) -> "Normalisation":
        """Estimate the mean and variance normalisation that `extractor` asks for, from the frames of all `ranks`.

        Each of `utterances` is a pair of a group's index and one utterance's frames [T, d]. A group is a speaker or an
        utterance, and `groups` is the number of groups.
        """
        counts = np.zeros((groups, 1))
        sums, squares = np.zeros((2, groups, extractor.dimension))
        if extractor.normalise == "none":
            return cls(sums.astype(np.float32), None)
        for group, frames in utterances:
            counts[group] += len(frames)
            sums[group] += frames.sum(0, dtype=np.float64)
            if extractor.normalise == "mean_variance":
                squares[group] += np.einsum("td,td->d", frames, frames, dtype=np.float64)
        ranks.all_reduce(*map(torch.from_numpy, (counts, sums, squares)))
        means = sums / np.maximum(counts, 1)
        if extractor.normalise == "mean":
            return cls(means.astype(np.float32), None)
        variances = np.maximum(squares / np.maximum(counts, 1) - means**2, VARIANCE_FLOOR)
        return cls(means.astype(np.float32), (variances**-0.5).astype(np.float32))

    def apply(self, group: int, frames: np.ndarray) -> np.ndarray:
        """Return `frames` [T, d] normalised with the statistics of `group`."""
        centred = frames - self.means[group]
        return centred if self.scales is None else centred * self.scales[group]
