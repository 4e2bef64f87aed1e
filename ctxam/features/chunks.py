"""Caching extracted features in memory-mapped chunk files that any run can share."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from ctxam.corpus.audio import read_audio
from ctxam.corpus.failures import Failure, FailureKind
from ctxam.features.extractor import BLOCK_HOPS, Extractor
from ctxam.features.levels import amplified_if_quiet
from ctxam.features.recordings import Recording
from ctxam.features.streaming import own_members, with_audio
from ctxam.kernels.ragged import runs
from ctxam.runtime.caches import checksum_of, report_damage, write_array
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import digest, write_json
from ctxam.runtime.fingerprints import checksums_beyond_repr
from ctxam.runtime.progress import track
from ctxam.runtime.resources import Resources, to_device
from ctxam.runtime.settings import stable_repr
from ctxam.runtime.threads import parallel_map

VERSION = 3  # Increase the cache version whenever the same settings start to give different frames.
RELEASED_VERSION = 2  # the value of VERSION in the checkpoint keys of ctxam 0.1 and 0.2
CHUNK_SECONDS = 1800
GROUP_SECONDS = 600
MIN_FRAMES = 3


class Chunk(NamedTuple):
    """The concatenated frames of consecutive recordings, in memory or in a file."""

    frames: Path | np.ndarray
    outcomes: list[int | Failure]  # each recording's number of frames, or why it has none


def _frames_or_failure(recording: Recording, extract: Callable[[], np.ndarray]) -> np.ndarray | Failure:
    utterance = recording.utterance
    try:
        frames = extract()
        require(len(frames) >= MIN_FRAMES, f"{utterance.where}: {recording.seconds:.3f} s is too short to hold speech.")
        require(
            np.isfinite(frames).all(), f"{utterance.where}: the samples are far outside ±1. Export the recording again."
        )
    except CtxamError as error:
        return Failure(utterance.id, FailureKind.AUDIO, str(error))
    return frames


def _extract_one(extractor: Extractor, device: torch.device, recording: Recording) -> np.ndarray | Failure:
    return _frames_or_failure(recording, partial(extractor.extract, recording.utterance, recording.seconds, device))


def _samples(extractor: Extractor, recording: Recording) -> np.ndarray | None:
    """Read a recording's samples for extraction in a group on a GPU, and amplify them if they are very quiet.

    Returns None if the recording is long enough to need reading in blocks, is all zeros or cannot be read. The caller
    then extracts that recording separately.
    """
    with suppress(CtxamError):
        if recording.seconds / extractor.hop < BLOCK_HOPS - 1:
            samples, rate = read_audio(recording.utterance)
            return amplified_if_quiet(samples, rate) if samples.any() else None
    return None


def _extract_in_groups(
    extractor: Extractor, device: torch.device, recordings: list[Recording]
) -> Iterator[np.ndarray | Failure]:
    """Yield each recording's frames or failure, extracted on a GPU while threads decode the next recordings.

    Each group of recordings costs one copy to the GPU and one host synchronisation.
    """
    decoded = parallel_map(partial(_samples, extractor), recordings, queue=32)
    for run in runs([recording.seconds for recording in recordings], GROUP_SECONDS):
        read = {index: samples for index, samples in zip(run, decoded, strict=False) if samples is not None}
        frames = {}
        if read:
            waves = to_device(np.concatenate(list(read.values())), device).split(list(map(len, read.values())))
            rates = (round(recordings[index].rate * recordings[index].utterance.speed) for index in read)
            parts = list(map(extractor, waves, rates))
            frames = dict(
                zip(read, np.split(torch.cat(parts).cpu().numpy(), np.cumsum(list(map(len, parts)))), strict=False)
            )
        for index in run:
            recording = recordings[index]
            yield (
                _frames_or_failure(recording, partial(frames.pop, index))
                if index in frames
                else _extract_one(extractor, device, recording)
            )


def _extract_all(
    extractor: Extractor, device: torch.device, recordings: list[Recording]
) -> Iterator[np.ndarray | Failure]:
    if recordings and recordings[0].utterance.member:
        return parallel_map(partial(_extract_one, extractor, device), with_audio(recordings))
    if device.type == "cuda" and type(extractor).extract is Extractor.extract:
        return _extract_in_groups(extractor, device, recordings)
    return parallel_map(partial(_extract_one, extractor, device), recordings)


def _load(path: Path, recordings: list[Recording], extractor: Extractor, device: torch.device) -> Chunk | None:
    """Load the cached features of `recordings` from `path`, or return None if they must be extracted again.

    The result is None if the file is missing or damaged, or if a recording that failed earlier now gives frames.
    """
    if not path.with_suffix(".json").exists():  # The JSON file is written last, so it marks a complete chunk.
        return None
    try:
        stored = json.loads(path.with_suffix(".json").read_bytes())
        frames, lengths = np.load(path, mmap_mode="r"), stored["lengths"]
        whole = (len(recordings), len(frames), checksum_of(frames)) == (len(lengths), sum(lengths), stored["checksum"])
    except (OSError, ValueError, EOFError, LookupError, TypeError, SyntaxError, TokenError):
        whole = False
    if not whole:
        report_damage(path)
        return None
    # A failed recording is retried: the cause may have passed, and the message must name the file's current path.
    outcomes: list[Any] = [
        length or _extract_one(extractor, device, one) for one, length in zip(recordings, lengths, strict=True)
    ]
    return None if any(isinstance(one, np.ndarray) for one in outcomes) else Chunk(path, outcomes)


def _save(path: Path, chunk: Chunk) -> Chunk:
    frames = cast(np.ndarray, chunk.frames)
    write_array(path, frames)
    lengths = [outcome if isinstance(outcome, int) else 0 for outcome in chunk.outcomes]
    write_json(path.with_suffix(".json"), {"lengths": lengths, "checksum": checksum_of(frames)})
    return chunk._replace(frames=path)


def _paths(folder: Path | None, extractor: Extractor, parts: list[list[Recording]]) -> list[Path | None]:
    if folder is None:
        return [None] * len(parts)
    raw = replace(extractor, normalise="mean", normalise_by="speaker")  # frames are stored before normalisation
    method = stable_repr(raw).encode(), checksums_beyond_repr(raw)
    return [folder / f"{digest(VERSION, *method, [recording.signature for recording in part])}.npy" for part in parts]


def extract_chunks(recordings: list[Recording], extractor: Extractor, resources: Resources) -> list[Chunk]:
    """Return the frames of `recordings` in order, in chunks that each hold consecutive recordings.

    A chunk that is already cached in the folder `resources.store` is loaded, and only the other chunks are computed.
    """
    durations = [recording.seconds for recording in recordings]
    parts = [recordings[run.start : run.stop] for run in runs(durations, CHUNK_SECONDS)]
    paths = _paths(resources.store, extractor, parts)
    stored = [
        _load(path, part, extractor, resources.device) if path else None
        for path, part in zip(paths, parts, strict=True)
    ]
    missing = [recording for part, done in zip(parts, stored, strict=True) if not done for recording in part]
    computed = track(_extract_all(extractor, resources.device, missing), "Extracting features", len(missing))
    no_frames = np.zeros((0, extractor.dimension + (not extractor.even)), np.float32)
    chunks = []
    for part, path, done in zip(parts, paths, stored, strict=True):
        if done:
            chunks.append(done)
            continue
        results = list(islice(computed, len(part)))
        frames = np.concatenate([no_frames, *(result for result in results if not isinstance(result, Failure))])
        chunk = Chunk(frames, [result if isinstance(result, Failure) else len(result) for result in results])
        chunks.append(_save(path, chunk) if path else chunk)
    next(computed, None)  # Exhausting the iterator closes the progress bar.
    return chunks


class FrameRange(NamedTuple):
    """The location of one recording's frames: the index of a chunk, and the range of rows in that chunk."""

    chunk: int
    start: int
    end: int


