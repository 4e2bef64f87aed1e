"""Reading plain-text transcripts, which may have time stamps, speakers' names and line numbers among the words.

Text that is not speech is overwritten with spaces, so that each word keeps its character offset in the file.
"""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.transcripts.columns import transcript_of_columns
from ctxam.corpus.transcripts.turns import (
    CLOCK,
    LABEL,
    USUAL_SHARE,
    Transcript,
    Turn,
    are_speakers,
    cue_of,
    is_name,
    seconds_of,
    speaker_labels,
)
from ctxam.text.files import read_text

HTK_LABEL = re.compile(r"\d+\s+\d+\s+(\S+)(\s+\S+)*")
HTK_PAUSES = "sil", "sp", "pau"
TIME = rf"(?:{CLOCK}|\d{{1,6}}[.,]\d+s?)"
RANGE = rf"(?P<start>{CLOCK}|{TIME}(?=\s*-+>|\s*[-–,]\s*{TIME}[])]))(?:\s*(?:-+>|[-–—,])\s*(?P<end>{TIME}))?"
# As in `[00:04.500 --> 00:07.400]`, `0:04` and `(00:04):`.
STAMP = re.compile(rf"(?<![\w:;.])(?P<open>[\[(<{{])?{RANGE}[])>}}]?(?:\s?[:|]|\s[-–])?(?(open)|(?=\s|$))")
IN_WORDS = re.compile(rf"(?:(\d+) hours?,? ?)?(?:(\d+) minutes?,? ?)?(?:(\d+) seconds?)?\s*(?:{CLOCK})?")
NUMBERING = re.compile(
    r"((?:\d{1,4}[ :.]){0,2}(\d{1,6})|[\w.-]*[\w][-_](\d{1,6})|[^\W\d]+(0\d{1,5}))[.:)|]?\s+(?=[^\s\d])"
)
DIGIT = re.compile(r"\d")
NOT_SPOKEN = re.compile(r"WEBVTT.*|Transcribed (by|with|using) \S+|\[(ar|al|ti|au|by|re|ve|length|offset):.*]")
FIRST_SECONDS = 60  # seconds; a first bare stamp later than this, such as 9:30, is probably a spoken time of day
OPENING_SECONDS, TITLE_LINES = 3, 8  # text before a stamp this early is a title; a title has at most this many lines
MOST_LINE = 200  # characters at the start of a line in which a stamp is looked for
STAMPS = "time stamps and speakers' names"


class _Stamp(NamedTuple):
    size: int  # number of characters at the start of the stamp's line that are not speech
    start: float
    end: float | None = None
    speaker: str = ""
    is_sure: bool = True  # True if the text can only be a time stamp, and not speech


def _stamp(line: str, has_spelled: bool) -> _Stamp | None:
    """Parse the time stamp at the start of `line` or after a speaker's name, or return None if there is none.

    `has_spelled` says whether the file writes time stamps in words, as in `2 minutes 4 seconds`. If it does not, a line
    such as `2 minutes` counts as speech.
    """
    head = line.strip()[:MOST_LINE]
    if has_spelled and (spelled := IN_WORDS.fullmatch(head)) and any(spelled.groups()):
        return _Stamp(len(line), seconds_of(":".join(part or "0" for part in spelled.groups())), is_sure=False)
    if not (match := STAMP.search(head)):
        return None
    name, ends_line = head[: match.start()].strip().strip("[]:-–| "), match.end() == len(line.strip())
    # After a name, the stamp must end the line or be marked off, since a sentence may have a time in it.
    is_marked = match["open"] or match["end"] or match[0].endswith((":", "|"))
    if name and not (is_name(name.title() if ends_line else name) and (is_marked or ends_line)):
        return None
    is_sure = bool(match["open"] or "->" in match[0] or re.search(r"[.,;]|:.*:", match["start"]))
    times = (seconds_of(time) if time else None for time in match.group("start", "end"))
    return _Stamp(len(line) - len(line.lstrip()) + match.end(), next(times) or 0.0, next(times), name, is_sure)


