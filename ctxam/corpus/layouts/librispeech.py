"""LibriSpeech: `SPEAKER/CHAPTER/*.trans.txt` with `ID WORDS` lines, beside the audio."""

from pathlib import Path

from ctxam.corpus.audio import is_audio
from ctxam.corpus.text import read_lines
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """The words of each `ID WORD WORD…` line."""
    transcripts = {}
    for number, line in read_lines(path):
        name, *words = line.split()
        if name in transcripts:
            raise CtxamError(f'{path}:{number}: "{name}" already has a transcript. Remove one of the two.')
        transcripts[name] = tuple(words)
    return transcripts


def read(root: Path, files: list[Path]) -> list[Utterance]:
    transcripts = {
        (file.parent, name): words
        for file in files
        if file.name.lower().endswith(".trans.txt")
        for name, words in read_transcripts(file).items()
    }
    if not transcripts:
        return []
    audio = {(file.parent, file.stem): file for file in files if is_audio(file)}
    return [
        Utterance(
            name,
            audio.get((folder, name), folder / f"{name}.flac"),
            name.split("-")[0],
            transcripts.get((folder, name)),
        )
        for folder, name in transcripts.keys() | audio.keys()
    ]


def read_sexes(path: Path) -> dict[str, str]:
    """Each speaker's sex, from `SPEAKERS.TXT`."""
    rows = (line.split("|") for _, line in read_lines(path) if not line.startswith(";"))
    return {row[0].strip(): row[1].strip().lower() for row in rows if len(row) > 1}
