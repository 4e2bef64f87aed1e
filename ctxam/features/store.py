"""One rank's share of a set of utterances, as normalised frames."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance
from ctxam.features.chunks import VERSION, extract_chunks
from ctxam.features.extractor import Extractor
from ctxam.features.normalisation import Normalisation
from ctxam.features.pauses import PauseFinder
from ctxam.features.recordings import Recording, Survey, survey
from ctxam.runtime.described import beyond_repr
from ctxam.runtime.files import digest
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import Resources, uploaded
from ctxam.runtime.settings import stable_repr


class Piece(NamedTuple):
    """A part of a long utterance."""

    start: int  # frames
    end: int
    text: str | None
    offset: int = 0  # of its text in the whole transcript


class FeatureStore:
    """This rank's share of the surveyed recordings. Every rank must make it.

    Attributes:
        recordings: those of this rank that have frames; `lengths` and `speaker_of` [U] go with them, and so do
            `whole_lengths` and `text_offsets`, which place a piece in its utterance.
        speakers: those of all ranks, sorted.
        failures: of all ranks.
        cuts: the pieces of each long utterance, once the store is `divided`.
    """

    def __init__(self, surveyed: Survey, extractor: Extractor, resources: Resources) -> None:
        everything = surveyed.recordings
        self.extractor = extractor
        self.resources = resources
        self.speakers = sorted({recording.utterance.speaker for recording in everything})
        method = VERSION, stable_repr(extractor).encode()
        self.audio_checksum = digest([(one.utterance.speaker, one.signature) for one in everything])
        self.fingerprint = digest(*method, beyond_repr(extractor), self.audio_checksum)
        self.released_fingerprint = digest(
            *method, [(one.utterance.speaker, one.released_signature) for one in everything]
        )
        self.cuts: Mapping[str, Sequence[Piece]] = {}
        if narrow := sum(recording.rate < (extractor.rate or 0) for recording in everything):
            log.warning(
                "%d recordings have a lower rate than the model's %d Hz, and may fit badly.", narrow, extractor.rate
            )

        share = resources.ranks.share([recording.seconds for recording in everything])
        chunks = extract_chunks(everything[share.start : share.stop], extractor, resources)
        self._chunks = [chunk.frames for chunk in chunks]
        self.recordings: list[Recording] = []
        places = []
        failures = []
        for number, chunk in enumerate(chunks):
            start = 0
            for recording, outcome in zip(chunk.recordings, chunk.outcomes, strict=True):
                if isinstance(outcome, Failure):
                    failures.append(outcome)
                else:
                    self.recordings.append(recording)
                    places.append((number, start, start + outcome))
                    start += outcome
        self.failures = surveyed.failures + resources.ranks.join(failures)
        self._places = np.array(places, np.int64).reshape(-1, 3)  # the chunk, the first frame and the end
        self.lengths = self._places[:, 2] - self._places[:, 1]
        self.whole_lengths = self.lengths
        self.text_offsets = np.zeros_like(self.lengths)
        self._skipped = np.zeros_like(self.lengths)  # the frames before a piece
        self._positions: dict[int, np.ndarray] = {}  # of a chunk that is one utterance without its long pauses
        numbers = {speaker: number for number, speaker in enumerate(self.speakers)}
        self.speaker_of = np.array([numbers[recording.utterance.speaker] for recording in self.recordings], np.int64)
        self._normalise()

    def _normalise(self) -> None:
        every = np.arange(len(self.lengths))
        if self.extractor.normalise_by == "speaker":
            self._group_of, groups, ranks = self.speaker_of, len(self.speakers), self.resources.ranks
        else:
            self._group_of = every
            groups = len(every)
            ranks = Ranks()
        grouped = zip(self._group_of, self._raw(every), strict=True)
        self._normalisation = Normalisation.estimate(grouped, groups, self.extractor, ranks)

    @classmethod
    def extract(cls, utterances: Sequence[Utterance], extractor: Extractor, resources: Resources) -> "FeatureStore":
        """From audio to frames. An `extractor` with no rate gets the one that suits the recordings."""
        surveyed = survey(utterances, extractor, resources.ranks, resources.store)
        return cls(surveyed, extractor.fitted([recording.rate for recording in surveyed.recordings]), resources)

    def _raw(self, indices: Sequence[int] | np.ndarray, times: bool = False) -> Iterator[np.ndarray]:
        # Chunks are mapped only while they are read: a large corpus has more than a process may keep open.
        for number, places in groupby(self._places[indices].tolist(), key=lambda place: place[0]):
            chunk = self._chunks[number]
            frames = np.asarray(np.load(chunk, mmap_mode="r")) if isinstance(chunk, Path) else chunk
            frames = frames[:, -1] if times else frames[:, : self.extractor.dimension]
            yield from (frames[start:end] for _, start, end in places)

    def positions(self, index: int) -> np.ndarray:
        """The number [T + 1] that each frame of an utterance, and its end, has among all that its `whole` had."""
        chunk, start, end = self._places[index]
        if chunk in self._positions:
            return self._positions[chunk][start : end + 1]
        return self._skipped[index] + np.arange(end - start + 1)

    def edges(self, index: int) -> np.ndarray:
        """The seconds [T + 1] at which an utterance's frames begin and the last one ends, counted in its `whole`."""
        if self.extractor.even:
            return self.positions(index) * self.extractor.hop
        starts = next(self._raw([index], times=True)).astype(float)
        return np.append(starts, starts[-1] + 1) * self.extractor.hop

    def without_long_pauses(self) -> "FeatureStore":
        """With those and digital silence shortened, and normalised again. Times stay. Every rank must call it."""
        if (find := PauseFinder.of(self.extractor)) is None:
            return self
        store = copy.copy(self)
        store._chunks, store._positions = list(self._chunks), {}
        store._places, store.recordings = self._places.copy(), list(self.recordings)
        for index, frames in enumerate(self._raw(np.arange(len(self.lengths)))):
            if shortened := find(frames):
                store._places[index] = len(store._chunks), 0, len(shortened.rows)
                store._positions[len(store._chunks)] = shortened.positions
                store._chunks.append(frames[shortened.rows])
                seconds = len(shortened.rows) * self.extractor.hop
                store.recordings[index] = self.recordings[index]._replace(seconds=seconds)
        store.lengths = store._places[:, 2] - store._places[:, 1]
        store._normalise()
        return store

    def _of_pieces(self, pieces: Mapping[int, Sequence[Piece] | None]) -> "FeatureStore":
        """Those of each utterance that is listed; with None, all of it."""
        store = copy.copy(self)
        store.recordings = []
        spans = []
        for index, parts in pieces.items():
            recording, length = self.recordings[index], self.lengths[index]
            whole = recording.utterance
            if parts is None:
                store.recordings.append(recording)
                spans.append((index, 0, length, 0))
            for number, (start, end, text, offset) in enumerate(parts or (), 1):
                piece = replace(whole, id=f"{whole.id} {number}", text=text, piece_of=whole.id)
                seconds = recording.seconds * (end - start) / length
                store.recordings.append(recording._replace(utterance=piece, seconds=seconds))
                spans.append((index, start, end, offset))
        wholes, starts, ends, store.text_offsets = np.array(spans, np.int64).reshape(-1, 4).T
        chunks, firsts, _ = self._places[wholes].T
        store._places = np.stack([chunks, firsts + starts, firsts + ends], axis=1)
        store._skipped = starts
        store._group_of = self._group_of[wholes]
        store.lengths = ends - starts
        store.whole_lengths = self.whole_lengths[wholes]
        store.speaker_of = self.speaker_of[wholes]
        return store

    def pieces_of(self, index: int, pieces: Sequence[Piece]) -> "FeatureStore":
        """Only these `pieces` of one utterance."""
        return self._of_pieces({index: pieces})

    def divided(self, cuts: Mapping[str, Sequence[Piece]]) -> "FeatureStore":
        """The same frames, with each utterance that is in `cuts` replaced by its pieces, named `ID NUMBER`."""
        if not cuts:
            return self
        store = self._of_pieces({index: cuts.get(one.utterance.id) for index, one in enumerate(self.recordings)})
        store.cuts = cuts
        return store

    def read(self, indices: np.ndarray) -> torch.Tensor:
        """The normalised frames of these utterances, end to end: [N, d]."""
        frames = map(self._normalisation.apply, self._group_of[indices], self._raw(indices))
        return uploaded(np.concatenate(list(frames)), self.resources.device)
