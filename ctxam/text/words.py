"""Normalising written words for comparison: case, apostrophes, punctuation and stress digits."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from ctxam.runtime.errors import require, require_type, wrong_type
from ctxam.text.files import clean

ANNOTATION = re.compile(r"\W*[\[<{].*[]>}]\W*")  # such as [noise]
APOSTROPHES = str.maketrans(dict.fromkeys("’‘ʼ´`", "'"))


def fold(word: str) -> str:
    """Return `word` case-folded and with every kind of apostrophe replaced by `'`, for comparing words."""
    if word.isascii():  # this path is several times as fast, and every word of a lexicon is folded at start-up
        return word.lower().replace("`", "'")
    return word.casefold().translate(APOSTROPHES)


def with_turkish_case(word: str) -> str:
    """Return `word` with I replaced by ı and İ by i, as lower-casing does in Turkish and related languages."""
    return word.replace("I", "ı").replace("İ", "i")


def without_stress(phone: str) -> str:
    """Return `phone` without the digit that marks stress in CMUdict."""
    return re.sub(r"(?<=\D)[012]$", "", phone)


def strip_punctuation(word: str) -> str:
    """Return `word` without the punctuation at its ends."""
    start = 0
    end = len(word)
    while start < end and unicodedata.category(word[start]).startswith("P"):
        start += 1
    while end > start and unicodedata.category(word[end - 1]).startswith("P"):
        end -= 1
    return word[start:end]


def checked_sentences(sentences: Iterable[str | Sequence[str]], name: str) -> list[list[str]]:
    """Return the user's sentences as lists of words, after checking that each is a string or a list of words.

    `name` is the argument's name in error messages.
    """
    accepted = "a list of strings, or of lists of words"
    require(isinstance(sentences, Iterable) and not isinstance(sentences, str), wrong_type(name, sentences, accepted))
    split = []
    for sentence in sentences:
        require_type(f"Each of {name}", sentence, Sequence, "a string or a list of words")
        words = clean(sentence).split() if isinstance(sentence, str) else list(sentence)
        for word in words:
            require_type(f"Each word of {name}", word, str, "a string")
        split.append(words)
    return split