def _are_headings(lines: Sequence[str], stamps: dict[int, _Stamp]) -> bool:
    """Return whether the words before the time `stamps` are speakers' names, and not the beginnings of sentences."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    following = dict(pairwise(filled))
    names = [stamp.speaker for stamp in stamps.values() if stamp.speaker]
    if len(set(names)) < len(names) >= USUAL_SHARE * len(stamps) and 2 * len(set(names)) <= len(names) + 1:
        return True

    def is_heading(number: int, stamp: _Stamp) -> bool:
        if lines[number][stamp.size :].strip():
            return lines[number][: stamp.size].endswith(":")
        return number in following and following[number] not in stamps

    return filled[0] in stamps and all(
        is_name(stamp.speaker) and is_heading(number, stamp) for number, stamp in stamps.items() if stamp.speaker
    )


def _stamps(lines: Sequence[str]) -> dict[int, _Stamp]:
    """Return a transcript's time stamps by line index.

    The mapping is empty if the supposed stamps may be part of the speech, such as a time of day that begins a line.
    """
    numbered = [(number, line) for number, line in enumerate(lines) if DIGIT.search(line)]
    spelled = (IN_WORDS.fullmatch(line.strip()[:MOST_LINE]) for _, line in numbered)
    has_spelled = any(match and match[3] and (match[2] or match[3] == "0") for match in spelled)
    stamps = {number: stamp for number, line in numbered if (stamp := _stamp(line, has_spelled))}
    has_names = any(stamp.speaker for stamp in stamps.values()) and _are_headings(lines, stamps)
    stamps = {number: stamp for number, stamp in stamps.items() if has_names or not stamp.speaker}
    starts = [stamp.start for stamp in stamps.values()]
    if all(stamp.is_sure for stamp in stamps.values()):
        return stamps
    in_order = sum(before <= after for before, after in pairwise(starts)) >= USUAL_SHARE * (len(starts) - 1)
    has_text = any(line[stamps[number].size if number in stamps else 0 :].strip() for number, line in enumerate(lines))
    is_early = starts[0] < (FIRST_SECONDS if len(starts) > 1 or has_names else 1) or (has_names and len(starts) > 1)
    return stamps if in_order and has_text and is_early else {}


def _with_names(lines: list[str], stamps: dict[int, _Stamp]) -> dict[int, _Stamp]:
    """Return the time `stamps`, keyed by line index, with each stamp's speaker filled in where a name is found.

    A speaker's name may follow the stamp on its line, or stand on the line before or after. The names are overwritten
    with spaces in `lines`, which is changed in place.
    """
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
        rows = {number: row for number, row in rows.items() if row in with_text or not step}
        own = set(rows.values())  # a line cannot be one stamp's text and the next one's name
        rows = {number: row for number, row in rows.items() if step >= 0 or neighbour(number, 1) not in own}
        names = {number: lines[row].strip(" \t:") for number, row in rows.items() if is_name(lines[row].strip(" \t:"))}
        if len(names) >= USUAL_SHARE * len(stamps) and are_speakers(list(names.values()), len(stamps)):
            for number in names:
                lines[rows[number]] = " " * len(lines[rows[number]])
            return {number: stamp._replace(speaker=names.get(number, "")) for number, stamp in stamps.items()}
    named = dict(stamps)
    rows = {number: number if lines[number].strip() else neighbour(number, 1) for number in stamps}
    for (number, row), label in zip(
        rows.items(), speaker_labels([lines[row].lstrip() for row in rows.values()]), strict=True
    ):
        if label and (whole := LABEL.match(lines[row])):
            lines[row] = _blanked(lines[row], whole.end())
            named[number] = stamps[number]._replace(speaker=label[1])
    return named


def _blanked(line: str, size: int) -> str:
    return " " * size + line[size:]


def _transcript_of_stamped_lines(lines: list[str], stamps: dict[int, _Stamp]) -> Transcript:
    first = min(stamps)
    is_numbered = sum(lines[number - 1].strip().isdecimal() for number in stamps) >= USUAL_SHARE * len(stamps) > 1
    for number, line in enumerate(lines):
        if number in stamps:
            lines[number] = _blanked(line, stamps[number].size)
        elif NOT_SPOKEN.fullmatch(line.strip()) or (is_numbered and number + 1 in stamps and line.strip().isdecimal()):
            lines[number] = " " * len(line)
    stamps = _with_names(lines, stamps)
    before = [line.strip() for line in lines[:first] if line.strip()]
    is_title = len(before) <= TITLE_LINES and not any(line.endswith((".", "?", "!")) for line in before)
    if (stamps[first].start < OPENING_SECONDS and len(stamps) > 1) or (stamps[first].speaker and is_title):
        lines[:first] = (" " * len(line) for line in lines[:first])
    offsets = [0, *accumulate(len(line) + 1 for line in lines)]
    cues = []
    for number, following in pairwise([*stamps, len(lines)]):
        _, start, end, speaker, _ = stamps[number]
        end = end or (stamps[following].start if following in stamps else None)
        turn = Turn("", start, end, speaker)
        cues.append(cue_of(offsets[number], offsets[following] - 1, turn))
    return Transcript("\n".join(lines), cues=tuple(cues), left_out=STAMPS)


def _without_numbering(lines: list[str]) -> list[str] | None:
    """Return `lines` with leading verse numbers or ids overwritten with spaces, or None if the lines are not numbered.

    The lines count as numbered if most begin with numbers that count up. The result is also None if all these numbers
    are plain integers, which may be read aloud.
    """
    matches = {
        number: match
        for number, line in enumerate(lines)
        if (match := NUMBERING.match(line, len(line) - len(line.lstrip()), MOST_LINE))
    }
    counts = [int(match[2] or match[3] or match[4]) for match in matches.values()]
    is_usual = len(counts) >= max(2, USUAL_SHARE * sum(bool(line.strip()) for line in lines))
    counts_up = sum(after == before + 1 for before, after in pairwise(counts)) >= USUAL_SHARE * (len(counts) - 1)
    if not (is_usual and counts_up) or all(re.fullmatch(r"[1-9]\d*", match[1]) for match in matches.values()):
        return None
    return [_blanked(line, matches[number].end()) if number in matches else line for number, line in enumerate(lines)]


def _with_speakers(text: str) -> Transcript:
    """Return `text` as a transcript that records a speaker turn for each `Name:` label of a dialogue.

    The names stay in the text, because a reader of a play may say the characters' names aloud.
    """
    lines = list(re.finditer(r"\S.*", text))
    labels = speaker_labels([line[0] for line in lines])
    heads = [(line.start(), label[1]) for line, label in zip(lines, labels, strict=True) if label]
    pairs = pairwise([*heads, (len(text), "")])
    return Transcript(
        text, cues=tuple(cue_of(first, last, Turn("", speaker=name)) for (first, name), (last, _) in pairs)
    )


def parse_plain_text(text: str) -> Transcript:
    """Parse plain `text` into a transcript, separating time stamps and line numbering from the speech.

    The times and speakers' names that are found are kept in the transcript's `cues`.
    """
    lines = text.split("\n")
    if DIGIT.search(text):
        if table := transcript_of_columns(text):
            return table
        if stamps := _stamps(lines):
            return _transcript_of_stamped_lines(lines, stamps)
        if unnumbered := _without_numbering(lines):
            return Transcript("\n".join(unnumbered), left_out="the numbers or ids that begin the lines")
    return _with_speakers(text) if ":" in text else Transcript(text)


def read_plain(path: Path) -> Transcript:
    """Read a plain-text transcript, removing any time stamps. A `.lab` file may also hold HTK labels."""
    text = read_text(path)
    rows = [HTK_LABEL.fullmatch(line.strip()) for line in text.splitlines() if line.strip()]
    if path.suffix.lower() == ".lab" and rows and all(rows):
        return Transcript(" ".join(row[1] for row in rows if row and row[1] not in HTK_PAUSES))
    return parse_plain_text(text)
