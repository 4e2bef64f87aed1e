"""Word lattices, which can be searched again under other weights without decoding again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctxam.runtime.errors import require_setting
from ctxam.runtime.stored import Stored
from ctxam.search.paths import best_path, link_posteriors, nbest_paths

LEEWAY = 3  # frames by which a one-phone word may begin early on another path and still add to its confidence


@dataclass(frozen=True)
class Weights(Stored):
    """The weights that combine a path's scores: `acoustic / lm_weight + language − word_penalty · words`."""

    lm_weight: float = 14.0
    word_penalty: float = 0.0

    def __post_init__(self) -> None:
        require_setting(0 < self.lm_weight < math.inf, "lm_weight", self.lm_weight, "positive and finite")
        require_setting(math.isfinite(self.word_penalty), "word_penalty", self.word_penalty, "finite")


NETWORK_WEIGHTS = Weights(lm_weight=1.0)  # for the scores of a user's network


class Hypothesis(NamedTuple):
    """A sequence of word numbers, with its unweighted acoustic and language scores in natural logarithms."""

    words: list[int]
    acoustic: float
    language: float


class LinkSegments(NamedTuple):
    """The state alignment of a lattice's links, with one row for each run of frames in one HMM state."""

    links: np.ndarray
    emissions: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    log_stay: np.ndarray  # the log probability of the state's self-loop

    def of_links(self, links: np.ndarray) -> "LinkSegments":
        """Return the state alignment for a new lattice, whose link i is a copy of the original link `links[i]`."""
        order = self.links.argsort(kind="stable")
        firsts, ends = (np.searchsorted(self.links[order], links, side) for side in ("left", "right"))
        owners = np.repeat(np.arange(len(links)), ends - firsts)
        taken = order[np.arange(len(owners)) + (ends - np.cumsum(ends - firsts))[owners]]
        return LinkSegments(owners, *(column[taken] for column in self[1:]))


NO_SEGMENTS = LinkSegments._make([*np.zeros((4, 0), np.int64), np.zeros(0)])


class Lattice(NamedTuple):
    """A word lattice, as arrays with one element for each link (arc).

    The links are sorted by target node, and every path leads from node 0 to the last node. Weights are pushed along the
    paths, so only the scores of whole paths are meaningful.
    """

    sources: np.ndarray
    targets: np.ndarray
    words: np.ndarray  # negative on a link that ends no word
    acoustic: np.ndarray  # log-likelihoods and HMM transitions
    language: np.ndarray  # language model, pronunciations and pauses
    frames: np.ndarray  # the frame of each node; a word's link ends where its last phone begins
    segments: LinkSegments = NO_SEGMENTS  # empty unless the search was run with `tracing`

    @classmethod
    def of(cls, hypotheses: Sequence[Hypothesis]) -> "Lattice":
        """Build a lattice with a separate chain of links for each of `hypotheses`. The lattice has no times."""
        links: list[tuple[float, ...]] = []
        lasts = []
        for words, *scores in hypotheses:
            source = 0
            for word in words:
                links.append((source, len(links) + 1, word, 0, 0))
                source = len(links)
            lasts.append((source, *scores))
        end = len(links) + 1
        table = (
            np.array(links + [(source, end, -1, *scores) for source, *scores in lasts], float).reshape(-1, 5).T.copy()
        )
        return cls._make([*table[:3].astype(np.int64), *table[3:], np.zeros(end + 1, int), NO_SEGMENTS])

    @classmethod
    def chain(cls, parts: Sequence["Lattice"]) -> "Lattice":
        """Concatenate the lattices `parts` in time.

        If more than one part has links, the result has no state alignment (`segments`).
        """
        parts = [part for part in parts if len(part.words)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        moved = []
        node = frame = 0
        for part in parts:
            frames = part.frames[1:] if node else part.frames  # a part's first node is the previous part's last
            moved.append(
                (part.sources + node, part.targets + node, part.words, part.acoustic, part.language, frames + frame)
            )
            node += part.targets[-1]
            frame += part.frames[-1]
        return cls._make([*map(np.concatenate, zip(*moved, strict=True)), NO_SEGMENTS])

    def scores(self, weights: Weights) -> np.ndarray:
        """Return the combined score of each link under `weights`."""
        return self.acoustic / weights.lm_weight + self.language - weights.word_penalty * (self.words >= 0)

    def best(self, weights: Weights) -> tuple[list[int], float]:
        """Return the word numbers and the score of the best path. An empty lattice gives no words and −inf."""
        if len(self.words) == 0:
            return [], -math.inf
        scores = self.scores(weights)
        links = best_path(self.sources, self.targets, scores)
        return [word for word in self.words[links].tolist() if word >= 0], float(scores[links].sum())

    def nbest(self, weights: Weights, count: int) -> list[Hypothesis]:
        """Return up to `count` distinct word sequences, the best first, each with the scores of its best path."""
        paths = nbest_paths(self.sources, self.targets, self.words, self.scores(weights), count)
        return [
            Hypothesis(
                [word for word in self.words[links].tolist() if word >= 0],
                float(self.acoustic[links].sum()),
                float(self.language[links].sum()),
            )
            for links in paths
        ]

    def confidences(self, weights: Weights, words: Sequence[tuple[int, int, int]]) -> list[float]:
        """Return the lattice posterior of each of `words`, given as (word number, first frame, end frame).

        The posterior is summed over the links of the same word that end within the word's frames, or up to `LEEWAY`
        frames before them. A word's link ends where the word's last phone begins, and not at the end of the word.
        """
        if len(self.words) == 0:
            return [0.0] * len(words)
        posteriors = link_posteriors(self.sources, self.targets, self.scores(weights))[1]
        ends = self.frames[self.targets]
        return [
            min(1.0, float(posteriors[(self.words == word) & (ends >= start - LEEWAY) & (ends < end)].sum()))
            for word, start, end in words
        ]

    def overlapping(self, weights: Weights, words: Sequence[int], frames: np.ndarray) -> list[float]:
        """Return the lattice posterior of each word number in `words` at the corresponding frame in `frames`.

        The posterior is summed over the links that carry the word and whose span of frames includes that frame.
        """
        posteriors = link_posteriors(self.sources, self.targets, self.scores(weights))[1]
        order = self.words.argsort(kind="stable")
        starts, ends, posteriors = self.frames[self.sources[order]], self.frames[self.targets[order]], posteriors[order]
        groups = map(slice, *(np.searchsorted(self.words[order], words, side) for side in ("left", "right")))
        return [
            min(1.0, float(posteriors[group][(starts[group] <= frame) & (frame < ends[group])].sum()))
            for group, frame in zip(groups, frames, strict=True)
        ]
