"""Filtering out utterances with missing or overlong transcripts, and checking the lexicon's coverage."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ctxam.corpus.audio import probe
from ctxam.corpus.failures import Failure, FailureKind
from ctxam.corpus.transcripts import UNSUPPORTED
from ctxam.corpus.utterance import Utterance, words_of
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser

MAX_UNKNOWN_SHARE = 0.5
MOST_CHARACTERS, MOST_CHARACTERS_PER_SECOND = 10_000, 500  # speech has about 15 a second


class UsableUtterances(NamedTuple):
    """The utterances that passed a check of their transcripts, and a failure for each of the others."""

    utterances: list[Utterance]
    failures: list[Failure]


def _no_transcript_message(utterance: Utterance) -> str:
    if (path := utterance.transcript) is not None:
        kind = UNSUPPORTED.get(path.suffix.lower())
        what = (
            f"{kind} in the format {path.suffix}, which ctxam does not read"
            if kind
            else "not a known transcript format"
        )
        return f"{path}: this is {what}. Save its words as plain text, in a .txt file of the same name."
    return (
        f"{utterance.where}: there is no transcript. Type one into a .txt file of the same name, or have a recogniser "
        "write one beside the audio, as `whisper AUDIO --output_format json --word_timestamps True` does."
    )


def with_transcripts(
    utterances: Sequence[Utterance], lexicon: Lexicon, normaliser: Normaliser = DEFAULT_NORMALISER
) -> UsableUtterances:
    """Return the utterances that have a usable transcript, and a `Failure` for each other utterance.

    An utterance fails if its entry in the data set is faulty, or if its transcript is missing or has no words.
    """
    result = UsableUtterances([], [])
    for utterance in utterances:
        if utterance.problem:
            result.failures.append(Failure.of_listing(utterance))
        elif utterance.text is None:
            result.failures.append(Failure(utterance.id, FailureKind.TRANSCRIPT, _no_transcript_message(utterance)))
        elif not any(words_of([utterance], lexicon, normaliser)):
            message = f"{utterance.where}: the transcript is empty. Fill it in, or remove the audio."
            result.failures.append(Failure(utterance.id, FailureKind.TRANSCRIPT, message))
        else:
            result.utterances.append(utterance)
    return result


def _overlong_failure(utterance: Utterance, anchored_seconds: float) -> Failure | None:
    text = utterance.text or ""
    if len(text) > MOST_CHARACTERS and not utterance.problem:
        with suppress(CtxamError):  # bad audio is reported when it is read
            seconds, characters = probe(utterance).seconds, sum(map(str.isalnum, text))
            if seconds <= anchored_seconds and characters > MOST_CHARACTERS + MOST_CHARACTERS_PER_SECOND * seconds:
                message = (
                    f"{utterance.where}: the transcript has {len(text):,} characters, far more than can be said in "
                    f"{seconds:.2f} s. Check that the two belong together, or align with anchor=true."
                )
                return Failure(utterance.id, FailureKind.NO_PATH, message)
    return None


def without_overlong_transcripts(
    utterances: Sequence[Utterance], anchored_seconds: float = math.inf
) -> UsableUtterances:
    """Filter out utterances whose transcripts are far too long for their audio, before the text is tokenised.

    An utterance longer than `anchored_seconds` is always kept, because the aligner searches such an utterance for the
    parts of its transcript that were spoken.
    """
    failures = [_overlong_failure(utterance, anchored_seconds) for utterance in utterances]
    kept = [utterance for utterance, failure in zip(utterances, failures, strict=True) if not failure]
    return UsableUtterances(kept, list(filter(None, failures)))


def unknown_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """Count the words that the lexicon lacks, and raise a `CtxamError` if they are over half of all words."""
    words = Counter(words_of(utterances, lexicon))
    unknown = Counter({word: count for word, count in words.items() if lexicon.headword(word) is None})
    share = unknown.total() / max(words.total(), 1)
    commonest = " ".join(word for word, _ in unknown.most_common(8))
    require(
        share <= MAX_UNKNOWN_SHARE,
        f"The lexicon lacks {share:.0%} of the words, such as: {commonest}. Give a lexicon that has them. "
        "When aligning, you can instead add a few words to the model's own lexicon with words=FILE, or name the "
        "text's language with language=TAG, which needs no lexicon.",
    )
    if unknown:
        log.info(
            "The lexicon lacks %.1f %% of the words, which get the garbage phone; see unknown_words.txt.", 100 * share
        )
    return unknown


def warn_of_unseen_phones(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    """Warn of the lexicon's phones that occur in no pronunciation of any word of `utterances`."""
    words = set(words_of(utterances, lexicon))
    used = {phone for word in words for variant in lexicon.pronounce(word) for phone in variant.phones}
    if unseen := [phone for phone in lexicon.phones if phone not in used]:
        log.warning(
            "These phones never occur in the training transcripts, so their models represent only average speech: %s",
            " ".join(unseen),
        )
