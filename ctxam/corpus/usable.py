"""Which utterances and words can be used."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ctxam.corpus.failures import Failure, FailureKind
from ctxam.corpus.utterance import Utterance, words_of
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import AS_WRITTEN, Normaliser

MAX_UNKNOWN_SHARE = 0.5


class Transcribed(NamedTuple):
    utterances: list[Utterance]  # that have words to align
    failures: list[Failure]  # of the others


def transcribed(utterances: Sequence[Utterance], lexicon: Lexicon, normaliser: Normaliser = AS_WRITTEN) -> Transcribed:
    """Set aside the utterances that have no words."""
    result = Transcribed([], [])
    for utterance in utterances:
        if utterance.problem:
            result.failures.append(Failure.of_listing(utterance))
        elif utterance.text is None:
            message = f"{utterance.where}: there is no transcript. Add one, or remove the audio."
            result.failures.append(Failure(utterance.id, FailureKind.TRANSCRIPT, message))
        elif not any(words_of([utterance], lexicon, normaliser)):
            message = f"{utterance.where}: the transcript is empty. Fill it in, or remove the audio."
            result.failures.append(Failure(utterance.id, FailureKind.TRANSCRIPT, message))
        else:
            result.utterances.append(utterance)
    return result


def unknown_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """Count the words that the lexicon lacks, and stop if they are most of the speech."""
    words = Counter(words_of(utterances, lexicon))
    unknown = Counter({word: count for word, count in words.items() if lexicon.headword(word) is None})
    share = unknown.total() / max(words.total(), 1)
    commonest = " ".join(word for word, _ in unknown.most_common(8))
    require(
        share <= MAX_UNKNOWN_SHARE,
        f"The lexicon lacks {share:.0%} of the words, such as: {commonest}. Give one that has them.",
    )
    if unknown:
        log.info("The lexicon lacks %.1f %% of the words, which count as garbage; see unknown_words.txt.", 100 * share)
    return unknown


def warn_of_unseen_phones(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    words = set(words_of(utterances, lexicon))
    used = {phone for word in words for variant in lexicon.pronounce(word) for phone in variant.phones}
    if unseen := [phone for phone in lexicon.phones if phone not in used]:
        log.warning(
            "These phones never occur in training, so their models are only average speech: %s", " ".join(unseen)
        )
