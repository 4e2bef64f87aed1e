"""The spoken forms of English abbreviations, signs and units.

In this module's tables, `|` separates the alternative spoken forms of one written form.
"""

import re
from typing import NamedTuple

from ctxam.text.ipa import parse_pairs
from ctxam.text.words import fold


def _spaced(entries: str) -> dict[str, str]:
    """Parse `written=spoken` pairs into a dictionary, turning underscores in the spoken forms into spaces."""
    return {written: spoken.replace("_", " ") for written, spoken in parse_pairs(entries).items()}


class Currency(NamedTuple):
    """The English names of a currency's main unit and of its subunit, such as dollar, dollars and cents."""

    singular: str
    plural: str
    hundredths: str


CURRENCIES = {
    "$": Currency("dollar", "dollars", "cents"),
    "£": Currency("pound", "pounds", "pence"),
    "€": Currency("euro", "euros", "cents"),
}
CALENDAR = parse_pairs(
    "jan=january feb=february mar=march apr=april may=may jun=june jul=july aug=august sep=september oct=october "
    "nov=november dec=december sept=september mon=monday tue=tuesday tues=tuesday wed=wednesday thu=thursday "
    "thur=thursday thurs=thursday fri=friday sat=saturday sun=sunday"
)
MONTHS = list(CALENDAR.values())[:12]
TITLES = _spaced(
    "mr=mister mrs=missus|misses ms=miss dr=doctor|drive st=saint|street prof=professor capt=captain lt=lieutenant "
    "sgt=sergeant gen=general col=colonel gov=governor sen=senator rev=reverend pres=president mt=mount vs=versus"
)
OTHERS = _spaced(
    "jr=junior sr=senior ave=avenue rd=road blvd=boulevard hwy=highway apt=apartment ft=fort|feet inc=incorporated "
    "ltd=limited corp=corporation co=company dept=department vol=volume no=number ch=chapter fig=figure pp=pages "
    "approx=approximately etc=et_cetera e.g=e_g|for_example i.e=i_e|that_is w/o=without &=and %=percent +=plus @=at "
    "×=times|by §=section °=degrees ½=a_half|one_half|and_a_half ¼=a_quarter|one_quarter ¾=three_quarters"
)
ENGLISH = CALENDAR | TITLES | OTHERS | {"=": "equals"} | {sign: names.plural for sign, names in CURRENCIES.items()}
ENGLISH["€"] += "|euro"  # the official plural has no s
# These abbreviations are also words. They are expanded only if capitalised and followed by a full stop, although months
# and days need only the capital.
ALSO_WORDS = {
    "gen",
    "col",
    "gov",
    "sen",
    "rev",
    "pres",
    "apt",
    "co",
    "fig",
    "mar",
    "sat",
    "sun",
    "wed",
    "mon",
    "vol",
    "no",
}
# Spoken forms of units. An asterisk marks where the plural adds an s.
UNITS = _spaced(
    "m=meter*|million km=kilometer* cm=centimeter* mm=millimeter* g=gram* mg=milligram* kg=kilogram*|kilo* l=liter* "
    "ml=milliliter* lb=pound* lbs=pound* oz=ounce* tsp=teaspoon* tbsp=tablespoon* gal=gallon* ft=feet|foot "
    "in=inches|inch yd=yard* mi=mile* sq=square mpg=mile*_per_gallon mph=mile*_per_hour|mile*_an_hour "
    "km/h=kilometer*_per_hour|kilometer*_an_hour kph=kilometer*_per_hour|kilometer*_an_hour m/s=meter*_per_second "
    "rpm=revolution*_per_minute m²=square_meter* km²=square_kilometer* m³=cubic_meter* ft²=square_feet "
    "ms=millisecond* s=second* sec=second* min=minute* mins=minute* h=hour* hr=hour* hrs=hour* yrs=year* "
    "hz=hertz khz=kilohertz mhz=megahertz ghz=gigahertz db=decibel* v=volt* w=watt* kw=kilowatt* kwh=kilowatt_hour* "
    "mw=megawatt* kcal=calorie* kb=kilobyte* mb=megabyte*|meg* gb=gigabyte*|gig* tb=terabyte* x=times k=thousand "
    "°c=degree*_celsius|degree*|degree*_centigrade|degree*_c|celsius °f=degree*_fahrenheit|degree*|fahrenheit "
    "bn=billion usd=dollar*|u_s_dollar* eur=euro* gbp=pound* am=a_m pm=p_m a.m=a_m p.m=p_m"
)
# A unit with fewer letters than this, or in this set, is expanded only after a number.
LONE_UNIT_LETTERS, AMBIGUOUS_UNITS = 2, {"in", "am", "ms", "mm", "mi", "min", "gal", "sec", "pm"}
# Non-speech events that transcribers write in round brackets, such as (laughter).
SOUNDS = re.compile(
    r"\((laugh\w*|chuckl\w+|applause|music|inaudible|unintelligible|indistinct|crosstalk|cough\w*|sigh\w*|pause|silence"
    r"|noise|cheer\w*|gasp\w*)\)\W*",
    re.IGNORECASE,
)


def expansions(written: str, bare: str) -> list[str]:
    """Return the English expansions of an abbreviation or symbol, such as `doctor` and `drive` for `Dr.`.

    `bare` is the token `written` without the punctuation at its ends. The list is empty if the token is not a known
    abbreviation or symbol.
    """
    key = fold(bare or written)
    if key in ALSO_WORDS and not (bare.istitle() and (f"{bare}." in written or key in CALENDAR)):
        return []
    return ENGLISH[key].split("|") if key in ENGLISH else []


def is_abbreviation(written: str) -> bool:
    """Whether the full stop at the end of `written` marks a title or an initial, and so ends no sentence."""
    bare = written.lstrip("\"'“‘(")
    is_initial = re.fullmatch(r"(?:[^\W\d]\.)+", bare) and bare != "I."
    return bool(is_initial) or (bare.endswith(".") and fold(bare[:-1]) in TITLES)


def unit_names(unit: str, is_after_number: bool = True) -> list[str]:
    """Return the English spoken forms of a unit such as `km`, plurals first, or an empty list for any other token.

    A one-letter or ambiguous unit, such as `m` or `in`, is expanded only if `is_after_number` is true.
    """
    key = fold(unit)
    if key not in UNITS or not (is_after_number or (len(key) >= LONE_UNIT_LETTERS and key not in AMBIGUOUS_UNITS)):
        return []
    return list(dict.fromkeys(name.replace("*", ending) for ending in ("s", "") for name in UNITS[key].split("|")))
