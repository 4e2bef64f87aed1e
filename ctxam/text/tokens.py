"""Text normalisation: turning a written transcript into tokens and their spoken readings."""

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
from ctxam.text.readings import UNSPACED, UNSPOKEN, Context, Reading, readings_of, unspaced_words
from ctxam.text.words import ANNOTATION, fold, strip_punctuation

Span = tuple[int, int]
CHUNK = re.compile(
    r"[^\s\w]*[\[<{](?:[^][<>{}\n]|(?<=-)>(?= ?\d)){1,60}[]>}](?!\w)[^\s\w]*|[^\s\[]+(?:\[[^\s\]]*\]\w\S*)?|\S+"
)
# A token ends after a dash or dots that a word follows. Between digits, an en dash is a range.
JOINT = re.compile(r"\w[^\w\s]*?(?:—|―|…|\.{3}|--|(?<!\d)–|[。、，！？])[^\w\s]*(?=\w)")
LABEL = re.compile(r"^[ \t]*(?:\S*\d:\d\d\S* )?((?:[^\s:]+ ){0,5}[^\s:]+ ?:)(?=\s|$)", re.MULTILINE)
# Matches a verse, line or footnote number, which begins a line or stands between two sentences.
NUMBERING = re.compile(
    r"(?:^[ \t]*|(?<=[.!?;:,”’\"] ))(\d{1,3}(?::\d{1,3})?[.)]?)(?=\s+[\"“‘(]?([^\W\d])|\Z)", re.MULTILINE
)
AMOUNT = re.compile(r"[-−+(]?([$£€]?)\d[\d.,:/]*(?<=\d)")


class Token(NamedTuple):
    """A written token and its alternative spoken readings, among which alignment chooses.

    Each reading is a tuple of words. An empty reading means that the token may be left unspoken.
    """

    text: str
    readings: tuple[Reading, ...]

    @classmethod
    def plain(cls, word: str) -> "Token":
        """Return a token whose only reading is the written word itself."""
        return cls(word, ((word,),))


_Tokenised = tuple[tuple[Token, ...], "array[int]"]  # a text's tokens, and the start and the end of each
_token_caches: list[dict[tuple["Normaliser", int], tuple[Lexicon, dict[str, _Tokenised]]]] = []


@contextmanager
def caching_tokens() -> Iterator[None]:
    """Cache tokenisation within a `with` block, so that each text is tokenised once per normaliser and lexicon."""
    _token_caches.append(next(iter(_token_caches), {}))
    try:
        yield
    finally:
        _token_caches.pop()


def _optional_places(text: str) -> Iterator[int]:
    """Yield the character offsets in `text` of the parts that a speaker may leave unspoken.

    These parts are speaker labels such as `Ann:`, and verse, line or footnote numbers.
    """
    for match in LABEL.finditer(text) if ":" in text else ():
        words = re.sub(r"\(.*\)| ?:", "", match[1]).split()
        is_phrase = (len(words) > 1 and words[0][0].islower()) or (len(words) > 3 and words[-1].islower())
        if not is_phrase:
            yield from range(*match.span(1))
    for match in NUMBERING.finditer(text):
        # A piece of a long text may end in a verse or line number, but a number that is the whole text is spoken.
        begins_line = text[match.start() - 1 : match.start()] in ("", "\n")
        if (begins_line or not match[2].islower()) if match[2] else match.start() > 0:
            yield match.start(1)


