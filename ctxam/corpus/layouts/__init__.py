"""Readers for the supported data set layouts. The layout is detected from the files that are present."""

from collections.abc import Sequence
from pathlib import Path

from ctxam.corpus import transcripts
from ctxam.corpus.layouts import beside, kaldi, librispeech, manifests, sharded, sphinx, tables, timit
from ctxam.corpus.layouts.folder import Folder
from ctxam.corpus.names import with_distinct_recordings
from ctxam.corpus.utterance import Utterance, with_duplicates_marked
from ctxam.corpus.walking import is_audio, walk
from ctxam.runtime.errors import CtxamError, require, some_of
from ctxam.runtime.progress import log

# The readers are tried in order. Each returns an empty list if the data is not in its layout.
READERS = (kaldi.read, sphinx.read, librispeech.read, timit.read, manifests.read, tables.read, beside.read)


def require_data(path: Path) -> None:
    """Raise a `CtxamError` unless `path` exists or is a pattern that matches shards."""
    require(path.exists() or sharded.shards_at(path), f"{path}: there is no such folder or file. Check the path.")


def _warn_of_unlisted(folder: Folder, utterances: list[Utterance]) -> None:
    listed = {Path(utterance.audio).name for utterance in utterances if isinstance(utterance.audio, Path)}
    if unlisted := [str(file) for file in folder.files if is_audio(file) and file.name not in listed]:
        place = utterances[0].place.rpartition(":")[0] or folder.root
        log.warning(
            "%s does not list %d of the folder's audio files, so they are not read: %s",
            place,
            len(unlisted),
            some_of(unlisted),
        )


def _in_order(utterances: list[Utterance]) -> list[Utterance]:
    return sorted(
        with_distinct_recordings(with_duplicates_marked(utterances)),
        key=lambda utterance: (utterance.speaker, utterance.id),
    )


def read_utterances(
    path: str | Path, piped: Path | None = None, tiers: Sequence[str] = (), language: str | None = None
) -> list[Utterance]:
    """Read the utterances of a folder, a list file, an audio file or shards, sorted by speaker and id.

    Args:
        path: Location of the data, whose layout is detected.
        piped: Folder for the audio that the commands in a Kaldi `wav.scp` produce. If None, commands are refused.
        tiers: Names of the tiers to read from TextGrids and ELAN files. By default, those that seem to hold speech.
        language: BCP 47 tag that chooses among subtitle files such as `NAME.es.vtt`.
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
            if tiers and not suffixes & set(transcripts.TIER_READERS):
                log.warning("tiers= has no effect on %s, whose transcripts are not TextGrids or ELAN files.", path)
            return _in_order(utterances)
    raise CtxamError(
        f"{path}: there is no audio here. Give a folder with audio or video files, a list of them, or shards."
    )
