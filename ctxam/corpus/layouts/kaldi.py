"""Reading a Kaldi data folder: `wav.scp` or `feats.scp`, and any `text`, `utt2spk`, `segments` and `spk2gender`."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

from ctxam.corpus.layouts.folder import Folder, Row, read_keyed, with_times
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError
from ctxam.runtime.files import atomic, digest
from ctxam.runtime.progress import track
from ctxam.runtime.threads import parallel_map

SHOWN = 400  # characters of a failed command's error output
NOTHING = Row("", "")


def _audio(row: Row, folder: Folder) -> tuple[Path, str]:
    """Return the audio path for one line of `wav.scp`, and an error message, which is empty if there is no error.

    If the line is a command that ends in `|`, the command is run and its output is saved under `folder.piped`.
    """
    if not row.value.endswith("|"):
        return folder.find(row.value), row.problem
    if folder.piped is None:
        raise CtxamError(
            f"{row.place}: this line is a command. If you trust all the commands in wav.scp, add commands=true."
        )
    done = subprocess.run(row.value[:-1], shell=True, capture_output=True, stdin=subprocess.DEVNULL)
    path = folder.piped / f"{digest(row.value)}.wav"
    if done.returncode or not done.stdout:
        said = done.stderr.decode(errors="replace").strip()[-SHOWN:] or "it wrote no audio"
        return path, f"{row.place}: the command failed with status {done.returncode}: {said}"
    if not (path.exists() and path.read_bytes() == done.stdout):  # leaving the file untouched saves hashing it again
        with atomic(path) as scratch:
            scratch.write_bytes(done.stdout)
    return path, row.problem


def _features(row: Row, folder: Folder) -> tuple[Path, int]:
    match = re.fullmatch(r"(.*):([0-9]{1,18})", row.value)
    return (folder.find(match[1]), int(match[2])) if match else (folder.find(row.value), 0)


def read(folder: Folder) -> list[Utterance]:
    """Return the utterances of a Kaldi data folder, or an empty list if it has no `wav.scp` or `feats.scp`."""
    if not {"wav.scp", "feats.scp"} & {file.name for file in folder.top}:
        return []
    paths = (folder.root / name for name in ("wav.scp", "feats.scp", "segments", "text", "utt2spk"))
    scripts, matrices, segments, texts, speakers = (read_keyed(path) if path.is_file() else {} for path in paths)
    sources = track(parallel_map(lambda row: _audio(row, folder), scripts.values()), "Reading wav.scp", len(scripts))
    audio = dict(zip(scripts, sources, strict=True))
    utterances = []
    for name in segments | ({} if segments else scripts) | matrices | texts:
        rows = [table[name] for table in (segments or scripts, matrices, texts, speakers) if name in table]
        recording, *times = (segments.get(name, NOTHING).value or name).split()
        features = _features(matrices[name], folder) if name in matrices else None
        absent = f'{rows[0].place}: "{recording}" is not in wav.scp. Add it there, or remove this line.'
        path, problem = audio.get(recording, (features[0], "") if features else (folder.root, absent))
        text = texts[name].value if name in texts else None
        speaker = speakers.get(name, NOTHING).value
        problem = next(filter(None, [*(row.problem for row in rows), problem]), "")
        utterance = Utterance(
            name, path, speaker or recording, text, recording, features=features, place=rows[0].place, problem=problem
        )
        if name in segments:
            start, end, *channel = times if len(times) > 1 else ["?", "?"]
            utterance = with_times(utterance, start, None if re.fullmatch(r"-1(\.0*)?", end) else end)
            utterance = (
                replace(utterance, channel=int(channel[0]))
                if channel and re.fullmatch("[0-9]{1,3}", channel[0])
                else utterance
            )
        utterances.append(utterance)
    return utterances


def read_genders(root: Path) -> dict[str, str]:
    """Return each speaker's gender from `root/spk2gender`, or an empty mapping if that file is missing."""
    path = root / "spk2gender"
    return {speaker: row.value for speaker, row in read_keyed(path).items()} if path.is_file() else {}
