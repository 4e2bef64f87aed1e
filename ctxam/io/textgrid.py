"""Alignments as Praat TextGrids."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from praatio import textgrid

from ctxam.hmm.words import Word
from ctxam.runtime.files import atomic

OVERLAP = 0.006  # seconds; an utterance that ends where the next begins may pass it by rounding to frames
Interval = tuple[float, float, str]


class Turn(NamedTuple):
    speaker: str
    start: float  # of the utterance in its recording, which its words' times count from
    words: Sequence[Word]


def write_textgrid(path: Path, turns: Sequence[Turn], seconds: float) -> None:
    """Write tiers `words` and `phones`, which span the whole recording. Pauses are empty intervals.

    Several speakers each get their own, `SPEAKER - words`, and so do one speaker's utterances that overlap.
    """
    lanes: dict[tuple[str, int], tuple[list[Interval], list[Interval]]] = {}
    for speaker, shift, words in sorted(turns, key=lambda turn: turn.start):
        # The last frame may reach half a hop past the audio.
        shifted = [
            [(round(shift + item.start, 6), min(round(shift + item.end, 6), seconds), item.text) for item in items]
            for items in (words, [phone for word in words for phone in word.phones])
        ]
        lane = 1
        while (speaker, lane) in lanes and lanes[speaker, lane][0][-1][1] > shifted[0][0][0] + OVERLAP:
            lane += 1
        for tier, intervals in zip(lanes.setdefault((speaker, lane), ([], [])), shifted, strict=True):
            after = tier[-1][1] if tier else 0
            tier += [(max(start, after), end, text) for start, end, text in intervals if max(start, after) < end]
    grid = textgrid.Textgrid(0, seconds)
    for (speaker, lane), tiers in lanes.items():
        owner = "" if len(lanes) == 1 else f"{speaker}{f' ({lane})' * (lane > 1)} - "
        for name, intervals in zip(("words", "phones"), tiers, strict=True):
            grid.addTier(textgrid.IntervalTier(owner + name, intervals, 0, seconds))
    with atomic(path) as scratch:
        grid.save(str(scratch), format="long_textgrid", includeBlankSpaces=True)
