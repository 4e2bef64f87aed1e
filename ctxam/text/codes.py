"""The spoken forms of spelled-out letters, Roman numerals, and web and email addresses."""

import re
from itertools import islice, product

from ctxam.text.lexicon import Lexicon

SHORT_LETTERS, MOST_LETTERS = 3, 6  # limits on the length of an abbreviation that is spelled out
VOWEL = re.compile("[aeiouyà-æè-ïò-öø-ýаеёиоуыэюяіїє]", re.IGNORECASE)
SPELLED = re.compile(rf"([A-Za-zÀ-ÖØ-öø-ÿА-я]{{2,{MOST_LETTERS}}}?)(['’]?s)?")
ROMAN = re.compile(r"(?=.)M{0,3}(C[MD]|D?C{0,3})(X[CL]|L?X{0,3})(I[XV]|V?I{0,3})")
ROMAN_VALUES = dict(zip("IVXLCDM", (1, 5, 10, 50, 100, 500, 1000), strict=True))
ADDRESS = re.compile(
    r"(?P<scheme>(?:https?|ftp)://)?(?P<www>www\.)?(?P<rest>(?:[\w.+-]{1,64}@)?[\w-]{1,63}(?:\.[\w-]{1,63}){0,5}"
    r"\.(?P<domain>[a-z]{2,6})(?:/\S{0,200})?)",
    re.IGNORECASE,
)
DOMAINS = {"com", "org", "net", "edu", "gov", "io", "ai", "uk", "de", "fr", "eu", "ca", "au", "info", "tv", "fm", "dev"}
MOST_SPELLINGS = 5  # the most readings of an address, in which each short part may be a word or letters
DIGITS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
MARKS = {".": "dot", "/": "slash", "@": "at", "-": "dash", "_": "underscore", ":": "colon", "+": "plus", "=": "equals"}


def as_letters(letters: str, lexicon: Lexicon) -> list[str]:
    """Return the spoken form of `letters` spelled out one by one, as a list of one string.

    The list is empty if `lexicon` cannot pronounce the names of the letters.
    """
    if lexicon.by_rules:  # spelling rules lack letter names, but most languages name a consonant by adding a vowel
        vowel = "e" if letters[0] < "Ѐ" else "э"
        return [" ".join(letter + vowel * (not VOWEL.match(letter)) for letter in lexicon.lower(letters))]
    return [" ".join(letters)] if all(map(lexicon.knows, letters)) else []


def spelled_out(bare: str, lexicon: Lexicon, is_in_capitals: bool) -> list[str]:
    """Return the letter-by-letter spoken forms of a possible abbreviation, such as `BBC`, `PDFs` or `html`.

    `bare` is the token without its outer punctuation. The list is empty if the token does not look like an
    abbreviation. Capital letters are normally a sign of an abbreviation. If the whole text is in capitals
    (`is_in_capitals`), they count as such a sign only in a short word that the lexicon lacks.
    """
    if not (match := SPELLED.fullmatch(bare)):
        return []
    letters, plural = match[1], match[2]
    is_unmarked = is_in_capitals and (len(letters) > SHORT_LETTERS or lexicon.by_rules or lexicon.knows(bare))
    is_marked = sum(map(str.isupper, letters)) > 1 and not is_unmarked
    if not is_marked and (VOWEL.search(letters) or lexicon.knows(bare) or (lexicon.by_rules and bare.islower())):
        return []
    said = as_letters(letters, lexicon)
    if plural and not lexicon.by_rules:
        return [f"{text}'s" for text in said if lexicon.knows(f"{letters[-1]}'s")] + [f"{text} s" for text in said]
    return said


def roman_value(bare: str, lexicon: Lexicon, is_in_capitals: bool) -> int | None:
    """Return the value of the token `bare` as a Roman numeral, or None if it is unlikely to be a numeral.

    Tokens that are far more often ordinary words, such as `I` and `mix`, give None.
    """
    is_small = bare.islower() and set(bare) <= set("ivx")
    if not ROMAN.fullmatch(bare.upper() if is_small else bare) or bare in ("I", "i", "C", "D", "L", "M"):
        return None
    if (is_in_capitals or is_small) and lexicon.knows(bare) and not (len(bare) > 1 and set(bare.upper()) <= set("IVX")):
        return None
    values = [ROMAN_VALUES[letter] for letter in bare.upper()]
    return sum(-value if value < after else value for value, after in zip(values, [*values[1:], 0], strict=True))


def address_forms(bare: str, lexicon: Lexicon) -> list[str]:
    """Return the English spoken forms of a web or email address, or an empty list if `bare` is not an address."""
    match = ADDRESS.fullmatch(bare)
    if not match or not (match["scheme"] or match["www"] or "@" in bare or match["domain"] in DOMAINS):
        return []

    def ways(part: str) -> list[str]:
        if part.isdecimal():
            return [" ".join(DIGITS[int(digit)] for digit in part)]
        may_be_spelled = 1 < len(part) <= (2 if lexicon.knows(part) else 4)
        return [MARKS.get(part, part), *[" ".join(part)] * may_be_spelled]

    parts = map(ways, re.findall(r"[^\W\d_]+|\d+|[./@_:+=-]", match["rest"]))
    bodies = [" ".join(choice) for choice in islice(product(*parts), MOST_SPELLINGS)]
    scheme = [f"{' '.join(match['scheme'][:-3])} colon slash slash"] if match["scheme"] else []
    return [" ".join(choice) for choice in product(["", *scheme], ["w w w dot"] * bool(match["www"]) + [""], bodies)]
