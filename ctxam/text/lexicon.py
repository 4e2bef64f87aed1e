"""Words and their pronunciations."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.released import LexiconAliases
from ctxam.text.files import clean, read_lines
from ctxam.text.words import ANNOTATION, APOSTROPHES, fold, strip_punctuation

T = TypeVar("T")
SILENCE = "<sil>"
GARBAGE = "<spn>"
GARBAGE_WORD = "<garbage>"  # what a language model of transcripts calls any word that the lexicon lacks
SPECIAL = {"sil": SILENCE, "SIL": SILENCE, "sp": SILENCE, "spn": GARBAGE, "SPN": GARBAGE}
SILENCE_PROBABILITY = 0.5
PHONE_PAUSE = 0.04  # after any phone: about one word in seven
VARIANT = re.compile(r"(?<=.)\(\d+\)$")
NUMBER = re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(\.\d*)?[eE][-+]?\d+)")


class Pronunciation(NamedTuple):
    phones: tuple[str, ...]
    probability: float = 1.0  # relative to the word's likeliest pronunciation
    silence: float = SILENCE_PROBABILITY  # that a pause follows


UNKNOWN = (Pronunciation((GARBAGE,)),)


class Lexicon(Mapping[str, tuple[Pronunciation, ...]], LexiconAliases):
    """Maps each word, as the lexicon spells it, to its pronunciations."""

    def __init__(self, entries: Iterable[tuple[str, Pronunciation]]) -> None:
        words: dict[str, dict[tuple[str, ...], Pronunciation]] = {}
        for word, pronunciation in entries:
            words.setdefault(word, {}).setdefault(pronunciation.phones, pronunciation)
        self._words = {word: tuple(variants.values()) for word, variants in words.items()}
        self._derived: dict[Any, Any] = {}

    @classmethod
    def of_phones(cls, phones: Iterable[str]) -> "Lexicon":
        """Each phone as a word."""
        return cls((phone, Pronunciation((phone,), 1.0, PHONE_PAUSE)) for phone in phones)

    def unstressed(self) -> "Lexicon":
        """Without CMUdict's digits at the ends of phones."""
        bare = {phone: re.sub(r"(?<=\D)[012]$", "", phone) for phone in (*self.phones, SILENCE, GARBAGE)}
        return Lexicon(
            (word, variant._replace(phones=tuple(map(bare.__getitem__, variant.phones))))
            for word, variant in self.entries()
        )

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        return self._words[word]

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    def __len__(self) -> int:
        return len(self._words)

    def __or__(self, other: "Lexicon") -> "Lexicon":
        """The entries of both. A pronunciation that both have keeps this one's probabilities."""
        if not other:
            return self
        # Only the other's words are gone through, since a few are added to a large lexicon for each call of `align`.
        merged = Lexicon((word, variant) for word in other for variant in (*self.get(word, ()), *other[word]))
        merged._words = self._words | merged._words
        merged.phones = sorted({*self.phones, *other.phones})
        merged._folded = other._folded | self._folded
        return merged

    def derived(self, make: Callable[["Lexicon"], T]) -> T:
        """What `make` gives for this lexicon, made once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}  # which is large, and quick to make again

    def entries(self) -> Iterator[tuple[str, Pronunciation]]:
        return ((word, variant) for word, variants in self._words.items() for variant in variants)

    @cached_property
    def phones(self) -> list[str]:
        """The speech phones in use, sorted."""
        return sorted({phone for _, variant in self.entries() for phone in variant.phones} - {SILENCE, GARBAGE})

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {fold(word): word for word in reversed(self._words)}

    def spells(self, word: str) -> str | None:
        """The entry with the letters and marks of `word`. Its own case comes first, and then lower case."""
        if word in self._words:
            return word
        plain = word.translate(APOSTROPHES)
        turkish = plain.replace("I", "ı").replace("İ", "i").lower()
        for spelling in plain, *[turkish] * ("ı" in word or "İ" in word), plain.lower():
            if spelling in self._words:
                return spelling
        return self._folded.get(fold(word)) or self._folded.get(fold(turkish))

    def headword(self, word: str) -> str | None:
        """The entry meant by `word`: with all of its outer punctuation, else some, else none. `[laughter]` keeps it."""
        if found := self.spells(word):
            return found
        if ANNOTATION.fullmatch(word):
            return self.spells(re.sub(r"^[^\[<{]*|[^]>}]*$", "", word))
        if not (bare := strip_punctuation(word)):
            return None
        start = word.index(bare)
        end = start + len(bare)
        quoted = start and fold(word[start - 1]) == "'" and "'" in fold(word[end:])
        marked = [] if quoted else [word[max(start - 1, 0) : end], word[start : end + 1]]  # as in 'em and etc.
        return next(filter(None, map(self.spells, [*(form for form in marked if form != bare), bare])), None)

    def pronounce(self, word: str) -> tuple[Pronunciation, ...]:
        """The pronunciations of `word`: the garbage phone if it is unknown."""
        headword = self.headword(word)
        return UNKNOWN if headword is None else self._words[headword]

    def spoken(self, words: Iterable[str]) -> tuple[str, ...]:
        """`words` without loose punctuation, which takes no time to say."""
        return tuple(word for word in words if word in self._words or strip_punctuation(word))

    @cached_property
    def _text(self) -> str:
        """Kept, since each checkpoint writes it."""
        return "".join(
            f"{word}\t{variant.probability!r}\t{variant.silence!r}\t{' '.join(variant.phones)}\n"
            for word, variant in self.entries()
        )

    def __str__(self) -> str:
        return self._text


def is_audible(word: str, lexicon: Lexicon) -> bool:
    """False for a word that stands only for a silence."""
    return any(variant.phones != (SILENCE,) for variant in lexicon.pronounce(word))


def stressed_as(lexicon: Lexicon, phones: Collection[str]) -> Lexicon:
    """`lexicon` for a model of these `phones`: without its marks of stress, if the model has none."""
    fits = set(lexicon.phones) <= set(phones)
    return lexicon if fits or any(phone[-1] in "012" for phone in phones) else lexicon.unstressed()


def _parse(line: str, place: str) -> tuple[str, Pronunciation]:
    columns = [column.strip() for column in line.split("\t") if column.strip()]
    tabbed = len(columns) > 1 and not re.search("  ", columns[0])  # else the tab only pads
    word, *fields = [" ".join(columns[0].split()), *" ".join(columns[1:]).split()] if tabbed else line.split()
    # In columns, the phones are the last, so a digit among them is no probability.
    spelled = len(columns[-1].split()) if tabbed and not NUMBER.fullmatch(columns[-1].split()[0]) else 0
    if "#" in fields[1:-1]:
        fields = fields[: fields.index("#", 1)]  # CMUdict's trailing comment
    if fields and fields[0].startswith("[") and fields[0].endswith("]") and len(fields) > 1:
        del fields[0]  # HTK's output symbol
    numbers: list[float] = []
    # Kaldi writes one probability and MFA up to four. A bare 1 may be a phone, so it needs one after it.
    while len(fields) > spelled and (
        NUMBER.fullmatch(fields[0])
        or (fields[0] == "1" and not numbers and len(fields) > 1)
        or (tabbed and fields[0] in columns[1:-1] and re.fullmatch(r"[01]|\d+,\d+", fields[0]))
    ):
        numbers.append(float(fields.pop(0).replace(",", ".")))
    if len(fields) > 1 and fields[-1] == "sp":
        del fields[-1]  # HTK's optional pause, which every word has here
    if not fields:
        raise CtxamError(f'{place}: "{word}" has no phones. Write the word, then its phones, separated by spaces.')
    probability = numbers[0] if numbers else 1.0
    silence = numbers[1] if len(numbers) > 1 else SILENCE_PROBABILITY
    if not (0 < probability <= 1 and 0 <= silence <= 1 and all(map(math.isfinite, numbers))):
        raise CtxamError(f'{place}: "{word}" has a probability outside (0, 1]. Correct it, or remove the numbers.')
    phones = tuple(SPECIAL.get(phone, phone) for phone in fields)
    return VARIANT.sub("", word), Pronunciation(phones, probability, min(max(silence, 0.01), 0.99))


def entry_lines(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line of a lexicon file that is not a comment."""
    for number, line in read_lines(Path(path), encoding=encoding):
        if not line.startswith((";;;", "##")) and line.split(maxsplit=1)[0] != "#":
            yield number, line


