"""Cutting long recordings into short pieces for a flat start, when a corpus has no short utterances."""

import zlib

import numpy as np

from ctxam.features.store import FeatureStore, Piece
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.inference.aligner import with_guesses
from ctxam.inference.cutting import anchored_pieces
from ctxam.inference.lexicons import ENGLISH, MULTILINGUAL, built_in_phones_fit, chosen_lexicon
from ctxam.inference.scoring import for_inference
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.text.letter_to_sound import LetterToSound
from ctxam.text.lexicon import Lexicon
from ctxam.text.readings import is_english
from ctxam.text.tokens import DEFAULT_NORMALISER

SEED_HOURS = 1.0
PIECE_SECONDS = 6.0


def _cutting_model(lexicon: Lexicon) -> AcousticModel:
    """Return the built-in acoustic model that cuts long recordings in the language of `lexicon`.

    English gets the English model. Other languages get the multilingual model, which takes its pronunciations from
    `lexicon` if the model covers the lexicon's phones.
    """
    if is_english(lexicon):
        return load_model(ENGLISH)
    model = load_model(MULTILINGUAL)
    fits = built_in_phones_fit(lexicon) and not lexicon.derived(LetterToSound).literal
    return model._with_lexicon(chosen_lexicon(model, lexicon.language, lexicon if fits else None))


def with_short_pieces(store: FeatureStore, lexicon: Lexicon) -> FeatureStore:
    """Return `store`, with about an hour of its speech cut into short pieces if all its recordings are long.

    Every rank must call this function. A built-in acoustic model chooses the cuts, and is used for nothing else.
    `lexicon` determines which built-in model is used, and may supply its pronunciations. The model guesses the
    pronunciations of words that it lacks.
    """
    resources = store.resources
    listed = resources.ranks.join([(one.utterance.id, one.seconds) for one in store.recordings])
    if any(seconds <= LONG_SECONDS for _, seconds in listed):
        return store
    listed.sort(key=lambda one: zlib.crc32(one[0].encode()))
    count = 1 + np.searchsorted(np.cumsum([seconds for _, seconds in listed]), 3600 * SEED_HOURS)
    chosen = {name for name, _ in listed[:count]}
    log.info(
        "All recordings are too long for a flat start, so a built-in model cuts %d of them into pieces.", len(chosen)
    )
    mine = {one.utterance.id: index for index, one in enumerate(store.recordings) if one.utterance.id in chosen}
    utterances = [store.recordings[index].utterance for index in mine.values()]
    model = with_guesses(_cutting_model(lexicon), utterances).to(resources.device)
    cuts = {}
    with for_inference(model):
        own = FeatureStore.extract(
            utterances, model.front_end.extractor, Resources(resources.device, resources.backend)
        )
        found = anchored_pieces(own, model, DEFAULT_NORMALISER, range(len(own.recordings)), PIECE_SECONDS)
    for index, (name, pieces) in enumerate(found.items()):
        frames = np.searchsorted(store.edges(mine[name]), own.edges(index)).clip(max=store.lengths[mine[name]])
        if pieces:
            cuts[name] = [Piece(frames[piece.start], frames[piece.end], piece.text) for piece in pieces]
    return store.divided(cuts)
