"""A whole run: features, stages, decoding, and the files that it leaves."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ctxam.corpus.arpa import read_arpa
from ctxam.corpus.corpora import Corpus, hold_out
from ctxam.corpus.kneser_ney import estimate_ngrams
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.utterance import Skips, Utterance
from ctxam.evaluation.sets import pick_weights, references_of, report_set
from ctxam.features.mel import Extractor
from ctxam.features.store import FeatureStore, fit_rate, survey
from ctxam.model.acoustic import AcousticModel
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import Speech
from ctxam.model.storage import fingerprint, save_model
from ctxam.runtime.files import digest, file_digest, sweep, write_json, write_text
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.decoder import Pruning
from ctxam.training.data import transcribed, unknown_words, warn_of_unseen_phones
from ctxam.training.stage import Record, Stage
from ctxam.training.trainer import Trainer, plan


def write_lists(out: Path, skips: Skips, unknown: Counter[str] | None = None) -> None:
    """Write `skipped.txt` and `unknown_words.txt`, empty or not, so that no stale list survives."""
    write_text(out / "skipped.txt", str(skips))
    if unknown is not None:
        write_text(out / "unknown_words.txt", (f"{word}\t{count}\n" for word, count in unknown.most_common()))
    if skips:
        log.warning("%d utterances were skipped; %s says why.", len(skips), out / "skipped.txt")


@dataclass
class Experiment:
    corpus: Corpus
    stages: Mapping[str, Stage]
    extractor: Extractor
    out: Path
    feature_folder: Path
    resources: Resources
    init: AcousticModel | None = None
    evaluate: bool = True
    pruning: Pruning = field(default_factory=Pruning)
    allow: Sequence[type] = ()
    watch: Callable[[str, Record, AcousticModel], None] | None = None

    def __post_init__(self) -> None:
        self.skips = Skips()
        self.seconds = dict.fromkeys(("features", "training", "graph", "decoding"), 0.0)

    @contextmanager
    def _timed(self, what: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[what] = round(self.seconds[what] + time.perf_counter() - started, 2)

    def _store(
        self, name: str, utterances: list[Utterance], extractor: Extractor, lexicon: Lexicon | None = None
    ) -> FeatureStore:
        """The features of one set. With a `lexicon`, only of the utterances that have words."""
        skips = Skips()
        with self._timed("features"):
            recordings = survey(
                transcribed(utterances, lexicon, skips) if lexicon else utterances, self.resources, skips
            )
            store = FeatureStore(
                recordings, fit_rate(extractor, recordings), self.resources, skips, self.feature_folder
            )
        # Sets may use the same names, so those outside training are marked.
        self.skips.update((one if lexicon else f"{name}/{one}", reason) for one, reason in skips.reasons.items())
        skips.refuse_if_most(len(skips), len(utterances))
        hours = sum(recording.seconds for recording in recordings) / 3600
        log.info(
            "%s: %d utterances, %d speakers, %.2f hours", name, len(utterances) - len(skips), len(store.speakers), hours
        )
        return store

    def _language_model(self, corpus: Corpus) -> Path:
        if corpus.lm:
            return corpus.lm
        if self.resources.ranks.first:
            log.info("There is no corpus.lm, so a trigram is estimated from the training text: lm.arpa.")
            spelled = (map(corpus.lexicon.spelling, utterance.words or ()) for utterance in corpus.train)
            write_text(
                self.out / "lm.arpa", str(estimate_ngrams([word for word in words if word] for words in spelled))
            )
        self.resources.ranks.wait()
        return self.out / "lm.arpa"

    def _evaluate(
        self, model: AcousticModel, corpus: Corpus, lm: Path, stores: dict[str, FeatureStore]
    ) -> dict[str, Any]:
        """Decode each set. The weights are picked on `dev`, and stay in `model`."""
        ranks, results = self.resources.ranks, {}
        with self._timed("graph"):
            recogniser = Recogniser.for_language_model(model, lm, self.resources)
        for name, store in stores.items():
            utterances, started = getattr(corpus, name), time.perf_counter()
            tuning = name == "dev" and references_of(utterances)
            with self._timed("decoding"):
                pruning = self.pruning if tuning else replace(self.pruning, lattice_beam=0.0)
                lattices = recogniser.decode(Speech(store), model.weights, pruning)
                if tuning:
                    model.weights = pick_weights(recogniser, lattices, tuning, model.weights, ranks)
                results[name] = report_set(recogniser, lattices, utterances, model.weights, self.out / name, ranks)
            results[name]["seconds"] = round(time.perf_counter() - started, 2)
        return results

    def _finished(self, key: str) -> dict[str, Any] | None:
        try:
            metrics = json.loads((self.out / "metrics.json").read_text(encoding="utf-8"))
            return metrics if metrics["key"] == key and (self.out / "model").is_dir() else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def run(self) -> dict[str, Any]:
        """Train and evaluate, and return what `metrics.json` holds."""
        corpus, ranks, model, stages = (
            self.corpus,
            self.resources.ranks,
            self.init,
            plan(self.stages, self.init is not None),
        )
        if model:
            # The model's own entries carry what it learned about pronunciations; the corpus adds its new words.
            added = (
                (word, variant)
                for word, variant in corpus.lexicon.entries()
                if model and model.lexicon.spelling(word) is None
            )
            corpus = replace(corpus, lexicon=Lexicon([*model.lexicon.entries(), *added]))
            model = model.replace(lexicon=corpus.lexicon).to(self.resources.device)
        if self.evaluate and not corpus.dev:
            train, dev = hold_out(corpus.train)
            corpus = replace(corpus, train=train, dev=dev)
            log.info("There is no development set, so %d training utterances are held out.", len(corpus.dev))
        names = [name for name in ("dev", "test") if self.evaluate and getattr(corpus, name)]
        if names and corpus.lm:
            read_arpa(corpus.lm)  # a bad line should stop the run now, not after training
        unknown = unknown_words(corpus.train, corpus.lexicon)
        if not model:
            warn_of_unseen_phones(corpus.train, corpus.lexicon)
        try:
            store = self._store(
                "train", corpus.train, model.front_end.extractor if model else self.extractor, corpus.lexicon
            )
            stores = {name: self._store(name, getattr(corpus, name), store.extractor) for name in names}
            model, records, summaries = Trainer(corpus, store, self.out / "stages", self.allow, self.watch).run(
                stages, model
            )
            aligned = [record for record in records.values() if record.log_likelihoods]
            self.skips.update(aligned[-1].failures.items() if aligned else ())
        finally:
            if ranks.first:
                write_lists(self.out, self.skips, unknown)
        lm = self._language_model(corpus) if names else None
        sets = [(one.fingerprint, references_of(getattr(corpus, name))) for name, one in stores.items()]
        key = digest(fingerprint(model), list(summaries), sets, lm and file_digest(lm), self.pruning)
        if metrics := ranks.gather(self._finished(key))[0]:
            return metrics
        if ranks.first:
            (self.out / "metrics.json").unlink(missing_ok=True)
            save_model(model, self.out / "model")  # now, so that it is there even if decoding fails
        self.seconds["training"] = round(sum(record.seconds for record in records.values()), 2)
        results = self._evaluate(model, corpus, lm, stores) if lm else {}
        metrics = {
            "wer": {name: result["wer"] for name, result in results.items() if "wer" in result},
            "seconds": self.seconds,
            "log_likelihood": aligned[-1].log_likelihoods[-1] if aligned else None,
            "skipped": len(self.skips),
            "stages": summaries,
            "sets": results,
            "key": key,
        }
        if ranks.first:
            save_model(model, self.out / "model")
            write_json(self.out / "metrics.json", metrics)
            sweep(self.out)
        return metrics
