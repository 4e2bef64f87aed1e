"""Letter-to-sound conversion, which guesses an unknown word's phones with a model trained on a lexicon."""

import heapq
import json
import random
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctxam.runtime.caches import cache_entry, optional_write, report_damage, user_cache
from ctxam.runtime.files import digest, write_text
from ctxam.runtime.memory import collection_paused
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import GARBAGE, SILENCE, Lexicon
from ctxam.text.ngrams import END, START, NGrams
from ctxam.text.words import ANNOTATION, fold

MAX_ENTRIES = 40_000  # the most lexicon entries to train on; more add time and little else
MAX_LETTERS = 40
VERSION = 1  # cache version; increase it when a code change alters the model trained from a lexicon
CACHED_WORDS = 2000
KEPT_MODELS = 8
ORDER, BEAM, OPTIONS, PASSES = 5, 6, 10, 4
PARTS = r"[-‐–—/_.,;:…]"  # the marks between the parts of a compound
Pair = tuple[str, tuple[str, ...]]


def letters(word: str) -> str:
    """Return the case-folded letters of `word`, without any punctuation.

    The result is an empty string if `word` has digits or symbols, or is an annotation such as `[noise]`.
    """
    kinds = [(letter, unicodedata.category(letter)) for letter in fold(word)]
    if ANNOTATION.fullmatch(word) or any(kind[0] in "NS" for _, kind in kinds):
        return ""
    return "".join(letter for letter, kind in kinds if kind[0] in "LM")


def _align(entries: Sequence[Pair]) -> list[list[str]]:
    """Align each word's letters with its phones by EM, and return each word as a list of graphones.

    A graphone is a string of one letter followed by the phones that the letter stands for, which may be none, one or a
    few. Each way of dividing a word's phones among its letters is a path through a grid of letters by phones.
    Forward-backward over that grid gives each graphone's expected count, and the counts are the graphones' weights in
    the next iteration. A last Viterbi pass picks each word's graphones (Bisani and Ney, 2008).
    """
    most = max(2, 1 + int(np.median([len(phones) / len(word) for word, phones in entries]) + 0.5))
    tokens: dict[str, int] = {}
    groups: dict[tuple[int, int], list[list[int]]] = {}
    for word, phones in entries:
        if len(phones) <= most * len(word):
            runs = [
                " ".join(phones[max(0, end - size) : end]) for end in range(len(phones) + 1) for size in range(most + 1)
            ]
            cells = [tokens.setdefault(letter + run, len(tokens)) for letter in word for run in runs]
            groups.setdefault((len(word), len(phones) + 1), []).append(cells)
    # Words of equal shape are batched. The axes are the word, the letter, the number of phones up to and including that
    # letter's, and the letter's own number of phones.
    tables = [np.array(rows).reshape(-1, *shape, most + 1) for shape, rows in groups.items()]
    names = list(tokens)
    weights = np.array([1.0 if len(token[1:].split()) == 1 else 0.2 for token in tokens])

    def sweep(steps: np.ndarray, combine: np.ufunc) -> np.ndarray:
        forward = np.zeros((len(steps), steps.shape[1] + 1, steps.shape[2]))
        forward[:, 0, 0] = 1
        for letter, size in np.ndindex(steps.shape[1], min(most + 1, steps.shape[2])):
            reached = forward[:, letter + 1, size:]
            combine(reached, forward[:, letter, : reached.shape[1]] * steps[:, letter, size:, size], out=reached)
        return forward

    for _ in range(PASSES):
        counts = np.full(len(names), 1e-4)
        for table in tables:
            steps = weights[table]
            width = table.shape[2]
            forward = sweep(steps, np.add)
            shares = np.zeros(table.shape)
            backward = np.zeros_like(forward)
            backward[:, -1, -1] = 1 / forward[:, -1, -1].clip(1e-300)
            for letter, size in reversed(list(np.ndindex(table.shape[1], min(most + 1, width)))):
                onward = steps[:, letter, size:, size] * backward[:, letter + 1, size:]
                backward[:, letter, : width - size] += onward
                shares[:, letter, size:, size] = forward[:, letter, : width - size] * onward
            counts += np.bincount(table.ravel(), shares.ravel(), len(names))
        weights = counts / counts.max()
    aligned = []
    for table in tables:
        best = sweep(weights[table], np.maximum)
        rows = np.arange(len(table))
        sizes = np.arange(most + 1)
        said = np.full(len(table), table.shape[2] - 1)
        chosen = np.zeros(table.shape[:2], int)
        for letter in reversed(range(table.shape[1])):
            before = said[:, None] - sizes
            candidates = table[rows, letter, said]
            scores = best[rows[:, None], letter, before.clip(0)] * weights[candidates]
            size = np.where(before >= 0, scores, -1).argmax(1)
            said = said - size
            chosen[:, letter] = candidates[rows, size]
        aligned += [[names[token] for token in word] for word in chosen.tolist()]
    return aligned