def _places(chunk: Chunk, number: int) -> Iterator[FrameRange | Failure]:
    end = 0
    for outcome in chunk.outcomes:
        yield outcome if isinstance(outcome, Failure) else FrameRange(number, end, end := end + outcome)


def extract_share(
    everything: list[Recording], share: range, extractor: Extractor, resources: Resources
) -> tuple[list[Path | np.ndarray], list[FrameRange | Failure]]:
    """Extract the frames of this rank's recordings. Every rank must call this function.

    `everything` lists the recordings of all ranks, and `share` holds the indices of this rank's recordings in that
    list.

    A recording that is stored in a shard (a tar or Parquet file of many recordings) is extracted by the rank that read
    the shard's list of contents. That rank writes the frames into the feature store, from which all the ranks read.

    Returns:
        Two lists. The first has each chunk's frames, or the path of the file that holds them. The second has, for each
        recording of `share`, the location of its frames in those chunks, or a `Failure` if it has no frames.
    """
    ranks = resources.ranks

    def extracted(indices: list[int]) -> tuple[list[int], list[Chunk]]:
        return indices, extract_chunks([everything[index] for index in indices], extractor, resources)

    groups = [extracted([index for index in share if not everything[index].utterance.member])]
    if any(recording.utterance.member for recording in everything):
        groups += ranks.join([extracted(own_members(everything, ranks.rank, ranks.size))])
    frames: list[Path | np.ndarray] = []
    places: dict[int, FrameRange | Failure] = {}
    for indices, chunks in groups:
        coming = iter(indices)
        for chunk in chunks:
            found = zip(islice(coming, len(chunk.outcomes)), _places(chunk, len(frames)), strict=True)
            # A chunk with none of this rank's recordings is not kept.
            if wanted := {index: place for index, place in found if index in share}:
                places |= wanted
                frames.append(chunk.frames)
    for path in (chunk for chunk in frames if isinstance(chunk, Path)):
        require(
            path.exists(),
            f"{path} was written by another rank. With shards, store= must be a folder that all the ranks share.",
        )
    return frames, [places[index] for index in share]
