"""The output tokens of a CTC model, and how they spell words."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral

from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.text.words import APOSTROPHES, strip_punctuation, with_turkish_case

WORD_START = "▁"  # SentencePiece's mark on the first piece of a word
SPECIAL = re.compile(r"<.+>|\[.+\]")
UNKNOWN = re.compile(r"[<\[]unk[>\]]", re.IGNORECASE)
BYTE = re.compile(r"<0x([0-9A-F]{2})>")  # SentencePiece writes a letter that it lacks as its bytes in UTF-8
UNSPACED = "CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR"  # scripts with no spaces between words
BLANK_NAMES = re.compile(r"[<\[](pad|blank|blk)[>\]]", re.IGNORECASE)
TokenNames = Sequence[str] | Mapping[str, int]


def _decomposed(text: str) -> str:
    return unicodedata.normalize("NFD", text)


def _letters(name: str) -> str:
    if byte := BYTE.fullmatch(name):
        return bytes.fromhex(byte[1]).decode(errors="surrogateescape")
    return "" if SPECIAL.fullmatch(name) and not UNKNOWN.fullmatch(name) else _decomposed(name).removeprefix(WORD_START)


def _cases(word: str) -> list[str]:
    """Return `word` as written, in lower case and in upper case, using Turkish casing if it has Turkish letters."""
    if set(word) & set("ıİşŞğĞ"):
        return [word, with_turkish_case(word).lower(), word.replace("i", "İ").upper(), word.lower()]
    return [word, word.lower(), word.upper()]


def _names(tokens: TokenNames) -> list[str]:
    accepted = "a list of names, or a mapping from each name to its id"
    require_type("tokens", tokens, Collection, accepted)
    require(not isinstance(tokens, set | frozenset), f"tokens must be {accepted}. A set has no order.")
    require(
        not (isinstance(tokens, str) and tokens.endswith((".json", ".txt"))),
        f"tokens must be {accepted}, and not a file name. Read the tokens from the file first.",
    )
    names = list(tokens)
    if isinstance(tokens, Mapping):
        require(all(isinstance(number, Integral) for number in tokens.values()), f"tokens must be {accepted}.")
        is_numbered = set(tokens.values()) == set(range(len(names)))
        require(is_numbered, f"The ids of the {len(names)} tokens must be the numbers from 0 to {len(names) - 1}.")
        names.sort(key=tokens.__getitem__)
    for name in names:
        require_type("Each of tokens", name, str, "a string")
    require(
        len(set(names)) == len(names) > 1,
        'The argument "tokens" must list the CTC blank and at least one other token, with no duplicates.',
    )
    return list(map(str, names))


class Alphabet:
    """The token inventory of a CTC model, which converts between words and token ids.

    The tokens may be letters with a `separator` between words, SentencePiece pieces that begin a word with `▁`, or
    tokens with no word boundaries.

    Attributes:
        names: The string of each token, such as `a` or `<unk>`, indexed by token id.
        separator: The id of the token between words, or None if there is no such token.
        letters: The characters that each token contributes to a word, in Unicode's decomposed form (NFD). The blank,
            the separator and tokens such as `<s>` contribute none, but `<unk>` contributes the text `<unk>`.
        begins_word: Whether each token marks a word boundary, as the separator and a piece that begins with `▁` do.
        is_unspaced: Whether each token is of a script in which a word may begin with no separator, such as Chinese.
    """

    def __init__(self, tokens: TokenNames, blank: int, separator: str | None) -> None:
        self.names = _names(tokens)
        require_type("blank", blank, Integral, "a whole number")
        require(0 <= blank < len(self.names), f"blank must be from 0 to {len(self.names) - 1}, not {blank}.")
        require_type("separator", separator, str | None, "the name of a token, or None")
        self.blank = int(blank)
        self.ids = {name: token for token, name in enumerate(self.names) if token != blank}
        self.has_pieces = any(name.startswith(WORD_START) for name in self.ids)
        self.separator = None if separator is None or self.has_pieces else self.ids.get(separator)
        self.lacks_separator = separator is not None and self.separator is None and not self.has_pieces
        self.letters = [
            "" if token in (blank, self.separator) else _letters(name) for token, name in enumerate(self.names)
        ]
        self.begins_word = [
            token == self.separator or (token != blank and name.startswith(WORD_START))
            for token, name in enumerate(self.names)
        ]
        self.is_unspaced = [bool(own) and unicodedata.name(own[0], "").startswith(UNSPACED) for own in self.letters]
        self._by_letters = {_decomposed(name): token for name, token in reversed(self.ids.items())}
        self._longest = max(map(len, self._by_letters))
        usual = [token for token, name in enumerate(self.names) if BLANK_NAMES.fullmatch(name)]
        if usual and blank not in usual:
            warnings.warn(
                f'The blank is "{self.names[blank]}", though there is a token "{self.names[usual[0]]}". '
                f"If that token is the blank, give blank={usual[0]}.",
                stacklevel=3,
            )

    def require_separator(self) -> None:
        """Raise a `CtxamError` if the `separator` given to the constructor is not among the non-blank tokens.

        Nothing is raised if that argument was None, or if the tokens are SentencePiece pieces, which need no separator.
        """
        require(
            not self.lacks_separator,
            f'The separator is not among the tokens, or is the same as the blank, "{self.names[self.blank]}". Check '
            "that blank= is the id of the blank. Set separator= to the token that stands between words, such as "
            'separator=" ", or give separator=None if there is no such token.',
        )

    def _pieces(self, text: str) -> list[int] | None:
        """Return the ids of the shortest token sequence that spells `text`, or None if no sequence does."""
        best: dict[int, list[int]] = {0: []}
        for end in range(1, len(text) + 1):
            for start in range(max(0, end - self._longest), end):
                token = self._by_letters.get(text[start:end])
                if start in best and token is not None and token != self.separator:
                    best[end] = min(best.get(end, [*best[start], token]), [*best[start], token], key=len)
        return best.get(len(text))

    def spell(self, word: str) -> list[int] | None:
        """Return the token ids that spell `word`, or None if the tokens cannot spell it.

        The word's case is changed, or the punctuation at its ends is dropped, if that is needed to spell it.
        """
        plain = word.translate(APOSTROPHES)
        for form in dict.fromkeys(filter(None, (word, plain, strip_punctuation(plain)))):
            for cased in dict.fromkeys(_cases(form)):
                if tokens := self._pieces(WORD_START * self.has_pieces + _decomposed(cased)):
                    return tokens
        return None

    def text(self, tokens: Sequence[int]) -> str:
        """Return the text that the token ids spell, with no spaces between words."""
        letters = "".join(self.letters[token] for token in tokens)
        return unicodedata.normalize("NFC", letters.encode(errors="surrogateescape").decode(errors="replace"))

    def joined(self, words: Sequence[Sequence[int]]) -> list[int]:
        """Concatenate the token ids of `words` into a sentence, with any separator between the words."""
        gap = [] if self.separator is None else [self.separator]
        return [token for word in words for token in (*gap, *word)][len(gap) :]

    def spelled_words(self, words: Sequence[str], number: int) -> list[tuple[str, list[int]]]:
        """Return a (word, token ids) pair for each of a transcript's `words`.

        A word is split at any punctuation mark that has no token. `number` identifies the transcript in the
        `CtxamError` that is raised for a word that cannot be spelled.
        """
        spelled = []
        for word in words:
            if tokens := self.spell(word):
                spelled.append((word, tokens))
                continue
            kept = (letter if strip_punctuation(letter) or self.spell(letter) else " " for letter in word)
            for part in "".join(kept).split():
                if tokens := self.spell(part):
                    spelled.append((part, tokens))
                elif strip_punctuation(part):
                    raise CtxamError(
                        f'Transcript {number} has "{word}", which the tokens cannot spell. Write it as spoken, for '
                        "example with numbers as words."
                    )
        return spelled
