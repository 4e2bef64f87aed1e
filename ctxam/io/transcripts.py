"""Files of `ID WORD WORD…` lines, as references and hypotheses are kept. Unlike in a corpus, a bad line is an error."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import write_text
from ctxam.text.files import read_lines


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """The words of each `ID WORD WORD…` line."""
    transcripts = {}
    for number, line in read_lines(path):
        name, *words = line.split()
        if name in transcripts:
            raise CtxamError(f'{path}:{number}: "{name}" already has a transcript. Remove one of the two.')
        transcripts[name] = tuple(words)
    return transcripts


def write_transcripts(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    write_text(path, (" ".join([name, *transcripts[name]]) + "\n" for name in sorted(transcripts)))
