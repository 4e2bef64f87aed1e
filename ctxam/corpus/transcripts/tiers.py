"""Reading transcripts from Praat TextGrids and ELAN files, and choosing the tiers that hold speech."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from pathlib import Path

from ctxam.corpus.labels import between_pauses
from ctxam.corpus.textgrid import Interval, Tier, aligned_as, read_tiers
from ctxam.corpus.transcripts.turns import Transcript, Turn, transcript_of_turns
from ctxam.runtime.errors import CtxamError, require
from ctxam.text.files import clean

TURN_PAUSE = 1.0  # seconds; a pause this long between a speaker's aligned words ends an utterance
SLACK = 0.3  # seconds by which times that are only hints are widened
# The abbreviations are tier names from Toolbox and FLEx, which have the form NAME@SPEAKER.
NOT_SPEECH = re.compile(
    r"(?<![a-z])(notes?|comments?|remarks?|translations?|gloss(es)?|gls|events?|noises?|gestures?|topics?)(?![a-z])"
    r"|^(ft[a-z]?|ge|gl|mb|ps|pos|nt)@",
    re.IGNORECASE,
)
TRANSCRIPTION = re.compile(r"(?<![a-z])(tx|txt|text|trans(?!l)|orth|utt|sentence|speech)", re.IGNORECASE)
IDS_SHARE, ID_STEP = 0.8, 10
SAMPLED = 50  # number of a tier's intervals that are checked for overlap with its sibling tiers


def _widened(tiers: Sequence[Tier]) -> tuple[Tier, ...]:
    """Return `tiers` with each interval extended by up to `SLACK` seconds at each end.

    An interval is never extended past the middle of the gap between it and its neighbour in the same tier.
    """

    def wider(intervals: list[Interval]) -> list[Interval]:
        middles = [0.0, *((one.end + after.start) / 2 for one, after in pairwise(intervals)), math.inf]
        return [
            one._replace(
                start=min(one.start, max(one.start - SLACK, low)), end=max(one.end, min(one.end + SLACK, high))
            )
            for one, (low, high) in zip(intervals, pairwise(middles), strict=True)
        ]

    return tuple(tier._replace(intervals=wider(tier.intervals)) for tier in tiers)


def _joined(intervals: Sequence[Interval]) -> str:
    return " ".join(interval.text for interval in intervals)


def _turns(words: list[Interval]) -> list[Interval]:
    runs = between_pauses(words, TURN_PAUSE)
    return [run[0]._replace(end=run[-1].end, text=_joined(run)) for run in runs]


def is_not_speech(name: str) -> bool:
    """Return whether a tier's `name` suggests notes, a translation or other annotation that is not speech."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(NOT_SPEECH.search(words)) and not re.search(r"\bspeech\b", words, re.IGNORECASE)


def _holds_ids(tier: Tier) -> bool:
    """Return whether `tier` holds sentence ids such as `story_001`, which differ only in an increasing number."""
    matches = [re.fullmatch(r"(.*?)(\d{1,9})[a-z]?", interval.text.strip()) for interval in tier.intervals]
    numbered = [(match[1], int(match[2])) for match in matches if match]
    steps = sum(one[0] == after[0] and 0 <= after[1] - one[1] <= ID_STEP for one, after in pairwise(numbered))
    is_lone_word = len(matches) == 1 and not re.fullmatch(r"\S*[-_.]\d+|\S*0\d+", tier.intervals[0].text.strip())
    return len(numbered) >= IDS_SHARE * len(matches) and steps >= IDS_SHARE * (len(matches) - 1) and not is_lone_word


def _speech_tiers_among_children(children: Sequence[Tier]) -> Iterator[Tier]:
    """Yield the tiers to read as speech among the `children` of one ELAN tier.

    Tiers with a name that suggests a transcription come first. A tier is skipped if it overlaps in time with a tier
    that has already been yielded.
    """
    taken: set[tuple[float, float]] = set()
    for child in sorted(children, key=lambda child: not TRANSCRIPTION.search(child.name)):
        times = {(interval.start, interval.end) for interval in child.intervals}
        if not any(start < high and low < end for start, end in islice(times, SAMPLED) for low, high in taken):
            taken |= times
            yield child


