"""Writing segments as a data set: a Kaldi folder, Lhotse's manifests, audio clips, or the durations of phones."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import soundfile

from ctxam.corpus.audio import channel_count, probe, read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.io.phrases import Phrase
from ctxam.io.recordings import AlignedRecording, audio_path
from ctxam.io.segments import Segment, Selection, recordings_of, segments_of
from ctxam.io.sorted_files import write_sorted
from ctxam.runtime.files import CLIPS, atomic, digest
from ctxam.runtime.ranks import Ranks

KALDI_FILES = "wav.scp", "segments", "text", "utt2spk", "utt2score"
LHOTSE_FILES = "recordings.jsonl", "supervisions.jsonl"
DURATIONS, DROPPED = "durations.jsonl", "dropped.txt"
FILES = (*(f"kaldi/{name}" for name in KALDI_FILES), *(f"lhotse/{name}" for name in LHOTSE_FILES), DURATIONS, DROPPED)
PAUSE = "sil"
MOST_NAME_BYTES = 240


class SegmentCounts(NamedTuple):
    """How many segments and words were kept, and how many words were dropped, summed over all ranks."""

    segments: int
    words: int  # the number of words in the kept segments
    dropped: int  # the number of words that are in no segment


def _line(record: dict[str, object]) -> str:
    return json.dumps(record, ensure_ascii=False) + "\n"


def _write_kaldi(out: Path, recordings: Sequence[AlignedRecording], segments: Sequence[Segment], ranks: Ranks) -> None:
    def times(phrase: Phrase) -> str:
        channel = phrase.utterance.channel
        return f"{phrase.start:.3f} {phrase.end:.3f}" + f" {channel}" * (channel is not None)

    files = (
        (f"{name} {file}\n" for aligned in recordings for file, (name, _) in recordings_of(aligned).items()),
        (f"{one.id} {one.recording} {times(one.phrase)}\n" for one in segments),
        (f"{one.id} {one.text}\n" for one in segments),
        (f"{one.id} {one.speaker}\n" for one in segments),
        (f"{one.id} {one.score:.3f}\n" for one in segments),
    )
    for name, lines in zip(KALDI_FILES, files, strict=True):
        write_sorted(out / "kaldi" / name, lines, str, ranks)


def _write_lhotse(out: Path, recordings: Sequence[AlignedRecording], segments: Sequence[Segment], ranks: Ranks) -> None:
    def recording(name: str, utterance: Utterance) -> dict[str, object]:
        channels, header = list(range(channel_count(utterance))), probe(utterance)
        source = {"type": "file", "channels": channels, "source": audio_path(utterance)}
        sizes = {"sampling_rate": header.rate, "num_samples": round(header.total * header.rate)}
        return {"id": name, "sources": [source], **sizes, "duration": header.total}

    supervisions = (
        {"id": one.id, "recording_id": one.recording, "start": one.phrase.start}
        | {"duration": round(one.phrase.end - one.phrase.start, 3), "channel": one.phrase.utterance.channel or 0}
        | {"text": one.text, "speaker": one.speaker, "custom": {"score": one.score}}
        for one in segments
    )
    manifest = (recording(*named) for aligned in recordings for named in recordings_of(aligned).values())
    for name, records in zip(LHOTSE_FILES, (manifest, supervisions), strict=True):
        write_sorted(out / "lhotse" / name, map(_line, records), str, ranks)


def _clip_name(segment: Segment) -> str:
    """Return the file name of a segment's audio clip, which is made from the segment's id.

    If the id must be changed or shortened to be a valid file name, a checksum of the id keeps the name unique.
    """
    name = Utterance(segment.id, "").name.replace("/", "_")
    data = name.encode(errors="replace")
    if name == segment.id and len(data) <= MOST_NAME_BYTES:
        return f"{name}.wav"
    return f"{data[: MOST_NAME_BYTES - 9].decode(errors='ignore')}~{digest(segment.id)[:8]}.wav"


def _write_clips(out: Path, recordings: Sequence[AlignedRecording], segments: Sequence[Segment], ranks: Ranks) -> None:
    def records() -> Iterator[dict[str, object]]:
        for one in segments:
            samples, rate = read_audio(replace(one.phrase.utterance, start=one.phrase.start, end=one.phrase.end))
            name = _clip_name(one)
            with atomic(out / CLIPS / name) as scratch:
                soundfile.write(scratch, samples.clip(-1, 1), rate, "PCM_16", format="WAV")
            fields = {"id": one.id, "file_name": name, "duration": round(len(samples) / rate, 3)}
            yield fields | {
                "text": one.written,
                "normalized_text": one.text,
                "speaker": one.speaker,
                "score": one.score,
            }

    write_sorted(out / CLIPS / "metadata.jsonl", list(map(_line, records())), str, ranks)


def _durations(segment: Segment) -> dict[str, object]:
    """Return a record of a segment's phones and pauses, with each duration in seconds and each phone's word index."""
    phrase = segment.phrase
    rows: list[tuple[str, float, int | None]] = []
    reached = phrase.start
    for number, word in enumerate(phrase.words):
        for phone in word.phones:
            if round(phone.start, 3) > reached:
                rows.append((PAUSE, round(phone.start, 3), None))
            rows.append((phone.text, reached := min(round(phone.end, 3), phrase.end), number))
    if phrase.end > reached:
        rows.append((PAUSE, phrase.end, None))
    labels, ends, owners = zip(*rows, strict=True)
    seconds = [round(end - start, 3) for start, end in zip((phrase.start, *ends), ends, strict=False)]
    words = [word.text for word in phrase.words]
    return {"id": segment.id, "words": words, "phones": labels, "durations": seconds, "word_of_phone": owners}


def _write_durations(
    out: Path, recordings: Sequence[AlignedRecording], segments: Sequence[Segment], ranks: Ranks
) -> None:
    write_sorted(out / DURATIONS, (_line(_durations(one)) for one in segments), str, ranks)


# The writer of each data set, by its name in `formats=`.
SEGMENT_WRITERS: dict[str, Callable[[Path, Sequence[AlignedRecording], Sequence[Segment], Ranks], None]] = {
    "kaldi": _write_kaldi,
    "lhotse": _write_lhotse,
    "clips": _write_clips,
    "durations": _write_durations,
}


def write_data_sets(
    out: Path, recordings: Sequence[AlignedRecording], formats: Collection[str], selection: Selection, ranks: Ranks
) -> SegmentCounts:
    """Cut this rank's aligned recordings into segments, write them in `formats`, and list the dropped words."""
    segments, dropped = segments_of(recordings, selection)
    for name, write in SEGMENT_WRITERS.items():
        if name in formats:
            write(out, recordings, segments, ranks)
    lines = [
        f"{phrase.utterance.id} {phrase.start:.3f} {phrase.end:.3f} {score:.3f} {reason} "
        f"{' '.join(word.text for word in phrase.words)}\n"
        for phrase, score, reason in dropped
    ]
    with_missing = [result for aligned in recordings for result in aligned.results if result.missing]
    lines += [
        f"{one.utterance.id} - - - not_heard {' '.join(text for text, _ in one.missing)}\n" for one in with_missing
    ]
    write_sorted(out / DROPPED, lines, lambda line: line.partition(" ")[0], ranks)
    kept, lost = (sum(len(one.phrase.words) for one in group) for group in (segments, dropped))
    return SegmentCounts(
        *map(int, ranks.total(len(segments), kept, lost + sum(len(one.missing) for one in with_missing)))
    )


def is_data_set_file(name: str) -> bool:
    """Return whether the output file with the relative path `name` belongs to a data set of segments."""
    return name in FILES or (name.startswith(f"{CLIPS}/") and name.endswith((".wav", "/metadata.jsonl")))
