"""Audio or `.npy` files, each beside an optional transcript of the same name. Folders are speakers."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ctxam.corpus import transcripts, walking
from ctxam.corpus.channels import channels_of
from ctxam.corpus.layouts.folder import Folder, spanning, text_of
from ctxam.corpus.names import suffixes
from ctxam.corpus.textgrid import Tier
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.runtime.errors import CtxamError, some_of
from ctxam.runtime.progress import log

NO_TRANSCRIPT = re.compile(r"readme|licen[cs]e|lexicon|dict|vocab|notes|speakers|meta", re.IGNORECASE)


def _intervals(whole: Utterance, tiers: Iterable[Tier], path: Path) -> list[Utterance]:
    """Each interval is an utterance, and each of several tiers is a speaker."""
    tiers = list(tiers)
    speakers = [
        [
            spanning(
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


def _transcribed(whole: Utterance, path: Path | None) -> list[Utterance]:
    if path is None:
        return [whole]
    try:
        text, tiers = transcripts.read_transcript(path)
    except CtxamError as error:  # one bad transcript need not stop a whole corpus
        return [replace(whole, problem=str(error))]
    whole = replace(whole, text=text, transcript=path)
    return _intervals(whole, tiers, path) or [whole]


def _by_name(folder: Folder, endings: Iterable[str]) -> dict[str, list[Path]]:
    """In the order of `endings`."""
    order = list(endings)
    found = defaultdict(list)
    for file in folder.files:
        if file.suffix.lower() in order:
            found[text_of(file.with_suffix(""))].append(file)
    return {name: sorted(files, key=lambda file: order.index(file.suffix.lower())) for name, files in found.items()}


def _strays(texts: dict[str, list[Path]], files: list[Path], folder: Folder) -> list[Utterance]:
    """Transcripts with no audio, in folders that have some."""
    names, parents = {text_of(file.with_suffix("")) for file in files}, {file.parent for file in files}
    lone = (paths[-1] for name, paths in texts.items() if name not in names and paths[-1].suffix.lower() != ".json")
    return [
        Utterance(
            identifier(text_of(path.relative_to(folder.root))),
            path,
            problem=f"{path}: there is no audio of this name. Add it, or remove the transcript.",
            transcript=path,
        )
        for path in lone
        if path.parent in parents and not NO_TRANSCRIPT.search(path.stem)
    ]


def read(folder: Folder) -> list[Utterance]:
    texts, matrices = _by_name(folder, transcripts.SUFFIXES), _by_name(folder, [".npy"])
    recordings = _by_name(folder, walking.SUFFIXES + walking.CONTAINERS) or matrices
    # A video is often kept beside the audio that was taken from it.
    chosen = {
        name: [path for path in paths if path.suffix.lower() not in walking.CONTAINERS] or paths[:1]
        for name, paths in recordings.items()
    }
    unread = [path for name, paths in recordings.items() for path in paths if path not in chosen[name]]
    unread += [path for name, paths in texts.items() if name in chosen for path in paths[:-1]]
    if unread:
        log.warning("These are not read, since a file of the same name is: %s", some_of(list(map(str, unread))))
    files = [path for paths in chosen.values() for path in paths]
    stems = Counter(text_of(Path(file.stem)) for file in files)

    def name_of(file: Path) -> str:
        stem = text_of(Path(file.stem))
        return stem if stems[stem] == 1 else text_of(file.relative_to(folder.root).with_suffix(""))

    added = suffixes(map(name_of, files), identifier)
    utterances = []
    for file in files:
        relative = file.relative_to(folder.root).with_suffix("")
        key = text_of(file.with_suffix(""))
        recording = text_of(relative)
        name = identifier(name_of(file)) + added.get(name_of(file), "")
        speaker = text_of(relative.parent) if relative.parent.name else name
        features = (matrices[key][0], 0) if key in matrices else None
        whole = Utterance(name, file, speaker, None, recording, features=features)
        utterances += _transcribed(whole, texts[key][-1] if key in texts else None)
    return utterances + _strays(texts, files, folder)
