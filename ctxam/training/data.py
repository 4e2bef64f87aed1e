"""From a corpus to the speech that stages train on."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.utterance import Skips, Utterance
from ctxam.features.store import FeatureStore
from ctxam.model.cutting import LONG_SECONDS
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log

MAX_UNKNOWN_SHARE = 0.5


def transcribed(utterances: Sequence[Utterance], lexicon: Lexicon, skips: Skips) -> list[Utterance]:
    """The utterances that have words to align."""
    kept = []
    for utterance in utterances:
        if utterance.problem:
            skips.add(utterance.id, utterance.problem)
        elif utterance.words is None:
            skips.add(utterance.id, f"{utterance.where}: there is no transcript. Add one, or remove the audio.")
        elif not lexicon.spoken(utterance.words):
            skips.add(utterance.id, f"{utterance.where}: the transcript is empty. Fill it in, or remove the audio.")
        else:
            kept.append(utterance)
    return kept


def unknown_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """Count the words that the lexicon lacks, and stop if they are most of the speech."""
    words = Counter(word for utterance in utterances for word in lexicon.spoken(utterance.words or ()))
    unknown = Counter({word: count for word, count in words.items() if lexicon.spelling(word) is None})
    share, commonest = unknown.total() / max(words.total(), 1), " ".join(word for word, _ in unknown.most_common(8))
    require(
        share <= MAX_UNKNOWN_SHARE,
        f"The lexicon lacks {share:.0%} of the words, such as: {commonest}. Give one that has them.",
    )
    if unknown:
        log.info("The lexicon lacks %.1f %% of the words, which count as garbage; see unknown_words.txt.", 100 * share)
    return unknown


def warn_of_unseen_phones(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    words = {word for utterance in utterances for word in utterance.words or ()}
    used = {phone for word in words for variant in lexicon.pronounce(word) for phone in variant.phones}
    if unseen := [phone for phone in lexicon.phones if phone not in used]:
        log.warning(
            "These phones never occur in training, so their models are only average speech: %s", " ".join(unseen)
        )


def subset(store: FeatureStore, hours: float | None, shortest: bool) -> np.ndarray:
    """This rank's part of about `hours` of speech, with no long recording. The choice is the same on any ranks."""
    ranks = store.resources.ranks
    shares = ranks.gather(np.array([recording.seconds for recording in store.recordings]))
    seconds, first = np.concatenate(shares), sum(map(len, shares[: ranks.rank]))
    order = (
        np.argsort(np.concatenate(ranks.gather(store.lengths)), kind="stable")
        if shortest
        else np.random.default_rng(store.resources.seed).permutation(len(seconds))
    )
    order = order[seconds[order] <= LONG_SECONDS]
    require(
        len(order),
        f"All recordings are over {LONG_SECONDS:.0f} s, and a flat start needs shorter ones. "
        "Mark the utterances of a few minutes in a TextGrid, or give init=MODEL.",
    )
    chosen = np.sort(order[: 1 + np.searchsorted(np.cumsum(seconds[order]), (hours or np.inf) * 3600)]) - first
    return chosen[(chosen >= 0) & (chosen < len(store.lengths))]
