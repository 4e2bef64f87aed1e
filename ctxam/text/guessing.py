"""Guessing pronunciations for out-of-vocabulary words.

The guesses come from a letter-to-sound model trained on the lexicon, or from a language's grapheme-to-phoneme rules.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, product
from pathlib import Path

from ctxam.runtime.progress import log, track
from ctxam.text.arpa import arpa_words
from ctxam.text.languages import GuessedPronunciations, Language
from ctxam.text.letter_to_sound import PARTS, LetterToSound, letters
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.text.phone_mapping import is_ipa
from ctxam.text.words import APOSTROPHES, fold, strip_punctuation

MOST_VARIANTS = 8
LETTER_TO_SOUND = "letter-to-sound learned from the lexicon"


def _missing(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    # Case folding respells ß and ς, which a language's rules must see as they are.
    form = lexicon.lower if lexicon.orthography else fold
    return sorted(
        {form(strip_punctuation(word)) for word in set(words) if letters(word) and not lexicon.headword(word)}
    )


def _by_rules(word: str, language: Language) -> GuessedPronunciations:
    parts = [language.pronounce(part) for part in re.split(PARTS, word.translate(APOSTROPHES)) if letters(part)]
    choices = islice(product(*(part.variants for part in parts)), MOST_VARIANTS)
    return GuessedPronunciations([sum(choice, ()) for choice in choices], parts[0].source)


def _guesses(words: Iterable[str], lexicon: Lexicon) -> Iterator[GuessedPronunciations]:
    takes_ipa = lexicon.by_rules or is_ipa(lexicon.phones)
    language = Language(lexicon.orthography.language) if lexicon.orthography and takes_ipa else None
    for word in words:
        phones = () if lexicon.by_rules else lexicon.derived(LetterToSound)(word)
        yield _by_rules(word, language) if language and not phones else GuessedPronunciations([phones], LETTER_TO_SOUND)


def grapheme_lexicon(words: Iterable[str]) -> Lexicon:
    """Return a lexicon of `words` in which the letters are the phones."""
    return Lexicon((word, Pronunciation(tuple(letters(word)))) for word in _missing(words, Lexicon([])))


def guess_pronunciations(lexicon: Lexicon, words: Iterable[str]) -> Lexicon:
    """Return a lexicon of guessed pronunciations for the `words` that `lexicon` lacks.

    The guesses use the lexicon's original phone labels, before any mapping to an acoustic model's phones. They come
    from a letter-to-sound model trained on the lexicon. The grapheme-to-phoneme rules of the lexicon's language are
    used instead if `lexicon.by_rules` is true, or if the letter-to-sound model fails and the lexicon is in IPA. A word
    that cannot be guessed gets no entry.
    """
    if not (missing := _missing(words, lexicon)):
        return Lexicon([])
    guesses = list(track(_guesses(missing, lexicon.written), "Guessing pronunciations", len(missing)))
    sources = Counter(guess.source for guess in guesses if any(guess.variants))
    if lexicon.orthography and set(sources) - {LETTER_TO_SOUND}:
        counts = ", ".join(f"{count:,} by {source}" for source, count in sources.most_common())
        log.info(
            "Number of words whose pronunciations were guessed for language=%s: %s.",
            lexicon.orthography.language,
            counts,
        )
    pairs = zip(missing, guesses, strict=True)
    entries = Lexicon((word, Pronunciation(phones)) for word, guess in pairs for phones in guess.variants if phones)
    entries.guessed = frozenset(entries)
    return entries


def with_grapheme_entries(lexicon: Lexicon, lm: Path) -> Lexicon:
    """Return `lexicon` with entries added for the words of the ARPA file `lm`, if phones follow from spelling alone.

    Phones follow from spelling in a grapheme lexicon, and in a lexicon that uses its language's grapheme-to-phoneme
    rules. Any other lexicon is returned unchanged.
    """
    if not (lexicon.by_rules or lexicon.derived(LetterToSound).literal):
        return lexicon
    return lexicon | guess_pronunciations(lexicon, arpa_words(lm))
