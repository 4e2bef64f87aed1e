"""Reading a folder of audio or `.npy` files, each with an optional transcript file of the same name.

Each subfolder is one speaker.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus import transcripts, walking
from ctxam.corpus.channels import channels_of
from ctxam.corpus.layouts.folder import Folder, normalised_path, with_times
from ctxam.corpus.names import distinguishing_suffixes
from ctxam.corpus.textgrid import Tier
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError, some_of
from ctxam.runtime.progress import log
from ctxam.text.lexicon import primary_language

NO_TRANSCRIPT = re.compile(r"readme|licen[cs]e|lexicon|dict|vocab|notes|speakers|meta", re.IGNORECASE)
# A tag may precede a transcript's suffix: a language, the audio's suffix, or a word that a tool adds.
_AUDIO = "|".join(suffix[1:] for suffix in walking.SUFFIXES + walking.CONTAINERS)
_TAG = rf"(?:(?!old|bak|new|log)[a-z]{{2,3}}(?:[-_]\w{{2,8}}){{0,2}}|{_AUDIO}|normalized|original|transcript|forced)"
TAG = re.compile(rf"{_TAG}(?:\.{_TAG})?", re.IGNORECASE)
MOST_NOTES = 10  # the most warnings about skipped text, since each file's tiers may have different names
NOT_STRAY = (".json", ".tsv", ".docx", ".odt", *transcripts.UNSUPPORTED)  # these are rarely transcripts


def _intervals(whole: Utterance, tiers: Iterable[Tier], path: Path) -> list[Utterance]:
    """Split the recording `whole` into one utterance per interval of `tiers`, which come from the transcript `path`.

    If there are several tiers, each tier's name is the speaker of its utterances.
    """
    tiers = list(tiers)
    speakers = [
        [
            with_times(
                replace(
                    whole, speaker=tier.name if len(tiers) > 1 else whole.speaker, text=text, place=f"{path}:{line}"
                ),
                start,
                end,
            )
            for start, end, text, line in tier.intervals
        ]
        for tier in tiers
    ]
    channels = channels_of([[one for one in utterances if not one.problem] for utterances in speakers])
    said = [
        (interval, replace(one, channel=channel))
        for tier, utterances, channel in zip(tiers, speakers, channels, strict=True)
        for interval, one in zip(tier.intervals, utterances, strict=True)
    ]
    said.sort(key=lambda pair: (pair[0], pair[1].speaker))
    return [replace(one, id=f"{whole.id}-{number:04}") for number, (_, one) in enumerate(said, 1)]


class _FolderWarnings(NamedTuple):
    """A folder's ignored files and skipped transcript text, which are logged once the whole folder has been read."""

    unread: list[Path]
    left_out: dict[str, list[str]]  # maps a description of skipped text to the transcripts that have it


def _utterances_of_recording(
    whole: Utterance, paths: Sequence[Path], folder: Folder, notes: _FolderWarnings
) -> list[Utterance]:
    """Return the utterances of the recording `whole`, with the text of the last readable transcript among `paths`.

    A transcript with tiers gives one utterance per interval. Any other transcript gives one utterance for the whole
    recording. An error in the file sets the utterance's `problem`. Ignored files and text are added to `notes`.
    """
    readable = [path for path in paths if path.suffix.lower() in transcripts.SUFFIXES]
    while readable:
        path = readable.pop()
        try:
            transcript = transcripts.read_transcript(path, folder.tiers)
        except CtxamError as error:  # one bad transcript need not stop a whole corpus
            return [replace(whole, problem=str(error))]
        if transcript.text is not None:
            notes.unread.extend(readable)
            if transcript.left_out:
                notes.left_out[transcript.left_out].append(str(path))
            whole = replace(whole, text=transcript.text, cues=transcript.cues, transcript=path)
            return _intervals(whole, transcript.tiers, path) or [whole]
    return [replace(whole, transcript=paths[0]) if paths else whole]


def _warn(notes: _FolderWarnings) -> None:
    if notes.unread:
        log.warning(
            "These files are not read, because another transcript or recording of the same name is read instead: %s",
            some_of(list(map(str, notes.unread))),
        )
    for what, paths in list(notes.left_out.items())[:MOST_NOTES]:
        log.warning("These parts are not taken as speech in %s: %s.", some_of(paths, 3), what)
    if others := [path for paths in list(notes.left_out.values())[MOST_NOTES:] for path in paths]:
        log.warning(
            "More transcripts have parts, such as tiers of notes, that are not taken as speech. The files are: %s.",
            some_of(others, 3),
        )


def _tag_of(text: Path, audio: str) -> str | None:
    """Return the tag in the name of the transcript file `text`, such as `en` in `talk.en.vtt`.

    `audio` is the recording's name with no suffix. The result is an empty string if the transcript has that name and no
    tag, and None if the transcript's name does not match.
    """
    stem, tag = normalised_path(Path(text.stem)), None
    if stem.startswith(f"{audio}.") and TAG.fullmatch(stem, len(audio) + 1):
        tag = stem[len(audio) + 1 :].lower()
    return "" if stem == audio else tag


