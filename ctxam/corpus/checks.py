"""Checking a data set for bad audio, implausible transcripts, unknown words and rare phones."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ctxam.corpus.audio import has_only_features, no_signal_message, probe, read_audio
from ctxam.corpus.failures import Failure, FailureKind
from ctxam.corpus.matrices import read_matrix
from ctxam.corpus.utterance import Utterance, words_of
from ctxam.runtime.errors import CtxamError, require
from ctxam.text.letter_to_sound import letters
from ctxam.text.lexicon import Lexicon
from ctxam.text.words import strip_punctuation

BLOCK_SECONDS = 120
HOP, PHONE_SECONDS = 0.01, 0.03  # seconds; by default, a phone has three states of at least one frame each
CLIPPED_SHARE = 0.005
SLOW = 1.0  # phones per second; speech has about ten


class UtteranceCheck(NamedTuple):
    """The result of checking one utterance: its duration, its sample rate and any faults."""

    seconds: float = 0.0
    rate: int = 0  # 0 for features
    failure: Failure | None = None  # why the utterance will be skipped, if it will
    doubt: str = ""  # a warning about an utterance that will still be used


def _check_audio(utterance: Utterance) -> UtteranceCheck:
    if has_only_features(utterance):
        return UtteranceCheck(len(read_matrix(utterance)) * HOP)
    seconds, rate, _ = probe(utterance)
    clipped = 0
    has_signal = False
    for start in np.arange(0, seconds, BLOCK_SECONDS).tolist():
        levels = np.abs(read_audio(utterance, start, BLOCK_SECONDS)[0])
        clipped = clipped + int((levels >= 0.999).sum())
        has_signal = has_signal or bool(levels.any())
    require(has_signal, no_signal_message(utterance))
    share = clipped / (seconds * rate)
    doubt = f"{utterance.where}: {share:.1%} of the samples are clipped." if share > CLIPPED_SHARE else ""
    return UtteranceCheck(seconds, rate, doubt=doubt)


def check_utterance(utterance: Utterance, lexicon: Lexicon, anchored_seconds: float = math.inf) -> UtteranceCheck:
    """Read all the audio of a transcribed utterance, and check that the transcript's length suits the duration.

    The utterance fails if its transcript has more phones than can be said in its duration. If the utterance is longer
    than `anchored_seconds`, such a transcript gives only a warning, because the aligner then searches for the parts of
    the transcript that were spoken.
    """
    try:
        examined = _check_audio(utterance)
    except CtxamError as error:
        return UtteranceCheck(failure=Failure(utterance.id, FailureKind.AUDIO, str(error)))
    phones = sum(
        min(len(variant.phones) for variant in lexicon.pronounce(word)) for word in words_of([utterance], lexicon)
    )
    sizes = f"{utterance.where}: {phones} phones in {examined.seconds:.2f} s"
    if phones * PHONE_SECONDS > examined.seconds + HOP / 2:
        if examined.seconds > anchored_seconds:
            return examined._replace(doubt=f"{sizes} are too many to say, so only some of the text can be aligned.")
        message = f"{sizes} are too many to say. Check the transcript and the audio."
        return UtteranceCheck(failure=Failure(utterance.id, FailureKind.NO_PATH, message))
    if phones < SLOW * (examined.seconds - 5) and not examined.doubt:
        return examined._replace(doubt=f"{sizes} are very few. Is the transcript whole?")
    return examined


def phone_counts(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """Count the occurrences of each of the lexicon's phones, using every word's first pronunciation."""
    counts = Counter(dict.fromkeys(lexicon.phones, 0))
    for word, count in Counter(words_of(utterances, lexicon)).items():
        counts.update(
            {phone: count * n for phone, n in Counter(lexicon.pronounce(word)[0].phones).items() if phone in counts}
        )
    return counts


def missing_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Iterator[tuple[str, int, str]]:
    """Yield each word of the transcripts that `lexicon` lacks, most frequent first.

    Each item is the word, its number of occurrences, and the location of the first utterance that has it. The location
    is the file and line that list the utterance, or else the audio's path.
    """
    counts = Counter[str]()
    places = dict[str, str]()
    for utterance in utterances:
        for word in (word for word in words_of([utterance], lexicon) if not lexicon.headword(word)):
            key = lexicon.lower(strip_punctuation(word)) if letters(word) else word
            counts[key] += 1
            places.setdefault(key, utterance.place or str(utterance.audio))
    return ((word, count, places[word]) for word, count in counts.most_common())
