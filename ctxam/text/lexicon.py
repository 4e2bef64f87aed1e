"""Words and their pronunciations."""

import copy
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from ctxam.runtime.released import LexiconAliases
from ctxam.text.words import ANNOTATION, APOSTROPHES, fold, strip_punctuation, with_turkish_case, without_stress

T = TypeVar("T")
SILENCE = "<sil>"
GARBAGE = "<spn>"
GARBAGE_WORD = "<garbage>"  # what a language model of transcripts calls any word that the lexicon lacks
SPECIAL = {"sil": SILENCE, "SIL": SILENCE, "sp": SILENCE, "spn": GARBAGE, "SPN": GARBAGE}
SILENCE_PROBABILITY = 0.5
PHONE_PAUSE = 0.04  # probability of a pause after a phone, which is about one per seven words
UNDETERMINED = "und"  # the BCP 47 tag for any language
DOTLESS_I = "tr", "az", "crh", "gag", "tt", "kk", "zza"  # languages whose Latin alphabets pair I with ı, and İ with i


class Pronunciation(NamedTuple):
    """One pronunciation of a word: its phones, its probability and the probability of a following pause."""

    phones: tuple[str, ...]
    probability: float = 1.0  # relative to the word's likeliest pronunciation
    silence: float = SILENCE_PROBABILITY  # probability that a pause follows the word


UNKNOWN = (Pronunciation((GARBAGE,)),)
PhoneMap = dict[str, tuple[str, ...]]


