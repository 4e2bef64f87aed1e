"""Reading Praat TextGrids in the long, short and chronological text formats and in the binary format."""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ctxam.runtime.errors import CtxamError, require
from ctxam.text.files import clean, read_lines

# As in Praat, only strings and free-standing numbers carry meaning; the words between them are comments.
TOKEN = re.compile(r'"((?:[^"]++|"")*+)"|(?<![^\s=])([-+]?[0-9.][^\s"]*)|![^\n]*|\[[^\]\n]*\]')
BINARY = b"ooBinaryFile\x08TextGrid"


class Interval(NamedTuple):
    """A labelled interval of a tier, with its times in seconds and its line number in the file."""

    start: float
    end: float
    text: str
    line: int


class Tier(NamedTuple):
    """A named tier of a TextGrid or an ELAN file."""

    name: str
    intervals: list[Interval]  # only the intervals that have text
    points: bool = False  # True for a point tier, whose intervals have zero length


def _tokens(path: Path) -> Iterator[tuple[int, str | float]]:
    lines = list(read_lines(path))
    text = "\n".join(line for _, line in lines)
    row = 0
    last = 0
    for match in TOKEN.finditer(text):
        row = row + text.count("\n", last, match.start())
        last = match.start()
        if match[1] is not None:
            yield lines[row][0], match[1].replace('""', '"')
        elif match[2]:
            try:
                number = float(match[2].replace(",", "."))
            except ValueError:
                number = math.nan
            require(math.isfinite(number), f'{path}:{lines[row][0]}: "{match[2]}" is not a number. Correct it.')
            yield lines[row][0], number


def _binary_tiers(file: BinaryIO) -> list[Tier]:
    def take(layout: str) -> tuple[Any, ...]:
        return struct.unpack(f">{layout}", file.read(struct.calcsize(f">{layout}")))

    def text() -> str:
        if (size := take("H")[0]) < 0xFFFF:
            return clean(take(f"{size}s")[0].decode("latin-1"))
        units = b""
        for _ in range(take("H")[0]):  # the size counts characters, of which some take two units of UTF-16
            units += take("2s")[0]
            units += take("2s")[0] if 0xD8 <= units[-2] <= 0xDB else b""
        return clean(units.decode("utf-16-be"))

    tiers = []
    for _ in range(take("i")[0] if take("dd?")[2] else 0):
        points = take(f"{take('B')[0]}s")[0] != b"IntervalTier"
        tiers.append(Tier(text(), [], points))
        for _ in range(take("ddi")[2]):
            times = take("d" if points else "dd")
            if not all(map(math.isfinite, times)):
                raise struct.error
            if (said := text()).strip():
                tiers[-1].intervals.append(Interval(times[0], times[-1], said, 1))
    return tiers


def read_tiers(path: Path) -> list[Tier]:
    """Return all the tiers of the TextGrid in `path`."""
    try:
        with suppress(OSError), path.open("rb") as file:  # the text reader reports a missing file
            if file.read(len(BINARY)) == BINARY:
                return _binary_tiers(file)
    except (struct.error, UnicodeError):
        raise CtxamError(f"{path}: this binary TextGrid is damaged. Save it from Praat as a text file.") from None
    return _text_tiers(path)


def _text_tiers(path: Path) -> list[Tier]:
    tokens = _tokens(path)
    line = 1

    def take(kind: type) -> str | float:
        nonlocal line
        if (token := next(tokens, None)) is None:
            raise CtxamError(f"{path}:{line}: the TextGrid ends too early. Save it again from Praat, as a text file.")
        line = token[0]
        wanted = "text in quotes" if kind is str else "a number"
        require(isinstance(token[1], kind), f"{path}:{line}: expected {wanted}. Save it again from Praat.")
        return token[1]

    def numbers(count: int) -> list[float]:
        return [float(take(float)) for _ in range(count)]

    def add_entry(tier: Tier) -> None:
        times = numbers(1 if tier.points else 2)
        if (text := str(take(str))).strip():
            tier.intervals.append(Interval(times[0], times[-1], text, line))

    kind = str(take(str))
    chronological = kind.startswith("Praat chronological")
    require(
        chronological or (kind.startswith("ooTextFile") and take(str) == "TextGrid"),
        f"{path}:1: this is not a TextGrid. Save it again from Praat, as a text file.",
    )
    tiers = []
    for _ in range(int(numbers(3)[2])):
        points = take(str) != "IntervalTier"
        tiers.append(Tier(str(take(str)), [], points))
        numbers(2)
        for _ in range(0 if chronological else int(numbers(1)[0])):
            add_entry(tiers[-1])
    for line, number in tokens if chronological else ():
        known = isinstance(number, float) and 1 <= number <= len(tiers)
        require(known, f"{path}:{line}: expected the number of a tier. Save it again from Praat.")
        add_entry(tiers[int(number) - 1])
    require(
        next(tokens, None) is None,
        f"{path}:{line}: the TextGrid has more tiers, intervals or points than it declares. Save it again from Praat.",
    )
    return tiers


def read_textgrid(path: Path) -> list[tuple[str, list[Interval]]]:
    """Return the name and the non-empty intervals of each interval tier of the TextGrid in `path`."""
    return [(tier.name, tier.intervals) for tier in read_tiers(path) if not tier.points]


class AlignmentTier(NamedTuple):
    """The speaker and the label type (words or phones) parsed from a TextGrid tier name such as `Ann - phones`."""

    speaker: str  # empty if the tier's name has no speaker
    kind: str  # words or phones


def alignment_tier(name: str) -> AlignmentTier | None:
    """Parse a tier name such as `words` or `SPEAKER - phones`, or return None for any other name."""
    match = re.fullmatch(r"(?:(.*?)(?: \(\d+\))? - )?(word|phone)s?", name.strip(), re.IGNORECASE)
    return AlignmentTier(match[1] or "", match[2].lower() + "s") if match else None


def aligned_as(tier: Tier, tiers: Sequence[Tier]) -> AlignmentTier | None:
    """Return the speaker and label type (words or phones) of `tier` if it looks like a forced aligner's output.

    Such a tier has a name like `words` or `SPEAKER - phones`, and any other tier gives None. A tier named as a word
    tier also gives None if it looks like an ordinary transcript: at least half of its intervals hold several words, and
    the file's `tiers` include no phone tier for the same speaker.
    """
    named = alignment_tier(tier.name)
    sentences = sum(len(interval.text.split()) > 1 for interval in tier.intervals)
    has_phones = named and named._replace(kind="phones") in (alignment_tier(other.name) for other in tiers)
    return named if has_phones or 2 * sentences < len(tier.intervals) else None
