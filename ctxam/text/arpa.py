"""Reading language models in ARPA format."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, takewhile
from pathlib import Path
from typing import NamedTuple

from ctxam.runtime.errors import CtxamError
from ctxam.text.files import lines_of, read_blocks
from ctxam.text.ngrams import END, NEVER, START, Gram, NGrams

MAX_NGRAMS = 500_000_000
ROUNDING = 1e-3  # by which a log probability may be above 0
SPACES = " \t\r\n"  # a word may hold any other
COUNT = re.compile(r"ngram\s+([0-9]{1,4})\s*=\s*([0-9]{1,18})")
HEADING = re.compile(r"^[ \t]*(\\data\\|\\end\\|\\[0-9]{1,4}-grams:)[ \t]*$", re.MULTILINE)


class Run(NamedTuple):
    """Some lines of one section."""

    order: int
    first: int  # the number of its first line
    text: str


def _parts(path: Path, only_ascii: bool) -> Iterator[tuple[int, str, bool]]:
    """The file's headings and the texts between them, each with its line's number, and whether it is a heading."""
    for number, block in read_blocks(path, only_ascii=only_ascii):
        for place, part in enumerate(HEADING.split(block) if "\\" in block else [block]):
            yield number, part, place % 2 == 1
            number += part.count("\n")


class ArpaFile:
    """One pass over a file of any order, plain or compressed. Its header is read at once.

    With `only_header`, the encoding is not looked for, so words may be read wrongly.

    Attributes:
        declared: the number of n-grams of each order, as the header gives it.
        counts: those that were read. Whoever parses a run in another way than by `entries` must add to them.
        vocabulary: the 1-grams so far, as written and as they are to be spelled.
    """

    def __init__(self, path: str | Path, only_header: bool = False) -> None:
        self.path = path
        self.declared: dict[int, int] = {}
        self.counts = Counter[int]()  # of lines, since two may differ only in the form of an accent
        self.vocabulary: dict[str, str] = {}
        self._parts = _parts(Path(path), only_header)
        if not any(heading and text == "\\data\\" for _, text, heading in self._parts):
            raise CtxamError(f"{path}: there is no \\data\\ line. Give a language model in ARPA text format.")
        for first, text, heading in self._parts:
            if heading:
                self._parts = chain([(first, text, heading)], self._parts)
                break
            for number, line in lines_of(first, text, SPACES):
                self._declare(number, line)

    @property
    def size(self) -> int:
        """The n-grams that the header promises."""
        return sum(self.declared.values())

    def _declare(self, number: int, line: str) -> None:
        where = f"{self.path}:{number}"
        if not (match := COUNT.fullmatch(line)):
            raise CtxamError(f"{where}: expected `ngram N=COUNT` or \\1-grams:. Correct or remove the line.")
        self.declared[int(match[1])] = int(match[2])
        if self.size > MAX_NGRAMS:
            raise CtxamError(f"{where}: the limit is {MAX_NGRAMS:,} n-grams. Prune the model.")

    def runs(self) -> Iterator[Run]:
        """All the sections, in order. After the last, what was read is checked against the header."""
        order = 0
        for number, text, heading in self._parts:
            if not heading:
                yield Run(order, number, text)
            elif text == "\\end\\":
                return self._check()
            elif text == "\\data\\" or int(text[1:].partition("-")[0]) != order + 1:
                raise CtxamError(f"{self.path}:{number}: expected \\{order + 1}-grams:. Put the sections in order.")
            else:
                order += 1
        raise CtxamError(f"{self.path}: there is no \\end\\ line, so the file is cut short. Get a whole copy.")

    def _check(self) -> None:
        for order, count in self.declared.items():
            if (listed := self.counts[order]) != count:
                raise CtxamError(
                    f"{self.path}: the header promises {count} {order}-grams, but there are {listed}. Correct it."
                )
        if END not in self.vocabulary.values():
            raise CtxamError(f"{self.path}: {END} is not among the 1-grams, so no sentence can end. Add it.")

    def entries(self, run: Run) -> Iterator[tuple[Gram, tuple[float, float]]]:
        """Each n-gram of `run`, with its log10 probability and back-off weight."""
        for number, line in lines_of(run.first, run.text, SPACES):
            self.counts[run.order] += 1
            try:
                yield _entry(line, run.order, self.vocabulary)
            except KeyError as word:
                raise CtxamError(f"{self.path}:{number}: {word} is not among the 1-grams. Add it there.") from None
            except ValueError:
                raise CtxamError(
                    f"{self.path}:{number}: this is not a {run.order}-gram. Write a log probability of at most 0, "
                    f"{run.order} word(s) and an optional back-off weight."
                ) from None


def _entry(line: str, order: int, vocabulary: dict[str, str]) -> tuple[Gram, tuple[float, float]]:
    fields = [field.strip() or field for field in line.replace("\t", " ").split(" ") if field]
    if not order + 1 <= len(fields) <= order + 2:
        raise ValueError
    probability = float(fields[0])
    backoff = float(fields[-1]) if len(fields) == order + 2 else 0.0
    if not (probability <= ROUNDING and backoff <= -NEVER):  # also false for NaN
        raise ValueError
    if order == 1:
        vocabulary[fields[1]] = fields[1].lower() if fields[1].lower() in (START, END) else fields[1]
    # Looking words up also makes all n-grams share one string per word.
    return tuple([vocabulary[word] for word in fields[1 : order + 1]]), (max(probability, NEVER), max(backoff, NEVER))


def read_arpa(path: str | Path) -> NGrams:
    """The whole model. This takes about 250 bytes for each n-gram, so a large one belongs in an `NGramTable`."""
    file = ArpaFile(path)
    orders: list[dict[Gram, tuple[float, float]]] = []
    for run in file.runs():
        orders += [{} for _ in range(run.order - len(orders))]
        grams = orders[-1]
        for gram, weights in file.entries(run):
            grams[gram] = max(weights, grams.get(gram, weights))
    return NGrams(orders)


def arpa_words(path: str | Path) -> list[str]:
    """The model's words, without reading past its 1-grams."""
    file = ArpaFile(path)
    unigrams = takewhile(lambda run: run.order == 1, file.runs())
    return NGrams([dict(entry for run in unigrams for entry in file.entries(run))]).words
