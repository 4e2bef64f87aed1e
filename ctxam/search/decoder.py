"""The beam decoder."""

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ctxam.hmm.models import HMMs
from ctxam.kernels.backend import Scores
from ctxam.kernels.cpu.lazy import Source, score_some
from ctxam.kernels.cpu.tiles import array, vectors
from ctxam.runtime.errors import require
from ctxam.search import tokens
from ctxam.search.grammar import word_of
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.lookahead import Outlook, look_ahead
from ctxam.search.network import build_network

LINKS_PER_FRAME = 256  # a first guess, which grows as needed
ALL_GUIDE = 2500  # up to this many emissions, the beam reaches so many in each tile that all may as well guide
GUIDES = 400
ROUNDING = 0.01  # which must not cut the best path out of its lattice
SLACK = 1.0  # by which the emissions that do not guide are taken to beat those that do, at most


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
    searched: Lattice  # the search's own, which has times; `lattice` may since have been rescored


class Decoder:
    """Searches one graph with one set of HMMs. Several threads may call it at once.

    About `guides` emissions are scored on every frame, for the look-ahead; the others only where the beam reaches.
    """

    def __init__(self, graph: DecodingGraph, hmms: HMMs, guides: int | None = None) -> None:
        if guides is None:
            guides = GUIDES if hmms.tying.num_emissions > ALL_GUIDE else 1 << 30
        self.network, self.loop = build_network(graph, hmms, guides)
        self._local = threading.local()

    def _space(self, *sizes: int) -> tokens.Space:
        """This thread's memory, with at least that much room for tokens, links and traces."""
        space: tokens.Space | None = getattr(self._local, "space", None)
        present = (0, 0, 0) if space is None else (len(space.visits), len(space.links), len(space.traces))
        if space is None or any(size > have for size, have in zip(sizes, present, strict=True)):
            self._local.space = space = tokens.Space.make(len(self.network.arc_offsets), *map(max, sizes, present))
        return space

    def _outlook(self, scores: Scores, scale: np.float32) -> tuple[Outlook, Source]:
        local, loop, values = self._local, self.loop, array(scores.values, torch.float32)
        model = scores.mixtures, scores.terms
        if not hasattr(local, "model") or any(old is not new for old, new in zip(local.model, model, strict=True)):
            local.model, local.source, local.others = model, Source.of(scores), vectors(len(loop.emissions))
        guides = np.empty((len(values), loop.size), np.float32)
        score_some(local.source, values, loop.emissions[: loop.size], guides)
        tops = guides.max(1)
        require(np.isfinite(tops).all(), "The scorer gave NaN, or no finite score for some frame.")
        by_state = np.empty((2, len(values), len(loop.places)), np.float32)
        entry = np.empty((len(values), loop.phones.max() + 1), np.float32)
        blanks = np.empty_like(guides), entry, np.empty_like(tops), *by_state
        outlook = Outlook._make([values, guides, tops, *blanks, local.others])
        look_ahead(
            loop, outlook, scale, np.float32(SLACK * (loop.size < len(loop.emissions))), np.empty(loop.size, np.float32)
        )
        return outlook, local.source

    def __call__(self, scores: Scores, weights: Weights, pruning: Pruning, tracing: bool = False) -> Decoded:
        """Decode one utterance's `scores`, which are on the CPU. With `tracing`, the lattice has its `stays`."""
        count, frames = len(self.loop.emissions), len(scores.values)
        require(scores.num_emissions == count, f"scores must be [T, {count}].")
        numbers = 1 / weights.lm_weight, weights.word_penalty, pruning.beam, pruning.lattice_beam
        settings = tokens.Settings._make([*map(np.float32, numbers), pruning.max_active, tracing])
        outlook, source = self._outlook(scores, settings.scale)
        room, links = 8 * min(pruning.max_active, len(self.network.arcs)) + 4096, LINKS_PER_FRAME * (frames + 1)
        space = self._space(room, links, 1 + 4 * links * tracing)
        while True:
            complete, active = tokens.search(self.network, space, self.loop, outlook, source, settings)
            if not space.counts[tokens.FULL]:
                lattice = self._lattice(space, outlook.tops, weights, settings)
                return Decoded(lattice, complete, frames, active, lattice)
            space = self._space(2 * len(space.visits), 2 * len(space.links), 2 * len(space.traces))

    def _lattice(self, space: tokens.Space, tops: np.ndarray, weights: Weights, settings: tokens.Settings) -> Lattice:
        kept, remaining = np.empty(space.counts[tokens.LINKS], bool), np.full(space.counts[tokens.JUNCTIONS], -np.inf)
        tokens.keep_links(space, remaining, kept, float(settings.lattice_beam) + ROUNDING)
        links, numbers = space.links[: len(kept)][kept], np.cumsum(remaining > -np.inf) - 1
        words, language = word_of(links["label"]), links["language"].astype(np.float64)
        acoustic = (links["score"] - language + weights.word_penalty * (words >= 0)) * weights.lm_weight
        # The search took each frame's best score out.
        taken = np.concatenate([[0], np.cumsum(tops, dtype=np.float64)])
        frames = space.junctions["frame"][: len(remaining)].astype(np.int64)
        acoustic += taken[frames[links["target"]]] - taken[frames[links["source"]]]
        stays = tokens.trace_links(links, frames, space.traces) if settings.tracing else np.zeros((0, 4), np.int64)
        stays[:, 1] = self.loop.emissions[stays[:, 1]]
        ends = numbers[links["source"]], numbers[links["target"]]
        return Lattice(*ends, words, acoustic, language, frames[remaining > -np.inf], stays)
