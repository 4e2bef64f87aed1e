"""The CPU's beam-search decoder, which turns one utterance's emission scores into a word lattice."""

import math
import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.hmm.hmms import HMMs
from ctxam.kernels.backend import Scores
from ctxam.kernels.checked import check_scores
from ctxam.kernels.cpu.lazy import ScoreCache, score_emissions
from ctxam.kernels.cpu.tiles import array, vectors
from ctxam.runtime.errors import require, require_setting
from ctxam.search import tokens
from ctxam.search.grammar import word_of
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import NO_SEGMENTS, Lattice, LinkSegments, Weights
from ctxam.search.lookahead import LookAhead, fill_look_ahead
from ctxam.search.network import build_network

LINKS_PER_FRAME = 256  # an initial estimate; the memory doubles when a search needs more
ALL_GUIDE = 2500  # up to this number of emissions, the look-ahead uses all, since the beam reaches most anyway
GUIDES = 400  # the number of emissions that the look-ahead uses in larger models
ROUNDING = 0.01  # added to the lattice beam, so that rounding cannot prune the best path
SLACK = 1.0  # the assumed largest lead of any emission over the emissions that the look-ahead scores


@dataclass(frozen=True)
class Pruning:
    """The pruning limits of a beam search.

    Beams are differences of natural-log path scores, in which the acoustic score is divided by `lm_weight` and the
    language model's score is not scaled.

    Args:
        beam: A path is dropped when it falls this far behind the frame's best path.
        max_active: The beam is narrowed in a frame that would have more active HMM states than this.
        lattice_beam: The lattice keeps the paths that score at most this far below the best path.
    """

    beam: float = 14.0
    max_active: int = 5000
    lattice_beam: float = 6.0

    def __post_init__(self) -> None:
        require_setting(0 < self.beam < math.inf, "beam", self.beam, "positive and finite")
        require_setting(self.max_active >= 1, "max_active", self.max_active, "at least 1")
        require_setting(0 <= self.lattice_beam < math.inf, "lattice_beam", self.lattice_beam, "finite and not negative")

    def needing(self, lattices: bool, rescored: bool) -> "Pruning":
        """Return these pruning limits, with the lattice beam adjusted to how the search's lattices will be used.

        `lattices` says that the caller wants lattices, and `rescored` that the lattices will be rescored. If both are
        false, the lattice beam becomes 0. Rescoring needs alternative paths, so with `rescored` a lattice beam of 0 is
        replaced by the default.
        """
        if rescored:
            return replace(self, lattice_beam=self.lattice_beam or Pruning.lattice_beam)
        return self if lattices else replace(self, lattice_beam=0.0)


@dataclass(frozen=True)
class SearchStatistics:
    """Counts of the work done by one or more searches. Add them with `+` to get the totals."""

    frames: int = 0
    active: int = 0  # active HMM states, summed over the frames
    unfinished: int = 0  # searches in which no path that ends a sentence stayed in the beam

    def __add__(self, other: "SearchStatistics") -> "SearchStatistics":
        return SearchStatistics(
            self.frames + other.frames, self.active + other.active, self.unfinished + other.unfinished
        )


class Decoded(NamedTuple):
    """The result of decoding one utterance."""

    lattice: Lattice  # the final hypotheses, which rescoring may have reduced to an N-best list with no times
    searched: Lattice  # the lattice with frame times
    statistics: SearchStatistics


Span = tuple[int, int]  # the first frame, and the frame after the last
NOTHING = Decoded(Lattice.of([]), Lattice.of([]), SearchStatistics(unfinished=1))


class BeamSearch:
    """A beam-search decoder for one decoding graph and one set of HMMs. Several threads may call it at once.

    The constructor expands the graph to HMM states. Each call computes the acoustic look-ahead (see `lookahead.py`),
    runs token passing (see `tokens.py`), and prunes the resulting lattice. The argument `guides` is roughly how many
    emissions are scored on every frame for the look-ahead. The other emissions are scored only where the beam reaches
    them.
    """

    def __init__(self, graph: DecodingGraph, hmms: HMMs, guides: int | None = None) -> None:
        if guides is None:
            guides = GUIDES if hmms.tying.num_emissions > ALL_GUIDE else 1 << 30
        self.network, self.loop = build_network(graph, hmms, guides)
        self.num_emissions = hmms.tying.num_emissions
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}  # `_local` is scratch memory

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def _space(self, *sizes: int) -> tokens.Workspace:
        """Return this thread's search memory, enlarged if needed to hold `sizes`.

        The three sizes are the numbers of tokens per frame, of lattice links and of state-alignment records.
        """
        space: tokens.Workspace | None = getattr(self._local, "space", None)
        present = (0, 0, 0) if space is None else (len(space.visits), len(space.links), len(space.traces))
        if space is None or any(size > have for size, have in zip(sizes, present, strict=True)):
            self._local.space = space = tokens.Workspace.make(len(self.network.arc_offsets), *map(max, sizes, present))
        return space

    def _look_ahead(self, scores: Scores, scale: np.float32) -> tuple[LookAhead, ScoreCache]:
        local = self._local
        loop = self.loop
        values = array(scores.values, torch.float32)
        model = scores.mixtures, scores.terms
        if not hasattr(local, "model") or any(old is not new for old, new in zip(local.model, model, strict=True)):
            local.model = model
            local.source = ScoreCache.of(scores)
            local.others = vectors(self.num_emissions)
        guides = np.empty((len(values), loop.size), np.float32)
        score_emissions(local.source, values, loop.emissions[: loop.size], guides)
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
        """Decode one utterance's `scores`, which are on the CPU, into a word lattice.

        With `tracing`, the lattice's `segments` hold the state alignment of each link.
        """
        frames = len(scores.values)
        check_scores(scores)
        require(scores.num_emissions == self.num_emissions, f"scores must have shape [T, {self.num_emissions}].")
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
        """Build the pruned lattice from the `nodes`, `links` and `traces` that a search recorded.

        `traces` are the state-alignment records. `tops` [T] holds the score that the search subtracted from all
        emission scores of each frame, which is the best score among the emissions that the acoustic look-ahead covers.
        This method adds those scores back.
        """
        kept = np.empty(len(links), bool)
        remaining = np.full(len(nodes), -np.inf)
        tokens.keep_links(nodes, links, remaining, kept, lattice_beam + ROUNDING)
        links = links[kept]
        numbers = np.cumsum(remaining > -np.inf) - 1
        words = word_of(links["label"])
        language = links["language"].astype(np.float64)
        acoustic = (links["score"] - language + weights.word_penalty * (words >= 0)) * weights.lm_weight
        # The search subtracted each frame's best score.
        taken = np.concatenate([[0], np.cumsum(tops, dtype=np.float64)])
        frames = nodes["frame"].astype(np.int64)
        acoustic += taken[frames[links["target"]]] - taken[frames[links["source"]]]
        segments = NO_SEGMENTS
        if tracing:
            owners, labels, starts, stops = tokens.trace_links(links, frames, traces).T
            segments = LinkSegments(owners, self.loop.emissions[labels], starts, stops, self.network.log_stay[labels])
        ends = numbers[links["source"]], numbers[links["target"]]
        return Lattice(*ends, words, acoustic, language, frames[remaining > -np.inf], segments)
