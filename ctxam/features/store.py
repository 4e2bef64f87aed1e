"""Extracted frames, computed once and kept in memory-mapped chunks that any run can share."""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctxam.corpus.utterance import Skips, Utterance
from ctxam.features.extractor import Extractor
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import atomic, digest, write_json
from ctxam.runtime.progress import log, track
from ctxam.runtime.resources import Resources
from ctxam.runtime.threads import parallel_map

VERSION = 2  # raise it when the same settings start to give other frames
CHUNK_SECONDS = 1800
MIN_FRAMES = 3


class Recording(NamedTuple):
    utterance: Utterance
    seconds: float
    rate: int
    total: float  # the seconds of its whole file
    signature: tuple[Any, ...]  # path, size and time of change: enough to notice other audio


class Piece(NamedTuple):
    start: int  # frames
    end: int
    words: tuple[str, ...] | None


def survey(
    utterances: Sequence[Utterance], extractor: Extractor, resources: Resources, skips: Skips
) -> list[Recording]:
    """The readable recordings, on every rank, from their headers. Each speaker's are together."""

    def look(one: Utterance) -> Recording | tuple[str, str]:
        try:
            require(not one.problem, one.problem)
            header, path = extractor.probe(one), extractor.source(one)
        except CtxamError as error:
            return one.id, str(error)
        status, part = path.stat(), (one.start, one.end, one.channel, one.speed, one.features and one.features[1])
        return Recording(one, *header, (str(path.resolve()), status.st_size, status.st_mtime_ns, *part))

    mine = [utterances[index] for index in resources.ranks.share([1] * len(utterances))]
    found = resources.ranks.join(list(track(parallel_map(look, mine), "Reading audio headers", len(mine))))
    skips.update(result for result in found if not isinstance(result, Recording))
    return sorted((one for one in found if isinstance(one, Recording)), key=lambda one: one.utterance.speaker)


