"""Reading lexicons exported from a spreadsheet, which may have delimiters, quotes, a header and extra columns."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import NamedTuple

from ctxam.runtime.progress import log
from ctxam.text.ipa import split_phones

SAMPLED_LINES, TITLE_LINES = 200, 5
MOST_CELLS, PHONE_LETTERS = 64, 3  # limits for rows with one phone per cell: cells, and letters per cell
USUAL_SHARE = 0.7  # share of the lines that a delimiter must divide for it to count as the file's delimiter
# The headings of each column, the preferred first. A heading may have other words too, as `English word` has.
WORD = "word words spelling orthography grapheme graphemes form token headword entry term text lemma"
PHONES = "phones phonemes pronunciation pronunciations pron arpabet ipa sampa transcription phonetic phone phoneme"
PROBABILITY = "probability prob weight"
NOT_A_VALUE = {"id", "count", "number", "length", "no"}
VARIANTS = re.compile(r"\s*[,;]\s+|\s+/\s+")  # between the pronunciations in one cell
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


def _named(header: Sequence[str], headings: str) -> list[int]:
    """Return the indices of the columns whose titles in `header` contain a keyword from `headings`.

    `headings` is a string of keywords, separated by spaces and in order of preference. Only the first keyword that
    occurs in some title is used. Titles with a word such as `id` or `count` never match.
    """
    names = [set(re.findall(r"[^\W\d_]+", cell.lower())) for cell in header]
    found = (
        [place for place, own in enumerate(names) if one in own and not own & NOT_A_VALUE] for one in headings.split()
    )
    return next(filter(None, found), [])


class _Table(NamedTuple):
    delimiter: str
    first: int = 0  # the number of lines before the first entry
    header: Sequence[str] = ()
    word: int = 0
    probability: Sequence[int] = ()
    phones: Sequence[int] = ()  # if empty, the phones are in all the columns after the first

    @classmethod
    def of(cls, lines: Sequence[str]) -> "_Table | None":
        """Detect the delimiter and the columns of a lexicon file from its first `lines`.

        The result is None if the file is an ordinary lexicon, and not a table exported from a spreadsheet.
        """
        for delimiter in "\t,;|":
            rows = [_cells(line, delimiter) for line in lines]
            for place, cells in enumerate(rows[:TITLE_LINES]):
                words, probability, phones = (_named(cells, headings) for headings in (WORD, PROBABILITY, PHONES))
                if words and phones and words[0] not in phones:
                    # The phones may go on in columns that have no heading.
                    end = next((at for at, cell in enumerate(cells) if cell and at > phones[-1]), MOST_CELLS)
                    more = range(phones[-1] + 1, end)
                    return cls(delimiter, place + 1, cells, words[0], probability[:1], [*phones, *more])
            # Outside a table, the delimiter character may be a word, a part of a word or number, or a phone.
            divided = [cells for cells in rows if cells[0] and any(cells[1:])]
            if delimiter == "\t":
                if 2 * len(divided) > len(rows):
                    return cls(delimiter) if any(QUOTED.fullmatch(line.split("\t")[-1]) for line in lines) else None
                continue
            entries = [
                cells for cells in divided if " " not in cells[0] and not (cells[0][-1] + cells[1][:1]).isdecimal()
            ]
            if len(entries) >= USUAL_SHARE * max(sum(map(any, rows)), 1):
                first = next(place for place, cells in enumerate(rows) if cells in divided)
                # If a column holds whole pronunciations, columns with no spaces are parts of speech or counts.
                columns = list(enumerate(zip_longest(*divided, fillvalue="")))[1:]
                return cls(
                    delimiter, min(first, TITLE_LINES), phones=[place for place, own in columns if " " in "".join(own)]
                )
        return None

    def entries(self, line: str) -> Iterator[list[str]]:
        """Yield one list of strings for each pronunciation in the table row `line`.

        The list has the word, then the pronunciation's probability if the row gives one, and then the phones.
        """
        cells = _cells(line, self.delimiter)
        if not any(cells) or cells == self.header:
            return

        def values(columns: Sequence[int]) -> list[str]:
            return [cells[place] for place in columns if place < len(cells) and cells[place]]

        spelled = values(self.phones or range(1, len(cells)))
        if not any(" " in cell for cell in spelled) and all(len(cell) <= PHONE_LETTERS for cell in spelled):
            spelled = [" ".join(spelled)]  # each cell is one phone
        for phones in (variant for cell in spelled for variant in VARIANTS.split(cell)):
            yield [*values([self.word]), *values(self.probability), phones]

    def is_unspaced(self, lines: Sequence[str]) -> bool:
        """Return whether the table rows `lines` hold IPA with no spaces between the phones, such as `kæt`."""
        entries = [entry for line in lines for entry in self.entries(line) if entry[-1][:1] not in ("", "/")]
        texts = [entry[-1] for entry in entries]
        is_ipa = not all(map(str.isascii, texts)) or any("ipa" in cell.lower() for cell in self.header)
        return is_ipa and sum(" " not in text and len(text) > 2 for text in texts) > sum(" " in text for text in texts)


def plain_entries(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the (line number, text) pairs of a lexicon file, converting spreadsheet rows to plain entries.

    If the file is a table, such as CSV, each row becomes the word, any probability and the phones, separated by tabs.
    The lines of any other file are unchanged.
    """
    sample = list(islice(lines, SAMPLED_LINES))
    if not (table := _Table.of([line for _, line in sample])):
        yield from chain(sample, lines)
        return
    read = {table.word, *table.probability, *table.phones}
    headings = table.header or [
        f"number {place + 1}" * bool(cell and table.phones)
        for place, cell in enumerate(_cells(sample[-1][1], table.delimiter))
    ]
    if others := [cell for place, cell in enumerate(headings) if cell and place not in read]:
        log.info("These columns of the lexicon are not read: %s.", ", ".join(others))
    if table.first > bool(table.header):
        log.info("The lexicon's entries are taken to begin after line %d.", sample[table.first - 1][0])
    is_unspaced = table.is_unspaced([line for _, line in sample[table.first :]])
    for number, line in chain(sample[table.first :], lines):
        for *head, phones in table.entries(line):
            spaced = " ".join(split_phones(phones.strip("[]"))) if is_unspaced else phones
            yield number, "\t".join([*head, spaced]).rstrip()
