"""Sphinx: `etc/NAME.fileids` lists files under `wav/`, and `etc/NAME.transcription` has `WORDS (id)` lines."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ctxam.corpus.audio import is_audio, walk
from ctxam.corpus.layouts.folder import Folder, Row, keyed
from ctxam.corpus.lexicon import VARIANT
from ctxam.corpus.text import read_lines
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError

LINE = re.compile(r"(.*)\(([^()\s]+)\)")
MARKERS = ("<s>", "</s>", "<sil>")


def _transcripts(path: Path) -> Iterator[tuple[str, str, str]]:
    for number, line in read_lines(path):
        if not (match := LINE.fullmatch(line)):
            raise CtxamError(f"{path}:{number}: the line does not end in (id). Write the words, then the id in ().")
        words = (VARIANT.sub("", word) for word in match[1].split() if word.lower() not in MARKERS)
        yield PurePosixPath(match[2]).name, " ".join(words), f"{path}:{number}"


def _read_list(path: Path) -> list[Utterance]:
    folder = path.absolute().parent.parent / "wav"
    audio = {file.with_suffix(""): file for file in walk(folder) if is_audio(file)}
    transcription = path.with_suffix(".transcription")
    rows, utterances = keyed(_transcripts(transcription) if transcription.exists() else ()), []
    for number, line in read_lines(path):
        entry = PurePosixPath(line.replace("\\", "/"))
        file, row = audio.get(folder / entry, folder / f"{entry}.wav"), rows.get(entry.name, Row("", ""))
        own = (
            identifier(entry.name),
            file,
            entry.parent.name or entry.name,
            tuple(row.value.split()) if row.place else None,
        )
        utterances.append(Utterance(*own, str(entry), place=f"{path}:{number}", problem=row.problem))
    return utterances


def read(folder: Folder) -> list[Utterance]:
    return [utterance for file in folder.files if file.suffix.lower() == ".fileids" for utterance in _read_list(file)]
