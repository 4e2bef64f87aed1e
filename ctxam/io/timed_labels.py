"""Reading any aligner's words and phones: TextGrids, CTM files, or TIMIT's labels."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.labels import Label
from ctxam.corpus.layouts.folder import normalised_path
from ctxam.corpus.layouts.timit import read_labels
from ctxam.corpus.textgrid import alignment_tier, read_textgrid
from ctxam.corpus.utterance import Utterance
from ctxam.corpus.walking import walk
from ctxam.io.ctm import read_ctm
from ctxam.runtime.errors import require, some_of
from ctxam.runtime.progress import log

PAUSES = {"", "h#", "pau", "epi", "sil", "sp", "<sil>", "<eps>"}
# This maps TIMIT's labels to the ARPAbet of dictionaries. A closure and its release become one phone, and a glottal
# stop is dropped.
TIMIT_PHONES = {"ax": "ah", "ax-h": "ah", "ix": "ih", "axr": "er", "ux": "uw", "hv": "hh", "dx": "t", "el": "l"}
TIMIT_PHONES |= {"nx": "n", "en": "n", "em": "m", "eng": "ng", "q": ""}
AFFRICATES = {"dcl": "jh", "tcl": "ch"}


class TimedLabels(NamedTuple):
    """The words and phones of one recording or utterance, in order of time and without pauses."""

    words: list[Label]
    phones: list[Label]


def plain_phone(label: str) -> str:
    """Return `label` in lower case, without its stress digit or word-position suffix."""
    return re.sub(r"(?<=\D)[012]?(_[bies])?$", "", label.strip().casefold())


def _spoken(labels: list[Label]) -> list[Label]:
    return sorted(label for label in labels if label.phone.strip().casefold() not in PAUSES)


def _timit_phones(labels: list[Label]) -> list[Label]:
    phones: list[Label] = []
    closure = ""
    for label in labels:
        if closure and label.phone in (closure[0], AFFRICATES.get(closure)):
            phones[-1] = label._replace(start=phones[-1].start)
        else:
            name = label.phone[0] if label.phone.endswith("cl") else TIMIT_PHONES.get(label.phone, label.phone)
            phones.append(label._replace(phone=name))
        closure = label.phone if label.phone.endswith("cl") else ""
    return phones


def _of_textgrid(path: Path) -> TimedLabels | None:
    found: dict[str, list[Label]] = {"words": [], "phones": []}
    for name, intervals in read_textgrid(path):
        if tier := alignment_tier(name):
            found[tier.kind] += [Label(interval.start, interval.end, interval.text.strip()) for interval in intervals]
    return TimedLabels(_spoken(found["words"]), _spoken(found["phones"])) if any(found.values()) else None


def _of_ctm(words: Path | None, phones: Path | None) -> dict[str, TimedLabels]:
    of_words, of_phones = (read_ctm(path) if path else {} for path in (words, phones))
    return {
        name: TimedLabels(_spoken(of_words.get(name, [])), _spoken(of_phones.get(name, [])))
        for name in of_words | of_phones
    }


def is_alignment(path: Path) -> bool:
    """Return whether `path` could hold alignments, as a folder, a CTM file or a TextGrid."""
    return path.is_dir() or path.suffix.lower() in (".ctm", ".textgrid")


def read_timed(path: Path, ctm: bool = False) -> dict[str, TimedLabels]:
    """Read the words and phones in a file or a folder of TextGrids, TIMIT labels or CTM files.

    Results are keyed by each file's path relative to the folder, without the suffix, or by utterance id if they come
    from CTM files. In a folder, CTM files are used only if there is nothing else, or if `ctm` is true.
    """
    require(path.exists(), f"{path}: there is no such folder or file. Check the path.")
    if path.suffix.lower() == ".ctm" and path.is_file():
        return _of_ctm(None, path) if "phone" in path.name.lower() else _of_ctm(path, None)
    root, files = (path, list(walk(path))) if path.is_dir() else (path.parent, [path])
    lists = [file if file in files else None for file in (root / "words.ctm", root / "phones.ctm")]
    recordings: dict[str, TimedLabels] = {}
    for file in [] if ctm and any(lists) else files:
        name = normalised_path(file.relative_to(root).with_suffix(""))
        known = recordings.get(name, TimedLabels([], []))
        if file.suffix.lower() == ".textgrid" and (timed := _of_textgrid(file)):
            recordings[name] = timed
        elif file.suffix.lower() == ".wrd":
            recordings[name] = known._replace(words=_spoken(read_labels(file)))
        elif file.suffix.lower() == ".phn":
            recordings[name] = known._replace(phones=_spoken(_timit_phones(read_labels(file))))
    recordings = recordings or _of_ctm(*lists)
    require(
        recordings,
        f"{path}: there are no alignments. Give TextGrids with the tiers `words` and `phones`, words.ctm and "
        "phones.ctm, or TIMIT's .wrd and .phn files.",
    )
    return recordings


def _within(labels: list[Label], utterance: Utterance) -> list[Label]:
    """Return the recording's `labels` whose midpoints lie in `utterance`, timed from the utterance's start."""
    start, end = utterance.start, utterance.end or math.inf
    inside = (label for label in labels if start <= (label.start + label.end) / 2 < end)
    return [label._replace(start=label.start - start, end=label.end - start) for label in inside]


def read_corrected(path: Path, utterances: Sequence[Utterance], report: bool = True) -> dict[str, TimedLabels]:
    """Read the corrected word and phone boundaries of `utterances` from the files in `path`, by utterance id.

    Files are matched to recordings by name: `ann/take1.TextGrid` in the folder `path` belongs to the recording
    `ann/take1`. If there is no such recording, the file belongs to the only recording with the base name `take1`. With
    `report`, the log says how many utterances have labels, and which files are not used.
    """
    recordings = read_timed(path)
    names = {utterance.name for utterance in utterances}
    by_last_part = Counter(map(posixpath.basename, [*recordings.keys() - names]))
    unclaimed = {posixpath.basename(name): name for name in recordings.keys() - names}
    sharing = Counter(map(posixpath.basename, names))
    corrected = {}
    used = set()
    for utterance in utterances:
        last = posixpath.basename(utterance.name)
        name = unclaimed[last] if by_last_part[last] == sharing[last] == 1 else utterance.name
        if name not in recordings and utterance.id in recordings and recordings[utterance.id].phones:
            # Labels from CTM files are keyed by utterance id, and are already timed from the utterance's start.
            corrected[utterance.id] = recordings[utterance.id]
            used.add(utterance.id)
        elif name in recordings and (phones := _within(recordings[name].phones, utterance)):
            corrected[utterance.id] = TimedLabels(_within(recordings[name].words, utterance), phones)
            used.add(name)
    require(
        corrected,
        f"{path}: no file has a tier of phones for a recording of the training speech. Name each file as its "
        f"recording is named, such as {min(names)}.TextGrid, and call the tier `phones`.",
    )
    if not report:
        return corrected
    if unused := sorted(recordings.keys() - used):
        log.warning(
            "%s: these files have no phones, or match no recording of the training speech: %s", path, some_of(unused)
        )
    log.info("%d utterances keep the corrected phone boundaries that were read from %s.", len(corrected), path)
    return corrected
