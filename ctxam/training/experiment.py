"""A whole run: features, stages, decoding, and the files that it leaves."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ctxam.corpus.arpa import read_arpa
from ctxam.corpus.corpora import Corpus, hold_out
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.usable import unknown_words, warn_of_unseen_phones, write_lists
from ctxam.evaluation.sets import far_apart, pick_weights, references_of, report_set
from ctxam.features.extractor import Extractor
from ctxam.features.store import FeatureStore
from ctxam.model.acoustic import AcousticModel
from ctxam.model.cutting import at_silences, joined
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import Speech, Transcripts, batch_frames
from ctxam.model.storage import fingerprint, save_model
from ctxam.report.details import sample_alignments
from ctxam.report.page import write_report
from ctxam.report.runs import SAMPLES
from ctxam.runtime.files import digest, file_digest, sweep, write_json
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.decoder import Decoded, Pruning
from ctxam.training.sets import Sets
from ctxam.training.stage import Record, Stage
from ctxam.training.trainer import Trainer, plan

TUNING_PASSES = 2
REPORT = "report.html"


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
        self.seconds = dict.fromkeys(("features", "training", "graph", "decoding"), 0.0)

    @contextmanager
    def _timed(self, what: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[what] = round(self.seconds[what] + time.perf_counter() - started, 2)

    def _tune(
        self, recogniser: Recogniser, speech: Speech, model: AcousticModel, references: Transcripts
    ) -> dict[str, Decoded]:
        """Pick the weights of `model`, and return the lattices that they were picked on."""
        for _ in range(TUNING_PASSES):
            used, found = model.weights, joined(recogniser.decode(speech, model.weights, self.pruning))
            lattices = {name: one.lattice for name, one in found.items()}
            model.weights = pick_weights(recogniser, lattices, references, used, self.resources.ranks)
            if not far_apart(model.weights, used):
                return found
            log.info(
                "The best LM weight, %.1f, is far from the %.1f that was decoded with.",
                model.weights.lm_weight,
                used.lm_weight,
            )
        log.warning("The best LM weight is at the edge of those tried. Try others with `ctxam decode lm_weight=`.")
        return found

    def _evaluate(self, model: AcousticModel, sets: Sets, stores: dict[str, FeatureStore]) -> dict[str, Any]:
        """Decode each set. The weights are picked on `dev`, and stay in `model`."""
        ranks, results = self.resources.ranks, {}
        with self._timed("graph"):
            recogniser = Recogniser.for_language_model(model, sets.language_model, self.resources)
        for name, store in stores.items():
            utterances, started = getattr(sets.corpus, name), time.perf_counter()
            speech = Speech(at_silences(store), frames=batch_frames(model))
            with self._timed("decoding"):
                if name == "dev" and (references := references_of(utterances)):
                    lattices = self._tune(recogniser, speech, model, references)
                else:
                    lattices = joined(recogniser.decode(speech, model.weights, replace(self.pruning, lattice_beam=0.0)))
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
            corpus = replace(corpus, lexicon=model.lexicon | Lexicon(added))
            model = model.replace(lexicon=corpus.lexicon).to(self.resources.device)
        needed = any(stage.needs_dev for stage in stages.values())
        if not corpus.dev and (self.evaluate or needed):
            train, dev = hold_out(corpus.train, least=int(needed))
            corpus = replace(corpus, train=train, dev=dev)
            log.info("There is no development set, so %d training utterances are held out.", len(corpus.dev))
        names = [name for name in ("dev", "test") if self.evaluate and getattr(corpus, name)]
        if names and corpus.lm:
            read_arpa(corpus.lm)  # a bad line should stop the run now, not after training
        unknown = unknown_words(corpus.train, corpus.lexicon)
        if not model:
            warn_of_unseen_phones(corpus.train, corpus.lexicon)
        sets = Sets(corpus, self.resources, self.feature_folder, self.out)
        try:
            extractor = sets.store("train", model.front_end.extractor if model else self.extractor).extractor
            for name in names:
                sets.store(name, extractor)  # bad audio too should stop the run before training
            trainer = Trainer(sets, extractor, self.out / "stages", self.allow, self.watch)
            model, records, summaries = trainer.run(stages, model)
            stores = {name: sets.store(name, model.front_end.extractor) for name in names}
            aligned = [record for record in records.values() if record.log_likelihoods]
            sets.skips.update(aligned[-1].failures.items() if aligned else ())
        finally:
            if ranks.first:
                write_lists(self.out, sets.skips, unknown, corpus.guessed)
        scored = [(one.fingerprint, references_of(getattr(corpus, name))) for name, one in stores.items()]
        lm = file_digest(sets.language_model) if names else None
        key = digest(fingerprint(model), list(summaries), scored, lm, self.pruning)
        if metrics := ranks.from_first(lambda: self._finished(key)):
            if ranks.first and not (self.out / REPORT).exists():
                write_report([self.out], self.out / REPORT)
            return metrics
        if ranks.first:
            (self.out / REPORT).unlink(missing_ok=True)
            (self.out / "metrics.json").unlink(missing_ok=True)
            save_model(model, self.out / "model")  # now, so that it is there even if decoding fails
        self.seconds["training"] = round(sum(record.seconds for record in records.values()), 2)
        self.seconds["features"] = round(sets.seconds, 2)
        results = self._evaluate(model, sets, stores) if names else {}
        samples = list(sample_alignments(model, sets.store("train", model.front_end.extractor)))
        metrics = {
            "wer": {name: result["wer"] for name, result in results.items() if "wer" in result},
            "seconds": self.seconds,
            "log_likelihood": aligned[-1].log_likelihoods[-1] if aligned else None,
            "skipped": len(sets.skips),
            "stages": summaries,
            "sets": results,
            "key": key,
        }
        if ranks.first:
            save_model(model, self.out / "model")
            write_json(self.out / SAMPLES, samples)
            write_json(self.out / "metrics.json", metrics)
            write_report([self.out], self.out / REPORT)
            sweep(self.out)
        return metrics
