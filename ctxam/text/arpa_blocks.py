"""Parsing the n-grams of an ARPA file into arrays.

Compiled code parses the well-formed lines of large sections, and `ArpaFile` parses all other lines in Python.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctxam.kernels.compiled import inlined, kernel
from ctxam.text.arpa import ROUNDING, ArpaFile, SectionLines
from ctxam.text.ngrams import NEVER

SPACE, TAB, NEWLINE, MINUS, PLUS, POINT, ZERO, SMALL_E, LARGE_E = b" \t\n-+.0eE"
FNV_START = np.uint64(0xCBF29CE484222325)
FNV_PRIME = np.uint64(0x100000001B3)
POWERS_OF_TEN = 10.0 ** np.arange(23)  # the powers of ten that a float64 holds exactly
COMPILED_CHARACTERS = 100_000  # Python parses a shorter run in less time than compiling the parser takes


class NGramBlock(NamedTuple):
    """A block of N n-grams of the same order, as arrays."""

    words: np.ndarray  # [N, order]: word indices in the vocabulary
    weights: np.ndarray  # [N, 2]: log10 probabilities and back-off weights


@inlined
def _number(data: np.ndarray, start: int, end: int) -> float:
    """Parse `data[start:end]` as a plain decimal with an optional exponent, and return NaN for anything else."""
    sign = -1.0 if data[start] == MINUS else 1.0
    place = start + (data[start] == MINUS)
    digits = 0
    point = -1
    value = 0.0
    while place < end and (ZERO <= data[place] <= ZERO + 9 or (data[place] == POINT and point < 0)):
        if data[place] == POINT:
            point = digits
        else:
            value = 10 * value + (data[place] - ZERO)
            digits += 1
        place += 1
    decimals = digits - point if point >= 0 else 0
    if end - place == 4 and data[place] in (SMALL_E, LARGE_E) and data[place + 1] in (MINUS, PLUS):
        tens = int(data[place + 2]) - ZERO
        units = int(data[place + 3]) - ZERO
        if 0 <= tens <= 9 and 0 <= units <= 9:
            decimals += (10 * tens + units) * (1 if data[place + 1] == MINUS else -1)
            place = end
    if place < end or digits == 0 or not 0 <= decimals < len(POWERS_OF_TEN):
        return np.nan
    return sign * value / POWERS_OF_TEN[decimals]


@inlined
def _slot(data: np.ndarray, start: int, end: int, hashes: np.ndarray) -> tuple[np.uint64, np.uint64]:
    """Return the slot of `data[start:end]` in the open-addressing table `hashes`, and the FNV hash of those bytes."""
    value = FNV_START
    for place in range(start, end):
        value = (value ^ np.uint64(data[place])) * FNV_PRIME
    mask = np.uint64(len(hashes) - 1)
    slot = (value ^ value >> np.uint64(32)) & mask
    while hashes[slot] and hashes[slot] != value:
        slot = (slot + np.uint64(1)) & mask
    return slot, value


@kernel
def _index(data: np.ndarray, offsets: np.ndarray, numbers: np.ndarray, hashes: np.ndarray, found: np.ndarray) -> None:
    for word in range(len(numbers)):
        slot, value = _slot(data, offsets[word], offsets[word + 1], hashes)
        hashes[slot] = value
        found[slot] = numbers[word]


@kernel
def _parse(data: np.ndarray, hashes: np.ndarray, found: np.ndarray, words: np.ndarray, weights: np.ndarray) -> None:
    """Parse each ARPA n-gram line in the bytes `data` into a row of `words` and a row of `weights`.

    `words` [N, order] receives the word indices, and `weights` [N, 2] the log10 probability and back-off weight.
    `hashes` and `found` form a hash table, in which each slot has a word's hash and that word's index. A line that is
    blank, malformed or has an unknown word or an unusual number format gets a NaN probability, so that the caller can
    parse it in Python.
    """
    order = words.shape[1]
    place = 0
    for line in range(len(words)):
        fields = 0
        known = True
        probability = np.nan
        backoff = 0.0
        while data[place] != NEWLINE:
            start = place
            while data[place] != SPACE and data[place] != TAB and data[place] != NEWLINE:
                place += 1
            if place == start:
                place += 1
                continue
            if fields == 0:
                probability = _number(data, start, place)
            elif fields <= order:
                words[line, fields - 1] = found[_slot(data, start, place, hashes)[0]]
                known &= words[line, fields - 1] >= 0
            else:
                backoff = _number(data, start, place)
            fields += 1
        place += 1
        ordinary = known and order < fields <= order + 2 and probability <= ROUNDING and backoff <= -NEVER
        weights[line, 0] = max(probability, NEVER) if ordinary else np.nan
        weights[line, 1] = max(backoff, NEVER)


class ArpaBlocks:
    """A single-use iterator that yields the n-grams of the ARPA `file` as `NGramBlock` arrays, 1-grams first.

    The attribute `numbers` maps each word read so far to the index that stands for it in those arrays.
    """

    def __init__(self, file: ArpaFile) -> None:
        self.file = file
        self.numbers: dict[str, int] = {}
        self._table: tuple[np.ndarray, np.ndarray] | None = None

    def __iter__(self) -> Iterator[NGramBlock]:
        for run in self.file.runs():
            yield (
                self._parse_compiled(run)
                if run.order > 1 and len(run.text) > COMPILED_CHARACTERS
                else self._parse_in_python(run)
            )

    def _parse_in_python(self, run: SectionLines) -> NGramBlock:
        entries = list(self.file.entries(run))
        words = [self.numbers.setdefault(word, len(self.numbers)) for gram, _ in entries for word in gram]
        weights = np.array([weights for _, weights in entries], float)
        return NGramBlock(np.array(words, np.int32).reshape(-1, run.order), weights.reshape(-1, 2))

    def _word_table(self) -> tuple[np.ndarray, np.ndarray]:
        written = [word.encode() for word in self.file.vocabulary]
        numbers = np.array([self.numbers[word] for word in self.file.vocabulary.values()], np.int32)
        hashes = np.zeros(4 << len(written).bit_length(), np.uint64)
        found = np.full(len(hashes), -1, np.int32)
        _index(np.frombuffer(b"".join(written), np.uint8), np.cumsum([0, *map(len, written)]), numbers, hashes, found)
        return hashes, found

    def _parse_compiled(self, run: SectionLines) -> NGramBlock:
        self._table = self._table or self._word_table()
        data = (run.text.removesuffix("\n") + "\n").encode()
        count = data.count(b"\n")
        block = NGramBlock(np.empty((count, run.order), np.int32), np.empty((count, 2)))
        _parse(np.frombuffer(data, np.uint8), *self._table, *block)
        odd = np.isnan(block.weights[:, 0])
        self.file.counts[run.order] += count - int(odd.sum())
        if not odd.any():
            return block
        lines = (line * unusual for line, unusual in zip(run.text.split("\n"), odd.tolist(), strict=False))
        others = self._parse_in_python(run._replace(text="\n".join(lines)))
        return NGramBlock._make(np.concatenate([part[~odd], more]) for part, more in zip(block, others, strict=True))
