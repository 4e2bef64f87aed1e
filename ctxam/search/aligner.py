"""Forced alignment of a batch, and the words and phones that its best paths spell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ctxam.hmm.contexts import centres
from ctxam.hmm.models import States
from ctxam.hmm.phones import Phones, Position
from ctxam.hmm.transcripts import Units
from ctxam.kernels.backend import Backend, Posteriors, Scores
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.ragged import rows_of

BEAM = 120.0  # for training, which aligns many times and averages over its search errors
WIDE_BEAM = 400.0  # for times that people read, where each search error misplaces words
WIDENINGS = (4, 16)


@dataclass(frozen=True)
class Phone:
    """One phone, with its times in seconds."""

    text: str
    start: float
    end: float


@dataclass(frozen=True)
class Word:
    """One word as the transcript has it, with its times in seconds and its phones."""

    text: str
    start: float
    end: float
    phones: tuple[Phone, ...]


def search_with_retries(
    backend: Backend, scores: Scores, offsets: torch.Tensor, graphs: Graphs, viterbi: bool, beam: float
) -> Posteriors:
    """`Backend.search`, with wider beams for the utterances that miss their final state."""
    found = backend.search(scores, offsets, graphs, viterbi, beam)
    for factor in WIDENINGS if backend.prunes else ():
        done = found.totals.isfinite()
        if done.all():
            break
        rest = replace(
            graphs, log_initial=graphs.log_initial.masked_fill(done[rows_of(graphs.state_offsets)], -torch.inf)
        )
        more = backend.search(scores, offsets, rest, viterbi, beam * factor)
        frames, states, weights = map(torch.cat, zip(found[1:4], more[1:4], strict=True))
        order = frames.argsort(stable=True)
        totals, arc_counts = found.totals.maximum(more.totals), found.arc_counts + more.arc_counts
        found = Posteriors(totals, frames[order], states[order], weights[order], arc_counts)
    return found


def visits(found: Posteriors, places: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The runs of Viterbi's entries that have the same one of `places` [P]: each one's place, first frame and end."""
    visited, lengths = places.unique_consecutive(return_counts=True)
    starts = found.frames[lengths.cumsum(0) - lengths]
    return visited, starts, starts + lengths


def spell(
    found: Posteriors, offsets: torch.Tensor, units: Units, states: States, transcripts: Sequence[Sequence[str]],
    phones: Phones, edges: Sequence[np.ndarray],
) -> Iterator[list[Word] | None]:  # fmt: skip
    """The timed words of each utterance, from Viterbi's result. None if it has no path.

    `edges` are the times [T + 1] of each one's frames.
    """
    visited, starts, ends = visits(found, states.units[found.states])
    contexts = units.contexts[units.graphs.emissions[visited]]
    segments = torch.stack([centres(contexts), contexts[:, -1], starts, ends], dim=1).cpu().numpy()
    origins = offsets.cpu().numpy()
    parts = np.split(segments, np.searchsorted(segments[:, 2], origins[1:-1]))
    for part, origin, transcript, own in zip(parts, origins.tolist(), transcripts, edges, strict=False):
        groups: list[list[Phone]] = []
        for (phone, position), times in zip(
            part[:, :2].tolist(), own[part[:, 2:] - origin].round(6).tolist(), strict=True
        ):
            if position in (Position.BEGIN, Position.ALONE):
                groups.append([])
            if position != Position.NONE:
                groups[-1].append(Phone(phones.symbols[phone], *times))
        pairs = zip(transcript, groups, strict=True)
        yield [Word(text, group[0].start, group[-1].end, tuple(group)) for text, group in pairs] if len(part) else None
