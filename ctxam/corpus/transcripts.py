"""The transcript files that may lie beside a recording."""

import html
import json
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.labels import between_pauses
from ctxam.corpus.textgrid import Interval, Tier, aligned_as, read_tiers
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.text.files import clean, read_text

SUFFIXES = (".json", ".vtt", ".srt", ".eaf", ".textgrid", ".txt", ".lab")  # of several, the last is read
HTK_LABEL = re.compile(r"\d+\s+\d+\s+(\S+)(\s+\S+)*")
MARKUP = re.compile(r"</?(?:[biucv]|font|lang|ruby|rt)(?:[ .][^>]*)?>|<[\d:.]+>")
HTK_PAUSES = "sil", "sp", "pau"
TURN_PAUSE = 1.0  # between the aligned words of one speaker, this ends an utterance
SLACK = 0.3  # seconds by which times that are only hints are widened


class Transcript(NamedTuple):
    """One text, or the intervals of each speaker."""

    text: str | None = ""  # None if the file is no transcript after all
    tiers: tuple[Tier, ...] = ()


def _plain(path: Path) -> Transcript:
    text = read_text(path)
    rows = [HTK_LABEL.fullmatch(line.strip()) for line in text.splitlines() if line.strip()]
    if path.suffix.lower() == ".lab" and rows and all(rows):
        return Transcript(" ".join(row[1] for row in rows if row and row[1] not in HTK_PAUSES))
    return Transcript(text)


def _subtitles(path: Path) -> Transcript:
    import pysubs2

    text = read_text(path)
    # A WebVTT cue's name and a NOTE stand outside the cues, where the library would take them for text.
    blocks = (block.splitlines() for block in re.split(r"\n\s*\n", text))
    if path.suffix.lower() == ".vtt":
        cues = (lines[place:] for lines in blocks for place, line in enumerate(lines[:2]) if "-->" in line)
        text = "WEBVTT\n\n" + "\n\n".join(map("\n".join, cues))
    try:
        events = pysubs2.SSAFile.from_string(text, path.suffix.lower()[1:], keep_html_tags=True)
    except (pysubs2.Pysubs2Error, ValueError):
        events = pysubs2.SSAFile()
    require(events, f"{path}:1: there are no subtitles. Each needs a line with `START --> END`.")
    events.sort()
    return Transcript("\n".join(html.unescape(MARKUP.sub("", event.plaintext)) for event in events))


def _json(path: Path) -> Transcript:
    """Whisper's, whisper.cpp's or our own. Any other JSON beside a recording only describes it."""
    try:
        found = json.loads(read_text(path))
        lines = found.get("segments") or found.get("transcription")
        parts = lines or ([found] if "text" in found else found["words"])
        return Transcript(("\n" if lines else " ").join(clean(part["text"]).strip() for part in parts))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        log.warning("%s is not read, since it is not JSON with `text`, as Whisper's is.", path)
        return Transcript(None)


def _widened(tiers: list[Tier]) -> tuple[Tier, ...]:
    """Each interval takes up to `SLACK` of the room on either side of it in its tier."""

    def wider(intervals: list[Interval]) -> list[Interval]:
        middles = [0.0, *((one.end + after.start) / 2 for one, after in pairwise(intervals)), math.inf]
        return [
            one._replace(
                start=min(one.start, max(one.start - SLACK, low)), end=max(one.end, min(one.end + SLACK, high))
            )
            for one, (low, high) in zip(intervals, pairwise(middles), strict=True)
        ]

    return tuple(tier._replace(intervals=wider(tier.intervals)) for tier in tiers)


def _joined(intervals: Sequence[Interval], between: str = " ") -> str:
    return between.join(interval.text for interval in intervals)


def _turns(words: list[Interval]) -> list[Interval]:
    runs = between_pauses(words, TURN_PAUSE)
    return [run[0]._replace(end=run[-1].end, text=_joined(run)) for run in runs]


def _of_tiers(tiers: list[Tier]) -> Transcript:
    """An aligner's tiers of single words are read back as what was said. Other tiers hold utterances."""
    tiers = [tier for tier in tiers if tier.intervals and not tier.points]
    aligned = [
        Tier(named.speaker, tier.intervals)
        for tier in tiers
        if (named := aligned_as(tier, tiers)) and named.kind == "words"
    ]
    if aligned and not aligned[0].name:
        return Transcript(_joined(aligned[0].intervals))
    if aligned:
        return Transcript(tiers=_widened([tier._replace(intervals=_turns(tier.intervals)) for tier in aligned]))
    return Transcript(tiers=tuple(tiers))


def _elan(path: Path) -> Transcript:
    """Only the tiers that have times of their own and no parent, since the others are glosses and translations."""
    from pympi.Elan import Eaf

    try:
        file = Eaf(str(path), suppress_version_warning=True)
        tiers = []
        for name in file.get_tier_names():
            if not file.get_parameters_for_tier(name).get("PARENT_REF"):
                rows = sorted(row[:3] for row in file.get_annotation_data_for_tier(name) if (row[2] or "").strip())
                tiers.append(
                    Tier(name, [Interval(low / 1000, high / 1000, clean(text), 1) for low, high, text in rows])
                )
    except Exception as error:  # the library raises the base class
        raise CtxamError(f"{path}:1: this cannot be read as ELAN's ({error}). Save it again from ELAN.") from None
    found = _of_tiers(tiers)
    if len(found.tiers) == 1:
        return Transcript(_joined(found.tiers[0].intervals, "\n"))
    return found._replace(tiers=_widened(list(found.tiers)))


def read_transcript(path: Path) -> Transcript:
    if path.suffix.lower() == ".textgrid":
        return _of_tiers(read_tiers(path))
    readers = {".json": _json, ".srt": _subtitles, ".vtt": _subtitles, ".eaf": _elan}
    return readers.get(path.suffix.lower(), _plain)(path)