def _speech_tiers(tiers: Sequence[Tier], parents: Mapping[str, str]) -> list[Tier]:
    """Return the tiers that seem to hold speech, judging by their names and contents.

    `parents` maps each child tier's name to its parent's. A child is chosen only if its parent does not hold speech.
    """
    spoken = [tier for tier in tiers if not is_not_speech(tier.name) and not _holds_ids(tier)]
    tops = [tier for tier in tiers if tier.name not in parents]
    names = {tier.name for tier in spoken}
    chosen = [tier for tier in tops if tier.name in names]
    for parent in dict.fromkeys(name for name in parents.values() if name not in names and name not in parents):
        chosen += _speech_tiers_among_children([child for child in spoken if parents.get(child.name) == parent])
    # If no tier qualifies, a tier that looked like ids may hold numbers that were read aloud.
    return chosen or [tier for tier in tops if not is_not_speech(tier.name)] or tops


def _transcript_of_tiers(
    path: Path, every: list[Tier], wanted: Sequence[str], parents: Mapping[str, str]
) -> Transcript:
    """Build a transcript from the tiers named in `wanted`, or by default from the tiers that seem to hold speech.

    `every` has all the tiers of the file `path`, and `parents` maps each child tier's name to its parent's. If a tier
    is a forced aligner's output with one word per interval, its words are joined into running text. In other tiers,
    each interval is an utterance.
    """
    tiers = [tier for tier in every if tier.intervals and not tier.points]
    considered = [tier for tier in tiers if tier.name not in parents]
    if wanted:
        names = {clean(name).strip().casefold() for name in wanted}
        considered = [tier for tier in tiers if tier.name.strip().casefold() in names]
        require(
            considered,
            f"{path}: no tier of tiers=[{','.join(wanted)}] has intervals with text. Choose from: "
            f"{', '.join(tier.name for tier in tiers) or 'none'}.",
        )
    aligned = [
        Tier(named.speaker, tier.intervals)
        for tier in considered
        if (named := aligned_as(tier, tiers)) and named.kind == "words"
    ]
    if aligned and not aligned[0].name:
        return Transcript(_joined(aligned[0].intervals))
    if aligned:
        return Transcript(tiers=_widened([tier._replace(intervals=_turns(tier.intervals)) for tier in aligned]))
    if wanted:
        return Transcript(tiers=tuple(considered))
    chosen = _speech_tiers(tiers, parents)
    read, others = ([f'"{tier.name}"' for tier in tiers if (tier in chosen) == side] for side in (True, False))
    left_out = (
        f"the tier{'s' * (len(others) > 1)} {', '.join(others)} (tiers=[A,B] chooses others than {', '.join(read)})"
    )
    return Transcript(tiers=tuple(chosen), left_out=left_out if others else "")


def read_praat(path: Path, wanted: Sequence[str]) -> Transcript:
    """Read a transcript from the `wanted` tiers of a TextGrid, or from its speech tiers if none are named."""
    return _transcript_of_tiers(path, read_tiers(path), wanted, {})


def read_elan(path: Path, wanted: Sequence[str]) -> Transcript:
    """Read a transcript from the `wanted` tiers of an ELAN file, or from its speech tiers if none are named.

    A single tier becomes one text for the whole recording, and its annotations' times are kept in `cues` as hints for
    alignment. With several tiers, each annotation is an utterance.
    """
    from pympi.Elan import Eaf

    try:
        file = Eaf(str(path), suppress_version_warning=True)
        tiers, parents = [], {}
        for name in file.get_tier_names():
            rows = (row[:3] for row in file.get_annotation_data_for_tier(name) if (row[2] or "").strip())
            # The words of a subdivision have the times of their parent, or none.
            timed: dict[tuple[int, int], list[str]] = {}
            for low, high, text in (row for row in rows if None not in row):
                timed.setdefault((low, high), []).append(clean(text))
            intervals = [
                Interval(low / 1000, high / 1000, " ".join(timed[low, high]), 1) for low, high in sorted(timed)
            ]
            tiers.append(Tier(clean(name), intervals))
            if parent := file.get_parameters_for_tier(name).get("PARENT_REF"):
                parents[clean(name)] = clean(parent)
    except Exception as error:  # pympi raises a plain Exception
        raise CtxamError(f"{path}:1: this cannot be read as an ELAN file ({error}). Save it again from ELAN.") from None
    found = _transcript_of_tiers(path, tiers, wanted, parents)
    if len(found.tiers) == 1:
        return transcript_of_turns(
            [Turn(one.text, one.start, one.end) for one in found.tiers[0].intervals], found.left_out
        )
    return found._replace(tiers=_widened(found.tiers))
