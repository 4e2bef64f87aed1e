"""Alignments as CTM lines and Praat TextGrids."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from praatio import textgrid

from ctxam.runtime.files import atomic
from ctxam.search.aligner import Phone, Word


def ctm(utterance: str, items: Iterable[Word | Phone], confidence: float | None = None) -> str:
    more = "" if confidence is None else f" {confidence:.3f}"
    return "".join(f"{utterance} 1 {item.start:.3f} {item.end - item.start:.3f} {item.text}{more}\n" for item in items)


def write_textgrid(path: Path, words: Sequence[Word], seconds: float) -> None:
    """Write tiers `words` and `phones`, which span the whole recording. Pauses are empty intervals."""
    grid = textgrid.Textgrid(0, seconds)
    tiers: dict[str, Sequence[Word | Phone]] = {
        "words": words,
        "phones": [one for word in words for one in word.phones],
    }
    for name, items in tiers.items():
        # The last frame may reach half a hop past the audio.
        intervals = [(item.start, min(item.end, seconds), item.text) for item in items if item.start < seconds]
        grid.addTier(textgrid.IntervalTier(name, intervals, 0, seconds))
    with atomic(path) as scratch:
        grid.save(str(scratch), format="long_textgrid", includeBlankSpaces=True)
