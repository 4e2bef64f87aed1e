"""The `Folder` type and the parsing functions that the readers of all layouts share."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ctxam.corpus.utterance import Utterance
from ctxam.corpus.walking import is_audio
from ctxam.runtime.errors import CtxamError
from ctxam.text.files import clean, read_lines

ANCESTORS = 3  # a listed path may be relative to a folder this far above its list, as in Kaldi's recipes


def normalised_path(path: Path) -> str:
    """Return `path` as an NFC-normalised string, so that comparisons ignore how the file system encodes accents."""
    return clean(os.fsencode(path.as_posix()).decode(errors="replace"))


@dataclass
class Folder:
    """A data folder's files and the options for reading them, as each layout's reader receives them."""

    root: Path
    files: list[Path]
    piped: Path | None = None
    tiers: Sequence[str] = ()  # tiers to read from TextGrids and ELAN files; if empty, those with speech
    language: str | None = None  # chooses among subtitle files in several languages

    @property
    def top(self) -> list[Path]:
        """The files that lie directly in `root`, and not in a subfolder."""
        return [file for file in self.files if file.parent == self.root]

    @cached_property
    def _places(self) -> list[Path]:
        above = self.root.absolute().parents[:ANCESTORS]
        return [self.root, *(self.root / name for name in ("clips", "wavs", "wav", "audio")), Path(), *above]

    @cached_property
    def _audio_by_folded_name(self) -> dict[str, Path]:
        """The audio files in `root` and in its subfolders `clips`, `wavs`, `wav` and `audio`, by case-folded name.

        Each file is listed under its name both with and without the suffix.
        """
        files = (file for place in reversed(self._places[:5]) if place.is_dir() for file in place.iterdir())
        return {
            normalised_path(Path(name)).casefold(): file
            for file in files
            if is_audio(file)
            for name in (file.stem, file.name)
        }

    def find(self, listed: str) -> Path:
        """Find the file that a corpus list refers to as `listed`, searching the data folder and nearby folders.

        If no such file is found, the result is `root / listed`.
        """
        names = dict.fromkeys([os.path.expanduser(listed), listed.replace("\\", "/")])
        existing = (place / name for name in names for place in self._places if os.path.isfile(place / name))
        return next(existing, None) or self._audio_by_folded_name.get(listed.casefold(), self.root / listed)

    def holds(self, path: Path) -> bool:
        """Whether `path` is in this folder or below it."""
        return Path(os.path.abspath(path)).is_relative_to(os.path.abspath(self.root))

    def recording(self, audio: Path) -> str:
        """Return the name of the output files for `audio`: its path relative to this folder, with no suffix."""
        path = Path(os.path.abspath(audio))
        path = path.relative_to(os.path.commonpath([path.parent, os.path.abspath(self.root)]))
        return normalised_path(path.parent / path.stem)


def single_list(lists: list[Path]) -> Path:
    """Return the only path in `lists`, or raise a `CtxamError` if there are several.

    `lists` are the files in one folder that list utterances, such as CSV tables or JSON manifests.
    """
    if len(lists) > 1:
        raise CtxamError(
            f"{lists[0].parent} has several lists: {', '.join(path.name for path in lists)}. Give the path of one of "
            "these files in place of the folder."
        )
    return lists[0]


class Row(NamedTuple):
    """The value from one line of a `KEY VALUE` file, with its location (`FILE:LINE`) and any error message."""

    value: str
    place: str
    problem: str = ""


def rows_by_key(rows: Iterable[tuple[str, str, str]]) -> dict[str, Row]:
    """Map each key to a `Row`, given (key, value, location) triples.

    If a key recurs with a different value, its row keeps the first value and has an error message in `problem`.
    """
    by_key: dict[str, Row] = {}
    for key, value, place in rows:
        if (first := by_key.setdefault(key, Row(value, place))).value != value:
            by_key[key] = first._replace(
                problem=f'{place}: "{key}" is already at {first.place}. Remove one of the two.'
            )
    return by_key


def read_keyed(path: Path) -> dict[str, Row]:
    """Read a file of `KEY VALUE` lines, mapping each line's first word to the rest of the line."""
    lines = ((number, [*line.split(maxsplit=1), ""]) for number, line in read_lines(path))
    return rows_by_key((key, value, f"{path}:{number}") for number, (key, value, *_) in lines)


def with_times(utterance: Utterance, start: Any, end: Any = None, duration: Any = None) -> Utterance:
    """Return `utterance` with a start and an end parsed from a file's fields, which are in seconds.

    `duration` is used only if `end` is missing. Invalid times set the utterance's `problem` and raise nothing.
    """
    try:
        first, last, length = (
            None if value in (None, "") else float(str(value).replace(",", ".")) for value in (start, end, duration)
        )
        first = first or 0.0
        last = first + length if last is None and length is not None else last
        if 0 <= first < math.inf and (last is None or first < last < math.inf):
            return replace(utterance, start=first, end=last)
    except ValueError:
        pass
    return replace(
        utterance, problem=f"{utterance.place}: the times are not a start and a later end. Give them in seconds."
    )