def mapped_phones(labels: Iterable[str], phone_map: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    """Convert a pronunciation's phone `labels` to a model's phones through `phone_map`.

    A label that is not in the map is kept. If every label maps to no phone, the result is the garbage phone.
    """
    return tuple(phone for label in labels for phone in phone_map.get(label, (label,))) or (GARBAGE,)


def primary_language(tag: str) -> str:
    """Return the language of a BCP 47 `tag` without its script or region: `pt` for `pt-BR`."""
    return tag.split("-")[0]


class Orthography(NamedTuple):
    """The language settings of a lexicon.

    They decide how numbers are read aloud, how capital letters are lower-cased, and how pronunciations are guessed for
    unknown words.
    """

    language: str  # a BCP 47 tag
    by_rules: bool  # whether unknown words follow the language's rules, and not the lexicon's own entries


class Lexicon(Mapping[str, tuple[Pronunciation, ...]], LexiconAliases):
    """Maps each word, as the lexicon spells it, to its pronunciations.

    Attributes:
        orthography: The language of the words, if it is known.
        phone_map: Maps original phone labels to the acoustic model's phones that replaced them. It is empty unless
            the method `mapped` converted the labels.
        guessed: The words whose pronunciations were guessed from their spelling.
    """

    # These defaults also serve the lexicons that earlier versions pickled.
    orthography: Orthography | None = None
    phone_map: Mapping[str, tuple[str, ...]] = {}
    guessed: frozenset[str] = frozenset()
    _written: "Lexicon | None" = None

    def __init__(self, entries: Iterable[tuple[str, Pronunciation]], orthography: Orthography | None = None) -> None:
        words: dict[str, tuple[Pronunciation, ...]] = {}
        further: dict[str, dict[tuple[str, ...], Pronunciation]] = {}  # for the few words with several entries
        for word, pronunciation in entries:
            if word in words:
                first = words[word][0]
                further.setdefault(word, {first.phones: first}).setdefault(pronunciation.phones, pronunciation)
            else:
                words[word] = (pronunciation,)
        words.update((word, tuple(variants.values())) for word, variants in further.items())
        self._words = words
        self._derived: dict[Any, Any] = {}
        self.orthography = orthography

    @classmethod
    def of_phones(cls, phones: Iterable[str]) -> "Lexicon":
        """Return a lexicon for phone recognition, in which each phone is a word."""
        return cls((phone, Pronunciation((phone,), 1.0, PHONE_PAUSE)) for phone in phones)

    def unstressed(self) -> "Lexicon":
        """Return this lexicon without CMUdict's stress digits at the ends of its phones."""
        return Lexicon(self._through({phone: (without_stress(phone),) for phone in self.phones}), self.orthography)

    def _through(self, phone_map: Mapping[str, tuple[str, ...]]) -> Iterator[tuple[str, Pronunciation]]:
        for word, variant in self.entries():
            yield word, Pronunciation(mapped_phones(variant.phones, phone_map), variant.probability, variant.silence)

    def mapped(self, phone_map: Mapping[str, tuple[str, ...]]) -> "Lexicon":
        """Return a copy of this lexicon in which each phone label is replaced by its phones in `phone_map`.

        The copy's `written` property gives the original lexicon. If `phone_map` is empty, this lexicon is returned.
        """
        if not phone_map:
            return self
        lexicon = Lexicon(self._through(phone_map), self.orthography)
        lexicon.phone_map, lexicon.guessed, lexicon._written = phone_map, self.guessed, self
        return lexicon

    @property
    def written(self) -> "Lexicon":
        """The lexicon with its original phone labels, before `mapped` converted them to a model's phones."""
        return self if self._written is None else self._written

    @property
    def language(self) -> str | None:
        """The BCP 47 tag of the words' language, or None if that is not known."""
        return self.orthography.language if self.orthography and self.orthography.language != UNDETERMINED else None

    @property
    def rule_language(self) -> str | None:
        """The BCP 47 tag of the language whose grapheme-to-phoneme rules give unknown words their phones.

        It is None if the lexicon uses no such rules, and may be `und`, for an undetermined language.
        """
        return self.orthography.language if self.orthography and self.orthography.by_rules else None

    @property
    def by_rules(self) -> bool:
        """Whether a word that the lexicon lacks gets its phones from the language's grapheme-to-phoneme rules.

        Otherwise the phones are guessed by a letter-to-sound model that is trained on the lexicon's entries.
        """
        return self.rule_language is not None

    def with_stress_of(self, other: "Lexicon") -> "Lexicon":
        """Return a copy of this lexicon with stress digits copied from the matching pronunciations in `other`."""
        bare = {phone: (without_stress(phone),) for phone in other.phones}
        stressed = {
            (fold(word), mapped_phones(variant.phones, bare)): variant.phones
            for word, variant in reversed(list(other.entries()))
        }
        entries = (
            (word, variant._replace(phones=stressed.get((fold(word), variant.phones), variant.phones)))
            for word, variant in self.entries()
        )
        return Lexicon(entries, self.orthography)

    def with_orthography(self, orthography: Orthography | None) -> "Lexicon":
        """Return a copy of this lexicon with the same entries, and with its language settings set to `orthography`."""
        lexicon = copy.copy(self)
        lexicon.__dict__.pop("_folded", None)
        lexicon.orthography, lexicon._derived = orthography, {}
        lexicon._written = None if self._written is None else self._written.with_orthography(orthography)
        return lexicon

    def corrected(self, other: "Lexicon") -> "Lexicon":
        """Return this lexicon merged with `other`. A word that is in both gets only the pronunciations of `other`."""
        replaced = set(map(self.fold, other))
        kept = (entry for entry in self.written.entries() if self.fold(entry[0]) not in replaced)
        return Lexicon(chain(kept, other.written.entries()), self.orthography)

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        return self._words[word]

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    def __len__(self) -> int:
        return len(self._words)

    def __or__(self, other: "Lexicon") -> "Lexicon":
        """Merge two lexicons. A pronunciation that is in both keeps the probabilities of the left operand."""
        if not other:
            return self
        # Only the words of `other` are visited, since each call of `align` adds a few words to a large lexicon.
        entries = ((word, variant) for word in other for variant in (*self.get(word, ()), *other[word]))
        merged = Lexicon(entries, self.orthography)
        merged._folded = merged._folded | self._folded
        merged._words = self._words | merged._words
        merged.guessed = self.guessed | other.guessed
        merged.phones = sorted({*self.phones, *other.phones})
        if self.phone_map or other.phone_map:
            merged.phone_map, merged._written = {**other.phone_map, **self.phone_map}, self.written | other.written
        return merged

    def derived(self, make: Callable[["Lexicon"], T]) -> T:
        """Return `make(self)`, which is computed once and then cached on this lexicon."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}  # the cache is large, and quick to rebuild

    def entries(self) -> Iterator[tuple[str, Pronunciation]]:
        """Yield a (word, pronunciation) pair for every pronunciation of every word."""
        return ((word, variant) for word, variants in self._words.items() for variant in variants)

    @cached_property
    def phones(self) -> list[str]:
        """The sorted phones of all the pronunciations, without the silence and garbage phones."""
        spelled = (variant.phones for variants in self._words.values() for variant in variants)
        return sorted(set(chain.from_iterable(spelled)) - {SILENCE, GARBAGE})

    def lower(self, word: str) -> str:
        """Return `word` in lower case, by the rules of the lexicon's language."""
        return (with_turkish_case(word) if primary_language(self.language or "") in DOTLESS_I else word).lower()

    def fold(self, word: str) -> str:
        """Return `word` case-folded by the rules of the lexicon's language and with plain apostrophes, for look-up."""
        return fold(self.lower(word) if self.language else word)

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {self.fold(word): word for word in reversed(self._words)}

    def spells(self, word: str) -> str | None:
        """Return the headword that equals `word` apart from case and the kind of apostrophe, or None.

        A headword in the same case is preferred, and then one in lower case.
        """
        if word in self._words:
            return word
        plain = word.translate(APOSTROPHES)
        if self.language:
            known = (spelling for spelling in (plain, self.lower(plain)) if spelling in self._words)
            return next(known, None) or self._folded.get(self.fold(word))
        turkish = with_turkish_case(plain).lower()  # the language is not known, so both rules are tried
        for spelling in plain, *[turkish] * ("ı" in word or "İ" in word), plain.lower():
            if spelling in self._words:
                return spelling
        return self._folded.get(fold(word)) or self._folded.get(fold(turkish))

    def headword(self, word: str) -> str | None:
        """Return the lexicon's own spelling of the written `word`, or None if the lexicon lacks the word.

        The word is looked up with all its outer punctuation, then with just one punctuation mark before or after it, as
        in `'em` and `etc.`, and then with none. An annotation such as `[laughter]` keeps its brackets.
        """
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

    def knows(self, word: str) -> bool:
        """Return whether the lexicon has an entry for `word` whose pronunciation was not guessed."""
        return (headword := self.headword(word)) is not None and headword not in self.guessed

    def pronounce(self, word: str) -> tuple[Pronunciation, ...]:
        """Return the pronunciations of `word`. An unknown word is pronounced as the garbage phone."""
        headword = self.headword(word)
        return UNKNOWN if headword is None else self._words[headword]

    def spoken(self, words: Iterable[str]) -> tuple[str, ...]:
        """Return `words` without the free-standing punctuation that has no entry in the lexicon."""
        return tuple(word for word in words if word in self._words or strip_punctuation(word))

    @cached_property
    def _text(self) -> str:
        """The lexicon as the text of a file, cached because each checkpoint writes it."""
        return "".join(
            f"{word}\t{variant.probability!r}\t{variant.silence!r}\t{' '.join(variant.phones)}\n"
            for word, variant in self.entries()
        )

    def __str__(self) -> str:
        return self._text


def is_audible(word: str, lexicon: Lexicon) -> bool:
    """Return whether `word` has any pronunciation other than the silence phone."""
    return any(variant.phones != (SILENCE,) for variant in lexicon.pronounce(word))


def with_stress_as_in(lexicon: Lexicon, phones: Collection[str]) -> Lexicon:
    """Return `lexicon` with its stress digits removed if an acoustic model's `phones` have no stress digits.

    Otherwise `lexicon` is returned unchanged.
    """
    fits = set(lexicon.phones) <= set(phones)
    return lexicon if fits or any(phone[-1] in "012" for phone in phones) else lexicon.unstressed()
