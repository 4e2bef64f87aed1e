"""Moving new alignments into an output folder without losing earlier files that a person has corrected."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ctxam.corpus.walking import walk
from ctxam.io import data_sets
from ctxam.io.alignments import INDEX, PICTURE, VIEWER
from ctxam.io.formats import RECORDING_WRITERS
from ctxam.io.lists import SKIPPED
from ctxam.runtime.errors import some_of
from ctxam.runtime.files import digest
from ctxam.runtime.outputs import Output, checksum
from ctxam.runtime.progress import log

NEW = ".new"  # A new result gets this suffix if a corrected file already has its name.
PRESUMED = "presumed "
SUFFIXES = {suffix for suffix, _ in RECORDING_WRITERS.values()}
# Optional files that cover all the recordings. An earlier run's copies stay valid as long as no alignment changes.
COMBINED_FILES = "words.ctm", "phones.ctm", PICTURE, VIEWER


def _recording_of(name: str) -> str | None:
    """Return the recording that the result file `name` belongs to, or None if it is not a per-recording file."""
    suffix = PurePosixPath(name).suffix
    return name.removesuffix(suffix) if suffix in SUFFIXES else None


def _read_index(path: Path) -> dict[str, str]:
    """Return a checksum of each recording's line in the `alignments.jsonl` file at `path`, by recording name.

    Only the recording's name is parsed, since a line may be megabytes long.
    """
    decoder = json.JSONDecoder()
    with suppress(OSError, ValueError), path.open(encoding="utf-8") as file:
        return {str(decoder.raw_decode(line, len('{"name": '))[0]): digest(line.encode()) for line in file}
    return {}


def _enter_released_files(output: Output) -> None:
    """Add to the ledger the alignment files of an output folder from ctxam 0.1 or 0.2, which kept no ledger.

    The ledger is the folder's record of the files that ctxam wrote, with their checksums. Without it, only a file's
    modification time shows whether a person corrected the file, and that time can mislead. Each new entry therefore
    gets the prefix `PRESUMED`, so that the file may be moved to `earlier/` but is never deleted.
    """
    if output.ledger.checksums or not (last_written := output.folder / SKIPPED).exists():
        return
    for path in walk(output.folder):
        if _recording_of(name := path.relative_to(output.folder).as_posix()) and path.is_file():
            is_newer = path.stat().st_mtime_ns > last_written.stat().st_mtime_ns
            output.ledger.checksums[name] = PRESUMED + ("corrected" if is_newer else checksum(path))


def _is_corrected(output: Output, name: str) -> bool:
    path = output.folder / name
    written = output.ledger.checksums.get(name, "").removeprefix(PRESUMED)
    return path.is_file() and path.stat().st_size > 0 and checksum(path) != written


def publish_alignments(output: Output, recordings: Collection[str], model: str, selection: str) -> None:
    """Move the new results of `ctxam align` from the scratch folder into the output folder.

    A file that a person has corrected stays where it is, and its new version gets the suffix `.new`. Any other earlier
    file stays only if the same model made it, and this run has not aligned its recordings differently.

    Args:
        output: The command's output folder.
        recordings: The names of all the recordings of this run, aligned or not.
        model: The fingerprint of the model that aligned them.
        selection: The settings by which this run chose segments. Data sets made with other settings are removed.
    """
    fresh = set(output.staged_names())
    _enter_released_files(output)
    known = list(output.ledger.checksums)
    earlier = [
        name
        for name in dict.fromkeys([*sorted(fresh), *known])
        if _recording_of(name) and (output.folder / name).exists()
    ]
    corrected = [name for name in earlier if _is_corrected(output, name)]
    corrected = [
        name
        for name in corrected
        if name not in fresh or checksum(output.folder / name) != checksum(output.staged / name)
    ]
    for name in fresh.intersection(corrected):
        (output.staged / name).rename(output.staged / f"{name}{NEW}")
    if corrected:
        log.warning(
            "These files in %s have been edited, so they are kept as they are: %s. Any new version of such a file is "
            "written beside it, with the suffix %s.",
            *(output.folder, some_of(corrected, 5), NEW),
        )
    kept = set(corrected)
    of_other_data = [name for name in earlier if _recording_of(name) not in recordings and name not in kept]
    same_model = output.ledger.model in ("", model)
    if not same_model:
        output.retire(of_other_data, keep=True)
    elif of_other_data:
        kept.update(of_other_data)
        log.warning(
            "%s still has an earlier run's alignments of recordings that are not in data=: %s",
            *(output.folder, some_of(of_other_data, 5)),
        )
    # The old and the new index are read before any file is retired.
    indices = [_read_index(folder / INDEX) for folder in (output.folder, output.staged) if output.ledger.holds_work]
    before, now = indices or ({}, {})

    if data_sets.DROPPED not in fresh:
        selection = output.ledger.selection
    same_selection = selection == output.ledger.selection

    def stays(name: str) -> bool:
        if recording := _recording_of(name):
            return name in kept or (same_model and recording in now and before.get(recording) == now[recording])
        is_combined = name in COMBINED_FILES or (data_sets.is_data_set_file(name) and same_selection)
        return is_combined and same_model and bool(now) and before == now

    output.ledger.model, output.ledger.selection = model, selection
    output.replace_results([*COMBINED_FILES, *data_sets.FILES, "states.txt"], stays)
