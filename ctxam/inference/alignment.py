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
    """A transcript token that the alignment left out, with its character span in the transcript."""

    text: str
    span: Span


@dataclass(frozen=True)
class Alignment:
    """The result of aligning one utterance. Times are in seconds from the utterance's start.

    Attributes:
        utterance: The utterance as it was given.
        words: The aligned tokens with their times and phones. The list is empty if alignment failed.
        failure: The reason why no words were aligned, or None.
        failed_pieces: A failure for each piece of a long utterance whose words could not be aligned.
        goodness: The goodness of pronunciation, averaged over the frames. A frame's value is the aligned state's log
            score minus the best log score of any phone's state, and is at most 0. A mean of 0 is a perfect fit, and −20
            means that no path was found. It is None if the utterance failed before the Viterbi search.
        word_goodness: The goodness of pronunciation of each of `words`.
        states: The emission (tied state) at each feature frame, shape [T], with −1 where there is no path.
        recording_seconds: Duration of the whole audio file, of which the utterance may be a part.
        unspoken: The tokens that are not among `words`, each with its `text` and `span`.
        breaks: The index in `words` of each word that follows unspoken text, or audio that was left unaligned.
        missing: The `unspoken` tokens that should have been said. Speakers' labels and time stamps are not among them.
        doubt: The reason why the times should be checked by ear, or None if the utterance fits well.
        word_ranks: For each word, the mean fraction of all phones that fit its frames better than the aligned phone
            does. A correct word has about 0.05, and a wrong word about 0.25.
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


def join_aligned_pieces(pieces: Sequence[AlignedPiece]) -> Alignment:
    """Join the aligned `pieces` of one utterance into the result for the whole utterance."""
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
