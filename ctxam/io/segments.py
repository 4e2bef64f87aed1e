"""Aligned speech as short segments to train on, in a Kaldi data folder or in Lhotse's manifests."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.audio import channel_count, probe
from ctxam.corpus.utterance import Utterance, identifier
from ctxam.io.shards import write_sorted
from ctxam.io.takes import Phrase, Take, audio_path
from ctxam.runtime.ranks import Ranks

SEGMENT_SECONDS = 15.0
LEAST_CONFIDENCE = 0.1  # a segment with a word below this is left out
KALDI_FILES = "wav.scp", "segments", "text", "utt2spk"
LHOTSE_FILES = "recordings.jsonl", "supervisions.jsonl"


class _Segment(NamedTuple):
    id: str
    recording: str
    speaker: str
    text: str  # as it was spoken
    phrase: Phrase


def _recordings(take: Take) -> dict[str, tuple[str, Utterance]]:
    """Return an id and an utterance for each audio file of `take`. Lhotse may have a file for each channel."""
    by_file = {audio_path(result.utterance): result.utterance for result in take.results if result.words}
    name = identifier(take.name)
    return {
        file: (f"{name}~{number}" if number else name, by_file[file]) for number, file in enumerate(sorted(by_file))
    }


def _segments(takes: Sequence[Take]) -> list[_Segment]:
    segments = []
    for take in takes:
        recordings = _recordings(take)
        for number, phrase in enumerate(take.phrases(SEGMENT_SECONDS), 1):
            if all((word.confidence or 0) >= LEAST_CONFIDENCE for word in phrase.words):
                recording, speaker = recordings[audio_path(phrase.utterance)][0], identifier(phrase.utterance.speaker)
                text = " ".join(spoken for word in phrase.words for spoken in word.spoken)
                segments.append(_Segment(f"{speaker}-{recording}-{number:05}", recording, speaker, text, phrase))
    return segments


def write_kaldi(folder: Path, takes: Sequence[Take], ranks: Ranks) -> None:
    def times(phrase: Phrase) -> str:
        channel = phrase.utterance.channel
        return f"{phrase.start:.3f} {phrase.end:.3f}" + f" {channel}" * (channel is not None)

    segments = _segments(takes)
    files = (
        (f"{name} {file}\n" for take in takes for file, (name, _) in _recordings(take).items()),
        (f"{one.id} {one.recording} {times(one.phrase)}\n" for one in segments),
        (f"{one.id} {one.text}\n" for one in segments),
        (f"{one.id} {one.speaker}\n" for one in segments),
    )
    for name, lines in zip(KALDI_FILES, files, strict=True):
        write_sorted(folder / name, lines, str, ranks)


def write_lhotse(folder: Path, takes: Sequence[Take], ranks: Ranks) -> None:
    def recording(name: str, utterance: Utterance) -> dict[str, object]:
        channels, header = list(range(channel_count(utterance))), probe(utterance)
        source = {"type": "file", "channels": channels, "source": audio_path(utterance)}
        sizes = {"sampling_rate": header.rate, "num_samples": round(header.total * header.rate)}
        return {"id": name, "sources": [source], **sizes, "duration": header.total}

    supervisions = (
        {"id": one.id, "recording_id": one.recording, "start": one.phrase.start}
        | {"duration": round(one.phrase.end - one.phrase.start, 3), "channel": one.phrase.utterance.channel or 0}
        | {"text": one.text, "speaker": one.speaker}
        for one in _segments(takes)
    )
    recordings = (recording(*named) for take in takes for named in _recordings(take).values())
    for name, records in zip(LHOTSE_FILES, (recordings, supervisions), strict=True):
        write_sorted(folder / name, (json.dumps(record, ensure_ascii=False) + "\n" for record in records), str, ranks)