class _Model(NamedTuple):
    ngrams: NGrams
    options: dict[str, list[str]]  # each letter's tokens, the commonest first

    def write(self, path: Path) -> None:
        orders = [[list(grams), list(grams.values())] for grams in self.ngrams.orders]
        write_text(path, json.dumps([orders, self.options]))

    @classmethod
    def read(cls, path: Path) -> "_Model":
        orders, options = json.loads(path.read_bytes())
        return cls(NGrams([dict(zip(map(tuple, grams), weights, strict=True)) for grams, weights in orders]), options)


class LetterToSound:
    """A grapheme-to-phoneme model, which is trained on `lexicon` when it is first used.

    It is an n-gram model over graphones, each of which is one letter and the phones that the letter stands for.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        self.lexicon = lexicon

    @cached_property
    def entries(self) -> list[Pair]:
        """The training pairs of a word's letters and its phones.

        Pronunciations with the silence or garbage phone, and words of over `MAX_LETTERS` letters, are left out.
        """
        entries = (
            (letters(word), variant.phones)
            for word, variant in self.lexicon.entries()
            if not {SILENCE, GARBAGE} & {*variant.phones}
        )
        return [entry for entry in entries if 0 < len(entry[0]) <= MAX_LETTERS]

    @cached_property
    def literal(self) -> bool:
        """Whether the lexicon is a grapheme lexicon, in which each word's phones are its letters."""
        single = all(len(phone) == 1 for phone in self.lexicon.phones)
        return single and all(tuple(word) == phones for word, phones in self.entries)

    def _learned(self) -> _Model:
        words = _align(random.Random(0).sample(self.entries, min(len(self.entries), MAX_ENTRIES)))
        options: dict[str, list[str]] = {}
        for token, _ in Counter(token for word in words for token in word).most_common():
            options.setdefault(token[0], []).append(token)
        return _Model(estimate_ngrams(words or [[]], ORDER), options)

    @cached_property
    def _model(self) -> _Model:
        """The trained letter-to-sound model, cached on disk for a large lexicon because training is slow."""
        if len(self.lexicon) < CACHED_WORDS:
            return self._learned()
        path = cache_entry(user_cache(), "letter-to-sound", f"{digest(VERSION, str(self.lexicon))}.json")
        if path.exists():
            with suppress(OSError, ValueError, TypeError), collection_paused():
                return _Model.read(path)
            report_damage(path)
        model = self._learned()
        with optional_write(path, KEPT_MODELS):
            model.write(path)
        return model

    def _guess(self, word: str) -> tuple[str, ...]:
        if self.literal or not word or len(word) > MAX_LETTERS:
            return tuple(word) if self.literal and set(word) <= set(self.lexicon.phones) else ()
        ngrams, options = self._model
        paths: list[tuple[float, tuple[str, ...]]] = [(0.0, (START,))]
        for letter in word:
            unaccented = unicodedata.normalize("NFD", letter)[0]
            tokens = options.get(letter) or options.get(unaccented, [])
            longer = (
                (score + ngrams.log10(path, token), (*path, token))
                for score, path in paths
                for token in tokens[:OPTIONS]
            )
            paths = heapq.nlargest(BEAM, longer)
        ranked = sorted(((score + ngrams.log10(path, END), path) for score, path in paths), reverse=True)
        return next(
            filter(None, (tuple(phone for token in path[1:] for phone in token[1:].split()) for _, path in ranked)), ()
        )

    def __call__(self, word: str) -> tuple[str, ...]:
        """Return the guessed phones of `word`, or an empty tuple if no guess can be made.

        No guess can be made if, for example, `word` has a letter that occurs in no word of the lexicon. A compound is
        guessed part by part, and a part that is in the lexicon gets its first pronunciation from there.
        """
        if not letters(word):
            return ()
        parts = [part for part in re.split(PARTS, word) if letters(part)]
        said = [
            self.lexicon.pronounce(part)[0].phones if self.lexicon.headword(part) else self._guess(letters(part))
            for part in parts
        ]
        return sum(said, ()) if all(said) else ()
