"""Lexicons that were saved from a spreadsheet: with commas or semicolons, quotes, a header and further columns."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from ctxam.runtime.progress import log
from ctxam.text.ipa import split_phones

SAMPLED_LINES, TITLE_LINES = 200, 5
USUAL_SHARE = 0.7  # of the lines must be divided by a delimiter for it to be the file's
WORD = re.compile(r"(head)?words?|spelling|orthograph\w*|graphemes?|entry|lemma|token|term|text|form")
PHONES = re.compile(r"phon\w*|pron\w*|ipa|arpabet|(x-?)?sampa|transcription")
PROBABILITY = re.compile(r"prob\w*|weight")
QUOTED = re.compile(r'"((?:[^"]|"")+)"')
Line = tuple[int, str]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter in "\t|":  # a quote may be a word or a mark of stress here, so only whole cells are unquoted
        cells = map(str.strip, line.split(delimiter))
        return [cell[1:-1].replace('""', '"') if QUOTED.fullmatch(cell) else cell for cell in cells]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _named(header: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [
        place for place, cell in enumerate(header) if pattern.fullmatch(re.split(r"[\s_(]|(?<=\D)\d", cell.lower())[0])
    ]


class _Table(NamedTuple):
    delimiter: str
    header: list[str]  # empty if there is none
    first: int  # the lines before the first entry

    @classmethod
    def of(cls, lines: Sequence[str]) -> "_Table | None":
        """Return the layout of a file that begins with `lines`, or None if they are plain entries."""
        for delimiter in "\t,;|":
            rows = [_cells(line, delimiter) for line in lines]
            for place, cells in enumerate(rows[:TITLE_LINES]):
                if _named(cells, WORD) and _named(cells, PHONES):
                    return cls(delimiter, cells, place + 1)
            # In a plain entry, such a mark may be a word, a part of a word, or one of the phones.
            divided = [cells for cells in rows if cells[0] and any(cells[1:])]
            if delimiter == "\t":
                if 2 * len(divided) > len(rows):
                    return (
                        cls(delimiter, [], 0) if any(QUOTED.fullmatch(line.split("\t")[-1]) for line in lines) else None
                    )
            elif sum(" " not in cells[0] for cells in divided) >= USUAL_SHARE * max(sum(map(any, rows)), 1):
                return cls(delimiter, [], 0)
        return None

    def entries(self, line: str) -> Iterator[list[str]]:
        """Yield each entry of a row: its word, any probabilities, and its phones."""
        cells = _cells(line, self.delimiter)
        if not any(cells) or cells == self.header:
            return
        if self.header:
            cells += [""] * len(self.header)
            words, numbers, variants = (
                [cells[place] for place in _named(self.header, name)] for name in (WORD, PROBABILITY, PHONES)
            )
            # Further columns are variants if they are named alike, and else other alphabets.
            names = [re.sub(r"[\d\s_]", "", self.header[place].lower()) for place in _named(self.header, PHONES)]
            variants = [cell for cell, name in zip(variants, names, strict=True) if cell and name == names[0]]
            yield from ([words[0], *filter(None, numbers[:1]), phones] for phones in variants or [""])
            return
        word, *rest = cells[0], *filter(None, cells[1:])
        if len(rest) > 1 and all(" " in cell for cell in rest):  # each is a whole pronunciation
            yield from ([word, phones] for phones in rest)
        else:  # a cell may be one phone
            yield [word, " ".join(rest)]


def _is_unspaced(transcriptions: Sequence[str]) -> bool:
    """Whether `transcriptions` are IPA as a dictionary prints it, with no spaces between the phones."""
    has_long = any(not text.isascii() and len(text) > 2 and text[0] != "/" for text in transcriptions)
    return has_long and not any(" " in text for text in transcriptions)


def plain_entries(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield numbered `lines` as they are, or with tabs between the word and the phones if they are a table's rows."""
    sample = list(islice(lines, SAMPLED_LINES))
    if not (table := _Table.of([line for _, line in sample])):
        yield from chain(sample, lines)
        return
    read = {place for name in (WORD, PROBABILITY, PHONES) for place in _named(table.header, name)}
    if others := [cell for place, cell in enumerate(table.header) if cell and place not in read]:
        log.info("These columns of the lexicon are not read: %s.", ", ".join(others))
    is_unspaced = _is_unspaced([entry[-1] for _, line in sample[table.first :] for entry in table.entries(line)])
    for number, line in chain(sample[table.first :], lines):
        for *head, phones in table.entries(line):
            spaced = " ".join(split_phones(phones.strip("[]"))) if is_unspaced else phones
            yield number, "\t".join([*head, spaced]).rstrip()
