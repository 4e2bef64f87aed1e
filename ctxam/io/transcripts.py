"""Reading and writing references and hypotheses as `ID WORD WORD…` lines.

A bad line is an error here, whereas a corpus reader would skip it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import write_text
from ctxam.text.files import read_lines


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """Read `ID WORD WORD…` lines, and return the words by id. A repeated id raises a `CtxamError`."""
    transcripts = {}
    for number, line in read_lines(path):
        name, *words = line.split()
        if name in transcripts:
            raise CtxamError(f'{path}:{number}: "{name}" already has a transcript. Remove one of the two.')
        transcripts[name] = tuple(words)
    return transcripts


def write_transcripts(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    """Write one `ID WORD WORD…` line for each transcript, sorted by id."""
    write_text(path, (" ".join([name, *transcripts[name]]) + "\n" for name in sorted(transcripts)))
