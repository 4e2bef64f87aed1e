"""Short pieces for a flat start, when a corpus has only long recordings."""

import zlib

import numpy as np

from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.acoustic_model import ENGLISH, load_model
from ctxam.inference.aligner import with_guesses
from ctxam.inference.cutting import anchored_pieces
from ctxam.inference.scoring import running
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.text.tokens import AS_WRITTEN

SEED_HOURS = 1.0
PIECE_SECONDS = 6.0


def with_short_pieces(store: FeatureStore) -> FeatureStore:
    """`store`; or if it has no short recording, with an hour of it cut by the English model. Every rank must call it.

    That model only says where to cut. It reads the text as English, which is enough in many a Latin script.
    """
    resources = store.resources
    listed = resources.ranks.join([(one.utterance.id, one.seconds) for one in store.recordings])
    if any(seconds <= LONG_SECONDS for _, seconds in listed):
        return store
    listed.sort(key=lambda one: zlib.crc32(one[0].encode()))
    count = 1 + np.searchsorted(np.cumsum([seconds for _, seconds in listed]), 3600 * SEED_HOURS)
    chosen = {name for name, _ in listed[:count]}
    log.info("All recordings are long, so the built-in model cuts %d of them for the flat start.", len(chosen))
    mine = {one.utterance.id: index for index, one in enumerate(store.recordings) if one.utterance.id in chosen}
    utterances = [store.recordings[index].utterance for index in mine.values()]
    model = with_guesses(load_model(ENGLISH), utterances).to(resources.device)
    cuts = {}
    with running(model):
        own = FeatureStore.extract(
            utterances, model.front_end.extractor, Resources(resources.device, resources.backend)
        )
        found = anchored_pieces(own, model, AS_WRITTEN, range(len(own.recordings)), PIECE_SECONDS)
    for index, (name, pieces) in enumerate(found.items()):
        frames = np.searchsorted(store.edges(mine[name]), own.edges(index)).clip(max=store.lengths[mine[name]])
        if pieces:
            cuts[name] = [Piece(frames[piece.start], frames[piece.end], piece.text) for piece in pieces]
    return store.divided(cuts)
