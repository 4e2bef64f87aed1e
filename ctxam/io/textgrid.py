"""Alignments as Praat TextGrids."""

from collections.abc import Sequence
from pathlib import Path

from praatio import textgrid

from ctxam.corpus.textgrid import Tier, aligned_as, read_tiers
from ctxam.hmm.words import Phone, Word
from ctxam.io.takes import Take, in_recording
from ctxam.runtime.files import atomic

OVERLAP = 0.006  # seconds; an utterance that ends where the next begins may pass it by rounding to frames
Interval = tuple[float, float, str]


def tiers_of(take: Take, order: tuple[str, ...] = ()) -> dict[str, list[Interval]]:
    """`words` and `phones`. Several speakers each get their own, `SPEAKER - words`, those of `order` first.

    So do one speaker's utterances that overlap.
    """
    lanes: dict[tuple[str, int], tuple[list[Interval], list[Interval]]] = {}
    for result in take.results:
        if not (words := in_recording(result)):
            continue
        speaker = result.utterance.speaker
        lane = 1
        while (speaker, lane) in lanes and lanes[speaker, lane][0][-1][1] > words[0].start + OVERLAP:
            lane += 1
        parts: list[Sequence[Word | Phone]] = [words, [phone for word in words for phone in word.phones]]
        for tier, items in zip(lanes.setdefault((speaker, lane), ([], [])), parts, strict=True):
            after = tier[-1][1] if tier else 0
            tier += [(max(one.start, after), one.end, one.text) for one in items if max(one.start, after) < one.end]
    tiers = {}
    for speaker, lane in sorted(lanes, key=lambda key: [*order, key[0]].index(key[0])):
        owner = "" if len(lanes) == 1 else f"{speaker}{f' ({lane})' * (lane > 1)} - "
        tiers[f"{owner}words"], tiers[f"{owner}phones"] = lanes[speaker, lane]
    return tiers


def _given_tiers(take: Take) -> list[Tier]:
    """Those of the TextGrid that was the transcript, but for an earlier alignment."""
    path = take.results[0].utterance.transcript
    tiers = read_tiers(path) if path and path.suffix.lower() == ".textgrid" else []
    return [tier for tier in tiers if not aligned_as(tier, tiers)]


def _apart(intervals: list[Interval]) -> list[Interval]:
    """praatio refuses intervals that overlap, or are empty."""
    kept: list[Interval] = []
    for start, end, text in sorted(intervals):
        if (start := max(start, kept[-1][1] if kept else 0)) < end:
            kept.append((start, end, text))
    return kept


def write_textgrid(path: Path, take: Take) -> None:
    """Any tiers that came in, and then the alignment's, all as long as the recording. Pauses are empty intervals."""
    given = _given_tiers(take)
    aligned = tiers_of(take, tuple(tier.name for tier in given))
    seconds = max([take.seconds, *(interval.end for tier in given for interval in tier.intervals)])
    grid = textgrid.Textgrid(0, seconds)
    for name, intervals, points in given:
        while name in aligned or name in grid.tierNames:
            name += " (given)"
        if points:
            grid.addTier(textgrid.PointTier(name, [(max(one.start, 0), one.text) for one in intervals], 0, seconds))
        else:
            grid.addTier(textgrid.IntervalTier(name, _apart([one[:3] for one in intervals]), 0, seconds))
    for name, timed in aligned.items():
        grid.addTier(textgrid.IntervalTier(name, timed, 0, seconds))
    with atomic(path) as scratch:
        grid.save(str(scratch), format="long_textgrid", includeBlankSpaces=True)
