"""From written text to the words that are spoken."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ctxam.runtime.errors import require
from ctxam.text.files import clean
from ctxam.text.lexicon import Lexicon
from ctxam.text.words import fold, strip_punctuation

Reading = tuple[str, ...]


class Token(NamedTuple):
    """What stands between two spaces, and the ways to read it aloud, among which the audio decides."""

    text: str
    readings: tuple[Reading, ...]

    @classmethod
    def plain(cls, word: str) -> "Token":
        """A word that is read as it is written."""
        return cls(word, ((word,),))


class Normaliser:
    """Says how the tokens of a transcript are read aloud. A token that it does not list is one spoken word.

    Args:
        readings: each token's spoken words, or a list of alternatives. Tokens are looked up as in a lexicon: as they
            are, then whatever their case, then without the punctuation at their ends.

    Example:
        >>> normaliser = ctxam.Normaliser({"1984": "nineteen eighty four", "St": ["saint", "street"]})
        >>> normaliser.readings("St.")
        (('saint',), ('street',))
    """

    def __init__(self, readings: Mapping[str, str | Sequence[str]] | None = None) -> None:
        self._readings: dict[str, tuple[Reading, ...]] = {}
        for written, spoken in (readings or {}).items():
            alternatives = [spoken] if isinstance(spoken, str) else spoken
            require(len(written.split()) == 1, f'"{written}" is not one token. Give a text with no spaces.')
            require(
                alternatives and all(isinstance(words, str) and words.split() for words in alternatives),
                f'"{written}" has no reading. Give its words as a string, or a list of such strings.',
            )
            self._readings[clean(written)] = tuple(dict.fromkeys(tuple(clean(words).split()) for words in alternatives))
        self._folded = {fold(written): spoken for written, spoken in reversed(self._readings.items())}

    def readings(self, token: str) -> tuple[Reading, ...]:
        """The listed ways to read `token`, each as its words; none if it is not listed."""
        if not self._readings:
            return ()
        return (
            self._readings.get(token)
            or self._folded.get(fold(token))
            or self._folded.get(fold(strip_punctuation(token)), ())
        )

    def tokens(self, text: str, lexicon: Lexicon) -> list[Token]:
        """The tokens of `text`, without loose punctuation that neither this nor `lexicon` has a reading for."""
        tokens = []
        for written in clean(text).split():
            if readings := self.readings(written):
                tokens.append(Token(written, readings))
            elif lexicon.spoken([written]):
                tokens.append(Token.plain(written))
        return tokens


AS_WRITTEN = Normaliser()


def spoken_words(tokens: Iterable[Token]) -> Iterator[str]:
    """Every word of every reading."""
    return (word for token in tokens for reading in token.readings for word in reading)
