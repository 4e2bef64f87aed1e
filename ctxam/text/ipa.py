"""Splitting IPA transcriptions into phones, and measuring the articulatory distance between phones.

This module has its own IPA chart, because every alignment in IPA needs the chart at start-up and the panphon library
takes over a second to load.
"""

import re
import unicodedata
from functools import cache
from typing import NamedTuple

from ctxam.text.words import without_stress


def parse_pairs(pairs: str) -> dict[str, str]:
    """Return the mapping that is written in `pairs` as `KEY=VALUE KEY=VALUE`."""
    return dict(pair.split("=") for pair in pairs.split())


# Rows are manners of articulation and columns are places. Each cell has the voiceless, then the voiced symbol.
PLACES = 0.0, 0.5, 1.7, 2.0, 2.8, 3.0, 3.8, 4.5, 5.0, 5.7, 6.5  # from bilabial to glottal
CONSONANTS = {
    "stop": "pb -- -- td -- ʈɖ cɟ kɡ qɢ ʡ- ʔ-",
    "nasal": "-m -ɱ -- -n -- -ɳ -ɲ -ŋ -ɴ -- --",
    "trill": "-ʙ -- -- -r -- -- -- -- -ʀ -- --",
    "tap": "-- -ⱱ -- -ɾ -- -ɽ -- -- -- -- --",
    "fricative": "ɸβ fv θð -- -- -- çʝ xɣ χʁ ħʕ hɦ",
    "sibilant": "-- -- -- sz ʃʒ ʂʐ ɕʑ -- -- -- --",
    "approximant": "-w -ʋ -- -ɹ -- -ɻ -j -ɰ -- -- --",
    "lateral": "-- -- -- -l -- -ɭ -ʎ -ʟ -- -- --",
}
# Rows are vowel heights from close to open. Cells are front, central and back, each unrounded and then rounded.
VOWELS = "iy ɨʉ ɯu", "ɪʏ ᵻᵿ -ʊ", "eø ɘɵ ɤo", "-- ə- --", "ɛœ ɜɞ ʌɔ", "æ- ɐ- --", "-ɶ a- ɑɒ"
# Maps the symbols that are not in the chart to the chart symbols that sound most like them.
LIKE = parse_pairs(
    """
    g=ɡ ɓ=b ɗ=d ᶑ=ɖ ʄ=ɟ ɠ=ɡ ʛ=ɢ ʘ=p ǀ=t ǃ=k ǂ=c ǁ=k ɫ=l ɺ=ɾ ɬ=ʃ ɮ=ʒ ɥ=j ʍ=w ɧ=x ʜ=ħ ʢ=ʕ ɚ=ə ɝ=ɜ ȵ=ɲ ȶ=c ȡ=ɟ ɿ=ɨ ʅ=ɨ
    ɩ=ɪ ɷ=ʊ ǝ=ə ε=ɛ ʦ=ts ʣ=dz ʧ=tʃ ʤ=dʒ ʨ=tɕ ʥ=dʑ ⁿ=n ᵐ=m ᵑ=ŋ ᶮ=ɲ
    """
)
# Distances between similar manners of articulation. All other pairs of manners are `FAR` apart.
NEAR_MANNERS = {
    ("tap", "trill"): 0.4,
    ("affricate", "sibilant"): 1.0,
    ("approximant", "fricative"): 1.2,
    ("fricative", "trill"): 1.2,
    ("affricate", "stop"): 1.3,
    ("approximant", "tap"): 1.3,
    ("fricative", "sibilant"): 1.3,
    ("approximant", "lateral"): 1.5,
    ("lateral", "tap"): 1.5,
}
BROAD_MANNERS = parse_pairs("affricate=stop tap=stop sibilant=fricative approximant=glide lateral=glide trill=glide")
FAR = 4.0
PLACE_WEIGHT, VOICING, HEIGHT_WEIGHT, BACKNESS_WEIGHT, ROUNDING = 0.6, 0.8, 0.4, 0.5, 0.6
TIES = "\u035c\u0361"
AFFRICATES = "tʃ", "dʒ", "tɕ", "dʑ", "ʈʂ", "ɖʐ"  # these are rarely two phones, even with no tie bar
PROSODY = re.compile(r"[ˈˌ.‿|‖\s]")  # stress, and the boundaries of syllables and phrases
MARK = re.compile("[\u02b0-\u036f\u1d2c-\u1d6a\u1d9b-\u1dff\ua700-\ua71f'’:.‿↗↘↑↓]")
TONE_NUMBERS = re.compile(r"[\d⁰¹²³⁴⁵⁶⁷⁸⁹]+$")
ARPABET = parse_pairs(
    """
    AA=ɑ AE=æ AH=ə AO=ɔ AW=aʊ AY=aɪ EH=ɛ ER=ɝ EY=e IH=ɪ IY=i OW=o OY=ɔɪ UH=ʊ UW=u B=b CH=tʃ D=d DH=ð F=f G=ɡ HH=h
    JH=dʒ K=k L=l M=m N=n NG=ŋ P=p R=ɹ S=s SH=ʃ T=t TH=θ V=v W=w Y=j Z=z ZH=ʒ
    """
)


