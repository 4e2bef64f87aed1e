"""The feature store, which holds the frames of one rank's utterances and normalises them when they are read."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

import numpy as np
import torch

from ctxam.corpus.failures import Failure
from ctxam.corpus.utterance import Utterance
from ctxam.features.chunks import RELEASED_VERSION, VERSION, FrameRange, extract_share
from ctxam.features.extractor import Extractor
from ctxam.features.normalisation import Normalisation
from ctxam.features.pauses import PauseFinder
from ctxam.features.recordings import Recording, Survey, survey
from ctxam.runtime.files import digest
from ctxam.runtime.fingerprints import checksums_beyond_repr
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import Resources, to_device
from ctxam.runtime.settings import stable_repr

MAPPED_CHUNKS = 4
LOUD_PERCENTILE = 98  # an utterance's level is this percentile of the levels of its frames
LEVEL_DECIBELS = 10.0  # The level of one speaker's utterances seldom varies by more decibels than this.


class Piece(NamedTuple):
    """A stretch of a long utterance, as a range of frames with the matching part of the transcript."""

    start: int  # the first frame of the piece
    end: int
    text: str | None
    offset: int = 0  # the character of the whole transcript at which `text` begins


class _MappedChunks:
    """Keeps the last few chunk files mapped, since a large corpus has more files than a process may keep open."""

    def __init__(self) -> None:
        self._load = lru_cache(MAPPED_CHUNKS)(lambda path: np.asarray(np.load(path, mmap_mode="r")))

    def __call__(self, path: Path) -> np.ndarray:
        return self._load(path)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _MappedChunks, ()


class FeatureStore:
    """The features of this rank's share of the recordings in a `Survey`. Every rank must construct the store.

    Frames are kept unnormalised, in memory or in memory-mapped chunks, and `read` normalises them. Methods that shorten
    or divide utterances return new stores that share those chunks.

    Attributes:
        recordings: The U utterances or pieces of this rank that have frames.
        lengths: Number of frames of each recording, shape [U].
        speaker_of: Index in `speakers` of each recording's speaker, shape [U].
        whole_lengths: Number of frames of the whole utterance to which each recording belongs, shape [U].
        text_offsets: Character at which each recording's text begins in the whole transcript, shape [U].
        speakers: The sorted speaker names of all ranks.
        failures: The utterances of all ranks that have no frames, with the reasons.
        cuts: The pieces into which `divided` cut each long utterance, keyed by utterance id. It is empty until then.
    """

    def __init__(self, surveyed: Survey, extractor: Extractor, resources: Resources) -> None:
        everything = surveyed.recordings
        self.extractor = extractor
        self.resources = resources
        self.speakers = sorted({recording.utterance.speaker for recording in everything})
        method = stable_repr(extractor).encode()
        self.audio_checksum = digest([(one.utterance.speaker, one.signature) for one in everything])
        self.fingerprint = digest(VERSION, method, checksums_beyond_repr(extractor), self.audio_checksum)
        self.released_fingerprint = digest(
            RELEASED_VERSION, method, [(one.utterance.speaker, one.released_signature) for one in everything]
        )
        self.cuts: Mapping[str, Sequence[Piece]] = {}
        self._mapped = _MappedChunks()
        if narrow := sum(recording.rate < (extractor.rate or 0) for recording in everything):
            log.warning(
                "%d recordings have a lower sample rate than the model's %d Hz, so the model may fit them badly.",
                narrow,
                extractor.rate,
            )

        share = resources.ranks.share([recording.seconds for recording in everything])
        self._chunks, outcomes = extract_share(everything, share, extractor, resources)
        places = {index: place for index, place in zip(share, outcomes, strict=True) if isinstance(place, FrameRange)}
        self.recordings: list[Recording] = [everything[index] for index in places]
        self.failures = surveyed.failures + resources.ranks.join([one for one in outcomes if isinstance(one, Failure)])
        self._places = np.array(list(places.values()), np.int64).reshape(-1, 3)
        self.lengths = self._places[:, 2] - self._places[:, 1]
        self.whole_lengths = self.lengths
        self.text_offsets = np.zeros_like(self.lengths)
        # the number of frames that precede each piece in its whole utterance
        self._skipped = np.zeros_like(self.lengths)
        # For each shortened utterance, by its chunk's index, this holds the original position of every remaining frame.
        self._positions: dict[int, np.ndarray] = {}
        numbers = {speaker: number for number, speaker in enumerate(self.speakers)}
        self.speaker_of = np.array([numbers[recording.utterance.speaker] for recording in self.recordings], np.int64)
        self._group_of = self.speaker_of if extractor.normalise_by == "speaker" else np.arange(len(self.lengths))
        self._shifts: Mapping[str, np.ndarray] = {}  # by id, an offset subtracted from a recording's frames
        self._normalise()

    def _normalise(self) -> None:
        if self.extractor.normalise_by == "speaker":
            groups, ranks = len(self.speakers), self.resources.ranks
        else:
            groups, ranks = self._group_of.max(initial=-1) + 1, Ranks()
        grouped = zip(self._group_of, self._shifted(np.arange(len(self.lengths))), strict=True)
        self._normalisation = Normalisation.estimate(grouped, groups, self.extractor, ranks)

    def _shifted(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        for index, frames in zip(indices, self._raw(indices), strict=True):
            shift = self._shifts.get(self.recordings[index].utterance.id)
            yield frames if shift is None else frames - shift

    @classmethod
    def extract(cls, utterances: Sequence[Utterance], extractor: Extractor, resources: Resources) -> "FeatureStore":
        """Extract the features of `utterances`. An `extractor` with no rate gets one that suits the recordings."""
        surveyed = survey(utterances, extractor, resources.ranks, resources.store)
        return cls(surveyed, extractor.fitted([recording.rate for recording in surveyed.recordings]), resources)

    def _raw(self, indices: Sequence[int] | np.ndarray, times: bool = False) -> Iterator[np.ndarray]:
        for number, places in groupby(self._places[indices].tolist(), key=lambda place: place[0]):
            chunk = self._chunks[number]
            frames = self._mapped(chunk) if isinstance(chunk, Path) else chunk
            frames = frames[:, -1] if times else frames[:, : self.extractor.dimension]
            yield from (frames[start:end] for _, start, end in places)

    def positions(self, index: int) -> np.ndarray:
        """Return the original index of each of the T frames of recording `index`, followed by the recording's end.

        The T + 1 indices count from the start of the whole utterance, before any pause was shortened or any piece was
        cut.
        """
        chunk, start, end = self._places[index]
        if chunk in self._positions:
            return self._positions[chunk][start : end + 1]
        return self._skipped[index] + np.arange(end - start + 1)

    def edges(self, index: int) -> np.ndarray:
        """Return the start time of each of the T frames of recording `index`, followed by the last frame's end time.

        The T + 1 times are in seconds. If the recording is a piece, they count from the start of the whole utterance.
        """
        if self.extractor.even:
            return self.positions(index) * self.extractor.hop
        starts = next(self._raw([index], times=True)).astype(float)
        return np.append(starts, starts[-1] + 1) * self.extractor.hop

    def without_long_pauses(self) -> "FeatureStore":
        """Return this store with long pauses and digital silence shortened, and normalised again.

        The remaining frames keep their original times. Every rank must call this method.
        """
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

    def levels(self, index: int) -> np.ndarray | None:
        """Return the loudness [T] of each frame of recording `index`, in decibels above digital silence.

        The result is None if loudness cannot be measured from this kind of feature.
        """
        finder = PauseFinder.of(self.extractor)
        return finder.levels(next(self._raw([index]))) if finder else None

    def levelled(self) -> "FeatureStore":
        """Return a copy of the store with normalisation re-estimated on its current utterances and pieces.

        An utterance or a piece that is much louder or quieter than its speaker's median loudness is first brought to
        that loudness, since subtracting one mean per speaker cannot normalise both loud and quiet speech. Every rank
        must call this method.
        """
        store = copy.copy(self)
        finder = PauseFinder.of(self.extractor)
        if finder and self.extractor.normalise != "none":
            raw = self._raw(np.arange(len(self.lengths)))
            levels = [float(np.percentile(finder.levels(frames), LOUD_PERCENTILE)) for frames in raw]
            ranks = self.resources.ranks if self.extractor.normalise_by == "speaker" else Ranks()
            of_groups = defaultdict(list)
            for group, level in ranks.join(list(zip(self._group_of.tolist(), levels, strict=True))):
                of_groups[group].append(level)
            usual = {group: median_high(own) for group, own in of_groups.items()}
            store._shifts = {
                recording.utterance.id: ((level - usual[group]) * finder.per_decibel).astype(np.float32)
                for recording, group, level in zip(self.recordings, self._group_of.tolist(), levels, strict=True)
                if abs(level - usual[group]) > LEVEL_DECIBELS
            }
        store._normalise()
        return store

    def alone(self, index: int) -> "FeatureStore":
        """Return a feature store that holds only the utterance with that `index`."""
        return self._of_pieces({index: None})

    def centred_on(self, means: np.ndarray) -> "FeatureStore":
        """Return a copy of the store in which `means` [d] or [T, d] is subtracted from the normalised frames.

        The store must hold exactly one utterance.
        """
        store, (name,) = copy.copy(self), (recording.utterance.id for recording in self.recordings)
        scales = self._normalisation.scales
        shift = means if scales is None else means / scales[self._group_of[0]]
        store._shifts = {name: (self._shifts.get(name, 0) + shift).astype(np.float32)}
        return store

    def _of_pieces(self, pieces: Mapping[int, Sequence[Piece] | None]) -> "FeatureStore":
        """Return a store that holds only the given pieces of some utterances.

        `pieces` maps an utterance's index in this store to its pieces, or to None to keep that utterance whole. This
        store must not be divided into pieces already.
        """
        store = copy.copy(self)
        store.recordings = []
        shifts: dict[str, np.ndarray] = {}
        store._shifts = shifts
        spans = []
        for index, parts in pieces.items():
            recording, length = self.recordings[index], self.lengths[index]
            whole = recording.utterance
            shift = self._shifts.get(whole.id)
            if parts is None:
                store.recordings.append(recording)
                spans.append((index, 0, length, 0))
                if shift is not None:
                    shifts[whole.id] = shift
            for number, (start, end, text, offset) in enumerate(parts or (), 1):
                piece = replace(whole, id=f"{whole.id} {number}", text=text, piece_of=whole.id)
                seconds = recording.seconds * (end - start) / length
                store.recordings.append(recording._replace(utterance=piece, seconds=seconds))
                spans.append((index, start, end, offset))
                if shift is not None:
                    shifts[piece.id] = shift[start:end] if shift.ndim == 2 else shift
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
        """Return a feature store that holds only the given `pieces` of the utterance with that `index`."""
        return self._of_pieces({index: pieces})

    def divided(self, cuts: Mapping[str, Sequence[Piece]]) -> "FeatureStore":
        """Return a store in which each utterance whose id is in `cuts` is replaced by its pieces.

        A piece's id is the utterance's id, followed by a space and the piece's number, counted from 1.
        """
        if not cuts:
            return self
        store = self._of_pieces({index: cuts.get(one.utterance.id) for index, one in enumerate(self.recordings)})
        store.cuts = cuts
        return store

    def read(self, indices: np.ndarray) -> torch.Tensor:
        """Return the concatenated normalised frames [N, d] of the utterances `indices`, on the store's device."""
        frames = map(self._normalisation.apply, self._group_of[indices], self._shifted(indices))
        return to_device(np.concatenate(list(frames)), self.resources.device)
