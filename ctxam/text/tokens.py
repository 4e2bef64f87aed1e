"""From written text to the words that are spoken."""

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ctxam.runtime.errors import require
from ctxam.text.files import clean
from ctxam.text.lexicon import Lexicon
from ctxam.text.readings import UNSPACED, UNSPOKEN, Reading, readings_of, unspaced_words
from ctxam.text.words import ANNOTATION, fold, strip_punctuation

Span = tuple[int, int]
CHUNK = re.compile(r"[^\s\w]*[\[<{][^][<>{}\n]{1,60}[]>}](?!\w)[^\s\w]*|[^\s\[]+(?:\[[^\s\]]*\]\w\S*)?|\S+")
# A token ends after a dash or dots that a word follows. Between digits, an en dash is a range.
JOINT = re.compile(r"\w[^\w\s]*?(?:—|―|…|\.{3}|--|(?<!\d)–|[。、，！？])[^\w\s]*(?=\w)")
LABEL = re.compile(r"^[ \t]*(?:\S*\d:\d\d\S* )?((?:[^\s:]+ ){0,2}[^\s:]+ ?:)(?=\s|$)", re.MULTILINE)


class Token(NamedTuple):
    """A written word, and the ways to read it aloud, among which the audio decides. An empty one is not to."""

    text: str
    readings: tuple[Reading, ...]

    @classmethod
    def plain(cls, word: str) -> "Token":
        """A word that is read as it is written."""
        return cls(word, ((word,),))


_Tokenised = tuple[tuple[Token, ...], "array[int]"]  # a text's tokens, and the start and the end of each
_memories: list[dict[tuple["Normaliser", int], tuple[Lexicon, dict[str, _Tokenised]]]] = []


@contextmanager
def tokenising_once() -> Iterator[None]:
    """Within the block, each text is tokenised only once for each lexicon. The results are then let go."""
    _memories.append(next(iter(_memories), {}))
    try:
        yield
    finally:
        _memories.pop()


class Normaliser:
    """Says how the tokens of a transcript are read aloud. It adds to what is built in.

    Built in are numbers, ordinals, years, money and percentages in the lexicon's language, English abbreviations, and
    the parts of compounds. `[An annotation]` is garbage, and a `Speaker:` at the start of a line need not be spoken.

    Args:
        readings: each token's spoken words, or a list of alternatives. Tokens are looked up as in a lexicon: as they
            are, then whatever their case, then without the punctuation at their ends.

    Examples:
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

    def _of_chunk(self, chunk: str, lexicon: Lexicon) -> list[tuple[Token, Span]]:
        def piece(start: int, end: int) -> Iterator[tuple[Token, Span]]:
            written = " ".join(clean(chunk[start:end]).split())
            if readings := self.readings(written) or readings_of(written, lexicon):
                yield Token(written, readings), (start, end)

        def is_whole(written: str) -> bool:
            return bool(self.readings(written) or lexicon.headword(written) or ANNOTATION.fullmatch(written))

        if is_whole(clean(chunk)):
            return list(piece(0, len(chunk)))
        edges = [0]
        for end in *(joint.end() for joint in JOINT.finditer(chunk)), len(chunk):
            part = chunk[edges[-1] : end]
            if UNSPACED.search(part) and not is_whole(clean(part)):
                for run in re.findall(r"[\x21-\x7e]+|[^\x21-\x7e]+", part):
                    for word in [run] if run.isascii() else unspaced_words(run, lexicon):
                        edges.append(edges[-1] + len(word))
            else:
                edges.append(end)
        return [found for span in pairwise(edges) for found in piece(*span)]

    def located(self, text: str, lexicon: Lexicon) -> list[tuple[Token, Span]]:
        """The tokens of `text`, with their first characters and their ends. Loose punctuation is left out."""
        tokens, edges = self._remembered(text, lexicon)
        return list(zip(tokens, zip(edges[::2], edges[1::2], strict=True), strict=True))

    def _remembered(self, text: str, lexicon: Lexicon) -> _Tokenised:
        # Holding the lexicon keeps its id from being reused.
        _, texts = next(iter(_memories), {}).setdefault((self, id(lexicon)), (lexicon, {}))
        if text not in texts:
            located = self._tokenise(text, lexicon)
            texts[text] = tuple(token for token, _ in located), array("I", chain(*(span for _, span in located)))
        return texts[text]

    def _tokenise(self, text: str, lexicon: Lexicon) -> list[tuple[Token, Span]]:
        made = lexicon.derived(_made_tokens).setdefault(self, {})
        labelled = {
            place
            for match in (LABEL.finditer(text) if ":" in text else ())
            if not match[1][0].islower() or " " not in match[1]
            for place in range(*match.span(1))
        }
        tokens = []
        for match in CHUNK.finditer(text):
            if match[0] not in made:
                made[match[0]] = self._of_chunk(match[0], lexicon)
            for token, (start, end) in made[match[0]]:
                if match.start() in labelled and UNSPOKEN not in token.readings:
                    token = token._replace(readings=(*token.readings, UNSPOKEN))
                tokens.append((token, (match.start() + start, match.start() + end)))
        return tokens

    def tokens(self, text: str, lexicon: Lexicon) -> list[Token]:
        """The same without their places."""
        if type(self).located is Normaliser.located:
            return list(self._remembered(text, lexicon)[0])
        return [token for token, _ in self.located(text, lexicon)]


def _made_tokens(lexicon: Lexicon) -> "WeakKeyDictionary[Normaliser, dict[str, list[tuple[Token, Span]]]]":
    return WeakKeyDictionary()


AS_WRITTEN = Normaliser()


def spoken_words(tokens: Iterable[Token]) -> Iterator[str]:
    """Every word of every reading."""
    return (word for token in tokens for reading in token.readings for word in reading)