class Consonant(NamedTuple):
    """The articulatory features of a consonant.

    `place` is the place of articulation, as a position along the vocal tract from 0 (bilabial) to 6.5 (glottal).
    """

    manner: str
    place: float
    voiced: bool


class Vowel(NamedTuple):
    """The articulatory features of a vowel.

    `height` runs from 0 for close vowels to 6 for open vowels. `backness` is 0 for front, 1 for central and 2 for back
    vowels.
    """

    height: int
    backness: int
    rounded: bool


Sound = Consonant | Vowel
CHART: dict[str, Sound] = {
    symbol: Consonant(manner, place, bool(voiced))
    for manner, row in CONSONANTS.items()
    for place, cell in zip(PLACES, row.split(), strict=True)
    for voiced, symbol in enumerate(cell)
    if symbol != "-"
} | {
    symbol: Vowel(height, backness, bool(rounded))
    for height, row in enumerate(VOWELS)
    for backness, cell in enumerate(row.split())
    for rounded, symbol in enumerate(cell)
    if symbol != "-"
}


def _decomposed(text: str) -> str:
    return unicodedata.normalize("NFD", text).replace("c\u0327", "ç")


def is_letter(character: str) -> bool:
    """Whether `character` is a symbol of IPA for a sound, and not a diacritic."""
    return character in CHART or character in LIKE


def _is_mark(character: str) -> bool:
    """Return whether `character` is an IPA diacritic, counting an apostrophe typed for ʼ and a colon typed for ː."""
    return bool(MARK.match(character)) and not is_letter(character)


def diacritics(phone: str) -> set[str]:
    """Return the diacritics in the IPA label `phone`, such as the marks of length, tone and aspiration."""
    return {character for character in _decomposed(phone) if not is_letter(character) and character not in TIES}


def _as_affricate(stop: Sound, release: Sound) -> Consonant | None:
    if isinstance(stop, Vowel) or isinstance(release, Vowel) or (stop.manner, release.manner) != ("stop", "sibilant"):
        return None
    return release._replace(manner="affricate") if PLACES[2] <= stop.place <= PLACES[6] else None


@cache
def sounds_of(phone: str) -> tuple[Sound, ...] | None:
    """Return the consonants and vowels that make up the IPA label `phone`, or None if the label is not IPA.

    A diphthong gives two vowels, an affricate gives one consonant, and a label that only marks tone or stress gives an
    empty tuple.
    """
    characters = _decomposed(TONE_NUMBERS.sub("", phone))
    if not all(is_letter(character) or _is_mark(character) for character in characters):
        return None
    sounds: list[Sound] = []
    for symbol in "".join(LIKE.get(character, character) for character in characters if is_letter(character)):
        affricate = _as_affricate(sounds[-1], CHART[symbol]) if sounds else None
        if affricate:
            sounds[-1] = affricate
        elif sounds[-1:] != [CHART[symbol]]:  # a doubled symbol is one long sound
            sounds.append(CHART[symbol])
    return tuple(sounds)


def is_vowel(phone: str) -> bool:
    """Whether the IPA label `phone` has a vowel."""
    return any(isinstance(sound, Vowel) for sound in sounds_of(phone) or ())


def manner_of(phone: str, side: int) -> str | None:
    """Return the broad manner of articulation at the start of `phone` if `side` is 0, or at its end if `side` is −1.

    The result is `vowel`, `stop`, `fricative`, `nasal` or `glide`, or None if `phone` is neither IPA nor ARPAbet.
    """
    if not (sounds := sounds_of(ARPABET.get(without_stress(phone), phone))):
        return None
    sound = sounds[side]
    return "vowel" if isinstance(sound, Vowel) else BROAD_MANNERS.get(sound.manner, sound.manner)


def distance(one: Sound, other: Sound) -> float:
    """Return the articulatory distance between two sounds, which has no unit and is 0 for identical sounds.

    It is a weighted sum of the differences in manner, place and voicing for two consonants, and in height, backness and
    rounding for two vowels. For scale, [p] and [b] are 0.8 apart, and any vowel is 12 from any consonant.
    """
    if isinstance(one, Vowel) and isinstance(other, Vowel):
        heights, backnesses = abs(one.height - other.height), abs(one.backness - other.backness)
        return HEIGHT_WEIGHT * heights + BACKNESS_WEIGHT * backnesses + ROUNDING * (one.rounded != other.rounded)
    if isinstance(one, Vowel) or isinstance(other, Vowel):
        return 3 * FAR
    first, second = sorted((one.manner, other.manner))
    manners = 0.0 if first == second else NEAR_MANNERS.get((first, second), FAR)
    return manners + PLACE_WEIGHT * abs(one.place - other.place) + VOICING * (one.voiced != other.voiced)


def split_phones(transcription: str) -> list[str]:
    """Divide a `transcription` with no spaces into phones, each with its diacritics. Stress marks are dropped."""
    phones: list[str] = []
    for syllable in PROSODY.split(_decomposed(transcription)):
        for place, character in enumerate(syllable):
            last = phones[-1] if phones else ""
            is_joined = last.endswith(tuple(TIES)) or (place > 0 and last + character in AFFRICATES)
            if not (is_joined or _is_mark(character) or character.isdigit()):
                phones.append(character)
            elif phones:
                phones[-1] += character
    return [unicodedata.normalize("NFC", phone) for phone in phones]
