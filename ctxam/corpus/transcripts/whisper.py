"""Reading transcripts from the JSON output of Whisper, whisper.cpp and ctxam."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctxam.corpus.transcripts.turns import Transcript, Turn, transcript_of_turns
from ctxam.runtime.progress import log
from ctxam.text.files import clean, read_text


def _number(value: object, unit: float = 1.0) -> float | None:
    return value * unit if isinstance(value, int | float) and math.isfinite(value) else None


def _probabilities(segment: Any, text: str) -> Iterator[tuple[int, float]]:
    """Yield the character offset in `text` and the probability of each word of a Whisper `segment`.

    If the segment has no word probabilities, one pair is yielded instead, with offset 0 and the probability from the
    segment's `avg_logprob`, if it has one.
    """
    listed = segment.get("words") or segment.get("tokens") or ()
    parts = (part for part in listed if isinstance(part, dict))
    place = 0
    for part in parts:
        said = clean(part.get("word") or part.get("text") or "").strip()
        probability = _number(part.get("probability", part.get("p")))
        if said and probability is not None and (found := text.find(said, place)) >= 0:
            yield found, min(max(probability, 0.0), 1.0)
            place = found + len(said)
    if not place and (mean := _number(segment.get("avg_logprob"))) is not None:
        yield 0, math.exp(min(mean, 0.0))


def _turn(segment: Any) -> Turn:
    if "offsets" in segment:  # whisper.cpp counts milliseconds
        start, end = (_number(segment["offsets"].get(key), 0.001) for key in ("from", "to"))
    else:
        start, end = (_number(segment.get(key)) for key in ("start", "end"))
    text = clean(segment["text"]).strip()
    return Turn(text, start, end, str(segment.get("speaker") or ""), tuple(_probabilities(segment, text)))


def read_json(path: Path) -> Transcript:
    """Read a transcript from the JSON output of Whisper, whisper.cpp or ctxam.

    If the file is in none of these formats, a warning is logged and the returned transcript's `text` is None.
    """
    try:
        found = json.loads(read_text(path))
        if segments := found.get("segments") or found.get("transcription"):
            return transcript_of_turns(list(map(_turn, segments)))
        parts = [found] if "text" in found else found["words"]
        return Transcript(" ".join(clean(part["text"]).strip() for part in parts))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        log.warning(
            "%s is not read as a transcript, because it is not JSON in Whisper's format. That format has the words in "
            'a "text" field, either at the top level or in each item of "segments".',
            path,
        )
        return Transcript(None)
