"""Audio files, each beside an optional `.txt` or `.lab` transcript. Folders are speakers."""

import os
import re
from collections import Counter
from pathlib import Path

from ctxam.corpus.audio import is_audio
from ctxam.corpus.text import clean, read_lines
from ctxam.corpus.utterance import Utterance


def _words(path: Path | None) -> tuple[str, ...] | None:
    return None if path is None else tuple(word for _, line in read_lines(path) for word in line.split())


def _name(path: Path) -> str:
    return clean(os.fsencode(path.as_posix()).decode(errors="replace"))


def read(root: Path, files: list[Path]) -> list[Utterance]:
    texts = {
        _name(file.with_suffix("")): file
        for suffix in (".txt", ".lab")
        for file in files
        if file.suffix.lower() == suffix
    }
    audio = [file for file in files if is_audio(file)]
    stems = Counter(_name(Path(file.stem)) for file in audio)
    utterances = []
    for file in audio:
        relative = file.relative_to(root).with_suffix("")
        stem, recording = _name(Path(file.stem)), _name(relative)
        name = re.sub(r"\s", "_", stem if stems[stem] == 1 else recording)  # ids end at the first space
        speaker = _name(relative.parent) if relative.parent.name else name
        utterances.append(Utterance(name, file, speaker, _words(texts.get(_name(file.with_suffix("")))), recording))
    return utterances
