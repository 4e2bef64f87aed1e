"""Denominator lattices with their states fixed, which can be scored again and again as a model learns.

A link's acoustic score is the sum over its state segments: runs of frames under one emission. Links overlap so much
that most segments recur, so each distinct one is scored once and added to all the links that have it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.scorer import Scorer, StateSegments
from ctxam.features.feature_set import Batch
from ctxam.kernels.backend import Backend
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.caches import load_arrays, save_arrays
from ctxam.search.lattice import NO_SEGMENTS, Lattice, LinkSegments, Weights

LEAST_LOG_STAY = -1e3  # for a state with no self-loop, where 0 · −inf would be NaN


def _frames_matched(segments: np.ndarray, is_reference: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """In how many frames [U] each of `segments` [3, U] has the phone of those that `is_reference` [U] marks."""
    emissions, starts, ends = segments
    lengths = ends - starts
    owners = np.repeat(np.arange(len(lengths)), lengths)
    frames = np.arange(len(owners)) + (ends - np.cumsum(lengths))[owners]
    said = phones[emissions[owners]]
    truth = np.full(ends.max(initial=0), -1)
    truth[frames[is_reference[owners]]] = said[is_reference[owners]]
    return np.bincount(owners, truth[frames] == said, len(lengths))


@dataclass(frozen=True)
class LatticeBatch:
    """One batch's lattices end to end, with L links in all. Their links have R segments, of which U are distinct.

    The lattices of the P pieces are followed by their references, as P lattices of one link each.
    """

    offsets: np.ndarray  # of each lattice's links
    sources: np.ndarray  # [L]
    targets: np.ndarray  # [L]
    words: np.ndarray  # [L]
    language: np.ndarray  # [L]
    transitions: np.ndarray  # [L]
    matches: np.ndarray  # [L]: frames in which the link has the reference's phone
    segments: np.ndarray  # [3, U]: emission, first frame and end, in the batch
    segment_of: np.ndarray  # [R]
    link_of: np.ndarray  # [R]
    spoken: np.ndarray  # the references' words, each list ended by −1

    @classmethod
    def of(cls, lattices: Sequence[Lattice], starts: Sequence[int]) -> "LatticeBatch":
        """From traced `lattices` that begin at the frames `starts`, with no references."""
        offsets = np.cumsum([0, *(len(lattice.words) for lattice in lattices)])
        moved = [NO_SEGMENTS]
        for lattice, first_link, start in zip(lattices, offsets[:-1], starts, strict=True):
            links, emissions, firsts, ends, log_stay = lattice.segments
            moved.append(LinkSegments(links + first_link, emissions, firsts + start, ends + start, log_stay))
        every = LinkSegments(*map(np.concatenate, zip(*moved, strict=True)))
        span = int(every.ends.max(initial=0)) + 1
        keys = (every.emissions * span + every.starts) * span + every.ends
        _, distinct, segment_of = np.unique(keys, return_index=True, return_inverse=True)
        # Every way out of a state counts alike, for the reference and its competitors.
        log_stay = np.maximum(every.log_stay, LEAST_LOG_STAY)
        transitions = log_stay * (every.ends - every.starts - 1) + np.log1p(-np.exp(log_stay))

        def joined(column: str) -> np.ndarray:
            return np.concatenate([getattr(lattice, column) for lattice in (Lattice.of([]), *lattices)])

        return cls(
            offsets=offsets,
            sources=joined("sources"),
            targets=joined("targets"),
            words=joined("words"),
            language=joined("language"),
            transitions=np.bincount(every.links, transitions, offsets[-1]),
            matches=np.zeros(offsets[-1]),
            segments=np.stack([every.emissions, every.starts, every.ends])[:, distinct].astype(np.int32),
            segment_of=segment_of.astype(np.int32),
            link_of=every.links.astype(np.int32),
            spoken=np.zeros(0, np.int64),
        )

    @classmethod
    def with_references(
        cls, lattices: Sequence[Lattice], references: Sequence["Reference"], phones: np.ndarray
    ) -> "LatticeBatch":
        """From the traced `lattices` of pieces, and their `references`. `phones` [E] are the emissions'."""
        starts = [reference.start for reference in references]
        batch = cls.of([*lattices, *(reference.lattice for reference in references)], starts * 2)
        is_reference = np.zeros(batch.segments.shape[1], bool)
        is_reference[batch._reference_segments()] = True
        matched = _frames_matched(batch.segments, is_reference, phones)
        return replace(
            batch,
            matches=np.bincount(batch.link_of, matched[batch.segment_of], len(batch.words)),
            spoken=np.array([word for reference in references for word in (*reference.words, -1)], np.int64),
        )

    @classmethod
    def cached(cls, path: Path, make: Callable[[], "LatticeBatch"]) -> "LatticeBatch":
        if stored := load_arrays(path):
            return cls(**stored[0])
        made = make()
        save_arrays(path, vars(made))
        return made

    def _reference_segments(self) -> np.ndarray:
        return self.segment_of[self.link_of >= self.offsets[len(self.offsets) // 2]]

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The links of each piece's lattice, and its reference's words."""
        references = np.split(self.spoken, np.flatnonzero(self.spoken < 0) + 1)[:-1]
        for (start, end), words in zip(pairwise(self.offsets.tolist()), references, strict=False):
            yield slice(start, end), words[:-1]

    def occupancy(self, emissions: int) -> np.ndarray:
        """The references' frames under each of so many `emissions`: [E]."""
        used, starts, ends = self.segments[:, self._reference_segments()]
        return np.bincount(used, ends - starts, emissions)

    def acoustic(self, scorer: Scorer, batch: Batch, backend: Backend) -> Tensor:
        """Each link's acoustic score [L] under `scorer`, in float64 and differentiable."""
        columns = self.segments, self.segment_of, self.link_of, self.transitions
        segments, segment_of, link_of, transitions = (
            torch.from_numpy(column).to(batch.offsets.device) for column in columns
        )
        scores = scorer.score_segments(batch.features, batch.offsets, StateSegments(*segments.long()), backend)
        return sum_by(scores.index_select(0, segment_of), link_of.long(), len(transitions)) + transitions

    def totals(self, acoustic: Tensor, weights: Weights, boost: float) -> Tensor:
        """Each link's whole score [L], lowered by `boost` for each frame that has the reference's phone."""
        fixed = self.language - boost * self.matches - weights.word_penalty * (self.words >= 0)
        return acoustic / weights.lm_weight + torch.from_numpy(fixed).to(acoustic)


class Reference(NamedTuple):
    """What was said in one piece of a batch."""

    start: int  # frames
    end: int
    words: list[int]
    lattice: Lattice  # one link, which has the aligned states and has paid its word penalties
