"""The built-in rules that give each written token its readings, which are the ways in which it may be spoken."""

import re
from collections.abc import Iterable
from itertools import islice, product
from typing import NamedTuple

from ctxam.text.abbreviations import CURRENCIES, SOUNDS, expansions, unit_names
from ctxam.text.codes import VOWEL, address_forms, roman_value, spelled_out
from ctxam.text.languages import Language
from ctxam.text.lexicon import Lexicon, primary_language
from ctxam.text.words import ANNOTATION, fold, strip_punctuation

Reading = tuple[str, ...]
UNSPOKEN: Reading = ()
MAX_READINGS = 20
HYPHEN = re.compile("[-‐‑]")
_TIME = r"\d+(:\d\d)+([.,]\d+)?"
TIMESTAMP = re.compile(rf"[\[(<{{]{_TIME}( ?(-+>?|–) ?{_TIME})?[])>}}]:?|#?\d+[:;]\d\d[:;]\d\d([-.,:;]\d+)?[:#]?|-->")
# Chinese, Japanese, Thai, Lao, Burmese and Khmer, which have no spaces between words.
UNSPACED = re.compile("[\u3040-\u30ff\u3400-\u9fff\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
LONGEST_WORD = 24  # characters
LARGE_NUMBERS = "thousand", "million", "billion", "trillion"


class Context(NamedTuple):
    """The properties of the surrounding text that affect how a token is read."""

    is_in_capitals: bool = False  # True if the whole text is in capitals, which then mark no abbreviation
    after: str = ""  # "0" if the previous token is a number, or its currency sign if it is a sum of money


def _language(lexicon: Lexicon) -> str | None:
    from ctxam.text.numbers import language_of  # most texts have no digits

    return language_of(lexicon)


def is_english(lexicon: Lexicon) -> bool:
    """Return whether `lexicon` is English, according to its language tag.

    A lexicon with no tag counts as English if it has the words `the`, `and` and `of`.
    """
    if lexicon.language:
        return primary_language(lexicon.language) == "en"
    return all(map(lexicon.headword, ("the", "and", "of")))


def unspaced_words(text: str, lexicon: Lexicon) -> list[str]:
    """Segment `text`, in a script without spaces such as Chinese, into words.

    If `lexicon` uses a language's grapheme-to-phoneme rules, the text is divided by that language's word segmenter.
    Otherwise it is divided into the words of the lexicon.
    """
    if lexicon.rule_language:
        return Language(lexicon.rule_language).words(text)
    return segment_by_lexicon(text, lexicon)


def segment_by_lexicon(text: str, lexicon: Lexicon) -> list[str]:
    """Segment `text` into words of `lexicon`, with the fewest unmatched characters and then with the fewest words.

    Each unmatched character, which is one that no word of the lexicon covers, becomes a word of its own.
    """
    best = [(0, 0, 0)]  # for each prefix: unmatched characters, word count, and start of the last word
    for end in range(1, len(text) + 1):
        starts = range(max(0, end - LONGEST_WORD), end)
        known = [(best[start][0], best[start][1] + 1, start) for start in starts if lexicon.spells(text[start:end])]
        best.append(min([*known, (best[-1][0] + 1, best[-1][1] + 1, end - 1)]))
    edges = [len(text)]
    while edges[-1]:
        edges.append(best[edges[-1]][2])
    return [text[start:end] for start, end in zip(edges[:0:-1], edges[-2::-1], strict=True)]


def _preferring_known(texts: Iterable[str], lexicon: Lexicon) -> list[Reading]:
    """Split each spoken form in `texts` into a tuple of words, and list first the forms that `lexicon` fully covers."""

    def words(text: str) -> Reading:
        parts = (part for word in text.split() for part in ([word] if lexicon.spells(word) else HYPHEN.split(word)))
        return tuple(
            word for part in parts for word in (unspaced_words(part, lexicon) if UNSPACED.search(part) else [part])
        )

    readings = [reading for reading in dict.fromkeys(map(words, texts)) if reading]
    if lexicon.by_rules:  # rules pronounce any word, so having an entry is no reason to prefer a reading
        return readings
    return sorted(readings, key=lambda reading: not all(map(lexicon.knows, reading)))


def _number_readings(written: str, lexicon: Lexicon) -> list[Reading]:
    if not (language := lexicon.derived(_language)):
        return []
    from ctxam.text.numbers import spoken_forms

    bare = written.strip("\"'“”‘’«»()!?,;:…—–").rstrip(".").rstrip("\"'”’»)")
    return _preferring_known(spoken_forms(bare, language), lexicon)


def _compound_readings(bare: str, lexicon: Lexicon) -> list[Reading]:
    """Return the spoken forms of a compound such as `20-year-old`, `B52` or `l'homme`, by reading each part in turn.

    `bare` is the token without its outer punctuation. The list is empty unless every part has a spoken form.
    """
    splits = [re.findall(r"\d+(?:[.,]\d+)*(?:st|nd|rd|th|%)?|&|[^-‐‑–/.&\d]+", bare)]
    for mark in re.finditer("['’ʼ]", bare):
        splits.append([bare[: mark.end()], bare[mark.end() :]])
        if fold(bare[mark.start() :]) != "'s":  # the sound of 's depends on the preceding word
            splits.append([bare[: mark.start()], bare[mark.start() :]])

    def read(part: str) -> list[Reading]:
        if (lexicon.spells(part) and lexicon.knows(part)) or (lexicon.by_rules and not part[:1].isdigit()):
            return [(part,)]
        if part[:1].isdigit():
            return _number_readings(part, lexicon)
        if part == "&" and is_english(lexicon):
            return [("and",)]
        # Guessing phones for the whole token would drop its digits, so this part is guessed separately.
        guessed = [(part,)] if VOWEL.search(part) and part.isalpha() and any(map(str.isdecimal, bare)) else []
        return guessed + [tuple(text.split()) for text in spelled_out(part, lexicon, False)]

    if lexicon.by_rules:  # rules read a word whole, unless it has digits
        splits = splits[:1] if any(map(str.isdecimal, bare)) else []
    for parts in splits:
        choices = list(map(read, parts))
        if len(parts) > 1 and all(choices):
            # Readings come first if all their parts are read in the usual way, or in the same way.
            picks = sorted(
                islice(product(*(range(len(own)) for own in choices)), 10 * MAX_READINGS),
                key=lambda row: (len(set(row)) > 1, sum(row)),
            )
            chosen = [[own[pick] for own, pick in zip(choices, row, strict=True)] for row in picks]
            if re.fullmatch(r"\d+[-–]\d+", bare) and is_english(lexicon):
                return [(*low, *to, *high) for low, high in chosen for to in (("to",), ())]
            return [sum(row, ()) for row in chosen]
    return []


def _roman_readings(value: int, lexicon: Lexicon) -> list[Reading]:
    """Return the readings of a Roman numeral: as a cardinal (`Chapter XII`) and as an ordinal (`Henry VIII`)."""
    if not (language := lexicon.derived(_language)):
        return []
    from ctxam.text.numbers import ordinal_forms, spoken_forms

    ordinals = ordinal_forms(value, language)[:2] if value < 100 else []
    with_article = [f"the {ordinal}" for ordinal in ordinals if language == "en"]
    return _preferring_known([*spoken_forms(str(value), language)[:4], *with_article, *ordinals], lexicon)


def _english_texts(written: str, bare: str, lexicon: Lexicon, context: Context) -> list[str]:
    """Return the English spoken forms of a token that is an abbreviation, a unit, or a web or email address."""
    is_known = lexicon.knows(written)
    texts = unit_names(bare, bool(context.after)) if context.after or not (is_known and context.is_in_capitals) else []
    if not (is_known and (written.isupper() or written in lexicon)):
        texts += expansions(written, bare)
    if context.after in CURRENCIES and fold(bare) in LARGE_NUMBERS:
        texts.append(f"{bare} {CURRENCIES[context.after].plural}")
    if written.startswith("#") and bare.isdecimal():
        texts += [f"number {' '.join(reading)}" for reading in _number_readings(bare, lexicon)[:2]]
    return texts + address_forms(bare, lexicon) if "." in bare else texts


def readings_of(written: str, lexicon: Lexicon, context: Context = Context()) -> tuple[Reading, ...]:  # noqa: B008
    """Return the alternative spoken forms of the token `written`, each as a tuple of words.

    An ordinary word has itself as its only spoken form. Free-standing punctuation gives an empty result.
    """
    is_entry = written in lexicon and written not in lexicon.guessed
    if not is_entry and TIMESTAMP.fullmatch(written):
        return (UNSPOKEN,)
    may_be_code = context.after or unit_names(written, False) or (written.isupper() and not context.is_in_capitals)
    if ANNOTATION.fullmatch(written) or (is_entry and not may_be_code):
        return ((written,),)
    bare = strip_punctuation(written)
    is_known = lexicon.knows(written)
    readings: list[Reading] = [(written,)] * is_known
    if lexicon.derived(is_english):
        readings += _preferring_known(_english_texts(written, bare, lexicon, context), lexicon)
    if value := roman_value(bare, lexicon, context.is_in_capitals):
        readings += _roman_readings(value, lexicon)
    if not is_known and any(map(str.isdecimal, bare)):
        readings += _number_readings(written, lexicon)
        readings += _compound_readings(bare, lexicon) if re.fullmatch(r"\d+-\d+", bare) else []  # also read as a range
    # A token with no reading yet, or a short Roman numeral, may be an ordinary word whose phones are guessed.
    if not readings or (value and not is_known and VOWEL.search(bare) and len(bare) <= 3):
        readings += _compound_readings(bare, lexicon) or [(written,)] * bool(bare)
    if letters := [tuple(text.split()) for text in spelled_out(bare, lexicon, context.is_in_capitals)]:
        is_unsayable = not (is_known or VOWEL.search(bare) or lexicon.by_rules) and readings == [(written,)]
        readings = letters + readings * (not bare.isupper()) if is_unsayable else readings + letters
    if SOUNDS.fullmatch(written):
        readings += [(f"[{bare}]",), UNSPOKEN]
    return tuple(dict.fromkeys(readings))[:MAX_READINGS]
