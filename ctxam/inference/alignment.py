"""The result of aligning one utterance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import numpy as np

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance
from ctxam.hmm.tying import NO_STATE
from ctxam.hmm.words import Word
from ctxam.inference.doubts import Doubt
from ctxam.inference.goodness import WORST_GOODNESS
from ctxam.inference.pieces import AlignedPiece
from ctxam.text.tokens import Span


class Unspoken(NamedTuple):
    """A token that has no times, and its characters in the transcript."""

    text: str
    span: Span


@dataclass(frozen=True)
class Alignment:
    """One utterance's result. Times are seconds from its start.

    Attributes:
        utterance: as it was given.
        words: its tokens with their times and phones; none if it failed.
        failure: why it has no words, or None.
        failed_pieces: the parts of a long utterance whose words are missing.
        goodness: the mean over its frames of how far the aligned state's score falls short of the best of any phone.
            0 is perfect and −20 is no path. It is None if the utterance was not searched.
        word_goodness: the same for each word.
        states: the emission of each frame of the features [T], and −1 where there is no path.
        recording_seconds: the length of the whole audio, of which the utterance may be a part.
        unspoken: the tokens that are not among `words`, each with its `text` and `span`.
        breaks: the places among `words` at which text or speech was left out.
        missing: those of `unspoken` that should have been said, unlike a speaker's label or a time stamp.
        doubt: why its times should be checked by ear, or None if it fits well.
        word_ranks: for each word, the mean share of the phones that fit its frames better than its own. The right word
            has about 0.05, and a wrong one about 0.25.
    """

    utterance: Utterance
    words: list[Word] = field(default_factory=list)
    failure: Failure | None = None
    failed_pieces: list[Failure] = field(default_factory=list, repr=False)
    goodness: float | None = None
    word_goodness: list[float] = field(default_factory=list, repr=False)
    states: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32), repr=False, compare=False)
    recording_seconds: float = field(default=0.0, repr=False)
    unspoken: list[Unspoken] = field(default_factory=list, repr=False)
    breaks: list[int] = field(default_factory=list, repr=False)
    doubt: Doubt | None = None
    word_ranks: list[float] = field(default_factory=list, repr=False)
    missing: list[Unspoken] = field(default_factory=list, repr=False)


def joined(pieces: Sequence[AlignedPiece]) -> Alignment:
    """Return the result for a whole utterance from those of its `pieces`."""
    recording = pieces[0].recording
    words = [word for piece in pieces for word in piece.words]
    failures = [piece.failure for piece in pieces if piece.failure]
    goodness = np.concatenate([piece.goodness for piece in pieces])
    states = np.full(pieces[0].whole_frames, NO_STATE, np.int32)
    for piece in pieces:
        states[piece.first_frame : piece.first_frame + len(piece.states)] = piece.states
    gaps = (piece.first_frame + len(piece.states) < after.first_frame for piece, after in pairwise(pieces))
    return Alignment(
        utterance=replace(recording.utterance, id=recording.utterance.whole),
        words=words,
        failure=None if words or not failures else replace(failures[0], utterance=recording.utterance.whole),
        failed_pieces=failures if words else [],
        goodness=float(goodness.mean()) if len(goodness) else WORST_GOODNESS,
        word_goodness=[value for piece in pieces for value in piece.word_goodness],
        word_ranks=[value for piece in pieces for value in piece.word_ranks],
        states=states,
        breaks=list(compress(accumulate(len(piece.words) for piece in pieces), gaps)),
        recording_seconds=recording.total,
    )
