"""One reader per way of laying out a data set, chosen by the files that are there."""

from pathlib import Path

from ctxam.corpus.audio import SUFFIXES, is_audio, walk
from ctxam.corpus.layouts import beside, librispeech, sphinx
from ctxam.corpus.utterance import Utterance, check_unique
from ctxam.runtime.errors import CtxamError

# Each takes the path and the files below it, and finds nothing if the layout is not its own.
READERS = (sphinx.read, librispeech.read, beside.read)


def read_utterances(path: str | Path) -> list[Utterance]:
    """The utterances in a folder, an audio file or a Sphinx `.fileids` list, by speaker and name."""
    path = Path(path)
    if not path.exists():
        raise CtxamError(f"{path}: there is no such folder or file. Check the path.")
    if path.is_dir():
        files = list(walk(path))
    else:
        files = [path, *(other for other in path.parent.iterdir() if other.stem == path.stem and not is_audio(other))]
        path = path.parent
    for read in READERS:
        if utterances := read(path, list(dict.fromkeys(files))):
            check_unique(utterances)
            return sorted(utterances, key=lambda utterance: (utterance.speaker, utterance.id))
    raise CtxamError(f"{path}: there is no audio here. Give a folder with {', '.join(SUFFIXES)} files.")
