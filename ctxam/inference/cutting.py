"""Cutting long recordings into pieces, for aligning, training and decoding."""

import math
from collections.abc import Iterable

from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.anchors import Anchorer
from ctxam.inference.segmenter import LONG_SECONDS, Segmenter, long_recordings, quietest_pieces
from ctxam.model.model import Model
from ctxam.runtime.errors import some_of
from ctxam.runtime.progress import log
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser

PIECE_SECONDS = 16.0


def anchored_seconds(anchor: bool | None) -> float:
    """Return the duration in seconds above which a recording is decoded to find which parts of its text were spoken.

    `anchor` is the `Aligner` argument that says whether a transcript may differ from the speech. True gives 0 (every
    recording), False gives infinity (no recording), and None gives `LONG_SECONDS`.
    """
    return LONG_SECONDS if anchor is None else 0.0 if anchor else math.inf


def anchored_pieces(
    store: FeatureStore, model: Model, normaliser: Normaliser, indices: Iterable[int], seconds: float = PIECE_SECONDS
) -> dict[str, list[Piece]]:
    """Cut recordings into pieces in which the speech matches the transcript, and return the pieces by utterance id.

    `indices` are the positions in `store.recordings` of the recordings to cut. Each recording is decoded to find which
    parts of its transcript were spoken. A piece is a range of frames with the text that is spoken in it, and `seconds`
    is the duration to aim for. A recording's list is empty if too little of its transcript was recognised.
    """
    anchorer = Anchorer(model, normaliser, seconds)
    return {store.recordings[index].utterance.id: anchorer(store, index) or [] for index in indices}


def cut_recordings(
    store: FeatureStore, model: Model | None, normaliser: Normaliser = DEFAULT_NORMALISER, anchor: bool | None = False
) -> FeatureStore:
    """Return `store` with each long recording divided into pieces.

    Args:
        store: The features of the recordings.
        model: The acoustic model that aligns the transcripts to find the cuts. If it is None, the recordings are cut at
            their quietest places.
        normaliser: The text normaliser, which gives the spoken readings of the transcripts.
        anchor: Whether a transcript may differ from its speech, as for `Aligner`. If True, short recordings are also
            cut.
    """
    if model is None:
        return store.divided(
            {store.recordings[index].utterance.id: quietest_pieces(store, index) for index in long_recordings(store)}
        )
    least = anchored_seconds(anchor)
    chosen = (index for index, recording in enumerate(store.recordings) if recording.seconds > least)
    found = anchored_pieces(store, model, normaliser, chosen)
    if lost := [name for name, pieces in found.items() if not pieces]:
        log.warning(
            "Too little of the text of %s was recognised to tell which parts were spoken, so the whole text is "
            "aligned.",
            some_of(lost),
        )
    return Segmenter(model, normaliser).along_transcripts(store, {name: one for name, one in found.items() if one})
