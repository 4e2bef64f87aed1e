"""The files of `ctxam align`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from ctxam.inference.aligner import Alignment
from ctxam.io.ctm import ctm_line
from ctxam.io.shards import write_sorted
from ctxam.io.textgrid import Turn, write_textgrid
from ctxam.runtime.ranks import Ranks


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


def write_alignments(out: Path, results: Sequence[Alignment], states: bool, ranks: Ranks) -> None:
    """TextGrids, CTM files and the lists by goodness; and if asked, the `states` of each frame.

    Every rank calls it with its own `results`.
    """
    _write_textgrids(out, ranks.regrouped(results, lambda result: result.utterance.name))
    words = [(result.utterance.id, word) for result in results for word in result.words]
    write_sorted(out / "words.ctm", (ctm_line(name, word) for name, word in words), _by_id, ranks)
    phones = (ctm_line(name, phone) for name, word in words for phone in word.phones)
    write_sorted(out / "phones.ctm", phones, _by_id, ranks)
    _write_goodness(out, results, ranks)
    if states:
        lines = (
            f"{result.utterance.id} {' '.join(map(str, result.states.tolist()))}\n"
            for result in results
            if result.words
        )
        write_sorted(out / "states.txt", lines, _by_id, ranks)
    elif ranks.first:
        (out / "states.txt").unlink(missing_ok=True)
