"""Audio or `.npy` files, each beside an optional `.txt`, `.lab` or `.TextGrid` transcript. Folders are speakers."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from ctxam.corpus.layouts.folder import Folder, spanning, text_of
from ctxam.corpus.textgrid import read_textgrid
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.corpus.walking import is_audio
from ctxam.runtime.errors import CtxamError
from ctxam.text.files import read_lines

TRANSCRIPTS = (".textgrid", ".txt", ".lab")  # where there are several, the last of these is read


def _intervals(whole: Utterance, path: Path) -> list[Utterance]:
    """Each interval is an utterance, and each of several tiers is a speaker."""
    tiers = [(name, intervals) for name, intervals in read_textgrid(path) if intervals]
    if words := [intervals for name, intervals in tiers if name.lower() in ("word", "words")]:  # an alignment
        return [replace(whole, text=" ".join(interval.text for interval in words[0]))]
    said = sorted(
        (interval, name if len(tiers) > 1 else whole.speaker) for name, intervals in tiers for interval in intervals
    )
    return [
        spanning(
            replace(
                whole,
                id=f"{whole.id}-{number:04}",
                speaker=speaker,
                text=interval.text,
                place=f"{path}:{interval.line}",
            ),
            interval.start,
            interval.end,
        )
        for number, (interval, speaker) in enumerate(said, 1)
    ] or [replace(whole, text="")]


def _transcribed(whole: Utterance, path: Path | None) -> list[Utterance]:
    try:
        if path and path.suffix.lower() == ".textgrid":
            return _intervals(whole, path)
        return [replace(whole, text="\n".join(line for _, line in read_lines(path))) if path else whole]
    except CtxamError as error:  # one bad transcript need not stop a whole corpus
        return [replace(whole, problem=str(error))]


def read(folder: Folder) -> list[Utterance]:
    def beside(*suffixes: str) -> dict[str, Path]:
        return {
            text_of(file.with_suffix("")): file
            for ending in suffixes
            for file in folder.files
            if file.suffix.lower() == ending
        }

    texts = beside(*TRANSCRIPTS)
    matrices = beside(".npy")
    files = [file for file in folder.files if is_audio(file)] or list(matrices.values())
    stems = Counter(text_of(Path(file.stem)) for file in files)
    utterances = []
    for file in files:
        relative = file.relative_to(folder.root).with_suffix("")
        key = text_of(file.with_suffix(""))
        stem = text_of(Path(file.stem))
        recording = text_of(relative)
        name = identifier(stem if stems[stem] == 1 else recording)
        speaker = text_of(relative.parent) if relative.parent.name else name
        features = matrices.get(key)
        whole = Utterance(name, file, speaker, None, recording, features=(features, 0) if features else None)
        utterances += _transcribed(whole, texts.get(key))
    return utterances
