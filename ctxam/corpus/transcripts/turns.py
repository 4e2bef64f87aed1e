"""The types that all transcript readers return, and their shared parsing of times and speakers' names."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ctxam.corpus.textgrid import Tier
from ctxam.corpus.utterance import Cue

LABEL = re.compile(r"(?:>>|-)?\s*([^:\n]{1,60}?)\s?:(?:\s+|$)")
CLOCK = r"(?:\d\d(?:[:;]\d\d){3}|\d{1,3}(?::\d\d?){1,2}(?:[.,]\d{1,6})?)(?!\d)"  # HH:MM:SS:FF, or a time
USUAL_SHARE = 0.8  # share of the lines or stamps that must follow a pattern for it to apply to the file
NAME_WORDS = 6
LABELLED_SHARE = 0.6  # share of the turns that must begin with a name for such labels not to count as speech


class Transcript(NamedTuple):
    """The content of a transcript file: either one text, or a tier of intervals per speaker.

    A text may have `cues`, which give the times or the speakers of parts of the text.
    """

    text: str | None = ""  # None if the file turned out not to be a transcript
    tiers: tuple[Tier, ...] = ()
    cues: tuple[Cue, ...] = ()
    left_out: str = ""  # describes the parts of the file that were skipped as non-speech, for a warning


class Turn(NamedTuple):
    """One subtitle or speaker turn, with its times in seconds if they are known."""

    text: str
    start: float | None = None
    end: float | None = None
    speaker: str = ""
    probabilities: tuple[tuple[int, float], ...] = ()  # as in `Cue.probabilities`


def seconds_of(time: str) -> float:
    """Convert a time stamp such as `4.5s`, `1:04,500` or `00:01:04:12` to seconds, ignoring any video frame count."""
    parts = re.split("[:;]", time.removesuffix("s").replace(",", "."))[:3]
    return sum(float(part) * 60**place for place, part in enumerate(reversed(parts)))


def is_name(text: str) -> bool:
    """Whether `text` could be a speaker's name, such as `Speaker 2` or `Bo van der Berg (he/him)`."""
    words = re.sub(r"\(.*?\)", "", text).split()
    is_sentence = re.search(r"[!?;:\"“”。！？]|\w{4}\.(?!\w)", text) or text.endswith(",")
    has_lower_edge = len(words) > 1 and (words[0].islower() or words[-1].islower())
    return 0 < len(words) <= NAME_WORDS and any(map(str.isalpha, text)) and not is_sentence and not has_lower_edge


def are_speakers(names: Sequence[str], turns: int) -> bool:
    """Return whether `names`, the labels found at the starts of a transcript's turns, are probably speakers' names.

    `turns` is the total number of turns, with or without a label. Most of the turns must have a label. Some label must
    also recur, unless there are only two or three turns.
    """
    recur = len(set(names)) < len(names) or (1 < len(names) == turns <= 3 and not any(map(str.islower, names)))
    return recur and len(names) >= LABELLED_SHARE * turns


def speaker_labels(texts: Sequence[str]) -> list[re.Match[str] | None]:
    """Return the regular-expression match of the speaker label (`Name:`) that begins each of `texts`, or None.

    Every entry is None unless most of the texts have such a label.
    """
    matches = [match if match and is_name(match[1]) else None for match in map(LABEL.match, texts)]
    return matches if are_speakers([match[1] for match in matches if match], len(texts)) else [None] * len(texts)


def cue_of(first: int, last: int, turn: Turn) -> Cue:
    """Return a `Cue` that gives the times and speaker of `turn` to the part `text[first:last]` of a transcript.

    Invalid times, such as a negative start or an end before the start, become None.
    """
    start, end = turn.start, turn.end
    start = start if start is not None and 0 <= start < math.inf else None
    end = end if start is not None and end is not None and end > start else None
    return Cue((first, last), start, end, turn.speaker, turn.probabilities)


def transcript_of_turns(turns: Sequence[Turn], left_out: str = "") -> Transcript:
    """Join the non-empty `turns` into a transcript with one line per turn, keeping times and speakers in `cues`."""
    turns = [turn for turn in turns if turn.text]
    cues, first = [], 0
    for turn in turns:
        cues.append(cue_of(first, first + len(turn.text), turn))
        first += len(turn.text) + 1
    return Transcript("\n".join(turn.text for turn in turns), cues=tuple(cues), left_out=left_out)
