"""Renaming recordings whose output files or ids would otherwise collide."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TypeVar

from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import some_of
from ctxam.runtime.files import digest
from ctxam.runtime.progress import log

MOST_BYTES = 255 - len(".TextGrid.new")  # the longest recording name, in bytes, that leaves room for an output suffix
ABSOLUTE = re.compile(r"(?:[A-Za-z]:)?[/\\].*\w")
K = TypeVar("K")


def distinguishing_suffixes(names: Iterable[str], simplified: Callable[[str], str]) -> dict[str, str]:
    """Return a distinguishing suffix, such as `~3fa2c1`, for each name that collides with another once simplified.

    Two of `names` collide if the function `simplified` maps them to the same string. A name that `simplified` leaves
    unchanged gets no suffix. Each suffix is a hash of the name alone, so adding other files does not change it.
    """
    groups = defaultdict(set)
    for name in names:
        groups[simplified(name)].add(name)
    clashing = (group - {simple} for simple, group in groups.items() if len(group) > 1)
    return {name: f"~{digest(name)[:6]}" for group in clashing for name in group}


def shortest_names(paths: Mapping[K, str]) -> dict[K, str]:
    """Shorten each of `paths` to its file name, plus the fewest parent folders that keep different paths distinct."""
    parts = {key: tuple(filter(None, re.split(r"[/\\]", path))) for key, path in paths.items()}
    distinct = set(parts.values())
    depth = next(depth for depth in count(1) if len({path[-depth:] for path in distinct}) == len(distinct))
    return {key: "/".join(path[-depth:]) for key, path in parts.items()}


def _shortened(recording: str) -> str:
    """Return the name `recording`, shortened if it is too long for the name of an output file.

    A shortened name ends in a hash of the original file name, which keeps different names distinct.
    """
    folder, slash, name = recording.rpartition("/")
    if len(data := name.encode(errors="replace")) <= MOST_BYTES:
        return recording
    return f"{folder}{slash}{data[: MOST_BYTES - 7].decode(errors='ignore')}~{digest(name)[:6]}"


def with_distinct_recordings(utterances: list[Utterance]) -> list[Utterance]:
    """Return `utterances`, after renaming the recordings whose output files or ids would collide or be too long."""
    # The id of a recording in a Kaldi folder or a Lhotse manifest may be its absolute path.
    short = shortest_names({one.recording: one.recording for one in utterances if ABSOLUTE.match(one.recording)})
    utterances = [replace(one, recording=short[one.recording]) if one.recording in short else one for one in utterances]
    files, simple = defaultdict(set), {}
    for one in (one for one in utterances if not one.problem and isinstance(one.audio, Path)):
        recording, file = one.recording or one.id, Path(str(one.audio))
        simple[recording] = identifier(one.name)
        if recording.endswith(file.stem):
            files[recording].add(file.suffix)
    added = distinguishing_suffixes(simple, simple.__getitem__)

    def renamed(one: Utterance) -> Utterance:
        recording = one.recording or one.id
        # A list may name both a.wav and a.flac.
        suffix = added.get(recording, "") + Path(str(one.audio)).suffix * (len(files.get(recording, ())) > 1)
        name = _shortened(recording + suffix)
        return one if name == recording else replace(one, recording=name)

    results = list(map(renamed, utterances))
    changed = {
        f"{new.name} for {new.audio}": None for old, new in zip(utterances, results, strict=True) if new is not old
    }
    if changed:
        log.warning(
            "Some recordings would share a name in the output, or have a name that is too long for a file, so these "
            "names are used instead: %s",
            some_of([*changed], 5),
        )
    return results
