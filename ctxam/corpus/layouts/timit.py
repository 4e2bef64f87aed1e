"""Reading the TIMIT layout: `DIALECT/SPEAKER/SENTENCE.WAV`, with words in `.WRD` and phones in `.PHN` files.

File names may be in upper or lower case.
"""

from pathlib import Path

from ctxam.corpus.labels import Label
from ctxam.corpus.layouts.folder import Folder
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.corpus.walking import is_audio
from ctxam.runtime.errors import CtxamError
from ctxam.text.files import read_lines

RATE = 16_000


def read_labels(path: Path) -> list[Label]:
    """Read a TIMIT label file of `START_SAMPLE END_SAMPLE LABEL` lines, converting the times to seconds."""
    labels = []
    for number, line in read_lines(path):
        try:
            start, end, label = line.split()
            labels.append(Label(int(start) / RATE, int(end) / RATE, label))
        except (ValueError, OverflowError):
            raise CtxamError(f"{path}:{number}: expected two sample numbers and a label. Restore the file.") from None
    return labels


def sentences(folder: Folder) -> list[tuple[Utterance, Path]]:
    """Return each TIMIT utterance in `folder`, with the path of its `.PHN` file."""
    files = {(file.parent, file.name.lower()): file for file in folder.files}
    # Some copies have a converted `SA1.WAV.wav` beside each file; either will do.
    audio = {(parent, name.partition(".")[0]): file for (parent, name), file in files.items() if is_audio(file)}
    utterances = []
    for (parent, stem), file in audio.items():
        if (phones := files.get((parent, f"{stem}.phn"))) and (words := files.get((parent, f"{stem}.wrd"))):
            speaker = parent.absolute().name.lower()
            said = " ".join(label.phone for label in read_labels(words))
            utterances.append(
                (Utterance(identifier(f"{speaker}_{stem}"), file, speaker, said, folder.recording(phones)), phones)
            )
    return utterances


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances in `folder` that have `.WRD` and `.PHN` files, with the words as their transcripts."""
    return [utterance for utterance, _ in sentences(folder)]
