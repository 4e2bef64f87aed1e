"""The network of the CTC beam search: a prefix tree of the words' spellings, and the language model as arrays."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.search.word_model import WordModel
from ctxam.text.alphabet import Alphabet
from ctxam.text.files import clean
from ctxam.text.lexicon_files import VARIANT, entry_lines
from ctxam.text.ngram_table import ENTRY, NO_WORD

CTCLexicon = str | PathLike | Mapping[str, Any] | Collection[str]


class Spelling(NamedTuple):
    """One way to spell a word with the model's tokens."""

    word: str
    tokens: list[int]
    is_given: bool  # whether a lexicon gave the tokens; otherwise they were derived from the word's letters
    source: str  # the word as it may be written in the language model


def _lexicon_entries(lexicon: CTCLexicon) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the place, the word and the token names of each entry of `lexicon`.

    The place is `FILE:LINE: `, a prefix for error messages, and is empty if the lexicon is not a file. The list of
    token names is empty if the entry gives only the word.
    """
    if isinstance(lexicon, str | PathLike):
        for number, line in entry_lines(lexicon):
            word, *names = line.split()
            yield f"{lexicon}:{number}: ", VARIANT.sub("", word), names
        return
    require_type("lexicon", lexicon, Collection, "a path, a list of words, or a mapping from words to tokens")
    for word, entry in (lexicon if isinstance(lexicon, Mapping) else dict.fromkeys(lexicon, "")).items():
        require_type("Each word of the lexicon", word, str, "a string")
        require_type(f'The entry of "{word}"', entry, Sequence, 'its tokens as "c a t", or a list of such spellings')
        is_one = isinstance(entry, str) or all(isinstance(part, str) and len(part.split()) == 1 for part in entry)
        for spelling in [entry] if is_one else (getattr(part, "phones", part) for part in entry):
            yield "", clean(word), spelling.split() if isinstance(spelling, str) else list(spelling)


def read_spellings(lexicon: CTCLexicon, alphabet: Alphabet) -> list[Spelling]:
    """Return the token spelling of each entry of `lexicon`, which is a file, a mapping or a list of words.

    A file's lines are `WORD TOKEN…`, as for torchaudio's CTC decoder, or only `WORD`. A word that is given without
    tokens is spelled from its letters.
    """
    spellings = []
    for place, word, names in _lexicon_entries(lexicon):
        if strangers := [name for name in names if name not in alphabet.ids]:
            raise CtxamError(
                f'{place}The lexicon spells "{word}" with "{strangers[0]}", which is not one of the tokens. Use the '
                "model's tokens, or give only the words, which are then spelled by their letters."
            )
        tokens = [alphabet.ids[name] for name in names] or alphabet.spell(word) or []
        while tokens and tokens[-1] == alphabet.separator:
            tokens.pop()
        tokens = tokens[1:] if tokens[:1] == [alphabet.separator] else tokens
        require(tokens, f'{place}The tokens cannot spell "{word}" of the lexicon. Give its tokens, or remove it.')
        is_one_word = alphabet.separator not in tokens and not any(alphabet.begins_word[token] for token in tokens[1:])
        require(is_one_word, f'{place}The lexicon spells "{word}" as several words. Give each word its own entry.')
        spellings.append(Spelling(word, tokens, bool(names), word))
    name = f"{lexicon}: the lexicon" if isinstance(lexicon, str | PathLike) else "The lexicon"
    require(spellings, f"{name} has no words. Add some, or give lexicon=None to allow any word.")
    return spellings


def _offsets(rows: Sequence[Sequence[Any]]) -> np.ndarray:
    return np.cumsum([0, *map(len, rows)], dtype=np.int64)


def _joined(rows: Any) -> np.ndarray:
    return np.fromiter(chain.from_iterable(rows), np.int64)


class CTCNetwork(NamedTuple):
    """The search network for V tokens and W words: a prefix tree of N nodes whose root is node 0.

    The words are numbered from 0 to W − 1, and the number W stands for any word outside the vocabulary. The tree's arcs
    carry symbols. The symbols are tokens if a lexicon gives the spellings. Otherwise they are letters, so that a word
    is found however it is divided into subword tokens.
    """

    blank: int
    may_begin: np.ndarray  # [V]: whether a token can follow the end of a word
    may_continue: np.ndarray  # [V]: whether a token can follow a part of a word
    symbol_offsets: np.ndarray  # [V + 1]: where each token's `symbols` begin
    symbols: np.ndarray
    arc_offsets: np.ndarray  # [N + 1]
    arc_symbols: np.ndarray  # sorted in increasing order within each node
    arc_targets: np.ndarray
    word_offsets: np.ndarray  # [N + 1]
    words: np.ndarray  # the words that end at each node
    most_homophones: int  # the most words that end at one node, and at least 1
    look_ahead: np.ndarray  # [N]: the best unigram score below each node
    entries: np.ndarray  # the hash table of the language model's n-grams
    order: int  # the order of the language model, or 0 if there is no model
    numbers: np.ndarray  # [W + 1]: the words' numbers in the language model
    start: int  # the language model's number for the start of a sentence
    end: int  # the language model's number for the end of a sentence
    floor: float  # the score of a word that the language model has no number for
    unknown: float  # the unigram score of word W, or −inf if the vocabulary is closed

    @classmethod
    def of(
        cls, alphabet: Alphabet, spellings: Sequence[Spelling], model: WordModel | None, is_open: bool
    ) -> tuple["CTCNetwork", list[str]]:
        """Build the network, and return it with its W words.

        If `is_open`, the vocabulary is open: the network also allows words that are not in `spellings`.
        """
        symbols = [list(map(ord, letters)) for letters in alphabet.letters]
        if any(spelling.is_given for spelling in spellings):
            used = {token for spelling in spellings for token in spelling.tokens}
            symbols = [[token] if own or token in used else [] for token, own in enumerate(symbols)]
        sources = {spelling.word: spelling.source for spelling in reversed(spellings)}
        words = {word: number for number, word in enumerate(reversed(sources))}
        numbers = np.full(len(words) + 1, NO_WORD)
        if model:
            numbers[:] = *(model.number(word if model.knows(word) else sources[word]) for word in words), model.unknown
        unigrams = model.scores(numbers[:, None]).tolist() if model else [0.0] * len(numbers)
        children: list[dict[int, int]] = [{}]
        endings: list[dict[int, None]] = [{}]
        look_ahead = [0.0]
        for word, tokens, *_ in spellings:
            node = 0
            for symbol in chain.from_iterable(symbols[token] for token in tokens):
                if symbol not in children[node]:
                    children[node][symbol] = len(children)
                    children.append({})
                    endings.append({})
                    look_ahead.append(-math.inf)
                node = children[node][symbol]
                look_ahead[node] = max(look_ahead[node], unigrams[words[word]])
            endings[node][words[word]] = None
        is_silent = np.array([not own for own in symbols])
        may_begin = np.array(alphabet.begins_word)
        may_continue = ~may_begin
        if not may_begin.any():  # only the vocabulary tells where words end, and with none each token is a word
            may_begin, may_continue = ~is_silent, is_silent | bool(spellings)
        elif spellings:
            may_begin = may_begin | alphabet.is_unspaced
        arcs = [sorted(own.items()) for own in children]
        network = cls(
            blank=alphabet.blank,
            may_begin=may_begin,
            may_continue=may_continue,
            symbol_offsets=_offsets(symbols),
            symbols=_joined(symbols),
            arc_offsets=_offsets(arcs),
            arc_symbols=_joined((symbol for symbol, _ in own) for own in arcs),
            arc_targets=_joined((target for _, target in own) for own in arcs),
            word_offsets=_offsets([list(own) for own in endings]),
            words=_joined(endings),
            most_homophones=max(1, *map(len, endings)),
            look_ahead=np.array(look_ahead),
            entries=model.table.entries if model else np.zeros(1, ENTRY),
            order=model.table.order if model else 0,
            numbers=numbers.astype(np.int64),
            start=model.start if model else NO_WORD,
            end=model.end if model else NO_WORD,
            floor=model.floor if model else 0.0,
            unknown=unigrams[-1] if is_open else -math.inf,
        )
        return network, list(words)
