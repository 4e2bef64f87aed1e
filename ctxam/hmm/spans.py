"""Forced alignments of a batch, with the times of words and phones given in frames."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.compiler import PhoneGraphs
from ctxam.hmm.hmms import StateGraphs
from ctxam.hmm.phones import Phones
from ctxam.hmm.words import Phone, Word, phone_segments, word_alignment
from ctxam.kernels.backend import Posteriors
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import Token


class Span(NamedTuple):
    """An aligned word, token or phone, which lasts from the frame `start` up to but not including the frame `end`."""

    text: str
    start: int
    end: int
    score: float  # the mean score of the span's frames
    phones: tuple["Span", ...] = ()


@dataclass(frozen=True)
class ForcedAlignment:
    """The Viterbi alignments of B utterances of up to T frames.

    Attributes:
        spans: The words or tokens of each utterance, without pauses. The list is empty for an utterance with no path.
        path: The emission at each frame, or −1 where there is none, shape [B, T].
        totals: The log score of each best path, shape [B].
        phones: The phone set.
        contexts: The phone in context at each of the N frames of the batch where `path` is not −1, shape
            [N, 2·width + 2].
        places: The index of the HMM state within its phone at each of those N frames, shape [N].
        begins: Whether a phone begins at each of those N frames, shape [N].
    """

    spans: list[list[Span]]
    path: Tensor = field(repr=False)
    totals: Tensor
    phones: Phones = field(repr=False)
    contexts: Tensor = field(repr=False)
    places: Tensor = field(repr=False)
    begins: Tensor = field(repr=False)


def _span(unit: Word | Phone, sums: np.ndarray) -> Span:
    start, end = int(unit.start), int(unit.end)
    phones = tuple(_span(phone, sums) for phone in unit.phones) if isinstance(unit, Word) else ()
    return Span(unit.text, start, end, float(sums[end] - sums[start]) / (end - start), phones)


def words_on_paths(
    visited: Tensor,
    totals: Tensor,
    tokens: Sequence[Sequence[Token]],
    units: PhoneGraphs,
    states: StateGraphs,
    lexicon: Lexicon,
    phones: Phones,
) -> list[list[Word]]:
    """Return the words on each utterance's Viterbi path, with times in frames.

    `states` are the HMM state graphs that were searched, and `visited` [B, T] gives the index of the path's graph state
    at each frame, with −1 as padding.
    """
    real = visited >= 0
    taken = visited[real]
    best = Posteriors(totals, real.flatten().nonzero()[:, 0], taken, torch.ones_like(taken), totals[:0])
    offsets = torch.arange(len(visited) + 1, device=visited.device) * visited.shape[1]
    return [
        word_alignment(segments, tokens[row], lexicon, phones)
        for row, segments in enumerate(phone_segments(best, offsets, units, states))
    ]


def forced_alignment(
    scores: Tensor,
    visited: Tensor,
    totals: Tensor,
    tokens: Sequence[Sequence[Token]],
    units: PhoneGraphs,
    states: StateGraphs,
    lexicon: Lexicon,
    phones: Phones,
) -> ForcedAlignment:
    """Build a `ForcedAlignment` from the Viterbi paths under `scores` [B, T, E].

    `states` are the HMM state graphs that were searched, and `visited` [B, T] gives the index of the path's graph state
    at each frame, with −1 as padding.
    """
    real = visited >= 0
    taken = visited[real]
    path = visited.masked_scatter(real, states.graphs.emissions[taken])
    on_path = scores.gather(2, path.clamp(min=0)[..., None])[..., 0].masked_fill(~real, 0).cpu().double()
    sums = torch.nn.functional.pad(on_path, (1, 0)).cumsum(1).numpy()
    aligned = words_on_paths(visited, totals, tokens, units, states, lexicon, phones)
    spans = [[_span(word, sums[row]) for word in words] for row, words in enumerate(aligned)]
    origins = states.origins[taken]
    begins = states.phones[taken].diff(prepend=taken.new_full((1,), -1)) != 0
    width = max(phones.states)
    return ForcedAlignment(spans, path, totals, phones, units.contexts[origins // width], origins % width, begins)
