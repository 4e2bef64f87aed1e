"""One reader per way of laying out a data set, chosen by the files that are there."""

from pathlib import Path

from ctxam.corpus.layouts import beside, kaldi, librispeech, manifests, sphinx, tables, timit
from ctxam.corpus.layouts.folder import Folder
from ctxam.corpus.utterance import Utterance, unique
from ctxam.corpus.walking import SUFFIXES, walk
from ctxam.runtime.errors import CtxamError, require

# Each finds nothing if the layout is not its own.
READERS = (kaldi.read, sphinx.read, librispeech.read, timit.read, manifests.read, tables.read, beside.read)


def require_data(path: Path) -> None:
    require(path.exists(), f"{path}: there is no such folder or file. Check the path.")


def read_utterances(path: str | Path, piped: Path | None = None) -> list[Utterance]:
    """The utterances in a folder, a list of them or an audio file, by speaker and name.

    Commands in a `wav.scp` are run only if there is a folder for the `piped` audio.
    """
    path = Path(path)
    require_data(path)
    if path.is_dir():
        folder = Folder(path, list(walk(path)), piped)
    else:
        others = (other for other in sorted(path.parent.iterdir()) if other.stem == path.stem and other != path)
        folder = Folder(
            path.parent, [path, *(other for other in others if other.suffix.lower() in beside.TRANSCRIPTS)], piped
        )
    for read in READERS:
        if utterances := read(folder):
            return sorted(unique(utterances), key=lambda utterance: (utterance.speaker, utterance.id))
    raise CtxamError(
        f"{path}: there is no audio here. Give a folder with {', '.join(SUFFIXES)} files, or a list of them."
    )
