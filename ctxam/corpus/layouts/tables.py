"""Reading a corpus from a table that has one row per utterance.

The table is a CSV or TSV file with a header, as in Common Voice, or LJSpeech's `metadata.csv`.
"""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from ctxam.corpus.layouts.folder import Folder, normalised_path, single_list, with_times
from ctxam.corpus.names import shortest_names
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError
from ctxam.runtime.progress import log
from ctxam.text.files import MAX_LINE, clean, read_lines

# The names that each column goes by, the preferred one first.
COLUMNS = {
    "audio": "audio_filepath audio_path audio_file wav_filename file_name filename file_path audio path file wav",
    "text": "normalized_text text sentence transcript transcription words wrd",
    "speaker": "speaker speaker_id client_id spk_id spk",
    "id": "id utterance_id utt_id key",
    "start": "start start_time offset begin",
    "end": "end end_time stop",
    "duration": "duration",
}
TITLE_LINES = 20  # lines at the start of a file in which the header is looked for
CELL_LINES = 100
SAMPLED_ROWS, LABEL_WORDS = 200, 3  # rows sampled to identify a headerless list's columns; most words in a label
ID = re.compile(r"\w*_\w*|[A-Za-z]*\d+")
Record = tuple[str, Mapping[str, Any]]  # a row's location, and its values by column name


def column_name(name: str) -> str:
    """Normalise a column heading to lower case, with `_` in place of spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def field(record: Mapping[str, Any], column: str) -> str | None:
    """Return the value of `column`, such as `audio` or `text`, in one row (`record`), or None if it has no value.

    The row may use any of the alternative headings that `COLUMNS` lists for that column.
    """
    values = (record[name] for name in COLUMNS[column].split() if record.get(name) is not None)
    return next((clean(str(value)).strip() for value in values if isinstance(value, str | int | float)), None)


def utterances_of(records: Iterable[Record], folder: Folder) -> list[Utterance]:
    """Return one utterance per record, which is a row of a table or an entry of a manifest.

    The speaker and the id default to names taken from the audio's path.
    """
    rows = [(place, record, folder.find(field(record, "audio") or "")) for place, record in records]
    stems = Counter(audio.stem for audio in {audio for _, _, audio in rows})
    outside = {
        audio
        for _, record, audio in rows
        if os.path.isabs(os.path.expanduser(field(record, "audio") or "")) and not folder.holds(audio)
    }
    short = shortest_names({audio: normalised_path(audio.parent / audio.stem) for audio in outside})
    files = Counter(audio for _, _, audio in rows)
    utterances = []
    parts = Counter[Path]()
    for place, record, audio in rows:
        recording, text, start, end = (
            short.get(audio) or folder.recording(audio),
            *(field(record, name) for name in ("text", "start", "end")),
        )
        name = recording if stems[audio.stem] > 1 else recording.rpartition("/")[2]
        parts[audio] += 1
        name += f"-{parts[audio]:04}" if files[audio] > 1 and (start or end) else ""
        problem = record.get("", "")
        if not (problem or field(record, "audio")):
            problem = "the row names no audio. Fill that in, or remove the row."
        fields = identifier(field(record, "id") or name), audio, field(record, "speaker") or recording, text, recording
        utterance = Utterance(*fields, place=place, problem=problem and f"{place}: {problem}")
        # A duration alone only describes the file, and is often rounded.
        utterances.append(with_times(utterance, start, end, field(record, "duration")) if start or end else utterance)
    return utterances


def _with_quoted_breaks(lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """Yield a table's numbered `lines`, rejoining any row that a line break inside a quoted cell has split.

    The lines are joined only if the cell's continuation has no `delimiter` before the closing quote.
    """
    place = 0
    while place < len(lines):
        number, line = lines[place]
        place += 1
        if re.fullmatch('"(?:[^"]|"")*+', line.rpartition(delimiter)[2]):
            more = [text for _, text in lines[place : place + CELL_LINES]]
            mark = re.escape(delimiter)
            if rest := re.match(f'(?:[^"{mark}]|"")*+"(?:{mark}.*)?$', "\n".join(more), re.MULTILINE):
                line += "\n" + rest[0]
                place += rest[0].count("\n") + 1
        yield number, line


def _rows(path: Path, delimiter: str, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of a table as the number of the line on which the row begins, and the row's cells.

    The first `skip` lines of the file are ignored.
    """
    lines = ((number, line) for number, line in read_lines(path, "\r\n") if number > skip)
    numbers = []
    if delimiter in "\t|":  # such tables often hold stray quotes, so only a fully quoted cell is unquoted
        for number, line in _with_quoted_breaks(list(lines), delimiter):
            cells = line.split(delimiter)
            yield (
                number,
                [cell[1:-1].replace('""', '"') if re.fullmatch('"(?:[^"]|"")*+"', cell) else cell for cell in cells],
            )
        return

    def counted() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield re.sub(f'"[^\\S\\n]+(?={delimiter}|$)', '"', line) + "\n"

    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    try:
        for cells in csv.reader(counted(), delimiter=delimiter, skipinitialspace=True, strict=True):
            yield numbers[0], cells
            numbers.clear()
    except csv.Error:
        raise CtxamError(
            f"{path}:{numbers[0]}: a quote is not closed. Put the cell in quotes, and double any quotes inside it."
        ) from None


