"""Noticing that a text is plainly not in the language that it is about to be pronounced in."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

from ctxam.text.letter_to_sound import letters
from ctxam.text.lexicon import Lexicon, primary_language
from ctxam.text.readings import is_english

LARGE_LEXICON = 10_000  # words. Such a lexicon has nine in ten of the running words of its own language
FOREIGN_SHARE, FOREIGN_WORDS = 0.25, 4  # of the running words that the lexicon lacks, and of the different ones
SURE_LETTERS, MOST_LETTERS = 200, 20_000  # that the identifier needs, and that it is given
RIVALS = 4  # a language among the likeliest so many may be the text's, since relatives are easily confused


def _ranked(words: Iterable[str]) -> list[str]:
    from py3langid import rank  # its model takes most of a second to load

    return [language for language, _ in rank(" ".join(words).lower()[:MOST_LETTERS])]


def language_warning(words: Iterable[str], lexicon: Lexicon) -> str | None:
    """Return a warning if the running `words` are plainly not of the language of `lexicon`, and otherwise None."""
    language = "en" if is_english(lexicon) else primary_language(lexicon.language or "")
    if not language or not (lexicon.by_rules or len(lexicon) >= LARGE_LEXICON):
        return None
    spelled = list(filter(cache(letters), words))
    if lexicon.by_rules:
        ranked = _ranked(spelled) if sum(map(len, spelled)) >= SURE_LETTERS else []
        if language not in ranked[RIVALS:]:
            return None
        finding = f"The text does not look like language={language}."
    else:
        unknown = {word: count for word, count in Counter(spelled).items() if not lexicon.headword(word)}
        share = sum(unknown.values()) / max(len(spelled), 1)
        if len(unknown) < FOREIGN_WORDS or share < FOREIGN_SHARE:
            return None
        if (ranked := _ranked(spelled))[0] == language:
            return None
        name = "English" if language == "en" else f"in language={language}"
        finding = f"The text is not {name}: the lexicon lacks {share:.0%} of its words."
    return f"{finding} Its phones and times will be poor. Name its language, which may be language={ranked[0]}."
