"""Plain transcripts, with the time stamps, names and numbers that transcription tools put among the words.

What is not speech is overwritten with spaces, so that each word keeps its place in the file.
"""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.transcripts.turns import LABEL, Transcript, Turn, are_speakers, cue_of, is_name, labels_of
from ctxam.text.files import read_text

HTK_LABEL = re.compile(r"\d+\s+\d+\s+(\S+)(\s+\S+)*")
HTK_PAUSES = "sil", "sp", "pau"
CLOCK = r"\d{1,3}(?::\d\d?){1,2}(?:[.,]\d{1,6})?(?!\d)"
TIME = rf"(?:{CLOCK}|\d{{1,6}}[.,]\d+s?)"
RANGE = rf"(?P<start>{CLOCK}|{TIME}(?=\s*-+>|\s*[-–,]\s*{TIME}[])]))(?:\s*(?:-+>|[-–—,])\s*(?P<end>{TIME}))?"
# A stamp, with any name before it: `[00:04.500 --> 00:07.400]`, `Ann Lee  0:04`, `Ann (00:04):`, `#00:00:04-5#`.
STAMP = re.compile(
    rf"\s*(?P<name>[^\t]{{1,60}}?\s*?)??\s*(?<![\w:.])(?P<open>[\[(<{{])?{RANGE}[])>}}]?(?:\s?[:|]|\s[-–])?(?(open)|(?=\s|$))"
)
IN_WORDS = re.compile(rf"\s*(?:(\d+) hours?,? ?)?(?:(\d+) minutes?,? ?)?(?:(\d+) seconds?)?\s*(?:{CLOCK})?\s*")
COLUMN = re.compile(rf"{CLOCK}|\d{{1,9}}(?:[.,]\d+)?")
SPACED_COLUMNS = re.compile(r"\s*(?:(?:\S+ +){0,2}?(\S+) +)??(\d{1,6}\.\d+) +(\d{1,6}\.\d+) +(?:<\S*> )?")
NUMBERING = re.compile(
    r"\s*((?:\d{1,4}[ :.]){0,2}(\d{1,6})|[\w.-]*[\w][-_](\d{1,6})|[^\W\d]+(0\d{1,5}))[.:)|]?\s+(?=[^\s\d])"
)
NOT_SPOKEN = re.compile(r"WEBVTT.*|Transcribed (by|with|using) \S+|\[(ar|al|ti|au|by|re|ve|length|offset):.*]|\\\t.*")
USUAL_SHARE = 0.8  # of the lines or stamps must follow a pattern for it to be the file's
FIRST_SECONDS = 60  # a bare stamp such as 9:30 that starts later than this is more likely a time of day, and spoken
OPENING_SECONDS = 3  # what stands before a stamp that is this early is a title
MOST_LINE = 200  # characters at the start of a line in which a stamp is looked for
STAMPS = "time stamps and speakers' names"


class _Stamp(NamedTuple):
    size: int  # the characters at the start of its line that are not speech
    start: float
    end: float | None = None
    speaker: str = ""
    is_sure: bool = True  # whether it could not be anything else


def _seconds(text: str) -> float:
    parts = text.removesuffix("s").replace(",", ".").split(":")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(parts)))


def _in_columns(line: str) -> _Stamp | None:
    """Read a row of Audacity's labels, of FAVE, of ELAN's export, of Whisper's TSV, or of NIST's STM."""
    if "\t" not in line.strip():
        match = SPACED_COLUMNS.match(line[:MOST_LINE])
        if not match or float(match[2]) > float(match[3]):
            return None
        return _Stamp(match.end(), float(match[2]), float(match[3]), match[1] or "", is_sure=False)
    cells = line.rstrip().split("\t")
    places = [place for place, cell in enumerate(cells[:-1]) if COLUMN.fullmatch(cell.strip())]
    if len(places) < 2:
        return None
    times = [_seconds(cells[place].strip()) for place in places]
    start, end = times[0], next((time for time in times if time > times[0]), times[0])
    names = [cell.strip() for cell in cells[:-1] if cell.strip() and not COLUMN.fullmatch(cell.strip())]
    return _Stamp(len("\t".join(cells[:-1])), start, end, names[-1] if names else "")


