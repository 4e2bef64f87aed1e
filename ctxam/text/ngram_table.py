"""A back-off language model as one hash table, at about 21 bytes for each n-gram.

As in KenLM's probing tables (Heafield, 2011), an n-gram is known by a 64-bit hash, and its words are not kept.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctxam.kernels.compiled import inlined, kernel, not_inlined
from ctxam.kernels.cpu.vector import prefetch
from ctxam.runtime.caches import write_array
from ctxam.runtime.files import write_json
from ctxam.text.arpa import ArpaFile
from ctxam.text.arpa_blocks import ArpaBlocks, NGramBlock
from ctxam.text.ngrams import NEVER

# Key 0 marks an empty slot.
ENTRY = np.dtype([("key", np.uint64), ("probability", np.float32), ("backoff", np.float32)])
LOAD = 0.75  # the hash table's maximum load factor
MIX = np.uint64(0x9E3779B97F4A7C15)
NO_WORD = -1
HALF = np.uint64(32)
AHEAD = 16  # how many n-grams ahead to prefetch table entries


@inlined
def extended_key(key: Any, word: Any) -> Any:
    """Return the hash key of the n-gram that consists of `word` followed by the n-gram whose hash key is `key`.

    `word` is a word index. The key of the empty n-gram is 0.
    """
    key = (key + np.uint64(word + 2)) * MIX
    return (key ^ key >> HALF) * MIX | np.uint64(1)


@inlined
def _home(entries: Any, key: Any) -> Any:
    return np.int64((key >> HALF) * np.uint64(len(entries)) >> HALF)


@inlined
def _place(entries: Any, key: Any) -> Any:
    """Return the index of the slot for `key` in the hash table `entries`.

    It is the slot that holds `key`, or else the free slot in which `key` would be inserted.
    """
    place = _home(entries, key)
    while entries[place].key and entries[place].key != key:
        place = place + 1 if place + 1 < len(entries) else 0
    return place


@not_inlined
def log10_probability(entries: Any, gram: Any) -> float:
    """Return log10 P(last word of `gram` | its other words), from the hash table `entries` of an `NGramTable`.

    `gram` is an array of word indices, in which a negative index stands for an unknown word.
    """
    key = extended_key(np.uint64(0), gram[-1])
    entry = entries[_place(entries, key)]
    total = np.float64(entry.probability) if entry.key else NEVER
    history = np.uint64(0)
    for place in range(len(gram) - 2, -1, -1):
        key = extended_key(key, gram[place])
        history = extended_key(history, gram[place])
        entry = entries[_place(entries, key)]
        total = entry.probability if entry.key else total + entries[_place(entries, history)].backoff
    return total


@kernel
def _fill_probabilities(entries: Any, grams: Any, out: Any) -> None:
    for row in range(len(grams)):
        out[row] = log10_probability(entries, grams[row])


@kernel
def _fill_keys(grams: Any, keys: Any) -> None:
    for row in range(len(grams)):
        key = np.uint64(0)
        for place in range(grams.shape[1] - 1, -1, -1):
            key = extended_key(key, grams[row, place])
        keys[row] = key


def _keys(grams: np.ndarray) -> np.ndarray:
    keys = np.empty(len(grams), np.uint64)
    _fill_keys(np.ascontiguousarray(grams, np.int32), keys)
    return keys


@kernel
def _fill_backoffs(entries: Any, keys: Any, out: Any) -> None:
    for row in range(len(keys)):
        out[row] = entries[_place(entries, keys[row])].backoff


@kernel
def _insert(entries: Any, keys: Any, weights: Any) -> None:
    for row in range(len(keys)):
        prefetch(entries, _home(entries, keys[min(row + AHEAD, len(keys) - 1)]))
        entry = entries[_place(entries, keys[row])]
        if not entry.key or weights[row, 0] > entry.probability:
            entry.key = keys[row]
            entry.probability = weights[row, 0]
            entry.backoff = weights[row, 1]


def _room_for(count: int) -> np.ndarray:
    return np.zeros(int(count / LOAD) + 2, ENTRY)


@dataclass
class NGramTable:
    """A back-off n-gram model, stored as one hash table with linear probing.

    Attributes:
        numbers: Maps each word of the vocabulary to its integer index.
        order: The number of words in the longest n-grams.
        entries: The table, in which each entry has an n-gram's hash key, log10 probability and back-off weight.
    """

    numbers: dict[str, int]
    order: int
    entries: np.ndarray

    @classmethod
    def read(cls, path: Path, watch: Callable[["NGramTable", NGramBlock], None] | None = None) -> "NGramTable":
        """Read an ARPA file into a table.

        `watch(table, block)` is called before each block of n-grams is inserted. The table then already holds all the
        n-grams of lower orders.
        """
        file = ArpaFile(path)
        blocks = ArpaBlocks(file)
        table = cls(blocks.numbers, 0, _room_for(file.size))
        for block in blocks:
            if file.counts.total() > LOAD * len(table.entries):  # the header declared too few n-grams
                table._grow(2 * file.counts.total())
            if watch:
                watch(table, block)
            _insert(table.entries, _keys(block.words), block.weights)
            table.order = block.words.shape[1]
        return table

    def _grow(self, count: int) -> None:
        used = self.entries[self.entries["key"] != 0]
        self.entries = _room_for(count)
        _insert(self.entries, used["key"].copy(), np.stack([used["probability"], used["backoff"]], 1).astype(float))

    def log10(self, grams: np.ndarray) -> np.ndarray:
        """Return log10 P(last word | other words) for each row of word indices in `grams` [N, n], shape [N]."""
        probabilities = np.empty(len(grams))
        _fill_probabilities(self.entries, np.ascontiguousarray(grams[:, -self.order :], np.int32), probabilities)
        return probabilities

    def backoffs(self, grams: np.ndarray) -> np.ndarray:
        """Return the log10 back-off weight of each row of word indices in `grams` [N, n], shape [N].

        The weight is 0 for an n-gram that the model lacks.
        """
        weights = np.empty(len(grams))
        _fill_backoffs(self.entries, _keys(grams), weights)
        return weights

    def save(self, folder: Path) -> None:
        """Write the table to `entries.npy` and `words.json` in `folder`."""
        write_array(folder / "entries.npy", self.entries)
        write_json(folder / "words.json", {"order": self.order, "words": list(self.numbers)})

    @classmethod
    def load(cls, folder: Path) -> "NGramTable":
        """Load a table that `save` wrote. The entries are memory-mapped, so processes share them."""
        stored = json.loads((folder / "words.json").read_text(encoding="utf-8"))
        numbers = {word: number for number, word in enumerate(stored["words"])}
        return cls(numbers, stored["order"], np.asarray(np.load(folder / "entries.npy", mmap_mode="c")))
