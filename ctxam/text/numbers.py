"""The spoken forms of numbers in a lexicon's language, by the spell-out rules of the Unicode CLDR."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product

from unicode_rbnf import FormatPurpose, RbnfEngine

from ctxam.text.abbreviations import CURRENCIES, MONTHS, unit_names
from ctxam.text.files import clean
from ctxam.text.ipa import parse_pairs
from ctxam.text.lexicon import Lexicon

PROBES = range(1, 11)  # these numbers' words identify the language of a lexicon
NUMBERS_OF = {"nb": "no", "cmn": "zh", "zh-HK": "yue", "zh-MO": "yue", "zh-TW": "zh_Hant"}  # the CLDR's own names
MAX_DIGITS = 15  # a number with more digits is read digit by digit
NUMBER = re.compile(r"([-−+]?)([$£€]?)(\d+(?:[.,:/'’]\d+)*)([%$£€]|st|nd|rd|th|'?s|[ºª°]|er|e|\.)?", re.IGNORECASE)
GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,'’])\d{3})(?:\1\d{3})*")
DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)|(\d{4})([-/.])(\d\d?)\6(\d\d?)")
TELEPHONE = re.compile(r"(?=(?:\D*\d){7,15}$)\+?\(?\d{1,5}(?:(?:\)[-‐‑.]?|[-‐‑.]\(?)\d{2,8}){1,5}")
MEASURE = re.compile(r"([-−+]?[$£€]?\d+(?:[.,:]\d+)*)-?([^\W\d_°]?[^\d\s-]{1,5}|[^\W\d_])")
RANGE = re.compile(r"([$£€]?)(\d+(?:[.,]\d+)*)[-–]\1?(\d+(?:[.,]\d+)*)([%°]?[^\W\d]{0,4})")
MIXED = re.compile(r"(\d+)([½¼¾])")
FRACTIONS = {"½": "a half", "¼": "a quarter", "¾": "three quarters"}
HEIGHT = re.compile(r"(\d)['’′](\d\d?)″?")
MULTIPLES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}  # after a sum of money
ORDINAL_MARKS = "st", "nd", "rd", "th", "º", "ª", "er", "e"
# The words for each symbol in languages other than English. For an unlisted language, all are tried.
SIGNS = {
    "%": parse_pairs(
        "ca=per_cent de=prozent fr=pour_cent es=por_ciento pt=por_cento it=per_cento nl=procent pl=procent "
        "cs=procent sv=procent da=procent ru=процентов"
    ),
    "$": parse_pairs("de=dollar fr=dollars es=dólares pt=dólares it=dollari nl=dollar ru=долларов"),
    "£": parse_pairs("de=pfund fr=livres es=libras pt=libras it=sterline nl=pond"),
    "€": parse_pairs("de=euro fr=euros es=euros pt=euros it=euro nl=euro pl=euro ru=евро"),
    "°": parse_pairs("de=grad fr=degrés es=grados pt=graus it=gradi nl=graden ru=градусов"),
}


@cache
def _engine(language: str) -> RbnfEngine:
    return RbnfEngine.for_language(language)


def _spelled(language: str, number: int | str, purpose: FormatPurpose = FormatPurpose.CARDINAL) -> list[str]:
    """Return `number` in words, once for each grammatical gender and case that `language` distinguishes.

    `purpose` selects a cardinal, an ordinal or a year. The list is empty if the language has no rule for the number.
    """
    with suppress(Exception):  # the library raises various exception types when a language lacks a rule
        result = _engine(language).format_number(number, purpose)
        return list(
            dict.fromkeys(clean(text).replace("〇", "零") for text in (result.text, *result.text_by_ruleset.values()))
        )
    return []


def _rules_for(tag: str) -> str | None:
    """Return the name of the CLDR number rules for the BCP 47 language `tag`, or None if there are no such rules."""
    language, *subtags = tag.split("-")
    language = NUMBERS_OF.get(tag, NUMBERS_OF.get(language, language))
    names = [*(f"{language}_{subtag}" for subtag in subtags if language != "en"), language]
    return next((name for name in names if name in RbnfEngine.get_supported_languages()), None)


def language_of(lexicon: Lexicon) -> str | None:
    """Return the name of the Unicode CLDR rules that spell out numbers in the lexicon's language, or None.

    If the lexicon has no language tag, the language is inferred from the number words that the lexicon contains.
    """
    if lexicon.language:
        return _rules_for(lexicon.language)

    def known(language: str) -> int:
        return sum(any(map(lexicon.headword, _spelled(language, number))) for number in PROBES)

    best = "en" if known("en") == len(PROBES) else max(sorted(RbnfEngine.get_supported_languages(), key=len), key=known)
    return best if known(best) > len(PROBES) / 2 else None


def _joined(*parts: list[str]) -> list[str]:
    return [" ".join(choice).strip() for choice in product(*parts)]


def _digits(language: str, digits: str) -> list[str]:
    said = " ".join(name for digit in digits for name in _spelled(language, int(digit))[:1])
    return [said, said.replace("zero", "oh")] if language == "en" else [said]


def _whole(language: str, digits: str) -> list[str]:
    if len(digits) > MAX_DIGITS:
        return []
    said = _spelled(language, int(digits))
    if language == "en" and said:
        said.append(re.sub(r"(hundred|thousand|million) (?![a-z-]+ hundred)(?=[a-z])", r"\1 and ", said[0]))
        said += [re.sub("^one (?=hundred|thousand|million|billion)", "a ", text) for text in said]
    return said


def _integer(language: str, digits: str) -> list[str]:
    """Return the spoken forms of the integer `digits`: as a cardinal, and perhaps as a year or digit by digit."""
    said = _whole(language, digits)
    if len(digits) == 4:
        said += _spelled(language, int(digits), FormatPurpose.YEAR)
    if language == "en" and len(digits) in (3, 4):
        rest = ["hundred"] if digits.endswith("00") else _minutes(language, digits[-2:])
        said += _joined(_whole(language, digits[:-2]), rest)
    return said + (_digits(language, digits) if len(digits) > 2 or digits[0] == "0" else [])


def _minutes(language: str, digits: str) -> list[str]:
    return _digits(language, digits) if language == "en" and digits[0] == "0" else _whole(language, digits)


def _figures(language: str, text: str) -> Iterator[str]:
    """Yield the spoken forms of `text`, which is a string of digits with optional separators.

    The separators may mark thousands (`1,000`), decimals (`2.5`), a time (`7:30`) or a fraction (`3/4`).
    """
    parts = re.split(r"\D", text)
    if len(parts) == 1:
        yield from _integer(language, text)
        return
    if GROUPED.fullmatch(text):
        yield from _whole(language, "".join(parts))
    head, mark, tail = text[: -len(parts[-1]) - 1], text[-len(parts[-1]) - 1], parts[-1]
    if mark in ".," and (head.isdigit() or GROUPED.fullmatch(head)) and mark not in head:
        point = [said.split()[1] for said in _spelled(language, "1.1") if len(said.split()) == 3][:1]
        whole = _whole(language, "".join(parts[:-1])) + [""] * (head == "0")
        yield from _joined(whole, point, _digits(language, tail) + _whole(language, tail)[:1])
    if language == "en" and mark == ":" and len(parts) == 2:
        yield from _joined(_whole(language, head), ["", "o'clock"] if tail == "00" else _minutes(language, tail))
    if language == "en" and mark == "/" and len(parts) == 2 and len(tail) < 3:
        names = {"2": ["half"], "4": ["quarter"]}.get(tail, []) + _spelled(language, int(tail), FormatPurpose.ORDINAL)
        yield from _joined(
            _whole(language, head) + ["a"] * (head == "1"), [name + "s" * (head != "1") for name in names]
        )
    yield " ".join(name for part in parts for name in (_whole(language, part) or _digits(language, part))[:1])


def _with_unit(language: str, text: str, sign: str) -> list[str]:
    amounts = list(_figures(language, text))
    if language != "en":
        own = SIGNS[sign].get(language.partition("_")[0])
        return _joined(amounts, [words.replace("_", " ") for words in ([own] if own else SIGNS[sign].values())])
    if sign not in CURRENCIES:
        return _joined(amounts, ["percent", "per cent"] if sign == "%" else ["degrees", "degree"])
    unit, units, hundredths = CURRENCIES[sign]
    if not (match := re.fullmatch(r"([\d,]+)\.(\d\d)", text)):
        return _joined(amounts, [units, unit, ""])  # in "$5 million", the unit comes later
    large, cents = _whole(language, match[1].replace(",", "")), _whole(language, match[2])
    if match[2] == "00":
        return _joined(large, [units, unit])
    return _joined(large, [units, unit, ""], cents) + _joined(large, [units, unit], ["and", ""], cents, [hundredths])


def ordinal_forms(number: int, language: str) -> list[str]:
    """Return `number` as an ordinal in words, in each grammatical gender and case of `language`."""
    return _spelled(language, number, FormatPurpose.ORDINAL)


def _date_forms(written: str, language: str) -> list[str]:
    """Return the spoken forms of a date such as `3/4/2021`, read day first and month first.

    Only the English forms have the names of the months.
    """
    if not (match := DATE.fullmatch(written)):
        return []
    first, second, year = (match[1], match[3], match[4]) if match[1] else (match[7], match[8], match[5])
    years = _spelled(language, int(year), FormatPurpose.YEAR)[:1] if len(year) == 4 else _minutes(language, year)[-1:]
    years += _whole(language, year)[:2] if len(year) == 4 and year.startswith("20") else []
    years = list(dict.fromkeys(years))
    said = []
    for month, day in dict.fromkeys([(int(first), int(second)), (int(second), int(first))][: 2 if match[1] else 1]):
        if language == "en" and 1 <= month <= 12 and 1 <= day <= 31:
            name, ordinal = MONTHS[month - 1], ordinal_forms(day, language)[0]
            said += [f"{name} {ordinal}", f"the {ordinal} of {name}", f"{name} {_whole(language, str(day))[0]}"]
    figures = _joined(_whole(language, first)[:1], _whole(language, second)[:1])
    if language != "en":
        figures += _joined(ordinal_forms(int(first), language)[:2], ordinal_forms(int(second), language)[:2])
    return [text for year in years for text in _joined(said + figures, [year])]


def _telephone_forms(written: str, language: str) -> list[str]:
    """Return the spoken forms of a telephone number: digit by digit, or with groups of 2 or 4 digits read in pairs."""
    if not TELEPHONE.fullmatch(written):
        return []
    groups = re.findall(r"\d+", written)
    in_pairs = [
        " ".join(_minutes(language, group[at : at + 2])[-1] for at in range(0, len(group), 2))
        if len(group) in (2, 4) and _whole(language, group)
        else _digits(language, group)[-1]
        for group in groups
    ]
    only_last = " ".join([_digits(language, "".join(groups[:-1]))[-1], in_pairs[-1]])
    said = [*_digits(language, "".join(groups)), " ".join(in_pairs), only_last]
    return _joined(["plus", ""] if written[0] == "+" and language == "en" else [""], said)


def _measure_forms(written: str, language: str) -> list[str]:
    """Return the English spoken forms of a number with a unit, as in `50g`, `20°C`, `7:30pm`, `$5m` and `5'10`."""
    if language == "en" and (height := HEIGHT.fullmatch(written)):
        return _joined(_whole("en", height[1]), ["foot", "feet", ""], _whole("en", height[2]), ["", "inches"])
    if language != "en" or not (match := MEASURE.fullmatch(written)):
        return []
    amount, unit = match[1], match[2].lower()
    if (currency := amount[0]) in CURRENCIES and unit in MULTIPLES:
        return _joined(_number_forms(amount[1:], "en")[:3], [MULTIPLES[unit]], [CURRENCIES[currency].plural, ""])
    names = unit_names(unit)
    names += [" ".join(unit)] * bool(names and unit.isalpha() and unit.isascii())
    amounts = _number_forms(amount, "en")
    return _joined(amounts[:1], names) + _joined(amounts[1:], names[:1])


def spoken_forms(written: str, language: str) -> list[str]:
    """Return the spoken forms of a numeric token, such as a number, date or measurement, the most usual first.

    The list is empty if the token `written` is not numeric.
    """
    if dates := _date_forms(written, language):
        return dates
    if language == "en" and (mixed := MIXED.fullmatch(written)):
        return _joined(_whole(language, mixed[1]), ["and"], [FRACTIONS[mixed[2]]])
    span = RANGE.fullmatch(written) if language == "en" else None
    if span and not written.replace("-", "").replace("–", "").isdecimal():  # plain digits may be a telephone number
        highs = spoken_forms(span[1] + span[3] + span[4], language)[:8]
        if highs:
            return _joined(_number_forms(span[2], language)[:2], ["to"], highs)
    plain = _number_forms(written, language)
    if GROUPED.fullmatch(written) or (plain and written.count(".") == 1):
        return plain
    return [*_telephone_forms(written, language), *plain, *_measure_forms(written, language)]


def _number_forms(written: str, language: str) -> list[str]:
    if not (match := NUMBER.fullmatch(written)):
        return []
    sign, currency, text, ending = match[1], match[2], match[3], (match[4] or "").lower()
    ordinals = ordinal_forms(int(text), language) if text.isdigit() and len(text) <= MAX_DIGITS else []
    if currency or ending in SIGNS:
        said = _with_unit(language, text, currency or ending)
    elif ending in ORDINAL_MARKS:
        said = ordinals
    elif ending.endswith("s"):
        said = [re.sub("y$", "ie", form) + "s" for form in _figures(language, text)] if language == "en" else []
    else:  # a short number may be an ordinal, such as a day of the month or the German "3."
        said = [*_figures(language, text), *ordinals * (len(text) < 3)]
    signs = ["minus", "negative", ""] if sign and sign != "+" else ["plus", ""] if sign else [""]
    return _joined(signs if language == "en" else [""], said)
