"""Denominator lattices with fixed state alignments, which can be rescored repeatedly as a model learns.

A link (a lattice arc) has an acoustic score that is the sum over its state segments, which are runs of frames with one
emission. Links overlap so much that most segments recur, so each distinct segment is scored once and added to all the
links that contain it.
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

# This floor on the log self-loop probability avoids 0 · −inf = NaN for a state with no self-loop.
LEAST_LOG_STAY = -1e3


def _frames_matched(segments: np.ndarray, is_reference: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """Count the frames in which each of U state segments has the same phone as the reference alignment, shape [U].

    The rows of `segments` [3, U] are each segment's emission, first frame and end frame. `is_reference` [U] marks the
    reference's segments, and `phones` [E] gives the phone of each emission.
    """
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
    """The concatenated lattices of one batch, with L links (arcs) and R state segments, of which U are distinct.

    A state segment is a run of frames that a link spends in one HMM state. The batch's utterances are cut at pauses
    into P pieces. The P denominator lattices come first, and are followed by the P references, each as a lattice with
    one link.
    """

    offsets: np.ndarray  # where each lattice's links begin, followed by L
    sources: np.ndarray  # [L]: the node at which each link starts
    targets: np.ndarray  # [L]: the node at which each link ends
    words: np.ndarray  # [L]: each link's word id, which is negative for a link with no word
    language: np.ndarray  # [L]: each link's language-model score
    transitions: np.ndarray  # [L]: the sum of each link's HMM transition log probabilities
    matches: np.ndarray  # [L]: the number of frames in which each link has the same phone as the reference
    segments: np.ndarray  # [3, U]: each distinct segment's emission, and its first and end frames in the batch
    segment_of: np.ndarray  # [R]: each segment's index among the U distinct segments
    link_of: np.ndarray  # [R]: the link that each segment belongs to
    spoken: np.ndarray  # the word ids of all the references, with −1 after each reference

    @classmethod
    def of(cls, lattices: Sequence[Lattice], starts: Sequence[int]) -> "LatticeBatch":
        """Concatenate `lattices`, which must have state segments, into a batch that has no reference transcripts.

        `starts` gives the frame of the feature batch at which each lattice begins.
        """
        offsets = np.cumsum([0, *(len(lattice.words) for lattice in lattices)])
        moved = [NO_SEGMENTS]
        for lattice, first_link, start in zip(lattices, offsets[:-1], starts, strict=True):
            links, emissions, firsts, ends, log_stay = lattice.segments
            moved.append(LinkSegments(links + first_link, emissions, firsts + start, ends + start, log_stay))
        every = LinkSegments(*map(np.concatenate, zip(*moved, strict=True)))
        span = int(every.ends.max(initial=0)) + 1
        keys = (every.emissions * span + every.starts) * span + every.ends
        _, distinct, segment_of = np.unique(keys, return_index=True, return_inverse=True)
        # Every transition out of a state gets the same score, in the reference and in its competitors.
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
        """Build a batch from the denominator `lattices` of utterance pieces, and the matching `references`.

        `phones` [E] gives the phone of each emission, which is used to count the frames in which each link has the same
        phone as the reference, as boosted MMI needs.
        """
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
        """Load the batch from `path`, or else build it with `make` and save it there."""
        if stored := load_arrays(path):
            return cls(**stored[0])
        made = make()
        save_arrays(path, vars(made))
        return made

    def _reference_segments(self) -> np.ndarray:
        return self.segment_of[self.link_of >= self.offsets[len(self.offsets) // 2]]

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the denominator lattice and the reference of each piece into which the utterances were cut at pauses.

        The lattice is given as a slice of the batch's links (arcs), and the reference as an array of word ids.
        """
        references = np.split(self.spoken, np.flatnonzero(self.spoken < 0) + 1)[:-1]
        for (start, end), words in zip(pairwise(self.offsets.tolist()), references, strict=False):
            yield slice(start, end), words[:-1]

    def occupancy(self, emissions: int) -> np.ndarray:
        """Count the frames that the reference alignments give to each emission, as an array of length `emissions`."""
        used, starts, ends = self.segments[:, self._reference_segments()]
        return np.bincount(used, ends - starts, emissions)

    def acoustic(self, scorer: Scorer, batch: Batch, backend: Backend) -> Tensor:
        """Return each link's differentiable acoustic and transition score under `scorer`, shape [L], in float64."""
        columns = self.segments, self.segment_of, self.link_of, self.transitions
        segments, segment_of, link_of, transitions = (
            torch.from_numpy(column).to(batch.offsets.device) for column in columns
        )
        scores = scorer.score_segments(batch.features, batch.offsets, StateSegments(*segments.long()), backend)
        return sum_by(scores.index_select(0, segment_of), link_of.long(), len(transitions)) + transitions

    def totals(self, acoustic: Tensor, weights: Weights, boost: float) -> Tensor:
        """Combine the `acoustic` scores [L] of the lattice links with their language-model scores, into totals [L].

        The acoustic scores are divided by `weights.lm_weight`, and each word costs `weights.word_penalty`. As in
        boosted MMI, `boost` is subtracted for each frame in which a link has the same phone as the reference.
        """
        fixed = self.language - boost * self.matches - weights.word_penalty * (self.words >= 0)
        return acoustic / weights.lm_weight + torch.from_numpy(fixed).to(acoustic)


class Reference(NamedTuple):
    """The reference transcript and alignment of one piece of an utterance."""

    start: int  # the piece's first frame in the batch
    end: int
    words: list[int]
    lattice: Lattice  # a single link that holds the aligned states; its language score includes the word penalties
