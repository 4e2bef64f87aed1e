"""The files of `ctxam align`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ctxam.inference.aligner import Alignment
from ctxam.io.ctm import ctm_lines
from ctxam.io.textgrid import Turn, write_textgrid
from ctxam.runtime.files import write_text


def _write_textgrids(out: Path, results: Sequence[Alignment]) -> None:
    recordings: dict[str, list[Alignment]] = defaultdict(list)
    for result in results:
        recordings[result.utterance.name].append(result)
    for name, parts in recordings.items():
        path = out / f"{name}.TextGrid"
        if turns := [Turn(part.utterance.speaker, part.utterance.start, part.words) for part in parts if part.words]:
            write_textgrid(path, turns, max(part.recording_seconds for part in parts))
        else:
            path.unlink(missing_ok=True)  # an earlier run's would now mislead


def _write_goodness(out: Path, results: Sequence[Alignment]) -> None:
    """The worst first."""
    utterances = sorted((result.goodness, result.utterance.id) for result in results if result.goodness is not None)
    write_text(out / "fit.txt", (f"{name} {goodness:.3f}\n" for goodness, name in utterances))
    words = [
        (goodness, f"{result.utterance.id} {word.start:.3f} {goodness:.3f} {word.text}\n")
        for result in results
        for word, goodness in zip(result.words, result.word_goodness, strict=True)
    ]
    write_text(out / "word_fit.txt", (line for _, line in sorted(words, key=lambda row: row[0])))


def write_alignments(out: Path, results: Sequence[Alignment], states: bool) -> None:
    """TextGrids, CTM files and the lists by goodness; and if asked, the `states` of each frame."""
    _write_textgrids(out, results)
    results = sorted(results, key=lambda result: result.utterance.id)
    aligned = {result.utterance.id: result for result in results if result.words}
    write_text(out / "words.ctm", (ctm_lines(name, result.words) for name, result in aligned.items()))
    write_text(
        out / "phones.ctm", (ctm_lines(name, word.phones) for name, result in aligned.items() for word in result.words)
    )
    _write_goodness(out, results)
    (out / "states.txt").unlink(missing_ok=True)
    if states:
        lines = (f"{name} {' '.join(map(str, result.states.tolist()))}\n" for name, result in aligned.items())
        write_text(out / "states.txt", lines)
