"""Generating IPA pronunciations for a language that has no lexicon.

They come from the grapheme-to-phoneme rules of the Epitran library. If no rules apply, each word is transliterated, and
its letters are given their usual sounds.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from anyascii import anyascii

from ctxam.runtime.errors import CtxamError, MissingPackageError, require_type
from ctxam.runtime.files import PACKAGE
from ctxam.text import ipa
from ctxam.text.lexicon import UNDETERMINED
from ctxam.text.transliteration import rough_pronunciations

CMUDICT = PACKAGE / "models" / "english" / "stressed.dict.gz"
TRANSLITERATION = "transliteration"
# Each script, by the first word of its letters' names in Unicode: its ISO 15924 code, and the language whose rules read
# it when the text's own language has none. Scripts that write all their vowels as letters need no such language.
SCRIPTS = ipa.parse_pairs(
    """
    LATIN=Latn: CYRILLIC=Cyrl: ARABIC=Arab:ara BENGALI=Beng:ben CJK=Hani:cmn DEVANAGARI=Deva:hin ETHIOPIC=Ethi:amh
    GEORGIAN=Geor:kat GUJARATI=Gujr:hin GURMUKHI=Guru:pan HANGUL=Hang:kor HIRAGANA=Hira:jpn KANNADA=Knda:kan
    KATAKANA=Kana:jpn KHMER=Khmr:khm LAO=Laoo:lao MALAYALAM=Mlym:mal MYANMAR=Mymr:mya ORIYA=Orya:ori
    SINHALA=Sinh:sin SYRIAC=Syrc:aii TAMIL=Taml:tam TELUGU=Telu:tel THAI=Thai:tha
    """
)
# The languages that Epitran knows by another ISO 639-3 code, or whose spelling is that of a close relative.
RULES_OF = ipa.parse_pairs(
    """
    zho=cmn fil=tgl nep=npi kur=kmr pus=pbu nor=nno nob=nno bos=hrv que=quy zsm=msa slk=ces
    """
)
VARIANT_RULES = {"mon-Cyrl": "mon-Cyrl-bab", "hat-Latn": "hat-Latn-bab"}  # Epitran's names for these rule sets
CANTONESE_REGIONS = "HK", "MO"
GUJARATI_AS_DEVANAGARI = {code: code - 0x180 for code in range(0xA80, 0xB00)}  # the Unicode blocks are parallel
AS_IPA = str.maketrans("g:", "ɡː", "'")  # fixes the ASCII symbols that some rules write or pass through
ABJADS = "ARABIC", "HEBREW", "SYRIAC"  # scripts that leave short vowels out


class GuessedPronunciations(NamedTuple):
    """A word's alternative pronunciations, and the name of the method that produced them."""

    variants: list[tuple[str, ...]]  # in IPA; empty if no letter of the word can be pronounced
    source: str


def checked_tag(language: str) -> str:
    """Return the standard form of the BCP 47 tag `language`, such as `pt-BR` for `pt_br`."""
    import langcodes  # imported here, so that a run with no language does not load its tables

    require_type("language", language, str, 'a BCP 47 tag such as "es"')
    if not langcodes.tag_is_valid(language):
        raise CtxamError(
            f'language must be a BCP 47 tag, such as es, pt-BR or yue, but it is "{language}". '
            f"For a language that has no tag, give {UNDETERMINED}."
        )
    return langcodes.Language.get(language).to_tag()


def script_of(text: str) -> str:
    """Return the script of most letters of `text`, as Unicode names it: `LATIN`, `CYRILLIC`, `CJK` and so on."""
    names = (unicodedata.name(letter, "") for letter in text if unicodedata.category(letter) in ("Ll", "Lu", "Lo"))
    return next(iter(Counter(name.partition(" ")[0] for name in names).most_common(1)), ("", 0))[0]


@cache
def _rule_names() -> frozenset[str]:
    package = find_spec("epitran")  # not imported, since that takes a second and may never be needed
    assert package and package.origin
    return frozenset(path.stem for path in Path(package.origin).with_name("data").glob("map/*.csv"))


@cache
def _epitran(name: str) -> Callable[[str], str]:
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    try:
        from epitran.simple import SimpleEpitran
    finally:  # importing Epitran configures the root logger, which belongs to the user's program
        root.handlers = handlers
        root.setLevel(level)
    return SimpleEpitran(name).transliterate


@cache
def _japanese_tokeniser() -> Any:
    try:
        from janome.tokenizer import Tokenizer
    except ImportError:
        raise MissingPackageError(
            "Reading Japanese needs a dictionary. Run `pip install 'ctxam[japanese]'`, or give lexicon=FILE."
        ) from None
    return Tokenizer()


def _in_katakana(word: str) -> str:
    tokens = _japanese_tokeniser().tokenize(word)
    return "".join(token.surface if token.phonetic == "*" else token.phonetic for token in tokens)


