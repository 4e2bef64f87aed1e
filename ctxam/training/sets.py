"""A run's feature stores and language model, and the selection of a subset of the training speech."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.failures import Failure, refuse_if_most
from ctxam.corpus.usable import UsableUtterances, with_transcripts
from ctxam.corpus.utterance import words_of
from ctxam.features.extractor import Extractor
from ctxam.features.precomputed import Precomputed
from ctxam.features.store import FeatureStore
from ctxam.inference.segmenter import LONG_SECONDS
from ctxam.io.timed_labels import TimedLabels, read_corrected
from ctxam.kernels.ragged import rank_within
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.text.kneser_ney import estimate_ngrams

ESTIMATED_LM = "lm.arpa"
# When a stage selects the shortest utterances, it takes this many with the same transcript before it prefers utterances
# with other transcripts.
FREE_REPEATS = 2


@dataclass
class DataSets:
    """The data sets of a run. Each feature store, and the language model, is created on first use and then cached."""

    corpus: Corpus
    resources: Resources
    out: Path
    # The folder in which results are written before the run moves them to `out`; by default `out` itself.
    staged: Path | None = None
    failures: list[Failure] = field(default_factory=list)
    seconds: float = 0.0  # time spent on feature extraction
    _stores: dict[tuple[str, str, tuple[float, ...]], FeatureStore] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        """The folder that holds the feature stores and cached lattices, which other runs may share."""
        return self.resources.store or self.out

    def store(self, name: str, extractor: Extractor, speeds: Sequence[float] = ()) -> FeatureStore:
        """Return the features of the set `train`, `dev` or `test`, with a speed-perturbed copy for each of `speeds`.

        The training set includes only the utterances that have words.
        """
        if (key := (name, repr(extractor), tuple(speeds))) not in self._stores:
            started = time.perf_counter()
            store = self._extract(name, extractor, speeds)
            self._stores[key] = self._stores[name, repr(store.extractor), tuple(speeds)] = store
            self.seconds += time.perf_counter() - started
        return self._stores[key]

    def _extract(self, name: str, extractor: Extractor, speeds: Sequence[float]) -> FeatureStore:
        originals = getattr(self.corpus, name)
        if speeds and isinstance(extractor, Precomputed):
            log.warning("The stage's speeds are ignored, because precomputed features cannot be speed-perturbed.")
            speeds = ()
        utterances = [*originals, *(utterance.at_speed(speed) for speed in speeds for utterance in originals)]
        usable = (
            with_transcripts(utterances, self.corpus.lexicon) if name == "train" else UsableUtterances(utterances, [])
        )
        store = FeatureStore.extract(usable.utterances, extractor, self.resources)
        failures = usable.failures + store.failures
        prefix = "" if name == "train" else f"{name}/"  # different data sets may use the same utterance ids
        self.failures += [replace(failure, utterance=prefix + failure.utterance) for failure in failures]
        refuse_if_most(failures, len(utterances))
        (seconds,) = self.resources.ranks.total(sum(recording.seconds for recording in store.recordings))
        sizes = len(utterances) - len(failures), len(store.speakers), seconds / 3600
        log.info("%s: %d utterances, %d speakers, %.2f hours", name, *sizes)
        return store

    @cached_property
    def corrected(self) -> dict[str, TimedLabels]:
        """The hand-corrected word and phone times from `corpus.corrected`, as a dict keyed by training utterance id."""
        return read_corrected(self.corpus.corrected, self.corpus.train) if self.corpus.corrected else {}

    @cached_property
    def language_model(self) -> Path:
        """The path of the corpus's language model, or else of a trigram estimated from the training transcripts."""
        if self.corpus.lm:
            return self.corpus.lm
        path = (self.staged or self.out) / ESTIMATED_LM
        if self.resources.ranks.first:
            log.info("There is no corpus.lm, so a trigram is estimated from the training text and saved as lm.arpa.")
            lexicon = self.corpus.lexicon
            sentences = (map(lexicon.headword, words_of([utterance], lexicon)) for utterance in self.corpus.train)
            write_text(path, str(estimate_ngrams([*filter(None, words)] for words in sentences)))
        self.resources.ranks.wait()
        return path


def _shortest_first(store: FeatureStore) -> np.ndarray:
    """Return the indices of all ranks' utterances from shortest to longest, but with repeated transcripts postponed.

    Among the utterances with the same transcript, the `FREE_REPEATS` shortest are sorted by length as usual, and the
    others move towards the end. In a large corpus, the shortest utterances can be a few phrases said again and again,
    which cover too few phone contexts.
    """
    ranks = store.resources.ranks
    texts = (" ".join(recording.utterance.words or ()).casefold() for recording in store.recordings)
    checksums = np.array([zlib.crc32(text.encode(errors="replace")) for text in texts], np.int64)
    order = np.argsort(np.concatenate(ranks.gather(store.lengths)), kind="stable")
    transcripts = torch.from_numpy(np.concatenate(ranks.gather(checksums))[order])
    repeats = rank_within(torch.zeros_like(transcripts), transcripts).numpy()
    return order[np.argsort(repeats // FREE_REPEATS, kind="stable")]


def subset(store: FeatureStore, hours: float | None, shortest: bool) -> np.ndarray:
    """Select about `hours` of speech from all ranks, and return the indices in `store` of this rank's selection.

    Recordings longer than `LONG_SECONDS` are left out, and `hours=None` selects all the others. If `shortest` is true,
    the shortest utterances are selected instead of a random sample. The selection does not depend on the number of
    ranks.
    """
    ranks = store.resources.ranks
    shares = ranks.gather(np.array([recording.seconds for recording in store.recordings]))
    seconds = np.concatenate(shares)
    first = sum(map(len, shares[: ranks.rank]))
    order = (
        _shortest_first(store) if shortest else np.random.default_rng(store.resources.seed).permutation(len(seconds))
    )
    order = order[seconds[order] <= LONG_SECONDS]
    require(
        len(order),
        f"All recordings are over {LONG_SECONDS:.0f} s, and the built-in model could not cut them for a flat start. "
        "Mark the start and end of each utterance in a TextGrid for a few minutes of the speech, or start from a "
        "trained model with init=MODEL.",
    )
    chosen = np.sort(order[: 1 + np.searchsorted(np.cumsum(seconds[order]), (hours or np.inf) * 3600)]) - first
    return chosen[(chosen >= 0) & (chosen < len(store.lengths))]