def runs(sizes: Sequence[float] | np.ndarray, limit: float) -> Iterator[range]:
    """Cut items of these `sizes` into consecutive runs of about `limit`. Later items never move an earlier cut."""
    _, starts = np.unique((np.cumsum(sizes) - sizes) // limit, return_index=True)
    return map(range, starts, [*starts[1:], len(sizes)])


class FeatureStore:
    """This rank's share of the recordings, as frames with each speaker's mean removed.

    With no `folder` the frames stay in memory.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        extractor: Extractor,
        resources: Resources,
        skips: Skips,
        folder: Path | None,
    ) -> None:
        self.extractor, self.resources = extractor, resources
        self.fingerprint = digest(VERSION, extractor, [(one.utterance.speaker, one.signature) for one in recordings])
        self.speakers = sorted({recording.utterance.speaker for recording in recordings})
        if narrow := sum(recording.rate < (extractor.rate or 0) for recording in recordings):
            log.warning(
                "%d recordings have a lower rate than the model's %d Hz, and will fit badly.", narrow, extractor.rate
            )
        mine = [recordings[index] for index in resources.ranks.share([recording.seconds for recording in recordings])]
        self.recordings: list[Recording] = []
        self._chunks: list[Path | np.ndarray] = []
        places, failures = [], []
        for part, outcomes in self._extract(mine, folder):
            start = 0
            for recording, outcome in zip(part, outcomes, strict=True):
                if isinstance(outcome, str):
                    failures.append((recording.utterance.id, outcome))
                else:
                    self.recordings.append(recording)
                    places.append((len(self._chunks) - 1, start, start + outcome))
                    start += outcome
        skips.update(resources.ranks.join(failures))
        self._places = np.array(places, np.int64).reshape(-1, 3)
        self.lengths = self._places[:, 2] - self._places[:, 1]
        self.cuts: Mapping[str, Sequence[Piece]] = {}
        self._skipped = np.zeros_like(self.lengths)  # the frames before a piece
        numbers = {speaker: number for number, speaker in enumerate(self.speakers)}
        self.speaker_of = np.array([numbers[one.utterance.speaker] for one in self.recordings], np.int64)
        self._means = self._speaker_means()

    def _frames(self, recording: Recording) -> np.ndarray | str:
        where = recording.utterance.where
        try:
            frames = self.extractor.extract(recording.utterance, recording.seconds, self.resources.device)
        except CtxamError as error:
            return str(error)
        if len(frames) < MIN_FRAMES:
            return f"{where}: {recording.seconds:.3f} s is too short to hold speech."
        if not np.isfinite(frames).all():
            return f"{where}: the samples are far outside ±1. Export the recording again."
        return frames

    def _extract(
        self, recordings: list[Recording], folder: Path | None
    ) -> Iterator[tuple[list[Recording], list[int | str]]]:
        """Add each chunk, and yield its recordings with their lengths or the reasons why they have none."""
        parts = [recordings[run.start : run.stop] for run in runs([one.seconds for one in recordings], CHUNK_SECONDS)]
        paths = [
            folder and folder / f"{digest(VERSION, self.extractor, [one.signature for one in part])}.npy"
            for part in parts
        ]
        stored = [bool(path and path.exists() and path.with_suffix(".json").exists()) for path in paths]
        missing = [recording for part, done in zip(parts, stored, strict=True) if not done for recording in part]
        computed = track(parallel_map(self._frames, missing), "Extracting features", len(missing))
        for part, path, done in zip(parts, paths, stored, strict=True):
            if path and done:
                self._chunks.append(path)
                yield part, json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
                continue
            results = list(islice(computed, len(part)))
            empty = np.zeros((0, self.extractor.dimension + (not self.extractor.even)), np.float32)
            frames = np.concatenate([empty, *(result for result in results if not isinstance(result, str))])
            outcomes = [result if isinstance(result, str) else len(result) for result in results]
            if path:
                with atomic(path) as scratch:
                    np.save(scratch, frames)
                write_json(path.with_suffix(".json"), outcomes)
            self._chunks.append(path or frames)
            yield part, outcomes
        next(computed, None)  # lets the progress bar close

    def _raw(self, indices: Sequence[int] | np.ndarray, times: bool = False) -> Iterator[np.ndarray]:
        # Chunks are mapped only while they are read: a large corpus has more than a process may keep open.
        for number, places in groupby(self._places[indices].tolist(), key=lambda place: place[0]):
            chunk = self._chunks[number]
            frames = np.asarray(np.load(chunk, mmap_mode="r")) if isinstance(chunk, Path) else chunk
            frames = frames[:, -1] if times else frames[:, : self.extractor.dimension]
            yield from (frames[start:end] for _, start, end in places)

    def _speaker_means(self) -> np.ndarray:
        sums = np.zeros((len(self.speakers), self.extractor.dimension + 1))
        for speaker, frames in zip(self.speaker_of, self._raw(np.arange(len(self.lengths))), strict=True):
            sums[speaker] += np.append(frames.sum(0, dtype=np.float64), len(frames))
        self.resources.ranks.add(torch.from_numpy(sums))
        return (sums[:, :-1] / np.maximum(sums[:, -1:], 1)).astype(np.float32)

    def edges(self, index: int) -> np.ndarray:
        """The seconds [T + 1] at which an utterance's frames begin and the last one ends, counted in its `whole`."""
        if self.extractor.even:
            return (self._skipped[index] + np.arange(self.lengths[index] + 1)) * self.extractor.hop
        starts = next(self._raw([index], times=True)).astype(float)
        return np.append(starts, starts[-1] + 1) * self.extractor.hop

    def frames_at(self, index: int, spans: Sequence[tuple[float, float]]) -> list[list[int]]:
        """The first frame and the end of each of `spans`, whose seconds are `edges`, perhaps rounded."""
        return np.searchsorted(self.edges(index), np.reshape(spans, (-1, 2)) - 1e-5).tolist()

    def divided(self, cuts: Mapping[str, Sequence[Piece]]) -> "FeatureStore":
        """The same frames, with each utterance that is in `cuts` replaced by its pieces."""
        if not cuts:
            return self
        store, rows = copy.copy(self), []
        store.recordings, store.cuts = [], cuts
        for index, recording in enumerate(self.recordings):
            whole = recording.utterance
            for number, (start, end, words) in enumerate(
                cuts.get(whole.id, [Piece(0, self.lengths[index], whole.words)]), 1
            ):
                piece = replace(whole, id=f"{whole.id} {number}", words=words) if whole.id in cuts else whole
                store.recordings.append(
                    recording._replace(utterance=piece, seconds=recording.seconds * (end - start) / self.lengths[index])
                )
                rows.append((index, start, end))
        owners, store._skipped, ends = np.array(rows, np.int64).reshape(-1, 3).T
        chunks, firsts, _ = self._places[owners].T
        store._places = np.stack([chunks, firsts + store._skipped, firsts + ends], axis=1)
        store.lengths, store.speaker_of = ends - store._skipped, self.speaker_of[owners]
        return store

    def read(self, indices: np.ndarray) -> torch.Tensor:
        """The frames of these utterances, end to end: [N, d]."""
        pieces = zip(self._raw(indices), self._means[self.speaker_of[indices]], strict=True)
        return torch.from_numpy(np.concatenate([frames - mean for frames, mean in pieces])).to(self.resources.device)
