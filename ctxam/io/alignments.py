"""Writing the output files of `ctxam align`."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import product
from pathlib import Path

from ctxam.corpus.utterance import identifier
from ctxam.inference.aligner import Alignment
from ctxam.io.ctm import ctm_line
from ctxam.io.data_sets import SEGMENT_WRITERS, SegmentCounts, write_data_sets
from ctxam.io.formats import RECORDING_WRITERS, as_json
from ctxam.io.recordings import AlignedRecording, in_recording
from ctxam.io.segments import Selection
from ctxam.io.sorted_files import write_sorted
from ctxam.runtime.ranks import Ranks

FORMATS = (*RECORDING_WRITERS, "ctm", *SEGMENT_WRITERS)
INDEX, PICTURE, VIEWER, DOUBTFUL = "alignments.jsonl", "picture.png", "view.html", "doubtful.txt"


def _by_recording(results: Sequence[Alignment]) -> list[AlignedRecording]:
    recordings: dict[str, list[Alignment]] = defaultdict(list)
    for result in sorted(results, key=lambda result: result.utterance.start):
        recordings[result.utterance.name].append(result)
    return [
        AlignedRecording(name, parts) for name, parts in recordings.items() if any(result.words for result in parts)
    ]


def _write_recordings(out: Path, recordings: list[AlignedRecording], formats: Collection[str], ranks: Ranks) -> None:
    writers = [RECORDING_WRITERS[name] for name in formats if name in RECORDING_WRITERS]
    for recording, (suffix, write) in product(recordings, writers):
        write(out / f"{recording.name}{suffix}", recording)
    write_sorted(out / INDEX, map(as_json, recordings), str, ranks)


def _write_ctm(out: Path, results: Sequence[Alignment], by_recording: bool, ranks: Ranks) -> None:
    words = [
        (identifier(result.utterance.name) if by_recording else result.utterance.id, word)
        for result in results
        for word in (in_recording(result) if by_recording else result.words)
    ]
    write_sorted(out / "words.ctm", (ctm_line(name, word) for name, word in words), _in_time, ranks)
    phones = (ctm_line(name, phone) for name, word in words for phone in word.phones)
    write_sorted(out / "phones.ctm", phones, _in_time, ranks)


def _in_time(line: str) -> tuple[str, float]:
    name, _, start, _ = line.split(" ", 3)
    return name, float(start)


def _by_id(line: str) -> str:
    return line.partition(" ")[0]


def _worst_first(column: int) -> Callable[[str], tuple[float, str]]:
    return lambda line: (float(line.split(" ")[column]), _by_id(line))


def _write_goodness(out: Path, results: Sequence[Alignment], ranks: Ranks) -> None:
    utterances = (f"{result.utterance.id} {result.goodness:.3f}\n" for result in results if result.goodness is not None)
    write_sorted(out / "fit.txt", utterances, _worst_first(1), ranks)
    words = (
        f"{result.utterance.id} {word.start:.3f} {goodness:.3f} {word.text}\n"
        for result in results
        for word, goodness in zip(result.words, result.word_goodness, strict=True)
    )
    write_sorted(out / "word_fit.txt", words, _worst_first(2), ranks)


def write_alignments(
    out: Path,
    results: Sequence[Alignment],
    formats: Collection[str],
    by_recording: bool,
    states: bool,
    selection: Selection,
    ranks: Ranks,
) -> SegmentCounts | None:
    """Write alignments in the chosen formats, and lists of doubtful utterances, unspoken tokens and goodness of fit.

    Args:
        out: The output folder.
        results: This rank's alignments. Every rank must call this function.
        formats: Names from `FORMATS`.
        by_recording: Whether CTM files use the names and times of recordings, instead of those of utterances.
        states: Whether `states.txt` is written, with the emission (tied state) of each frame.
        selection: The rules by which speech is cut into the segments of a data set.
        ranks: The ranks of the run.

    Returns:
        The numbers of segments, of kept words and of dropped words, or None if none of `formats` is a data set of
        segments.
    """
    recordings = _by_recording(ranks.regrouped(results, lambda result: result.utterance.name))
    _write_recordings(out, recordings, formats, ranks)
    doubts = (f"{result.utterance.id} {result.doubt}\n" for result in results if result.doubt)
    write_sorted(out / DOUBTFUL, doubts, _by_id, ranks)
    if "ctm" in formats:
        _write_ctm(out, results, by_recording, ranks)
    unspoken = (f"{result.utterance.id} {span[0]} {text}\n" for result in results for text, span in result.unspoken)
    write_sorted(out / "unspoken.txt", unspoken, _by_id, ranks)
    _write_goodness(out, results, ranks)
    if states:
        lines = (
            f"{result.utterance.id} {' '.join(map(str, result.states.tolist()))}\n"
            for result in results
            if result.words
        )
        write_sorted(out / "states.txt", lines, _by_id, ranks)
    return write_data_sets(out, recordings, formats, selection, ranks) if set(formats) & set(SEGMENT_WRITERS) else None
