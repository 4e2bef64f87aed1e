"""Whole utterances' alignments, with how well each word fits its audio."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ctxam.features.store import Recording
from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.model.speech import Searched, Speech
from ctxam.search.aligner import WIDE_BEAM, Word

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

FLOOR = -20.0  # per frame, so that one click cannot condemn a word


@dataclass
class Fitted:
    """Times count from the start of the utterance."""

    recording: Recording
    words: list[Word] = field(default_factory=list)
    word_fits: list[float] = field(default_factory=list)
    fits: list[np.ndarray] = field(default_factory=list)  # of each piece's frames
    states: list[np.ndarray] = field(default_factory=list)  # each piece's emissions, or NO_STATE
    failures: list[tuple[str, str]] = field(default_factory=list)  # pieces with no path, and why

    @property
    def fit(self) -> float:
        return float(np.concatenate(self.fits).mean())


@torch.no_grad()
def _frame_fits(speech: Speech, model: "AcousticModel", searched: Searched) -> tuple[Tensor, Tensor]:
    """By how much each frame's state falls short of the best of all phones' states, if it does; and its emission."""
    _, _, units, states, found, covered, scores = searched
    free = covered.hmms.tying(phone_contexts(covered.hmms.phones, covered.hmms.tying.window, model.device))
    rivals = scores.select(free[free != NO_STATE].unique())
    best = torch.cat(
        [speech.backend.evaluate(rivals._replace(values=part)).amax(1) for part in rivals.values.split(1 << 15)]
    )
    fits, emissions = torch.full_like(best, FLOOR), torch.full_like(best, NO_STATE, dtype=torch.int64)
    if len(found.frames):
        own = speech.backend.evaluate_entries(scores, found.frames, states.graphs.emissions[found.states])
        fits[found.frames] = (own.to(best) - best[found.frames]).clamp(FLOOR, 0)
        table = speech.listener(model).hmms.tying(units.contexts)
        emissions[found.frames] = table.flatten()[states.origins[found.states]]
    return fits, emissions


def _pieces(
    speech: Speech, model: "AcousticModel", beam: float
) -> Iterator[tuple[int, list[Word] | str, np.ndarray, np.ndarray]]:
    for searched, part in zip(speech.search(model, True, beam), speech.batches.parts, strict=True):
        cuts = searched.batch.offsets[1:-1].tolist()
        fits, states = (np.split(column.cpu().numpy(), cuts) for column in _frame_fits(speech, model, searched))
        yield from zip(part, speech.spelled(model, searched, part), fits, states, strict=True)


def fitted(speech: Speech, model: "AcousticModel", beam: float = WIDE_BEAM) -> Iterator[Fitted]:
    """This rank's utterances, with the pieces of long ones joined."""
    recordings = speech.store.recordings
    for _, group in groupby(_pieces(speech, model, beam), key=lambda piece: recordings[piece[0]].utterance.whole):
        pieces = list(group)
        whole = Fitted(recordings[pieces[0][0]])
        for index, words, fits, states in pieces:
            whole.fits.append(fits)
            whole.states.append(states.astype(np.int32))
            if isinstance(words, str):
                whole.failures.append((recordings[index].utterance.id, words))
                continue
            spans = speech.store.frames_at(index, [(one.start, one.end) for one in words])
            whole.words += words
            whole.word_fits += [float(fits[start:end].mean()) for start, end in spans]
        yield whole