class Normaliser:
    """A normaliser turns a written transcript into tokens and the ways in which each may be spoken.

    Built-in rules read numbers, ordinals, years, money, percentages, telephone numbers and Roman numerals in the
    lexicon's language. They also read spelled-out letters, the parts of compounds, and English dates, units,
    abbreviations and web addresses. An annotation in brackets, such as `[noise]`, is aligned as the garbage phone. A
    speaker label such as `Ann:`, or a number at the start of a line, need not be spoken. Each way of speaking a token
    is called a reading. Where a token has several readings, alignment chooses the one that fits the audio.

    Args:
        readings: Maps a written token to its spoken words as one string, or to a list of alternative strings. These
            replace the built-in readings of that token. A token is looked up as written, then ignoring case, then also
            without the punctuation at its ends.

    Raises:
        CtxamError: If a key of `readings` is not a single token, or if its reading is empty or not a string.

    Examples:
        >>> normaliser = ctxam.Normaliser({"1984": "nineteen eighty four", "St": ["saint", "street"]})
        >>> normaliser.readings("St.")
        (('saint',), ('street',))
    """

    def __init__(self, readings: Mapping[str, str | Sequence[str]] | None = None) -> None:
        self._readings: dict[str, tuple[Reading, ...]] = {}
        for written, spoken in (readings or {}).items():
            alternatives = [spoken] if isinstance(spoken, str) else spoken
            require(len(written.split()) == 1, f'"{written}" is not one token. Give a written form with no spaces.')
            require(
                alternatives and all(isinstance(words, str) and words.split() for words in alternatives),
                f'"{written}" has no reading. Give its spoken words as a string, or a list of such strings.',
            )
            self._readings[clean(written)] = tuple(dict.fromkeys(tuple(clean(words).split()) for words in alternatives))
        self._folded = {fold(written): spoken for written, spoken in reversed(self._readings.items())}

    def readings(self, token: str) -> tuple[Reading, ...]:
        """Look up the readings that were given to the constructor for one token.

        The built-in rules are not applied. Use `tokens` to include them.

        Args:
            token: A written token, such as `St.`.

        Returns:
            The alternative readings, each a tuple of words, or an empty tuple if the token is not listed.
        """
        if not self._readings:
            return ()
        return (
            self._readings.get(token)
            or self._folded.get(fold(token))
            or self._folded.get(fold(strip_punctuation(token)), ())
        )

    def _of_chunk(self, chunk: str, lexicon: Lexicon, context: Context) -> list[tuple[Token, Span]]:
        def piece(start: int, end: int) -> Iterator[tuple[Token, Span]]:
            written = " ".join(clean(chunk[start:end]).split())
            if readings := self.readings(written) or readings_of(written, lexicon, context):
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
        """Split a text into tokens, and give the position of each token in the text.

        Args:
            text: The written transcript.
            lexicon: The lexicon, whose language and vocabulary decide how tokens are divided and read.

        Returns:
            One `(token, (start, end))` pair per token, where `text[start:end]` is the token as written. Each token has
            its `text` and its alternative `readings`. Free-standing punctuation is left out.
        """
        tokens, edges = self._cached_tokens(text, lexicon)
        return list(zip(tokens, zip(edges[::2], edges[1::2], strict=True), strict=True))

    def _cached_tokens(self, text: str, lexicon: Lexicon) -> _Tokenised:
        # Holding the lexicon keeps its id from being reused.
        _, texts = next(iter(_token_caches), {}).setdefault((self, id(lexicon)), (lexicon, {}))
        if text not in texts:
            located = self._tokenise(text, lexicon)
            texts[text] = tuple(token for token, _ in located), array("I", chain(*(span for _, span in located)))
        return texts[text]

    def _tokenise(self, text: str, lexicon: Lexicon) -> list[tuple[Token, Span]]:
        made = lexicon.derived(_tokens_by_chunk).setdefault(self, {})
        optional = set(_optional_places(text))
        plain = context = Context(text.isupper())
        tokens = []
        for match in CHUNK.finditer(text):
            if (key := (match[0], context)) not in made:
                made[key] = self._of_chunk(match[0], lexicon, context)
            amount = match[0][-1].isdecimal() and AMOUNT.fullmatch(match[0])
            context = plain._replace(after=amount[1] or "0") if amount else plain
            for token, (start, end) in made[key]:
                if match.start() in optional and UNSPOKEN not in token.readings:
                    token = token._replace(readings=(*token.readings, UNSPOKEN))
                tokens.append((token, (match.start() + start, match.start() + end)))
        return tokens

    def tokens(self, text: str, lexicon: Lexicon) -> list[Token]:
        """Split a text into tokens, each with its alternative spoken readings.

        Args:
            text: The written transcript.
            lexicon: The lexicon, whose language and vocabulary decide how tokens are divided and read.

        Returns:
            The tokens that `located` finds, without their positions. Each of a token's `readings` is a tuple of words,
            and an empty reading means that the token may be left unspoken.
        """
        if type(self).located is Normaliser.located:
            return list(self._cached_tokens(text, lexicon)[0])
        return [token for token, _ in self.located(text, lexicon)]


def _tokens_by_chunk(
    lexicon: Lexicon,
) -> "WeakKeyDictionary[Normaliser, dict[tuple[str, Context], list[tuple[Token, Span]]]]":
    return WeakKeyDictionary()


DEFAULT_NORMALISER = Normaliser()


def spoken_words(tokens: Iterable[Token]) -> Iterator[str]:
    """Yield every word of every alternative spoken form of the `tokens`."""
    return (word for token in tokens for reading in token.readings for word in reading)


def first_readings(tokens: Iterable[Token]) -> Iterator[str]:
    """Yield the words of the first spoken form of each of the `tokens`."""
    return (word for token in tokens for word in token.readings[0])