def read_lexicon(path: str | Path, problems: list[str] | None = None, encoding: str | None = None) -> Lexicon:
    """Read lines of `WORD [probability [silence probability]] PHONE…`, as CMUdict, Kaldi, HTK and MFA write them.

    If there is a list for `problems`, bad lines go there. With no `encoding`, it is found out.
    """
    entries = []
    for number, line in entry_lines(path, encoding):
        try:
            entries.append(_parse(line, f"{path}:{number}"))
        except CtxamError as error:
            if problems is None:
                raise
            problems.append(str(error))
    lexicon = Lexicon(entries)
    if not lexicon.phones:
        raise CtxamError(f"{path}: there are no words. Write one word and its phones on each line.")
    return lexicon


LexiconSource = str | os.PathLike | Mapping[str, Any]


def _variants(word: object, spelled: object) -> Iterator[Pronunciation]:
    require_type("Each word of the lexicon", word, str, "a string")
    accepted = 'its phones as "K AE T" or ["K", "AE", "T"], or a list of such pronunciations'
    require_type(f'The entry of "{word}"', spelled, Sequence, accepted)
    parts = [spelled] if isinstance(spelled, str) else cast(Sequence[Any], spelled)
    if all(isinstance(part, str) and len(part.split()) == 1 for part in parts):
        parts = [parts]
    for part in parts:
        require_type(f'Each pronunciation of "{word}"', part, Sequence, accepted)
        phones = part.split() if isinstance(part, str) else part
        require(phones, f'Each word of the lexicon needs phones, and "{word}" has none.')
        for phone in phones:
            require(isinstance(phone, str) and len(phone.split()) == 1, f'The entry of "{word}" must be {accepted}.')
        yield Pronunciation(tuple(SPECIAL.get(phone, phone) for phone in map(clean, phones)))


def as_lexicon(source: LexiconSource) -> Lexicon:
    """A user's lexicon: a file, a model's, or a mapping from each word to its phones or to a list of pronunciations."""
    require_type("lexicon", source, str | os.PathLike | Mapping, 'a path, or a mapping such as {"cat": "K AE T"}')
    if isinstance(source, Lexicon):
        return source
    if not isinstance(source, Mapping):
        return read_lexicon(Path(source))
    require(source, "The lexicon has no words. Each word of the lexicon needs phones.")
    return Lexicon((clean(word), variant) for word, spelled in source.items() for variant in _variants(word, spelled))