def _on_clock(line: str) -> _Stamp | None:
    if (spelled := IN_WORDS.fullmatch(line[:MOST_LINE])) and any(spelled.groups()):
        return _Stamp(len(line), _seconds(":".join(part or "0" for part in spelled.groups())), is_sure=False)
    if not (match := STAMP.match(line[:MOST_LINE])):
        return None
    name, rest = (match["name"] or "").strip().strip("[]:-–| "), line[match.end() :]
    # After a name, the stamp must end the line or be marked off, since a sentence may have a time in it.
    is_marked = match["open"] or match["end"] or match[0].endswith((":", "|"))
    if name and not (is_name(name) and (is_marked or not rest.strip())):
        return None
    is_sure = bool(
        match["open"] or "->" in match[0] or match["start"].count(":") == 2 or re.search("[.,]", match["start"])
    )
    return _Stamp(
        match.end(), _seconds(match["start"]), _seconds(match["end"]) if match["end"] else None, name, is_sure
    )


def _stamps(lines: Sequence[str], read: Callable[[str], _Stamp | None]) -> dict[int, _Stamp]:
    """Return the stamps of one kind by the number of their line, if they are plainly stamps and not speech."""
    stamps = {number: stamp for number, line in enumerate(lines) if line.strip() and (stamp := read(line))}
    starts = [stamp.start for stamp in stamps.values()]
    if not starts or all(stamp.is_sure for stamp in stamps.values()):
        return stamps
    in_order = sum(before <= after for before, after in pairwise(starts)) >= USUAL_SHARE * (len(starts) - 1)
    has_text = any(line[stamps[number].size if number in stamps else 0 :].strip() for number, line in enumerate(lines))
    return stamps if in_order and has_text and starts[0] < (FIRST_SECONDS if len(starts) > 1 else 1) else {}


def _with_names(lines: list[str], stamps: dict[int, _Stamp]) -> dict[int, _Stamp]:
    """Give `stamps` the names that stand after them or on a line of their own, and blank those in `lines`."""
    if any(stamp.speaker for stamp in stamps.values()):
        return stamps
    filled = [number for number, line in enumerate(lines) if line.strip() and number not in stamps]
    with_text, marked = set(filled), sorted([*filled, *stamps])
    places = {number: place for place, number in enumerate(marked)}

    def neighbour(number: int, step: int) -> int:
        place = places[number] + step
        return marked[place] if 0 <= place < len(marked) else -1

    # The name may be the rest of the stamp's line, the line before or the line after. Text must then still follow.
    for step in 0, -1, 1:
        rows = {number: neighbour(number, step) for number in stamps if neighbour(number, 1 + (step > 0)) in with_text}
        rows = {number: row for number, row in rows.items() if (row in with_text or not step)}
        names = {number: lines[row].strip(" \t:") for number, row in rows.items() if is_name(lines[row].strip(" \t:"))}
        if len(names) >= USUAL_SHARE * len(stamps) and are_speakers(list(names.values()), len(stamps)):
            for number in names:
                lines[rows[number]] = " " * len(lines[rows[number]])
            return {number: stamp._replace(speaker=names.get(number, "")) for number, stamp in stamps.items()}
    named = dict(stamps)
    rows = {number: number if lines[number].strip() else neighbour(number, 1) for number in stamps}
    for (number, row), label in zip(
        rows.items(), labels_of([lines[row].lstrip() for row in rows.values()]), strict=True
    ):
        if label and (whole := LABEL.match(lines[row])):
            lines[row] = _blanked(lines[row], whole.end())
            named[number] = stamps[number]._replace(speaker=label[1])
    return named


