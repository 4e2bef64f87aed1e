"""Reading SRT, WebVTT and SubStation subtitles."""

import html
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

from ctxam.corpus.transcripts.turns import LABEL, Transcript, Turn, is_name, speaker_labels, transcript_of_turns
from ctxam.runtime.errors import require
from ctxam.text.files import read_text

MARKUP = re.compile(r"</?(?:[biucv]|font|lang|ruby|rt)(?:[ .][^>]*)?>|<[\d:.]+>")
VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]+)>")
HIGHLIGHT = re.compile(r"(<u>|<font[^>]*>)\s*[^\s<]+</")  # matches the markup of a single highlighted word
# YouTube leaves the first line of a cue blank, which is not the blank line that ends a cue.
BLANK_FIRST_LINE = re.compile(r"(-->.*\n)[ \t]*\n(?=\S)(?!NOTE\b|(?:.*\n)?.*-->)")
ROLLING_SHARE = 0.5  # in rolling captions, at least this share of the cues repeat the end of the previous cue
ROLLING_GAP = 0.1  # the longest gap, in seconds, between two cues of rolling captions


def _repeated(before: Turn, after: Turn) -> int:
    """Return how many characters at the start of the subtitle `after` repeat the end of the subtitle `before`."""
    if (after.start or 0) - (before.end or 0) > ROLLING_GAP:
        return 0
    lines = before.text.split("\n")
    tails = ("\n".join(lines[first:]) for first in range(len(lines)))
    return next((len(tail) for tail in tails if re.match(rf"{re.escape(tail)}(\s|$)", after.text)), 0)


def _unrolled(turns: list[Turn]) -> list[Turn] | None:
    """Remove the repeated lines from rolling captions, in which each subtitle repeats the end of the previous one.

    The result is None if `turns` are not rolling captions.
    """
    repeats = [0, *(_repeated(*pair) for pair in pairwise(turns))]
    # Identical consecutive subtitles, as in a chorus, were each spoken, so only growing subtitles count.
    grows = sum(0 < size < len(turn.text) for size, turn in zip(repeats, turns, strict=True))
    if grows < 2 or sum(map(bool, repeats)) < ROLLING_SHARE * (len(turns) - 1):
        return None
    return [turn._replace(text=turn.text[size:].strip()) for size, turn in zip(repeats, turns, strict=True)]


def _named(turns: list[Turn]) -> list[Turn]:
    """Move `Name:` labels from the subtitles' text to their `speaker` field, if most subtitles have such a label.

    An unlabelled subtitle takes the speaker of the most recent label.
    """
    if not any(speaker_labels([turn.text for turn in turns])):
        return turns
    named: list[Turn] = []
    speaker = ""
    for turn in turns:
        for number, line in enumerate(turn.text.split("\n")):
            label = LABEL.match(line)
            if label and is_name(label[1]):
                speaker, line = label[1], line[label.end() :]
            elif number:
                line = f"{named.pop().text}\n{line}".strip()
            named.append(turn._replace(text=line, speaker=turn.speaker or speaker))
    return named


def _turns(events: Iterable[Any]) -> list[Turn]:
    """Convert pysubs2 subtitle `events` into one `Turn` per speaker and subtitle, without markup.

    A subtitle that is only redrawn, on another layer or with another word highlighted, is merged with the previous
    turn.
    """
    turns: list[Turn] = []
    was_marked = False
    for event in events:
        is_marked = bool(HIGHLIGHT.search(event.text))
        first, *voiced = VOICE.split(event.plaintext)
        for speaker, text in (event.name, first), *zip(voiced[::2], voiced[1::2], strict=True):
            lines = (" ".join(line.split()) for line in html.unescape(MARKUP.sub("", text)).splitlines())
            turn = Turn(
                "\n".join(filter(None, lines)), event.start / 1000, event.end / 1000, html.unescape(speaker).strip()
            )
            if turns and turns[-1].text == turn.text and (turns[-1] == turn or is_marked or was_marked):
                turns[-1] = turns[-1]._replace(end=turn.end)  # the same subtitle, redrawn
            elif turn.text:
                turns.append(turn)
        was_marked = is_marked
    return turns


def read_subtitles(path: Path) -> Transcript:
    """Read an SRT, WebVTT or SubStation file as a transcript, removing the markup.

    Each subtitle's times and speaker are kept in the transcript's `cues`.
    """
    import pysubs2

    text, kind = read_text(path), path.suffix.lower()[1:]
    if kind == "vtt":
        # Drop WebVTT cue identifiers and NOTE blocks, which pysubs2 would read as subtitle text.
        blocks = (block.splitlines() for block in re.split(r"\n\s*\n", BLANK_FIRST_LINE.sub(r"\1", text)))
        cues = (lines[place:] for lines in blocks for place, line in enumerate(lines[:2]) if "-->" in line)
        text = "WEBVTT\n\n" + "\n\n".join(map("\n".join, cues))
    try:
        events = pysubs2.SSAFile.from_string(text, kind, keep_html_tags=True)
    except (pysubs2.Pysubs2Error, ValueError, LookupError):
        events = pysubs2.SSAFile()
    needed = "a line with `START --> END`" if kind in ("srt", "vtt") else "a `Dialogue:` line under [Events]"
    require(events, f"{path}:1: there are no subtitles. Each subtitle needs {needed}.")
    turns = _turns(sorted(event for event in events if event.is_text))
    unrolled = _unrolled(turns)
    named = _named([turn for turn in unrolled or turns if turn.text])
    has_labels = [turn.text for turn in named] != [turn.text for turn in turns]
    return transcript_of_turns(named, "the repeats of rolling captions" if unrolled else "speakers' names" * has_labels)