def may_transcribe(text: Path, audio: Path) -> bool:
    """Return whether the name and suffix of the file `text` make it a possible transcript of `audio`."""
    tag = _tag_of(text, normalised_path(Path(audio.stem)))
    if walking.is_audio(audio):
        return tag is not None and text.suffix.lower() in (*transcripts.SUFFIXES, *transcripts.UNSUPPORTED)
    return tag == "" and text.suffix.lower() in transcripts.SUFFIXES and audio.suffix.lower() not in (".csv", ".tsv")


def _transcripts_by_recording(
    texts: dict[str, list[Path]], recordings: Collection[str], language: str | None
) -> dict[str, list[Path]]:
    """Group transcript files by recording name, so that `talk.en.vtt` and `talk.wav.txt` both belong to `talk`.

    Each group is sorted with the preferred file last. Among the supported formats, the first choice is a file with no
    tag (such as `.en`) before its suffix. The second is a file that is tagged with `language`, or with `en` if
    `language` is None.
    """
    merged: dict[str, list[Path]] = defaultdict(list)
    for name, paths in texts.items():
        shorter = (name[: dot.start()] for dot in reversed(list(re.finditer(r"\.", name))))
        owners = (short for short in shorter if short in recordings and TAG.fullmatch(name, len(short) + 1))
        merged[name if name in recordings else next(owners, name)] += paths

    def preference(path: Path, name: str) -> tuple[bool, bool, bool, int]:
        tag = _tag_of(path, name.rpartition("/")[2]) or ""
        is_wanted = primary_language((language or "en").lower()) in re.split("[-_.]", tag) or tag == "normalized"
        suffix = path.suffix.lower()
        is_read = suffix in transcripts.SUFFIXES
        return is_read, not tag, is_wanted, transcripts.SUFFIXES.index(suffix) if is_read else 0

    return {name: sorted(paths, key=lambda path: preference(path, name)) for name, paths in merged.items()}


def _by_name(folder: Folder, endings: Iterable[str]) -> dict[str, list[Path]]:
    """Group the folder's files by their path with no suffix.

    Only files whose suffix is in `endings` are kept, and each group is sorted in the order of `endings`.
    """
    order = list(endings)
    found = defaultdict(list)
    for file in folder.files:
        if file.suffix.lower() in order:
            found[normalised_path(file.with_suffix(""))].append(file)
    return {name: sorted(files, key=lambda file: order.index(file.suffix.lower())) for name, files in found.items()}


def _transcripts_without_audio(texts: dict[str, list[Path]], files: list[Path], folder: Folder) -> list[Utterance]:
    """Return a placeholder utterance for each transcript in `texts` that matches none of the audio `files`.

    The placeholder has an error message in `problem`. Only transcripts in a folder that holds some audio are reported,
    and files that are unlikely to be transcripts, such as a README, are ignored.
    """
    names, parents = {normalised_path(file.with_suffix("")) for file in files}, {file.parent for file in files}
    lone = (
        paths[-1] for name, paths in texts.items() if name not in names and paths[-1].suffix.lower() not in NOT_STRAY
    )
    return [
        Utterance(
            identifier(normalised_path(path.relative_to(folder.root))),
            path,
            problem=f"{path}: there is no audio of this name. Add it, or remove the transcript.",
            transcript=path,
        )
        for path in lone
        if path.parent in parents and not NO_TRANSCRIPT.search(path.stem)
    ]


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances of all the recordings in `folder`, with the transcripts that lie beside them."""
    matrices = _by_name(folder, [".npy"])
    recordings = _by_name(folder, walking.SUFFIXES + walking.CONTAINERS) or matrices
    texts = _transcripts_by_recording(
        _by_name(folder, [*transcripts.UNSUPPORTED, *transcripts.SUFFIXES]), recordings, folder.language
    )
    # A video is often kept beside the audio that was taken from it.
    chosen = {
        name: [path for path in paths if path.suffix.lower() not in walking.CONTAINERS] or paths[:1]
        for name, paths in recordings.items()
    }
    unread = [path for name, paths in recordings.items() for path in paths if path not in chosen[name]]
    notes = _FolderWarnings(unread, defaultdict(list))
    files = [path for paths in chosen.values() for path in paths]
    stems = Counter(normalised_path(Path(file.stem)) for file in files)

    def name_of(file: Path) -> str:
        stem = normalised_path(Path(file.stem))
        return stem if stems[stem] == 1 else normalised_path(file.relative_to(folder.root).with_suffix(""))

    added = distinguishing_suffixes(map(name_of, files), identifier)
    utterances = []
    for file in files:
        relative = file.relative_to(folder.root).with_suffix("")
        key = normalised_path(file.with_suffix(""))
        recording = normalised_path(relative)
        name = identifier(name_of(file)) + added.get(name_of(file), "")
        speaker = normalised_path(relative.parent) if relative.parent.name else name
        features = (matrices[key][0], 0) if key in matrices else None
        whole = Utterance(name, file, speaker, None, recording, features=features)
        utterances += _utterances_of_recording(whole, texts.get(key, ()), folder, notes)
    _warn(notes)
    return utterances + _transcripts_without_audio(texts, files, folder)
