"""Parsing of the transcripts that users give for a batch, as strings, lists of words or token ids."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ctxam.runtime.errors import CtxamError, require, require_type, some_of, wrong_type
from ctxam.text.files import clean
from ctxam.text.lexicon import Lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER, Token, spoken_words

Transcripts = Sequence[str | Sequence[str] | Sequence[int] | Tensor] | Tensor
Unknown = Literal["warn", "error"]
ACCEPTED = "a list of strings, of lists of words or of lists of token ids, or a tensor [B, L] of ids"


def _listed(values: Any) -> Any:
    return values.tolist() if isinstance(values, Tensor | np.ndarray) else values


def unpadded_rows(transcripts: Any, lengths: Any) -> Sequence[Any]:
    """Return the `transcripts` one by one, each cut to its number of ids in `lengths` if that is given.

    As in `ctc_loss`, the token ids of all the transcripts may be padded rows, or be concatenated in one row.
    """
    rows = _listed(transcripts)
    require(isinstance(rows, Iterable) and not isinstance(rows, str), wrong_type("transcripts", transcripts, ACCEPTED))
    rows = list(rows)
    if lengths is None:
        return rows
    lengths = _listed(lengths)
    whole = isinstance(lengths, Sequence) and all(type(length) is int and length >= 0 for length in lengths)
    require(whole, "target_lengths must be a list or a tensor [B] of whole numbers.")
    if all(isinstance(row, int) for row in rows):
        require(sum(lengths) == len(rows), f"target_lengths add up to {sum(lengths)}, but there are {len(rows)} ids.")
        return [rows[end - length : end] for length, end in zip(lengths, np.cumsum(lengths), strict=True)]
    fitting = len(lengths) == len(rows) and all(
        not isinstance(row, str) and isinstance(row, Sequence | Tensor) and length <= len(row)
        for row, length in zip(rows, lengths, strict=True)
    )
    require(fitting, "target_lengths must have a length for each row of ids, and none longer than its row.")
    return [row[:length] for row, length in zip(rows, lengths, strict=True)]


def _words(lexicon: Lexicon) -> list[Token]:
    return [Token.plain(word) for word in lexicon]


class Tokenised(list[list[Token]]):
    """Transcripts that are already tokenised.

    The function `tokenised` returns them unchanged, so that their unknown words are not reported twice.
    """


def _tokens(transcript: Any, number: int, lexicon: Lexicon) -> list[Token]:
    if isinstance(transcript, str):
        return DEFAULT_NORMALISER.tokens(transcript, lexicon)
    items = _listed(transcript)
    require_type(f"Transcript {number}", items, Sequence, "a string, or a list of words or of token ids")
    if all(isinstance(item, str) for item in items):
        return [Token.plain(word) for word in lexicon.spoken(map(clean, items))]
    words = lexicon.derived(_words)
    for item in items:
        if not (isinstance(item, int | np.integer) and 0 <= item < len(words)):
            raise CtxamError(
                f"Transcript {number} has {item!r}, which is not a valid id. Give only words, or only ids from 0 to "
                f"{len(words) - 1}. Padded ids need target_lengths."
            )
    return [words[item] for item in items]


def check_unknown(unknown: str) -> None:
    """Raise a `CtxamError` unless `unknown` is `warn` or `error`."""
    require(unknown in ("warn", "error"), f'unknown must be "warn" or "error", not {unknown!r}.')


def tokenised(
    transcripts: Transcripts | Tokenised, lengths: Any, lexicon: Lexicon, unknown: Unknown
) -> list[list[Token]]:
    """Convert each transcript into tokens, and warn of or refuse the words that `lexicon` lacks.

    A transcript is a string, a list of words or a list of ids, where an id is the index of a word in `lexicon`.
    `lengths` [B] gives the number of ids in each padded row.
    """
    check_unknown(unknown)
    if isinstance(transcripts, Tokenised):
        return transcripts
    utterances = [_tokens(row, number, lexicon) for number, row in enumerate(unpadded_rows(transcripts, lengths))]
    missing: dict[str, dict[str, None]] = {}
    for number, tokens in enumerate(utterances):
        for word in spoken_words(tokens):
            if lexicon.headword(word) is None:
                missing.setdefault(word, {})[str(number)] = None
    if missing:
        named = some_of([f'"{word}" (utterance {some_of(list(numbers), 3)})' for word, numbers in missing.items()])
        require(unknown == "warn", f"The lexicon lacks {named}. Add such words to it, or correct the transcripts.")
        warnings.warn(
            f'The lexicon lacks {named}. Such words become the garbage phone. Give unknown="error" to refuse them.',
            stacklevel=3,
        )
    return utterances
