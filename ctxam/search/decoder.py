"""The beam decoder."""

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ctxam.hmm.models import HMMs
from ctxam.runtime.errors import require
from ctxam.search import tokens
from ctxam.search.grammar import word_of
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.lookahead import look_ahead
from ctxam.search.network import build_network

LINKS_PER_FRAME = 256  # a first guess, which grows as needed


@dataclass(frozen=True)
class Pruning:
    """Beams are in the units of the language model's natural logarithms."""

    beam: float = 14.0
    max_active: int = 5000
    lattice_beam: float = 6.0

    def __post_init__(self) -> None:
        require(0 < self.beam < math.inf and self.max_active > 0, "beam and max_active must be positive and finite.")
        require(0 <= self.lattice_beam < math.inf, "lattice_beam must be finite and not negative.")


class Decoded(NamedTuple):
    lattice: Lattice
    complete: bool  # false if no path that ends a sentence stayed in the beam
    frames: int
    active: int  # states, summed over the frames


class Decoder:
    """Searches one graph with one set of HMMs. Several threads may call it at once."""

    def __init__(self, graph: DecodingGraph, hmms: HMMs) -> None:
        self.words = graph.words
        self.network, self.loop = build_network(graph, hmms)
        self._local = threading.local()

    def _space(self, room: int, links: int) -> tokens.Space:
        space: tokens.Space | None = getattr(self._local, "space", None)
        if space is None or len(space.visits) < room or len(space.links) < links:
            room, links = (
                (room, links) if space is None else (max(room, len(space.visits)), max(links, len(space.links)))
            )
            self._local.space = space = tokens.Space.make(len(self.network.arc_offsets), room, links)
        return space

    def __call__(self, scores: Tensor, weights: Weights, pruning: Pruning) -> Decoded:
        """Decode one utterance's `scores` [T, E]."""
        require(scores.shape[1:] == self.network.log_stay.shape, f"scores must be [T, {len(self.network.log_stay)}].")
        values, tops = scores.float().contiguous().cpu().numpy(), scores.amax(1).float().cpu().numpy()
        require(np.isfinite(tops).all(), "The scorer gave NaN, or no finite score for some frame.")
        numbers = 1 / weights.lm_weight, weights.word_penalty, pruning.beam, pruning.lattice_beam
        settings = tokens.Settings._make([*map(np.float32, numbers), pruning.max_active])
        space = self._space(
            8 * min(pruning.max_active, len(self.network.arcs)) + 4096, LINKS_PER_FRAME * (len(values) + 1)
        )
        ahead, entry = np.empty_like(values), np.empty_like(tops)
        scratch = np.empty(values.shape[1], np.float32), np.empty(len(self.loop.places), np.float32)
        look_ahead(self.loop, values, tops, settings.scale, ahead, entry, *scratch)
        while True:
            complete, active = tokens.search(self.network, space, values, tops, ahead, entry, settings)
            if not space.counts[tokens.FULL]:
                return Decoded(self._lattice(space, tops, weights, pruning), complete, len(values), active)
            space = self._space(2 * len(space.visits), 2 * len(space.links))

    def _lattice(self, space: tokens.Space, tops: np.ndarray, weights: Weights, pruning: Pruning) -> Lattice:
        kept, remaining = np.empty(space.counts[tokens.LINKS], bool), np.full(space.counts[tokens.JUNCTIONS], -np.inf)
        tokens.keep_links(space, remaining, kept, pruning.lattice_beam + 0.01)  # rounding must not cut the best path
        links, numbers = space.links[: len(kept)][kept], np.cumsum(remaining > -np.inf) - 1
        words, language = word_of(links["label"]), links["language"].astype(np.float64)
        acoustic = (links["score"] - language + weights.word_penalty * (words >= 0)) * weights.lm_weight
        # The search took each frame's best score out.
        taken, frames = np.concatenate([[0], np.cumsum(tops, dtype=np.float64)]), space.junctions["frame"]
        acoustic += taken[frames[links["target"]]] - taken[frames[links["source"]]]
        return Lattice(numbers[links["source"]], numbers[links["target"]], words, acoustic, language)
