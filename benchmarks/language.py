"""Decoding with a synthetic model of the size of LibriSpeech's unpruned 4-gram, and what rescoring wins back.

The model is the corpus's trigram, filled up with made-up words and n-grams. Those are unlikely, and follow only
made-up words, so the WER should stay the trigram's. The file takes 6 GB, and its index 3 GB.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, command
from ctxam import load_model
from ctxam.text.arpa import read_arpa
from ctxam.text.ngram_pruning import Pruner
from ctxam.text.ngram_table import NGramTable
from ctxam.text.ngrams import NGrams

SIZES = 200_000, 38_000_000, 46_000_000, 61_000_000
FILLER_LOG10 = -7.5
HISTORIES = 20_000_000
ROWS = 1 << 20
SMALL = 20_000  # n-grams of the trigram, in the model that it rescores


def _filler_names(count: int) -> np.ndarray:
    """[count, 7] bytes, such as those of ` QAAAAB`."""
    letters = np.arange(count)[:, None] // 26 ** np.arange(5) % 26 + ord("A")
    return np.hstack([np.full((count, 2), list(b" Q")), letters]).astype(np.uint8)


def _filler_lines(names: np.ndarray, order: int, count: int) -> Iterator[bytes]:
    """Distinct n-grams of made-up words. Each extends one of the first `HISTORIES` of the order below."""
    random = np.random.default_rng(order)
    for first in range(0, count, ROWS):
        rows = np.arange(first, min(first + ROWS, count))
        words = []
        for histories in [HISTORIES] * (order - 2) + [len(names)]:
            turns, rows = divmod(rows, histories)
            words.insert(0, (turns + 7919 * rows) % len(names))
        numbers = np.full((len(rows), 9), list(b"-7.000000"), np.uint8)
        numbers[:, 3:] += random.integers(5, size=(len(rows), 6), dtype=np.uint8)
        ends = np.full((len(rows), 1), ord("\n"), np.uint8)
        yield np.hstack([numbers, *(names[column] for column in (rows, *words)), ends]).tobytes()


def _write_large(real: NGrams, path: Path) -> list[str]:
    """Returns the made-up words."""
    names = _filler_names(SIZES[0] - len(real.orders[0]))
    words = [name.tobytes().decode().strip() for name in names]
    own = NGrams([real.orders[0] | {(word,): (FILLER_LOG10, 0.0) for word in words}, *real.orders[1:], {}])
    sections = str(own).split("\n\n")[1:-1]
    with path.open("wb") as file:
        file.write(("\\data\\\n" + "".join(f"ngram {n}={size}\n" for n, size in enumerate(SIZES, 1))).encode())
        for order, (section, grams, size) in enumerate(zip(sections, own.orders, SIZES, strict=True), 1):
            file.write(f"\n{section}\n".encode())
            file.writelines(_filler_lines(names, order, size - len(grams)))
        file.write(b"\n\\end\\\n")
    return words


def run(bench: Bench) -> None:
    trigram, model = bench.corpus / "trigram.arpa.gz", bench.model()
    with bench.scratch() as folder:
        scratch = Path(folder)

        def decode(name: str, *settings: str) -> None:
            data = f"model={model}", f"data={bench.corpus / 'dev'}", f"cache={scratch}", f"threads={bench.threads}"
            cost = command("decode", *data, *settings, f"out={scratch / 'out'}")
            metrics = json.loads((scratch / "out" / "metrics.json").read_text())
            seconds = ", ".join(f"{what} {metrics['seconds'][what]:.0f} s" for what in ("graph", "decoding"))
            print(f"{name}: dev WER {metrics['wer']['dev']:.2f}, {seconds}, {cost.gibibytes:.1f} GiB")

        decode("the trigram", f"lm={trigram}")
        pruner, small = Pruner(SMALL), scratch / "small.arpa"
        small.write_text(str(pruner.model(NGramTable.read(trigram, pruner))), encoding="utf-8")
        decode(f"pruned to {SMALL:,} n-grams", f"lm={small}")
        decode("that, rescored by the trigram", f"lm={small}", f"rescore={trigram}")

        words = _write_large(read_arpa(trigram), scratch / "large.arpa")
        entries = [(word, variant.phones) for word, variant in load_model(model).lexicon.entries()]
        short = [phones for _, phones in entries if 2 < len(phones) < 6]
        pairs = np.random.default_rng(0).integers(len(short), size=(len(words), 2))
        entries += [(word, short[first] + short[second]) for word, (first, second) in zip(words, pairs, strict=True)]
        lexicon = scratch / "lexicon.txt"
        lexicon.write_text("".join(f"{word}\t{' '.join(phones)}\n" for word, phones in entries), encoding="utf-8")
        for run in "first run", "cached":
            decode(f"{sum(SIZES):,} n-grams, {run}", f"lm={scratch / 'large.arpa'}", f"lexicon={lexicon}")