def _blanked(line: str, size: int) -> str:
    return " " * size + line[size:]


def _of_stamped(lines: list[str], stamps: dict[int, _Stamp]) -> Transcript:
    first = min(stamps)
    # Whisper's TSV has a header, and counts milliseconds.
    unit = 1000 if lines[0].split() == ["start", "end", "text"] and "." not in lines[first][: stamps[first].size] else 1
    is_numbered = sum(lines[number - 1].strip().isdecimal() for number in stamps) >= USUAL_SHARE * len(stamps) > 1
    for number, line in enumerate(lines):
        if number in stamps:
            lines[number] = _blanked(line, stamps[number].size)
        elif NOT_SPOKEN.fullmatch(line.strip()) or (is_numbered and number + 1 in stamps and line.strip().isdecimal()):
            lines[number] = " " * len(line)
    stamps = _with_names(lines, stamps)
    if stamps[first].start / unit < OPENING_SECONDS or stamps[first].speaker or stamps[first].end:
        lines[:first] = (" " * len(line) for line in lines[:first])
    offsets = [0, *accumulate(len(line) + 1 for line in lines)]
    cues = []
    for number, following in pairwise([*stamps, len(lines)]):
        _, start, end, speaker, _ = stamps[number]
        end = end or (stamps[following].start if following in stamps else None)
        turn = Turn("", start / unit, end and end / unit, speaker)
        cues.append(cue_of(offsets[number], offsets[following] - 1, turn))
    return Transcript("\n".join(lines), cues=tuple(cues), left_out=STAMPS)


def _without_numbering(lines: list[str]) -> list[str] | None:
    """Blank the verse numbers or the ids that begin `lines`. Plain numbers stay, since those may be read aloud."""
    matches = {number: match for number, line in enumerate(lines) if (match := NUMBERING.match(line[:MOST_LINE]))}
    counts = [int(match[2] or match[3] or match[4]) for match in matches.values()]
    is_usual = len(counts) >= max(2, USUAL_SHARE * sum(bool(line.strip()) for line in lines))
    counts_up = sum(after == before + 1 for before, after in pairwise(counts)) >= USUAL_SHARE * (len(counts) - 1)
    if not (is_usual and counts_up) or all(re.fullmatch(r"[1-9]\d*", match[1]) for match in matches.values()):
        return None
    return [_blanked(line, matches[number].end()) if number in matches else line for number, line in enumerate(lines)]


def _with_speakers(text: str) -> Transcript:
    """Give a cue to each `Name:` of a dialogue. The names stay in the text, since those of a play may be read aloud."""
    lines = list(re.finditer(r"\S.*", text))
    labels = labels_of([line[0] for line in lines])
    heads = [(line.start(), label[1]) for line, label in zip(lines, labels, strict=True) if label]
    pairs = pairwise([*heads, (len(text), "")])
    return Transcript(
        text, cues=tuple(cue_of(first, last, Turn("", speaker=name)) for (first, name), (last, _) in pairs)
    )


def without_stamps(text: str) -> Transcript:
    """Return the transcript that `text` holds, with the times and the speakers of its stamps as cues."""
    lines = text.split("\n")
    if re.search(r"\d", text):
        if stamps := max(_stamps(lines, _in_columns), _stamps(lines, _on_clock), key=len):
            return _of_stamped(lines, stamps)
        if unnumbered := _without_numbering(lines):
            return Transcript("\n".join(unnumbered), left_out="the numbers or ids that begin the lines")
    return _with_speakers(text) if ":" in text else Transcript(text)


def read_plain(path: Path) -> Transcript:
    text = read_text(path)
    rows = [HTK_LABEL.fullmatch(line.strip()) for line in text.splitlines() if line.strip()]
    if path.suffix.lower() == ".lab" and rows and all(rows):
        return Transcript(" ".join(row[1] for row in rows if row and row[1] not in HTK_PAUSES))
    return without_stamps(text)
