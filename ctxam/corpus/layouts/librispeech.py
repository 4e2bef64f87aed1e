"""Reading the LibriSpeech layout, in which `SPEAKER/CHAPTER/*.trans.txt` lists `ID WORDS` beside the audio."""

from pathlib import Path

from ctxam.corpus.layouts.folder import Folder, Row, read_keyed
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.corpus.walking import is_audio
from ctxam.text.files import read_lines


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances of a LibriSpeech folder, or an empty list if it has no `*.trans.txt` file."""
    lists = [file for file in folder.files if file.name.lower().endswith(".trans.txt")]
    rows = {(file.parent, name): row for file in lists for name, row in read_keyed(file).items()}
    audio = {(file.parent, file.stem): file for file in folder.files if is_audio(file)}
    utterances = []
    for parent, name in sorted(rows.keys() | audio.keys()) if rows else ():
        path = audio.get((parent, name), parent / f"{name}.flac")
        row = rows.get((parent, name), Row("", ""))
        fields = identifier(name), path, name.split("-")[0], row.value if row.place else None
        utterances.append(Utterance(*fields, folder.recording(path), place=row.place, problem=row.problem))
    return utterances


def read_sexes(path: Path) -> dict[str, str]:
    """Return each speaker's sex, in lower case, from LibriSpeech's `SPEAKERS.TXT`."""
    rows = (line.split("|") for _, line in read_lines(path) if not line.startswith(";"))
    return {row[0].strip(): row[1].strip().lower() for row in rows if len(row) > 1}
