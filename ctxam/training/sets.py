"""A run's speech and language model, each made when it is first asked for."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.kneser_ney import estimate_ngrams
from ctxam.corpus.usable import transcribed
from ctxam.corpus.utterance import Skips
from ctxam.features.extractor import Extractor
from ctxam.features.store import FeatureStore, survey
from ctxam.model.cutting import LONG_SECONDS
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources


@dataclass
class Sets:
    corpus: Corpus
    resources: Resources
    folder: Path  # for features and lattices, which other runs may share
    out: Path
    skips: Skips = field(default_factory=Skips)
    seconds: float = 0.0  # spent on features
    _stores: dict[tuple[str, str, tuple[float, ...]], FeatureStore] = field(default_factory=dict)

    def store(self, name: str, extractor: Extractor, speeds: Sequence[float] = ()) -> FeatureStore:
        """The features of `train`, `dev` or `test`, with a copy at each of `speeds`.

        Those of `train` are only of the utterances that have words.
        """
        if (key := (name, repr(extractor), tuple(speeds))) not in self._stores:
            utterances, skips, started = getattr(self.corpus, name), Skips(), time.perf_counter()
            utterances = [*utterances, *(one.at_speed(speed) for speed in speeds for one in utterances)]
            usable = transcribed(utterances, self.corpus.lexicon, skips) if name == "train" else utterances
            recordings = survey(usable, extractor, self.resources, skips)
            store = FeatureStore(
                recordings, extractor.fitted([one.rate for one in recordings]), self.resources, skips, self.folder
            )
            self.seconds += time.perf_counter() - started
            # Sets may use the same names, so those outside training are marked.
            self.skips.update((one if name == "train" else f"{name}/{one}", why) for one, why in skips.reasons.items())
            skips.refuse_if_most(len(skips), len(utterances))
            hours, count = sum(recording.seconds for recording in recordings) / 3600, len(utterances) - len(skips)
            log.info("%s: %d utterances, %d speakers, %.2f hours", name, count, len(store.speakers), hours)
            self._stores[key] = self._stores[name, repr(store.extractor), tuple(speeds)] = store
        return self._stores[key]

    @cached_property
    def language_model(self) -> Path:
        if self.corpus.lm:
            return self.corpus.lm
        if self.resources.ranks.first:
            log.info("There is no corpus.lm, so a trigram is estimated from the training text: lm.arpa.")
            spelled = (map(self.corpus.lexicon.spelling, utterance.words or ()) for utterance in self.corpus.train)
            write_text(self.out / "lm.arpa", str(estimate_ngrams([one for one in words if one] for words in spelled)))
        self.resources.ranks.wait()
        return self.out / "lm.arpa"


def subset(store: FeatureStore, hours: float | None, shortest: bool) -> np.ndarray:
    """This rank's part of about `hours` of speech, with no long recording. The choice is the same on any ranks."""
    ranks = store.resources.ranks
    shares = ranks.gather(np.array([recording.seconds for recording in store.recordings]))
    seconds, first = np.concatenate(shares), sum(map(len, shares[: ranks.rank]))
    order = (
        np.argsort(np.concatenate(ranks.gather(store.lengths)), kind="stable")
        if shortest
        else np.random.default_rng(store.resources.seed).permutation(len(seconds))
    )
    order = order[seconds[order] <= LONG_SECONDS]
    require(
        len(order),
        f"All recordings are over {LONG_SECONDS:.0f} s, and a flat start needs shorter ones. "
        "Mark the utterances of a few minutes in a TextGrid, or give init=MODEL.",
    )
    chosen = np.sort(order[: 1 + np.searchsorted(np.cumsum(seconds[order]), (hours or np.inf) * 3600)]) - first
    return chosen[(chosen >= 0) & (chosen < len(store.lengths))]
