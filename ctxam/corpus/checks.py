"""What a data set holds, and what is wrong with it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ctxam.corpus.audio import probe, read_audio
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.matrices import read_matrix
from ctxam.corpus.spelling import letters
from ctxam.corpus.text import fold, strip_punctuation
from ctxam.corpus.utterance import Utterance, words_of
from ctxam.runtime.errors import CtxamError, require

BLOCK_SECONDS = 120
HOP, PHONE_SECONDS = 0.01, 0.03  # as by default: three states of one frame each
CLIPPED_SHARE = 0.005
SLOW = 1.0  # phones per second; speech has about ten


class Examined(NamedTuple):
    seconds: float = 0.0
    rate: int = 0  # 0 for features
    problem: str = ""  # why it will be skipped
    doubt: str = ""  # why it may do harm, though it will be used


def _sound(utterance: Utterance) -> Examined:
    if utterance.features and utterance.features[0] == utterance.audio:
        return Examined(len(read_matrix(utterance)) * HOP)
    (seconds, rate, _), clipped, heard = probe(utterance), 0, False
    for start in np.arange(0, seconds, BLOCK_SECONDS).tolist():
        levels = np.abs(read_audio(utterance, start, BLOCK_SECONDS)[0])
        clipped, heard = clipped + int((levels >= 0.999).sum()), heard or bool(levels.any())
    require(heard, f"{utterance.where}: the recording is empty or all zeros. Export it again.")
    share = clipped / (seconds * rate)
    return Examined(
        seconds, rate, "", f"{utterance.where}: {share:.1%} of the samples are clipped." * (share > CLIPPED_SHARE)
    )


def examine(utterance: Utterance, lexicon: Lexicon) -> Examined:
    """Read all of an utterance that has words."""
    try:
        found = _sound(utterance)
    except CtxamError as error:
        return Examined(problem=str(error))
    phones = sum(
        min(len(one.phones) for one in lexicon.pronounce(word)) for word in lexicon.spoken(utterance.words or ())
    )
    sizes = f"{utterance.where}: {phones} phones in {found.seconds:.2f} s"
    if phones * PHONE_SECONDS > found.seconds + HOP / 2:
        return Examined(problem=f"{sizes} are too many to say. Check the transcript and the audio.")
    return found._replace(
        doubt=found.doubt or f"{sizes} are very few. Is the transcript whole?" * (phones < SLOW * (found.seconds - 5))
    )


def phone_counts(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """How often each of the lexicon's phones is said, if every word has its first pronunciation."""
    counts = Counter(dict.fromkeys(lexicon.phones, 0))
    for word, count in Counter(words_of(utterances)).items():
        counts.update(
            {phone: count * n for phone, n in Counter(lexicon.pronounce(word)[0].phones).items() if phone in counts}
        )
    return counts


def missing_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Iterator[tuple[str, int, str]]:
    """Each word that `lexicon` lacks, the commonest first, with its count and the first place that has it."""
    counts, places = Counter[str](), dict[str, str]()
    for utterance in utterances:
        for word in (word for word in lexicon.spoken(utterance.words or ()) if not lexicon.spelling(word)):
            key = fold(strip_punctuation(word)) if letters(word) else word
            counts[key] += 1
            places.setdefault(key, utterance.place or str(utterance.audio))
    return ((word, count, places[word]) for word, count in counts.most_common())
