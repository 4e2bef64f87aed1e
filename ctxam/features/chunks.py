"""Extracting frames once, into memory-mapped chunks that any run can share."""

import json
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch

from ctxam.corpus.failures import Failure, FailureKind
from ctxam.features.extractor import Extractor
from ctxam.features.recordings import Recording
from ctxam.kernels.ragged import runs
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import atomic, digest, write_json
from ctxam.runtime.progress import track
from ctxam.runtime.resources import Resources
from ctxam.runtime.settings import stable_repr
from ctxam.runtime.threads import parallel_map

VERSION = 2  # raise it when the same settings start to give other frames
CHUNK_SECONDS = 1800
MIN_FRAMES = 3


class Chunk(NamedTuple):
    """The frames of some recordings, end to end."""

    frames: Path | np.ndarray
    recordings: list[Recording]
    outcomes: list[int | Failure]  # each one's number of frames, or why it has none


def _frames(extractor: Extractor, device: torch.device, recording: Recording) -> np.ndarray | Failure:
    utterance = recording.utterance
    try:
        frames = extractor.extract(utterance, recording.seconds, device)
        require(len(frames) >= MIN_FRAMES, f"{utterance.where}: {recording.seconds:.3f} s is too short to hold speech.")
        require(
            np.isfinite(frames).all(), f"{utterance.where}: the samples are far outside ±1. Export the recording again."
        )
    except CtxamError as error:
        return Failure(utterance.id, FailureKind.AUDIO, str(error))
    return frames


def _load(path: Path, recordings: list[Recording]) -> Chunk:
    stored = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    outcomes = [
        outcome if isinstance(outcome, int) else Failure(recording.utterance.id, FailureKind.AUDIO, outcome)
        for recording, outcome in zip(recordings, stored, strict=True)
    ]
    return Chunk(path, recordings, outcomes)


def _save(path: Path, chunk: Chunk) -> Chunk:
    with atomic(path) as scratch:
        np.save(scratch, cast(np.ndarray, chunk.frames))
    stored = [outcome if isinstance(outcome, int) else outcome.message for outcome in chunk.outcomes]
    write_json(path.with_suffix(".json"), stored)
    return chunk._replace(frames=path)


def _path(folder: Path, extractor: Extractor, recordings: list[Recording]) -> Path:
    raw = replace(extractor, normalise="mean", normalise_by="speaker")  # frames are stored before normalisation
    name = digest(VERSION, stable_repr(raw).encode(), [recording.signature for recording in recordings])
    return folder / f"{name}.npy"


def extract_chunks(recordings: list[Recording], extractor: Extractor, resources: Resources) -> list[Chunk]:
    """The frames of `recordings`, in order. Only those that `resources.store` lacks are computed."""
    durations = [recording.seconds for recording in recordings]
    parts = [recordings[run.start : run.stop] for run in runs(durations, CHUNK_SECONDS)]
    paths = [resources.store and _path(resources.store, extractor, part) for part in parts]
    stored = [bool(path and path.exists() and path.with_suffix(".json").exists()) for path in paths]
    missing = [recording for part, done in zip(parts, stored, strict=True) if not done for recording in part]
    extracting = parallel_map(partial(_frames, extractor, resources.device), missing)
    computed = track(extracting, "Extracting features", len(missing))
    no_frames = np.zeros((0, extractor.dimension + (not extractor.even)), np.float32)
    chunks = []
    for part, path, done in zip(parts, paths, stored, strict=True):
        if path and done:
            chunks.append(_load(path, part))
            continue
        results = list(islice(computed, len(part)))
        frames = np.concatenate([no_frames, *(result for result in results if not isinstance(result, Failure))])
        chunk = Chunk(frames, part, [result if isinstance(result, Failure) else len(result) for result in results])
        chunks.append(_save(path, chunk) if path else chunk)
    next(computed, None)  # lets the progress bar close
    return chunks
