"""Language identification, to warn when a text is clearly not in the lexicon's language."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ctxam.text.lexicon import Lexicon, primary_language
from ctxam.text.readings import is_english

LARGE_LEXICON = 10_000  # words; a lexicon of this size covers nine in ten running words of its language
# A text is suspect if this share of its running words, and this many distinct words, are unknown.
FOREIGN_SHARE, FOREIGN_WORDS = 0.25, 4
SURE_LETTERS, MOST_LETTERS = 200, 20_000  # the fewest letters that the identifier needs, and the most it is given
FEW_LETTERS, FEW_WORDS = 25, 2  # lower limits that apply when the text also fits its audio badly
RIVALS = 4  # any of the top RIVALS languages may be right, since related languages are easily confused


def _ranked(words: Iterable[str]) -> list[str]:
    from py3langid import rank  # its model takes most of a second to load

    return [language for language, _ in rank(" ".join(words).lower()[:MOST_LETTERS])]


def _own_language(lexicon: Lexicon) -> str:
    return "en" if is_english(lexicon) else primary_language(lexicon.language or "")


class OtherLanguage(NamedTuple):
    """The likeliest language of a text that is not in its lexicon's language, and the share of unknown words."""

    language: str  # the text's likeliest language
    unknown_share: float | None  # share of running words that the lexicon lacks; None if rules pronounce them


def other_language(words: Iterable[str], lexicon: Lexicon, is_suspect: bool = False) -> OtherLanguage | None:
    """Identify the language of a text's `words` if it clearly differs from the lexicon's, or else return None.

    Set `is_suspect` if the text is already known to match its audio badly. Less text is then needed as evidence of
    another language, and a single sentence is enough.
    """
    language = lexicon.derived(_own_language)
    if not language or not (lexicon.by_rules or len(lexicon) >= LARGE_LEXICON):
        return None
    spelled = [word for word in words if any(map(str.isalpha, word))]
    if lexicon.by_rules:
        ranked = _ranked(spelled) if sum(map(len, spelled)) >= (FEW_LETTERS if is_suspect else SURE_LETTERS) else []
        return OtherLanguage(ranked[0], None) if language in ranked[RIVALS:] else None
    unknown = [count for word, count in Counter(spelled).items() if not lexicon.knows(word)]
    if len(unknown) < (FEW_WORDS if is_suspect else FOREIGN_WORDS) or sum(unknown) < FOREIGN_SHARE * len(spelled):
        return None
    likeliest = _ranked(spelled)[0]
    return None if likeliest == language else OtherLanguage(likeliest, sum(unknown) / len(spelled))


def language_warning(words: Iterable[str], lexicon: Lexicon) -> str | None:
    """Return a warning message if a text's `words` are clearly not in the lexicon's language, and otherwise None."""
    if not (other := other_language(words, lexicon)):
        return None
    language = lexicon.derived(_own_language)
    if other.unknown_share is None:
        finding = f"The text does not look like language={language}."
    else:
        name = "English" if language == "en" else f"in language={language}"
        finding = f"The text is not {name}: the lexicon lacks {other.unknown_share:.0%} of its words."
    return f"{finding} Its phones and times will be poor. Name its language, which may be language={other.language}."
