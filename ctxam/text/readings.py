"""How a written token is read aloud, when the lexicon does not have it as it stands."""

import re
from collections.abc import Iterable
from itertools import islice, product

from ctxam.text.languages import Language
from ctxam.text.lexicon import Lexicon, primary_language
from ctxam.text.words import ANNOTATION, fold, strip_punctuation

Reading = tuple[str, ...]
UNSPOKEN: Reading = ()
MAX_READINGS = 16
HYPHEN = re.compile("[-‐‑]")
TIMESTAMP = re.compile(r"[\[(<{]\d+(:\d\d)+([.,]\d+)?[])>}]:?|\d+:\d\d:\d\d([.,]\d+)?:?")
# Chinese, Japanese, Thai, Lao, Burmese and Khmer, which have no spaces between words.
UNSPACED = re.compile("[\u3040-\u30ff\u3400-\u9fff\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
LONGEST_WORD = 24  # characters
ENGLISH = {
    "mr": "mister",
    "mrs": "missus|misses",
    "ms": "miss",
    "dr": "doctor|drive",
    "st": "saint|street",
    "prof": "professor",
    "jr": "junior",
    "sr": "senior",
    "mt": "mount",
    "ave": "avenue",
    "rd": "road",
    "etc": "et cetera",
    "vs": "versus",
    "e.g": "e g|for example",
    "i.e": "i e|that is",
    "km": "kilometers|kilometer",
    "kg": "kilograms|kilos",
    "&": "and",
    "%": "percent",
    "+": "plus",
    "@": "at",
    "=": "equals",
}


def _language(lexicon: Lexicon) -> str | None:
    from ctxam.text.numbers import language_of  # most texts have no digits

    return language_of(lexicon)


def is_english(lexicon: Lexicon) -> bool:
    """Whether `lexicon` is said to be of English, or else has the commonest English words."""
    if lexicon.language:
        return primary_language(lexicon.language) == "en"
    return all(map(lexicon.headword, ("the", "and", "of")))


def unspaced_words(text: str, lexicon: Lexicon) -> list[str]:
    """Divide `text`, whose script has no spaces, into words: those of `lexicon`, or those that its language finds."""
    if lexicon.orthography and lexicon.orthography.by_rules:
        return Language(lexicon.orthography.language).words(text)
    return by_lexicon(text, lexicon)


def by_lexicon(text: str, lexicon: Lexicon) -> list[str]:
    """`text` as the fewest words of `lexicon`, with as few characters as can be left over as words of their own."""
    best = [(0, 0, 0)]  # for each prefix: the characters left over, the words, and where the last one starts
    for end in range(1, len(text) + 1):
        starts = range(max(0, end - LONGEST_WORD), end)
        known = [(best[start][0], best[start][1] + 1, start) for start in starts if lexicon.spells(text[start:end])]
        best.append(min([*known, (best[-1][0] + 1, best[-1][1] + 1, end - 1)]))
    edges = [len(text)]
    while edges[-1]:
        edges.append(best[edges[-1]][2])
    return [text[start:end] for start, end in zip(edges[:0:-1], edges[-2::-1], strict=True)]


def _preferring_known(texts: Iterable[str], lexicon: Lexicon) -> list[Reading]:
    """First those whose words the lexicon has, and then those with words to be guessed."""

    def words(text: str) -> Reading:
        parts = (part for word in text.split() for part in ([word] if lexicon.spells(word) else HYPHEN.split(word)))
        return tuple(
            word for part in parts for word in (unspaced_words(part, lexicon) if UNSPACED.search(part) else [part])
        )

    readings = [reading for reading in dict.fromkeys(map(words, texts)) if reading]
    if lexicon.by_rules:  # then any word can be said, and the lexicon has only those that were met before
        return readings
    return sorted(readings, key=lambda reading: not all(map(lexicon.headword, reading)))


def _of_number(written: str, lexicon: Lexicon) -> list[Reading]:
    if not (language := lexicon.derived(_language)):
        return []
    from ctxam.text.numbers import spoken_forms

    bare = written.strip("\"'“”‘’«»()!?,;:…—–").rstrip(".").rstrip("\"'”’»)")
    return _preferring_known(spoken_forms(bare, language), lexicon)


def _of_parts(bare: str, lexicon: Lexicon) -> list[Reading]:
    """Of a compound such as `20-year-old`, `B52`, `U.S.A` or `l'homme`, if all of its parts can be read."""
    splits = [re.findall(r"\d+(?:[.,]\d+)*(?:st|nd|rd|th|%)?|[^-‐‑–/.\d]+", bare)]
    for mark in re.finditer("['’ʼ]", bare):
        splits.append([bare[: mark.end()], bare[mark.end() :]])
        if fold(bare[mark.start() :]) != "'s":  # whose sound depends on the word before
            splits.append([bare[: mark.start()], bare[mark.start() :]])

    def read(part: str) -> list[Reading]:
        if lexicon.spells(part) or (lexicon.by_rules and not part[:1].isdigit()):
            return [(part,)]
        return _of_number(part, lexicon) if part[:1].isdigit() else []

    if lexicon.by_rules:  # rules read a word whole, unless it has digits
        splits = splits[:1] if any(map(str.isdecimal, bare)) else []
    for parts in splits:
        choices = list(map(read, parts))
        if len(parts) > 1 and all(choices):
            readings = [sum(choice, ()) for choice in islice(product(*choices), MAX_READINGS)]
            if re.fullmatch(r"\d+[-–]\d+", bare) and is_english(lexicon):
                readings = [(*low, *to, *high) for low, high in product(*choices) for to in (("to",), ())]
            return readings
    return []


def readings_of(written: str, lexicon: Lexicon) -> tuple[Reading, ...]:
    """None for loose punctuation. A word that cannot be read in any other way is read as itself."""
    if written in lexicon or ANNOTATION.fullmatch(written):
        return (UNSPOKEN,) if written not in lexicon and TIMESTAMP.fullmatch(written) else ((written,),)
    if TIMESTAMP.fullmatch(written):
        return (UNSPOKEN,)
    bare = strip_punctuation(written)
    readings: list[Reading] = [(written,)] if lexicon.headword(written) else []
    expansions = ENGLISH.get(fold(bare or written))
    if expansions and not (readings and written.isupper()) and is_english(lexicon):
        readings += _preferring_known(expansions.split("|"), lexicon)
    if not readings and any(map(str.isdecimal, bare)):
        readings = _of_number(written, lexicon)
    readings = readings or _of_parts(bare, lexicon) or [(written,)] * bool(bare)
    return tuple(readings[:MAX_READINGS])
