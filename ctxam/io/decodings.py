"""Writing the N-best lists and word times of `ctxam decode`."""

from collections.abc import Mapping
from pathlib import Path

from ctxam.io.ctm import ctm_line
from ctxam.runtime.files import write_text
from ctxam.search.results import Transcription


def write_nbest(path: Path, results: Mapping[str, Transcription]) -> None:
    """Write each utterance's N-best list as lines of `ID RANK ACOUSTIC LANGUAGE WORD…`.

    `RANK` is 1 for the best hypothesis. `ACOUSTIC` and `LANGUAGE` are its unweighted scores, in natural logarithms.
    """
    lines = (
        " ".join([name, str(rank), f"{sentence.acoustic:.3f}", f"{sentence.language:.3f}", *sentence.words]) + "\n"
        for name in sorted(results)
        for rank, sentence in enumerate(results[name].nbest, 1)
    )
    write_text(path, lines)


def write_timed_words(path: Path, results: Mapping[str, Transcription]) -> None:
    """Write the recognised words as CTM lines with confidences."""
    lines = (
        ctm_line(name, word, confidence)
        for name in sorted(results)
        for word, confidence in zip(results[name].timed_words, results[name].confidences, strict=True)
    )
    write_text(path, lines)
