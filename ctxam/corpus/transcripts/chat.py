"""Reading transcripts in CHAT, the format of CHILDES and TalkBank. Only the speakers' lines are read."""

import re
from pathlib import Path

from ctxam.corpus.transcripts.turns import Transcript, Turn, transcript_of_turns
from ctxam.runtime.errors import require
from ctxam.text.files import read_text

MAIN_LINE = re.compile(r"^\*([^\s:]+):(.*(?:\n[\t ].*)*)", re.MULTILINE)
BULLET = re.compile("\x15[^\x15]*?(\\d{1,9})_(\\d{1,9})\x15")  # a start and an end, in milliseconds
# Each pair is a pattern of CHAT codes and its replacement. They are applied in this order.
CODES = (
    (r"\[[^]]*]|\x15[^\x15]*\x15", " "),  # comments, replacements, marks of retracing, and times
    (r"(?<!\S)(?:&[=*{}]\S*|0\S*|\+\S*(?<![.?!]))(?!\S)", " "),  # events, omitted words and linkers
    (r"(?<!\S)\+\S*([.?!])", r"\1"),  # special terminators
    (r"\([^)]*\)|[<>⌈⌉⌊⌋↑↓ˈˌ‡„^:]|@\S+|&[-+~]?", ""),  # pauses, omitted sounds, prosody and markers of special forms
    (r"[_+]", " "),  # compounds
    (r"\b(xxx|yyy|www)\b", r"[\1]"),  # speech that was not transcribed
    (r"\s+(?=[.?!,])", ""),
)


def _turn(line: re.Match[str]) -> Turn:
    text, bullets = line[2], BULLET.findall(line[2])
    for code, rest in CODES:
        text = re.sub(code, rest, text)
    start, end = (int(bullets[0][0]) / 1000, int(bullets[-1][1]) / 1000) if bullets else (None, None)
    return Turn(" ".join(text.split()), start, end, line[1])


def read_chat(path: Path) -> Transcript:
    """Read the speaker lines (such as `*MOT:`) of a TalkBank CHAT file as a transcript.

    CHAT's annotation codes are removed. Each line's speaker and times are kept in the transcript's `cues`.
    """
    turns = list(map(_turn, MAIN_LINE.finditer(read_text(path))))
    require(
        turns,
        f"{path}:1: there are no main lines of CHAT. A line of speech begins with a speaker's code, as in `*MOT:`.",
    )
    return transcript_of_turns(turns)
