"""The output tokens of a CTC model, and how they spell words."""

import re
import warnings
from collections.abc import Mapping, Sequence

from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.text.files import clean
from ctxam.text.words import APOSTROPHES, strip_punctuation

WORD_START = "▁"  # SentencePiece's mark on the first piece of a word
SPECIAL = re.compile(r"<.+>|\[.+\]")
BLANK_NAMES = re.compile(r"[<\[](pad|blank|blk)[>\]]", re.IGNORECASE)
TokenNames = Sequence[str] | Mapping[str, int]


def _names(tokens: TokenNames) -> list[str]:
    require_type("tokens", tokens, Sequence | Mapping, "a list of names, or a mapping from each name to its id")
    names = list(tokens)
    if isinstance(tokens, Mapping):
        is_numbered = set(tokens.values()) == set(range(len(names)))
        require(is_numbered, f"The ids of the {len(names)} tokens must be the numbers from 0 to {len(names) - 1}.")
        names.sort(key=tokens.__getitem__)
    for name in names:
        require_type("Each of tokens", name, str, "a string")
    require(len(set(names)) == len(names) > 1, "tokens needs a blank and other tokens, each with its own name.")
    return names


class Alphabet:
    """Letters with a `separator` between words, pieces that begin a word with `▁`, or tokens with no word boundaries.

    Attributes:
        names: Each token's name, by its id.
        separator: The id of the separator, or None.
        letters: What each token adds to a word. The blank, the separator and tokens such as `<s>` add nothing.
        begins_word: Whether each token ends the word before it.
    """

    def __init__(self, tokens: TokenNames, blank: int, separator: str | None) -> None:
        self.names = _names(tokens)
        require_type("blank", blank, int, "a whole number")
        require(0 <= blank < len(self.names), f"blank must be from 0 to {len(self.names) - 1}, not {blank}.")
        require_type("separator", separator, str | None, "the name of a token, or None")
        self.blank = blank
        self.ids = {name: token for token, name in enumerate(self.names) if token != blank}
        self.has_pieces = any(name.startswith(WORD_START) for name in self.ids)
        self.separator = None if separator is None or self.has_pieces else self.ids.get(separator)
        self.lacks_separator = separator is not None and self.separator is None and not self.has_pieces
        self.letters = [
            "" if token in (blank, self.separator) or SPECIAL.fullmatch(name) else clean(name).removeprefix(WORD_START)
            for token, name in enumerate(self.names)
        ]
        self.begins_word = [
            token == self.separator or (token != blank and name.startswith(WORD_START))
            for token, name in enumerate(self.names)
        ]
        self._longest = max(map(len, self.names))
        usual = [token for token, name in enumerate(self.names) if BLANK_NAMES.fullmatch(name)]
        if usual and not SPECIAL.fullmatch(self.names[blank]):
            warnings.warn(
                f'The blank is "{self.names[blank]}", though there is a token "{self.names[usual[0]]}". '
                f"If that token is the blank, give blank={usual[0]}.",
                stacklevel=3,
            )

    def require_separator(self) -> None:
        require(
            not self.lacks_separator,
            "The separator is not among the tokens, or is the blank. Give the token that stands between words, such as "
            'separator=" ", or separator=None if there is none.',
        )

    def _pieces(self, text: str) -> list[int] | None:
        """Return the fewest tokens whose names make up `text`, or None."""
        best: dict[int, list[int]] = {0: []}
        for end in range(1, len(text) + 1):
            for start in range(max(0, end - self._longest), end):
                token = self.ids.get(text[start:end], self.separator)
                if start in best and token is not None and token != self.separator:
                    best[end] = min(best.get(end, [*best[start], token]), [*best[start], token], key=len)
        return best.get(len(text))

    def spell(self, word: str) -> list[int] | None:
        """Return the tokens of `word`, or None. If need be, it changes the case and drops the outer punctuation."""
        plain = word.translate(APOSTROPHES)
        for form in dict.fromkeys(filter(None, (word, plain, strip_punctuation(plain)))):
            for cased in dict.fromkeys((form, form.lower(), form.upper())):
                if tokens := self._pieces(WORD_START * self.has_pieces + cased):
                    return tokens
        return None

    def text(self, tokens: Sequence[int]) -> str:
        return "".join(self.letters[token] for token in tokens)

    def joined(self, words: Sequence[Sequence[int]]) -> list[int]:
        """Return the tokens of a sentence, from those of its `words`."""
        gap = [] if self.separator is None else [self.separator]
        return [token for word in words for token in (*gap, *word)][len(gap) :]

    def spelled_words(self, words: Sequence[str], number: int) -> list[tuple[str, list[int]]]:
        """Return the `words` of transcript `number` with their tokens, without any that are only punctuation."""
        spelled = []
        for word in words:
            if tokens := self.spell(word):
                spelled.append((word, tokens))
            elif strip_punctuation(word):
                raise CtxamError(
                    f'Transcript {number} has "{word}", which the tokens cannot spell. Write it as spoken.'
                )
        return spelled
