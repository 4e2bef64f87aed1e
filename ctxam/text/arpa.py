"""Back-off n-gram language models in ARPA format."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ctxam.runtime.errors import CtxamError
from ctxam.text.files import read_lines

START, END = "<s>", "</s>"
MAX_NGRAMS = 50_000_000
NEVER = -99.0  # ARPA's stand-in for log 0
COUNT = re.compile(r"ngram\s+([0-9]{1,4})\s*=\s*([0-9]{1,18})")
SECTION = re.compile(r"\\(\d{1,4})-grams:", re.ASCII)


@dataclass
class NGrams:
    """`orders[n - 1]` maps each n-gram to its log10 probability and back-off weight."""

    orders: list[dict[tuple[str, ...], tuple[float, float]]]

    @property
    def words(self) -> list[str]:
        return [word for (word,) in self.orders[0] if word not in (START, END)]

    def log10(self, history: tuple[str, ...], word: str) -> float:
        """log10 P(word | history)."""
        history = history[max(0, len(history) - len(self.orders) + 1) :]
        if (entry := self.orders[len(history)].get((*history, word))) is not None:
            return entry[0]
        if not history:
            return -math.inf
        return self.orders[len(history) - 1].get(history, (0.0, 0.0))[1] + self.log10(history[1:], word)

    def log_probability(self, words: Sequence[str]) -> float:
        """The natural logarithm for a sentence. A word that the model lacks counts as its `<unk>`, or as NEVER."""
        unknown = next((word for word in ("<unk>", "<UNK>") if (word,) in self.orders[0]), "")
        known = (START, *(word if (word,) in self.orders[0] else unknown for word in words), END)
        histories = (known[max(0, place - len(self.orders)) : place] for place in range(1, len(known)))
        return math.log(10) * sum(max(self.log10(*pair), NEVER) for pair in zip(histories, known[1:], strict=True))

    def __str__(self) -> str:
        lines = ["\\data\\", *(f"ngram {n}={len(grams)}" for n, grams in enumerate(self.orders, 1))]
        for n, grams in enumerate(self.orders, 1):
            lines += ["", f"\\{n}-grams:"]
            lines += (
                f"{probability:.6f}\t{' '.join(gram)}" + (f"\t{backoff:.6f}" if backoff else "")
                for gram, (probability, backoff) in grams.items()
            )
        return "\n".join([*lines, "", "\\end\\", ""])


def _entry(line: str, order: int, vocabulary: dict[str, str]) -> tuple[tuple[str, ...], tuple[float, float]]:
    fields = [
        field.strip() or field for field in line.replace("\t", " ").split(" ") if field
    ]  # a word may hold any other space
    if not order + 1 <= len(fields) <= order + 2:
        raise ValueError
    probability = float(fields[0])
    backoff = float(fields[-1]) if len(fields) == order + 2 else 0.0
    if not (probability <= 1e-3 and backoff <= -NEVER):  # also false for NaN; the margin allows for rounding
        raise ValueError
    if order == 1:
        vocabulary[fields[1]] = fields[1].lower() if fields[1].lower() in (START, END) else fields[1]
    # Looking words up also makes all n-grams share one string per word.
    return tuple([vocabulary[word] for word in fields[1 : order + 1]]), (max(probability, NEVER), max(backoff, NEVER))


def read_arpa(path: str | Path) -> NGrams:
    """Read an ARPA file of any order, plain or gzipped."""
    lines = read_lines(Path(path), " \t\r\n")
    if not any(line == "\\data\\" for _, line in lines):
        raise CtxamError(f"{path}: there is no \\data\\ line. Give a language model in ARPA text format.")
    declared: dict[int, int] = {}
    orders: list[dict[tuple[str, ...], tuple[float, float]]] = []
    vocabulary: dict[str, str] = {}
    counts = Counter[int]()  # of lines, since two may differ only in the form of an accent
    for number, line in lines:
        if line == "\\end\\":
            break
        if line[0] == "\\" and (match := SECTION.fullmatch(line)):
            if int(match[1]) != len(orders) + 1:
                raise CtxamError(f"{path}:{number}: expected \\{len(orders) + 1}-grams:. Put the sections in order.")
            orders.append({})
        elif orders:
            try:
                gram, weights = _entry(line, len(orders), vocabulary)
            except KeyError as word:
                raise CtxamError(f"{path}:{number}: {word} is not among the 1-grams. Add it there.") from None
            except ValueError:
                raise CtxamError(
                    f"{path}:{number}: this is not a {len(orders)}-gram. Write a log probability of at most 0, "
                    f"{len(orders)} word(s) and an optional back-off weight."
                ) from None
            orders[-1][gram] = max(weights, orders[-1].get(gram, weights))
            counts[len(orders)] += 1
        elif match := COUNT.fullmatch(line):
            declared[int(match[1])] = int(match[2])
            if sum(declared.values()) > MAX_NGRAMS:
                raise CtxamError(f"{path}:{number}: the limit is {MAX_NGRAMS:,} n-grams. Prune the model.")
        else:
            raise CtxamError(f"{path}:{number}: expected `ngram N=COUNT` or \\1-grams:. Correct or remove the line.")
    else:
        raise CtxamError(f"{path}: there is no \\end\\ line, so the file is cut short. Get a whole copy.")
    for order, count in declared.items():
        if (listed := counts[order]) != count:
            raise CtxamError(f"{path}: the header promises {count} {order}-grams, but there are {listed}. Correct it.")
    if not orders or (END,) not in orders[0]:
        raise CtxamError(f"{path}: {END} is not among the 1-grams, so no sentence can end. Add it.")
    return NGrams(orders)