def _in_jyutping(character: str) -> str:
    from ToJyutping import get_jyutping_list

    return re.sub(r"\d", "", get_jyutping_list(character)[0][1] or "")


def _in_pinyin(character: str) -> str:
    return anyascii(character).lower()


def _with_short_vowels(phones: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Return four variants of `phones` with schwas inserted, for a script that does not write short vowels.

    A schwa may go between any two adjacent consonants. The variants have one in all such places, in the first, third
    and other odd-numbered places, in the even-numbered places, and in none.
    """
    gaps = [place for place in range(1, len(phones)) if not any(map(ipa.is_vowel, phones[place - 1 : place + 1]))]
    return [
        tuple(sound for place, phone in enumerate(phones) for sound in ("ə", phone)[place not in filled :])
        for filled in (gaps, gaps[::2], gaps[1::2], [])
    ]


def _phones(transcription: str) -> tuple[str, ...]:
    """Split a `transcription` from Epitran into IPA phones, and merge each doubled phone into one long phone.

    Epitran passes through letters that it has no rule for. Such letters get a rough pronunciation by transliteration.
    """
    phones: list[str] = []
    for phone in ipa.split_phones(transcription.translate(AS_IPA)):
        if ipa.sounds_of(phone) is None:
            phones += next(iter(rough_pronunciations(phone.lower())), ())
        elif phones[-1:] == [phone]:  # no boundary can be heard inside a long sound
            phones[-1] = phone.rstrip("ː") + "ː"
        elif ipa.sounds_of(phone):
            phones.append(phone)
    return tuple(phones)


class Language:
    """The word segmentation and grapheme-to-phoneme rules of the language with a BCP 47 `tag`."""

    def __init__(self, tag: str) -> None:
        import langcodes

        parsed = langcodes.Language.get(tag)
        try:
            code = parsed.to_alpha3()
        except LookupError:  # a private tag, as a language with no code of its own may have
            code = UNDETERMINED
        self.code = "yue" if code == "zho" and parsed.territory in CANTONESE_REGIONS else RULES_OF.get(code, code)

    def words(self, text: str) -> list[str]:
        """Divide `text`, which has no spaces, into words.

        Japanese is divided by a morphological analyser. In other languages, each Chinese character becomes one word,
        and text in any other script, such as Thai, is not divided.
        """
        if self.code == "jpn":
            return list(_japanese_tokeniser().tokenize(text, wakati=True))
        return re.findall(r"[\u3400-\u9fff]|[^\u3400-\u9fff]+", text)

    def _rules(self, script: str) -> tuple[str, Callable[[str], list[str]]] | None:
        """Return the name of the Epitran rule set for words in `script`, and a function that prepares a word for it.

        The function converts a word into the strings to pass to Epitran, such as pinyin syllables for Chinese. The
        result is None if no rule set applies.
        """
        code, usual = SCRIPTS.get(script, ":").split(":")
        if self.code == "jpn" and code in ("Hani", "Hira", "Kana"):
            return "jpn-Kana", lambda word: [_in_katakana(word)]
        if code == "Hani" and self.code == "yue":
            return "yue-Latn", lambda word: [_in_jyutping(character) or _in_pinyin(character) for character in word]
        if code == "Hani":
            return "cmn-Latn", lambda word: list(map(_in_pinyin, word))
        if code == "Gujr":
            return "hin-Deva", lambda word: [word.translate(GUJARATI_AS_DEVANAGARI)]
        own = () if self.code in ("cmn", "yue") else (self.code,)  # Latin words in Chinese are foreign, not romanised
        names = (VARIANT_RULES.get(f"{language}-{code}", f"{language}-{code}") for language in (*own, usual))
        return next(((name, lambda word: [word]) for name in names if name in _rule_names()), None)

    def source(self, script: str) -> str:
        """Return the name, for use in messages, of the method that generates pronunciations for words in `script`.

        It is a phrase such as `Epitran's rules spa-Latn`, or `transliteration` if no rule set applies.
        """
        rules = self._rules(script)
        return f"Epitran's rules {rules[0]}" if rules else TRANSLITERATION

    def pronounce(self, word: str) -> GuessedPronunciations:
        """Return the IPA pronunciations of `word`, which must be in lower case and have no digit and no hyphen."""
        script = script_of(word)
        rules = self._rules(script)
        phones = rules and sum((_phones(_epitran(rules[0])(part)) for part in rules[1](word)), ())
        variants = [phones] if phones else rough_pronunciations(word)
        if script in ABJADS:
            variants = [filled for variant in variants[:1] for filled in _with_short_vowels(variant)]
        return GuessedPronunciations(list(dict.fromkeys(variants)), self.source(script) if phones else TRANSLITERATION)
