"""Sphinx: `etc/NAME.fileids` lists files under `wav/`, and `etc/NAME.transcription` has `WORDS (id)` lines."""

import re
from pathlib import Path, PurePosixPath

from ctxam.corpus.audio import is_audio, walk
from ctxam.corpus.lexicon import VARIANT
from ctxam.corpus.text import read_lines
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError

LINE = re.compile(r"(.*)\(([^()\s]+)\)")
MARKERS = ("<s>", "</s>", "<sil>")


def _transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    transcripts = {}
    for number, line in read_lines(path):
        if not (match := LINE.fullmatch(line)):
            raise CtxamError(f"{path}:{number}: the line does not end in (id). Write the words, then the id in ().")
        if (name := PurePosixPath(match[2]).name) in transcripts:
            raise CtxamError(f'{path}:{number}: "{name}" already has a transcript. Remove one of the two.')
        transcripts[name] = tuple(VARIANT.sub("", word) for word in match[1].split() if word.lower() not in MARKERS)
    return transcripts


def _read_list(path: Path) -> list[Utterance]:
    folder = path.absolute().parent.parent / "wav"
    audio = {file.with_suffix(""): file for file in walk(folder) if is_audio(file)}
    transcription = path.with_suffix(".transcription")
    transcripts = _transcripts(transcription) if transcription.exists() else {}
    utterances = []
    for _, line in read_lines(path):
        entry = PurePosixPath(line.replace("\\", "/"))
        file = audio.get(folder / entry, folder / f"{entry}.wav")
        utterances.append(Utterance(entry.name, file, entry.parent.name or entry.name, transcripts.get(entry.name)))
    return utterances


def read(root: Path, files: list[Path]) -> list[Utterance]:
    return [utterance for file in files if file.suffix.lower() == ".fileids" for utterance in _read_list(file)]
