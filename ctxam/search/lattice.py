"""Word lattices, which can be searched again under other weights without decoding again."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled
from ctxam.runtime.errors import require
from ctxam.runtime.stored import Stored


@dataclass(frozen=True)
class Weights(Stored):
    """A path scores `acoustic / lm_weight + language − word_penalty · words`."""

    lm_weight: float = 14.0
    word_penalty: float = 0.0

    def __post_init__(self) -> None:
        require(0 < self.lm_weight < math.inf, f"lm_weight must be positive, not {self.lm_weight}.")
        require(math.isfinite(self.word_penalty), f"word_penalty must be finite, not {self.word_penalty}.")


@compiled
def _best_links(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
    best, taken = np.full(targets[-1] + 1, -math.inf), np.zeros(targets[-1] + 1, np.int64)
    best[0] = 0.0
    for link in range(len(sources)):
        if best[sources[link]] + scores[link] > best[targets[link]]:
            best[targets[link]], taken[targets[link]] = best[sources[link]] + scores[link], link
    path = [taken[-1]]
    while sources[path[-1]]:
        path.append(taken[sources[path[-1]]])
    return np.array(path)[::-1]


class Lattice(NamedTuple):
    """Links in order of target, from junction 0 to the last. Only whole paths' scores are meaningful."""

    sources: np.ndarray
    targets: np.ndarray
    words: np.ndarray  # negative on a link that ends no word
    acoustic: np.ndarray  # log-likelihoods and HMM transitions
    language: np.ndarray  # language model, pronunciations and pauses
    frames: np.ndarray  # of each junction; a word's link ends where its last phone begins
    stays: np.ndarray  # if asked for, rows of link, emission, first frame and end

    def best(self, weights: Weights) -> tuple[list[int], float]:
        """The best path's words and score."""
        if len(self.words) == 0:
            return [], -math.inf
        scores = self.acoustic / weights.lm_weight + self.language - weights.word_penalty * (self.words >= 0)
        links = _best_links(self.sources, self.targets, scores)
        return [word for word in self.words[links].tolist() if word >= 0], float(scores[links].sum())
