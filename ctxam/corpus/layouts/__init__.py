"""One reader per way of laying out a data set, chosen by the files that are there."""

from collections.abc import Sequence
from pathlib import Path

from ctxam.corpus import transcripts
from ctxam.corpus.layouts import beside, kaldi, librispeech, manifests, sharded, sphinx, tables, timit
from ctxam.corpus.layouts.folder import Folder
from ctxam.corpus.names import with_distinct_recordings
from ctxam.corpus.utterance import Utterance, unique
from ctxam.corpus.walking import is_audio, walk
from ctxam.runtime.errors import CtxamError, require, some_of
from ctxam.runtime.progress import log

# Each finds nothing if the layout is not its own.
READERS = (kaldi.read, sphinx.read, librispeech.read, timit.read, manifests.read, tables.read, beside.read)


def require_data(path: Path) -> None:
    require(path.exists() or sharded.shards_at(path), f"{path}: there is no such folder or file. Check the path.")


def _warn_of_unlisted(folder: Folder, utterances: list[Utterance]) -> None:
    listed = {Path(utterance.audio).name for utterance in utterances if isinstance(utterance.audio, Path)}
    if unlisted := [str(file) for file in folder.files if is_audio(file) and file.name not in listed]:
        place = utterances[0].place.rpartition(":")[0] or folder.root
        log.warning("%s does not list %d audio files, which are not read: %s", place, len(unlisted), some_of(unlisted))


def _in_order(utterances: list[Utterance]) -> list[Utterance]:
    return sorted(with_distinct_recordings(unique(utterances)), key=lambda utterance: (utterance.speaker, utterance.id))


def read_utterances(
    path: str | Path, piped: Path | None = None, tiers: Sequence[str] = (), language: str | None = None
) -> list[Utterance]:
    """The utterances in a folder, a list of them, an audio file or some shards, by speaker and name.

    Commands in a `wav.scp` are run only if there is a folder for the `piped` audio. `tiers` names those of
    TextGrids and ELAN files that are to be read, and `language` chooses among subtitles such as `NAME.es.vtt`.
    """
    path = Path(path)
    require_data(path)
    files = list(walk(path)) if path.is_dir() else []
    shards = sharded.shards_among(files) if path.is_dir() else sharded.shards_at(path)
    if utterances := sharded.read(path, shards) if shards else []:
        return _in_order(utterances)
    if path.is_dir():
        folder = Folder(path, files, piped, tiers, language)
    else:
        others = (
            other for other in sorted(path.parent.iterdir()) if other != path and beside.may_transcribe(other, path)
        )
        folder = Folder(path.parent, [path, *others], piped, tiers, language)
    for read in READERS:
        if utterances := read(folder):
            if read is not beside.read:
                _warn_of_unlisted(folder, utterances)
            suffixes = {one.transcript.suffix.lower() for one in utterances if one.transcript}
            if tiers and not suffixes & set(transcripts.OF_TIERS):
                log.warning("tiers= has no effect on %s, whose transcripts are not TextGrids or ELAN files.", path)
            return _in_order(utterances)
    raise CtxamError(
        f"{path}: there is no audio here. Give a folder with audio or video files, a list of them, or shards."
    )
