"""Reading JSON manifests, with either one flat record per utterance or Lhotse's cuts, supervisions and recordings."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctxam.corpus.layouts.beside import may_transcribe
from ctxam.corpus.layouts.folder import Folder, single_list, with_times
from ctxam.corpus.layouts.tables import Record, column_name, field, utterances_of
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.text.files import clean, read_lines, read_text

NAME = re.compile(r".*\.(jsonl?|ndjson)(\.gz)?", re.IGNORECASE)
PREFERENCE = ("flat", "supervisions"), ("cuts",), ("recordings",)


def _records(path: Path) -> Iterator[Record]:
    lines: Iterable[tuple[int, str]] = read_lines(path)
    if next(read_lines(path), (0, ""))[1].startswith("["):  # the file is one JSON array, not JSON lines
        try:
            lines = ((number, json.dumps(item)) for number, item in enumerate(json.loads(read_text(path)), 1))
        except (json.JSONDecodeError, RecursionError) as error:
            raise CtxamError(f"{path}:{getattr(error, 'lineno', 1)}: this is not JSON. Write it again.") from None
    for number, line in lines:
        try:
            record = {column_name(key): value for key, value in json.loads(line).items() if key}
        except (ValueError, AttributeError, RecursionError):
            raise CtxamError(
                f"{path}:{number}: this is not a JSON object. Write one whole object on each line."
            ) from None
        yield f"{path}:{number}", record


def _kind(path: Path, given: bool) -> str | None:
    """Return the type of the manifest `path`, or None if it is some other JSON file.

    The type is `flat` for one plain record per utterance, or Lhotse's `cuts`, `supervisions` or `recordings`. A folder
    may hold unrelated JSON, so a parsing error is raised only for a `.jsonl` file, or if `given` is true, which means
    that the user named this file.
    """
    try:
        _, first = next(_records(path), ("", {}))
    except CtxamError:
        if given or ".jsonl" in path.name.lower():
            raise
        return None
    if isinstance(first.get("words"), list) and "seconds" in first:  # an output file of `align`, not a manifest
        return None
    kinds = {"supervisions": "cuts", "tracks": "cuts", "recording_id": "supervisions", "sources": "recordings"}
    return "flat" if field(first, "audio") else next((kind for key, kind in kinds.items() if key in first), None)


def _hides_transcripts(path: Path, folder: Folder) -> bool:
    """Return whether the manifest `path` has no text, although its first audio file has a transcript file beside it."""
    _, first = next(_records(path))
    audio = folder.find(field(first, "audio") or "")
    beside = (file for file in folder.files if file.parent == audio.parent and file != path)
    return any(may_transcribe(file, audio) for file in beside) and not any(
        field(record, "text") for _, record in _records(path)
    )


def _utterance_of_supervision(place: str, supervision: Any, recording: Any, shift: Any, folder: Folder) -> Utterance:
    try:
        channels = supervision.get("channel", 0)
        channels = channels if isinstance(channels, list) else [channels]
        source = next(candidate for candidate in recording["sources"] if channels[0] in candidate["channels"])
        text = supervision.get("text")
        name = identifier(clean(str(supervision["id"])))
        text = None if text is None else clean(text)
        speaker = supervision.get("speaker") or recording["id"]
        channel = source["channels"].index(channels[0]) if len(channels) == 1 < len(source["channels"]) else None
        fields = name, folder.find(source["source"]), str(speaker), text, str(recording["id"])
        utterance = Utterance(*fields, channel=channel, place=place)
        if source["type"] != "file" or recording.get("transforms"):
            return replace(
                utterance, problem=f"{place}: its audio is not a plain file. Save the audio from Lhotse first."
            )
        return with_times(utterance, shift + supervision["start"], None, supervision["duration"])
    except (LookupError, TypeError, AttributeError, StopIteration, OverflowError):
        problem = f"{place}: this entry lacks its recording, channel or times. Write the manifest again with Lhotse."
        return Utterance(identifier(Path(place).name), folder.root, "", place=place, problem=problem)


def _supervision_of_whole(recording: Mapping[str, Any]) -> dict[str, Any]:
    return {"id": recording.get("id"), "start": 0, "duration": recording.get("duration")}


def _unpadded(cut: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a Lhotse `cut` without its padding, or unchanged if it is not padded.

    Lhotse stores a padded cut as a mix of tracks, of which one is the original cut and the others are silence.
    """
    try:
        (real,) = (track["cut"] for track in cut["tracks"] if "recording" in track["cut"])
        return dict(real)
    except (LookupError, TypeError, ValueError):
        return cut


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances of the JSON manifest in `folder`, or an empty list if there is no manifest."""
    kinds = {
        file: kind for file in folder.top if NAME.fullmatch(file.name) and (kind := _kind(file, len(folder.files) == 1))
    }
    for file in [file for file, kind in kinds.items() if kind == "flat" and _hides_transcripts(file, folder)]:
        log.warning(
            '%s lists audio files but has no "text" field, so the transcripts beside the audio are read instead.', file
        )
        del kinds[file]
    if not kinds:
        return []
    by_preference = ([file for file in kinds if kinds[file] in wanted] for wanted in PREFERENCE)
    path = single_list(next(filter(None, by_preference)))
    if kinds[path] == "recordings":
        return [
            _utterance_of_supervision(place, _supervision_of_whole(record), record, 0, folder)
            for place, record in _records(path)
        ]
    if kinds[path] == "flat":
        return utterances_of(_records(path), folder)
    if kinds[path] == "cuts":
        return [
            _utterance_of_supervision(place, supervision, cut.get("recording"), cut.get("start", 0), folder)
            for place, record in _records(path)
            for cut in [_unpadded(record)]
            for supervision in (cut["supervisions"] if isinstance(cut.get("supervisions"), list) else [None])
        ]
    name = path.name.replace("supervisions", "recordings").removesuffix(".gz")
    beside = next(
        (candidate for candidate in (path.with_name(name), path.with_name(f"{name}.gz")) if candidate.is_file()), path
    )
    require(
        beside != path,
        f"{path}: its recordings are missing. Put the Lhotse recordings manifest beside it, under the same name with "
        "`recordings` in place of `supervisions`.",
    )
    recordings = {str(record.get("id")): record for _, record in _records(beside)}
    return [
        _utterance_of_supervision(place, entry, recordings.get(str(entry.get("recording_id"))), 0, folder)
        for place, entry in _records(path)
    ]
