"""The beam decoder."""

import math
import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.hmm.hmms import HMMs
from ctxam.kernels.backend import Scores
from ctxam.kernels.checked import check_scores
from ctxam.kernels.cpu.lazy import Source, score_some
from ctxam.kernels.cpu.tiles import array, vectors
from ctxam.runtime.errors import require
from ctxam.search import tokens
from ctxam.search.grammar import word_of
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import NO_SEGMENTS, Lattice, LinkSegments, Weights
from ctxam.search.lookahead import LookAhead, fill_look_ahead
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
        require(0 < self.beam < math.inf and self.max_active >= 1, "beam and max_active must be positive and finite.")
        require(0 <= self.lattice_beam < math.inf, "lattice_beam must be finite and not negative.")

    def needing(self, lattices: bool, rescored: bool) -> "Pruning":
        """For a search whose `lattices` are wanted, or only its best path. If `rescored`, it needs them anyway."""
        if rescored:
            return replace(self, lattice_beam=self.lattice_beam or Pruning.lattice_beam)
        return self if lattices else replace(self, lattice_beam=0.0)


@dataclass(frozen=True)
class SearchStatistics:
    """They add."""

    frames: int = 0
    active: int = 0  # states, summed over the frames
    unfinished: int = 0  # searches in which no path that ends a sentence stayed in the beam

    def __add__(self, other: "SearchStatistics") -> "SearchStatistics":
        return SearchStatistics(
            self.frames + other.frames, self.active + other.active, self.unfinished + other.unfinished
        )


class Decoded(NamedTuple):
    lattice: Lattice
    searched: Lattice  # which has times; `lattice` may since have become a list of rescored hypotheses
    statistics: SearchStatistics


Span = tuple[int, int]  # a first frame and an end
NOTHING = Decoded(Lattice.of([]), Lattice.of([]), SearchStatistics(unfinished=1))


class BeamSearch:
    """Searches one graph with one set of HMMs. Several threads may call it at once.

    About `guides` emissions are scored on every frame, for the look-ahead; the others only where the beam reaches.
    """

    def __init__(self, graph: DecodingGraph, hmms: HMMs, guides: int | None = None) -> None:
        if guides is None:
            guides = GUIDES if hmms.tying.num_emissions > ALL_GUIDE else 1 << 30
        self.network, self.loop = build_network(graph, hmms, guides)
        self.num_emissions = hmms.tying.num_emissions
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}  # which is only scratch memory

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def _space(self, *sizes: int) -> tokens.Space:
        """This thread's memory, with at least that much room for tokens, links and traces."""
        space: tokens.Space | None = getattr(self._local, "space", None)
        present = (0, 0, 0) if space is None else (len(space.visits), len(space.links), len(space.traces))
        if space is None or any(size > have for size, have in zip(sizes, present, strict=True)):
            self._local.space = space = tokens.Space.make(len(self.network.arc_offsets), *map(max, sizes, present))
        return space

    def _look_ahead(self, scores: Scores, scale: np.float32) -> tuple[LookAhead, Source]:
        local = self._local
        loop = self.loop
        values = array(scores.values, torch.float32)
        model = scores.mixtures, scores.terms
        if not hasattr(local, "model") or any(old is not new for old, new in zip(local.model, model, strict=True)):
            local.model = model
            local.source = Source.of(scores)
            local.others = vectors(self.num_emissions)
        guides = np.empty((len(values), loop.size), np.float32)
        score_some(local.source, values, loop.emissions[: loop.size], guides)
        tops = guides.max(1)
        require(np.isfinite(tops).all(), "The scorer gave NaN, or no finite score for some frame.")
        by_state = np.empty((2, len(values), len(loop.places)), np.float32)
        entry = np.empty((len(values), loop.phones.max() + 1), np.float32)
        blanks = np.empty_like(guides), entry, np.empty_like(tops), *by_state
        look_ahead = LookAhead._make([values, guides, tops, *blanks, local.others])
        fill_look_ahead(
            loop,
            look_ahead,
            scale,
            np.float32(SLACK * (loop.size < len(loop.emissions))),
            np.empty(loop.size, np.float32),
        )
        return look_ahead, local.source

    def __call__(self, scores: Scores, weights: Weights, pruning: Pruning, tracing: bool = False) -> Decoded:
        """Decode one utterance's `scores`, which are on the CPU. With `tracing`, the lattice has its `segments`."""
        frames = len(scores.values)
        check_scores(scores)
        require(scores.num_emissions == self.num_emissions, f"scores must be [T, {self.num_emissions}].")
        if frames == 0:
            return NOTHING
        numbers = 1 / weights.lm_weight, weights.word_penalty, pruning.beam, pruning.lattice_beam
        settings = tokens.Settings._make([*map(np.float32, numbers), pruning.max_active, tracing])
        look_ahead, source = self._look_ahead(scores, settings.scale)
        room = 8 * min(pruning.max_active, len(self.network.arcs)) + 4096
        links = LINKS_PER_FRAME * (frames + 1)
        space = self._space(room, links, 1 + 4 * links * tracing)
        while True:
            complete, active = tokens.search(self.network, space, self.loop, look_ahead, source, settings)
            if not space.counts[tokens.FULL]:
                made = (
                    space.lattice_nodes[: space.counts[tokens.LATTICE_NODES]],
                    space.links[: space.counts[tokens.LINKS]],
                )
                lattice = self.lattice(*made, space.traces, look_ahead.tops, weights, pruning.lattice_beam, tracing)
                return Decoded(lattice, lattice, SearchStatistics(frames, active, int(not complete)))
            space = self._space(2 * len(space.visits), 2 * len(space.links), 2 * len(space.traces))

    def lattice(
        self,
        nodes: np.ndarray,
        links: np.ndarray,
        traces: np.ndarray,
        tops: np.ndarray,
        weights: Weights,
        lattice_beam: float,
        tracing: bool,
    ) -> Lattice:
        """From the records of a search, which took the `tops` [T] off the scores."""
        kept = np.empty(len(links), bool)
        remaining = np.full(len(nodes), -np.inf)
        tokens.keep_links(nodes, links, remaining, kept, lattice_beam + ROUNDING)
        links = links[kept]
        numbers = np.cumsum(remaining > -np.inf) - 1
        words = word_of(links["label"])
        language = links["language"].astype(np.float64)
        acoustic = (links["score"] - language + weights.word_penalty * (words >= 0)) * weights.lm_weight
        # The search took each frame's best score out.
        taken = np.concatenate([[0], np.cumsum(tops, dtype=np.float64)])
        frames = nodes["frame"].astype(np.int64)
        acoustic += taken[frames[links["target"]]] - taken[frames[links["source"]]]
        segments = NO_SEGMENTS
        if tracing:
            owners, labels, starts, stops = tokens.trace_links(links, frames, traces).T
            segments = LinkSegments(owners, self.loop.emissions[labels], starts, stops, self.network.log_stay[labels])
        ends = numbers[links["source"]], numbers[links["target"]]
        return Lattice(*ends, words, acoustic, language, frames[remaining > -np.inf], segments)
