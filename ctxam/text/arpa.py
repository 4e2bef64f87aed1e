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
ROUNDING = 1e-3  # how far above 0 a log probability may be, to allow for rounding
SPACES = " \t\r\n"  # any other white space may be part of a word
COUNT = re.compile(r"ngram\s+([0-9]{1,4})\s*=\s*([0-9]{1,18})")
HEADING = re.compile(r"^[ \t]*(\\data\\|\\end\\|\\[0-9]{1,4}-grams:)[ \t]*$", re.MULTILINE)


class SectionLines(NamedTuple):
    """Consecutive lines from the section of an ARPA file that holds the n-grams of one order."""

    order: int
    first: int  # line number in the file at which `text` begins
    text: str


def _parts(path: Path, only_ascii: bool) -> Iterator[tuple[int, str, bool]]:
    """Yield the file's headings and the text between them, as (line number, text, whether it is a heading)."""
    for number, block in read_blocks(path, only_ascii=only_ascii):
        for place, part in enumerate(HEADING.split(block) if "\\" in block else [block]):
            yield number, part, place % 2 == 1
            number += part.count("\n")


class ArpaFile:
    """A single-pass reader of an ARPA file of any order, plain or compressed. The constructor reads the header.

    Set `only_header` if only the header's n-gram counts are needed. It skips the pass over the file that detects the
    encoding, so non-ASCII words may then be read wrongly.

    Attributes:
        declared: The number of n-grams of each order, as the header gives it.
        counts: The number of n-grams of each order read so far. A caller that parses the lines from `runs` itself, and
            not through the method `entries`, must update these counts.
        vocabulary: Maps each word read so far from its spelling in the file to its spelling in the model. The two are
            the same, except that `<S>` and `</S>` become lower case.
    """

    def __init__(self, path: str | Path, only_header: bool = False) -> None:
        self.path = path
        self.declared: dict[int, int] = {}
        self.counts = Counter[int]()  # counts lines, since two n-grams may differ only in how an accent is encoded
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
        """The total number of n-grams that the header declares."""
        return sum(self.declared.values())

    def _declare(self, number: int, line: str) -> None:
        where = f"{self.path}:{number}"
        if not (match := COUNT.fullmatch(line)):
            raise CtxamError(f"{where}: expected `ngram N=COUNT` or \\1-grams:. Correct or remove the line.")
        self.declared[int(match[1])] = int(match[2])
        if self.size > MAX_NGRAMS:
            raise CtxamError(
                f"{where}: the limit is {MAX_NGRAMS:,} n-grams, and the header declares more. Prune the model."
            )

    def runs(self) -> Iterator[SectionLines]:
        """Yield the lines of all the n-gram sections in order, in blocks that each hold n-grams of one order.

        At the end of the file, the numbers of n-grams that were read are checked against the header.
        """
        order = 0
        for number, text, heading in self._parts:
            if not heading:
                yield SectionLines(order, number, text)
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

    def entries(self, run: SectionLines) -> Iterator[tuple[Gram, tuple[float, float]]]:
        """Yield each n-gram in the block of lines `run`, with its log10 probability and back-off weight."""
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
    """Read a whole ARPA file into dictionaries.

    The result takes about 250 bytes per n-gram, so use `NGramTable` for a large language model.
    """
    file = ArpaFile(path)
    orders: list[dict[Gram, tuple[float, float]]] = []
    for run in file.runs():
        orders += [{} for _ in range(run.order - len(orders))]
        grams = orders[-1]
        for gram, weights in file.entries(run):
            grams[gram] = max(weights, grams.get(gram, weights))
    return NGrams(orders)


def arpa_words(path: str | Path) -> list[str]:
    """Return the vocabulary of an ARPA file, without reading past its 1-grams."""
    file = ArpaFile(path)
    unigrams = takewhile(lambda run: run.order == 1, file.runs())
    return NGrams([dict(entry for run in unigrams for entry in file.entries(run))]).words