def _piped_columns(path: Path, count: int) -> list[str]:
    """Guess the column names of a headerless, `|`-separated table that has `count` columns after the audio column.

    LJSpeech has the text and then its normalised form. Other speech synthesis corpora have a speaker, and perhaps a
    language, before or after the text.
    """
    rows = [cells[1:] for _, cells in islice(_rows(path, "|"), SAMPLED_ROWS) if len(cells) == count + 1]
    columns = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]
    # The text column has the most characters, counting repeated values once and ids not at all.
    sizes = [sum(len(cell) for cell in set(column) if not ID.fullmatch(cell)) for column in columns]
    is_label = [
        2 * size < max(sizes) and any(column) and all(len(cell.split()) <= LABEL_WORDS for cell in column)
        for size, column in zip(sizes, columns, strict=True)
    ]
    # Raw text such as `$5` is as short as a speaker's name, but always pairs with the same normalised text.
    pairs = set(zip(*columns, strict=True))
    is_word = all(cell.isascii() and re.fullmatch(r"\w[\w .-]*", cell) for cell in columns[0]) if rows else True
    if count == 2 and rows and (not is_word or len(set(columns[0])) == len(pairs) > 2):
        is_label[0] = is_label[0] and all(map(ID.fullmatch, columns[0])) and not columns[0][0].isdecimal()
    texts, labels = iter(["text", "normalized_text", "phones"]), iter(["speaker", "language", "style"])
    names = ["audio", *(next(labels if one else texts) for one in is_label)]
    if any(is_label):
        log.warning(
            '%s has no header, and is read as "%s". These column names are a guess, so add a header line of this '
            "form with the right names.",
            path,
            "|".join(names),
        )
    return names


def _header(path: Path, folder: Folder) -> tuple[int, str, list[str]] | None:
    """Return the header's line number, the delimiter and the column names of a corpus table, or None if unrecognised.

    The line number is 0 for a table with no header, such as LJSpeech's `metadata.csv`.
    """
    for number, line in islice(read_lines(path, "\r\n"), TITLE_LINES):
        for delimiter in "\t,;|":
            names = [column_name(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if all(set(names) & set(COLUMNS[column].split()) for column in ("audio", "text")):
                return number, delimiter, names
    first = next(read_lines(path), (0, ""))[1]
    name = first.partition("|")[0]
    meant = path.stem.lower().startswith("metadata") or len(folder.files) == 1 or folder.find(name).is_file()
    if first.count("|") in (1, 2, 3) and not re.search(r"[,;\t]", name) and meant:
        return 0, "|", _piped_columns(path, first.count("|"))
    return None


def _records(path: Path, line: int, delimiter: str, names: list[str]) -> Iterator[Record]:
    for number, cells in _rows(path, delimiter, line):
        record = {"speaker": "speaker"} if line == 0 else {}  # LJSpeech has a single speaker
        record |= {name: cell for name, cell in zip(names, cells, strict=False) if name}
        if any(cell.strip() for cell in cells[len(names) :]):
            record[""] = f"there are over {len(names)} cells. Put a cell that holds {delimiter!r} in quotes."
        if any(cell.strip() for cell in cells) and [column_name(cell) for cell in cells] != names:
            yield f"{path}:{number}", record


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances of the CSV or TSV list in `folder`, or an empty list if there is no such list."""
    candidates = [file for file in folder.top if file.suffix.lower() in (".csv", ".tsv")]
    headers = {file: header for file in candidates if (header := _header(file, folder))}
    if not headers and candidates == folder.files[:1] == folder.files[-1:] != []:
        raise CtxamError(
            f"{candidates[0]}:1: there is no header with `audio` and `text`. Give the columns these names."
        )
    if not headers:
        return []
    path = single_list(list(headers))
    return utterances_of(_records(path, *headers[path]), folder)
