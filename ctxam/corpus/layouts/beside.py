"""Audio or `.npy` files, each beside an optional `.txt`, `.lab` or `.TextGrid` transcript. Folders are speakers."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from ctxam.corpus.audio import is_audio
from ctxam.corpus.layouts.folder import Folder, spanning, text_of
from ctxam.corpus.text import read_lines
from ctxam.corpus.textgrid import read_textgrid
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError

TRANSCRIPTS = (".textgrid", ".txt", ".lab")  # where there are several, the last of these is read


def _intervals(whole: Utterance, path: Path) -> list[Utterance]:
    """Each interval is an utterance, and each of several tiers is a speaker."""
    tiers = [(name, intervals) for name, intervals in read_textgrid(path) if intervals]
    if words := [intervals for name, intervals in tiers if name.lower() in ("word", "words")]:  # an alignment
        return [replace(whole, words=tuple(word for one in words[0] for word in one.text.split()))]
    said = sorted((one, name if len(tiers) > 1 else whole.speaker) for name, intervals in tiers for one in intervals)
    return [
        spanning(
            replace(
                whole,
                id=f"{whole.id}-{number:04}",
                speaker=speaker,
                words=tuple(one.text.split()),
                place=f"{path}:{one.line}",
            ),
            one.start,
            one.end,
        )
        for number, (one, speaker) in enumerate(said, 1)
    ] or [replace(whole, words=())]


def _transcribed(whole: Utterance, path: Path | None) -> list[Utterance]:
    try:
        if path and path.suffix.lower() == ".textgrid":
            return _intervals(whole, path)
        return [
            replace(whole, words=tuple(word for _, line in read_lines(path) for word in line.split()))
            if path
            else whole
        ]
    except CtxamError as error:  # one bad transcript need not stop a whole corpus
        return [replace(whole, problem=str(error))]


def read(folder: Folder) -> list[Utterance]:
    def beside(*suffixes: str) -> dict[str, Path]:
        return {
            text_of(file.with_suffix("")): file
            for one in suffixes
            for file in folder.files
            if file.suffix.lower() == one
        }

    texts, matrices = beside(*TRANSCRIPTS), beside(".npy")
    files = [file for file in folder.files if is_audio(file)] or list(matrices.values())
    stems, utterances = Counter(text_of(Path(file.stem)) for file in files), []
    for file in files:
        relative, key = file.relative_to(folder.root).with_suffix(""), text_of(file.with_suffix(""))
        stem, recording = text_of(Path(file.stem)), text_of(relative)
        name = identifier(stem if stems[stem] == 1 else recording)
        speaker, features = text_of(relative.parent) if relative.parent.name else name, matrices.get(key)
        whole = Utterance(name, file, speaker, None, recording, features=(features, 0) if features else None)
        utterances += _transcribed(whole, texts.get(key))
    return utterances
