"""A whole training run: feature extraction, training stages, decoding, and the result files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from torch import nn

from ctxam.corpus.corpora import Corpus, hold_out
from ctxam.corpus.failures import Failure, FailureKind, by_utterance
from ctxam.corpus.usable import unknown_words, warn_of_unseen_phones, without_overlong_transcripts
from ctxam.evaluation.sets import references_of
from ctxam.experiment.evaluation import Evaluation
from ctxam.experiment.keys import key_of
from ctxam.experiment.results import CONFIG, METRICS, REPORT, STAGES, RunFolder
from ctxam.experiment.runner import StageRunner, Trained, Watcher, plan
from ctxam.experiment.sharing import SharedStages
from ctxam.experiment.starting import built_in_start, continuing
from ctxam.features.extractor import Extractor
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.lattice_decoder import LatticeDecoder, pruning_for
from ctxam.inference.scoring import for_inference
from ctxam.io.lists import LISTS, write_lists
from ctxam.model.storage import fingerprint, save_model
from ctxam.report.details import sample_alignments
from ctxam.report.page import write_report
from ctxam.report.runs import SAMPLES
from ctxam.runtime.files import digest, file_digest, write_json
from ctxam.runtime.fingerprints import classes_in
from ctxam.runtime.outputs import MODEL, Output
from ctxam.runtime.progress import Stopwatch, log
from ctxam.runtime.resources import Resources
from ctxam.runtime.serialisation import is_foreign
from ctxam.search.graph import too_many_contexts
from ctxam.search.language import check_language_model
from ctxam.search.lattice import Weights
from ctxam.training.sets import DataSets
from ctxam.training.stage import Stage
from ctxam.training.state import Record

# With fewer training utterances than this, holding one out for development could cost much of the training speech.
FEW_UTTERANCES = 10


class Outcome(NamedTuple):
    """The trained model and the metrics of a run."""

    model: AcousticModel
    metrics: dict[str, Any]  # as in `metrics.json`


@dataclass
class Experiment:
    """A training run, which trains `stages` on `corpus`, evaluates the model and writes the results to `output`.

    If `init` is given, training continues from that model and uses its features. Otherwise `extractor` computes the
    features. With `evaluate`, the development and test sets are decoded. `allow` lists the user-defined classes that
    may be loaded from checkpoints, `watch` is called after each iteration, and `shared` lets the jobs of a sweep reuse
    each other's stages.
    """

    corpus: Corpus
    stages: Mapping[str, Stage]
    extractor: Extractor
    output: Output
    resources: Resources
    init: AcousticModel | None = None
    evaluate: bool = True
    pruning: Mapping[str, float] = field(default_factory=dict)  # the fields of `Pruning` that the user has set
    allow: Sequence[type] = ()
    watch: Watcher | None = None
    report: bool = True
    shared: SharedStages | None = None

    @cached_property
    def _folder(self) -> RunFolder:
        return RunFolder(self.output, self.corpus.lm)

    def run(self) -> Outcome:
        """Train and evaluate, reusing the checkpoints and results of an earlier run where they are still valid."""
        start = self.init or built_in_start(self.stages, self.corpus, self.extractor)
        stages = plan(self.stages, start is not None)
        ranks = self.resources.ranks
        if ranks.first:
            self._folder.publish_early(CONFIG)
        start, corpus = continuing(start, self.corpus, is_given=bool(self.init)) if start else (None, self.corpus)
        corpus = self._with_dev(corpus, needs_dev=any(stage.needs_dev for stage in stages.values()))
        sets = DataSets(corpus, self.resources, self.output.folder, self.output.staged)
        names = [name for name in ("dev", "test") if self.evaluate and getattr(sets.corpus, name)]
        if names and not corpus.lm and (cause := too_many_contexts(corpus.lexicon, corpus.lexicon)):
            log.warning("%s This run trains, but does not decode.", cause)
            names = []
        if names and sets.corpus.lm:
            self.resources.ranks.from_first(partial(check_language_model, sets.corpus.lm, self.resources.cache))
        trained = self._train(stages, start, sets, names)
        key = self._key(trained, sets, names)
        metrics = ranks.from_first(lambda: self._folder.earlier_metrics(key)) or self._finish(trained, sets, names, key)
        if names and "lm_weight" in (picked := metrics["sets"][names[0]]):
            trained.model.weights = Weights(picked["lm_weight"], picked["word_penalty"])
        if ranks.first:
            self.output.publish()
            self._folder.retire_other_stages(stages, from_model=self.init is not None)
            if self.report and not self.output.is_as_written(REPORT):
                write_report([self.output.folder], self.output.staged / REPORT)
                self.output.publish()
        return Outcome(trained.model, metrics)

    def _with_dev(self, corpus: Corpus, needs_dev: bool) -> Corpus:
        """Return `corpus` with a development set, if the evaluation or a stage needs one."""
        if not corpus.dev and needs_dev and not self.evaluate and len(corpus.train) < FEW_UTTERANCES:
            log.info(
                "There is no development set, and too few recordings to hold one out, so the training recordings "
                "serve as the development set too."
            )
            return replace(corpus, dev=corpus.train)
        if not corpus.dev and (self.evaluate or needs_dev):
            train, dev = hold_out(corpus.train, least=int(needs_dev))
            corpus = replace(corpus, train=train, dev=dev)
            log.info("There is no development set, so %d training utterances are held out.", len(dev))
        return corpus

    def _train(
        self, stages: Mapping[str, Stage], start: AcousticModel | None, sets: DataSets, names: list[str]
    ) -> Trained:
        """Run the stages, and write the lists of skipped utterances and unknown words, even if a stage fails."""
        corpus = sets.corpus
        unknown = unknown_words(without_overlong_transcripts(corpus.train).utterances, corpus.lexicon)
        model = start and start.to(self.resources.device)
        if not model:
            warn_of_unseen_phones(corpus.train, corpus.lexicon)
        failed = True
        try:
            extractor = sets.store("train", model.front_end.extractor if model else self.extractor).extractor
            for name in names:
                sets.store(name, extractor)  # Unusable development or test audio should stop the run before training.
            folder = self.output.folder / STAGES
            # Checkpoints may name the classes of the initial model and of the stages' networks, since their code runs
            # anyway.
            allow = [*self.allow, *(kind for kind in classes_in(dict(stages)) if issubclass(kind, nn.Module))]
            allow += [type(module) for module in model.modules() if is_foreign(type(module))] if model else []
            runner = StageRunner(sets, extractor, folder, allow, self.watch, self.shared, self._folder)
            trained = runner.run(stages, model)
            for name in names:
                sets.store(name, trained.model.front_end.extractor)
            if last := _last_aligned(trained):
                sets.failures += [
                    Failure(name, FailureKind.NO_PATH, message) for name, message in last.failures.items()
                ]
            failed = False
            return trained
        finally:
            if self.resources.ranks.first and (not failed or self._folder.is_free):
                write_lists(self.output.staged, sets.failures, unknown, corpus.guessed)
                self._folder.publish_early(*LISTS)

    def _key(self, trained: Trained, sets: DataSets, names: list[str]) -> str:
        """Return a hash of everything that the evaluation depends on."""
        extractor = trained.model.front_end.extractor
        scored = [
            (sets.store(name, extractor).fingerprint, references_of(getattr(sets.corpus, name))) for name in names
        ]
        lm = file_digest(sets.language_model) if names else None
        stages = [(name, key_of(record)) for name, record in trained.records.items()]
        return digest(fingerprint(trained.model), stages, scored, lm, pruning_for(trained.model, **self.pruning))

    def _evaluate(self, model: AcousticModel, sets: DataSets, names: list[str], stopwatch: Stopwatch) -> dict[str, Any]:
        with stopwatch.timing("graph"):
            decoder = LatticeDecoder.for_language_model(model, sets.language_model, self.resources)
        evaluation = Evaluation(model, decoder, pruning_for(model, **self.pruning), self.output.staged)
        extractor = model.front_end.extractor
        with stopwatch.timing("decoding"):
            return {
                name: evaluation.of_set(name, getattr(sets.corpus, name), sets.store(name, extractor)) for name in names
            }

    def _finish(self, trained: Trained, sets: DataSets, names: list[str], key: str) -> dict[str, Any]:
        """Decode the sets `names`, and write the model and the metrics."""
        model = trained.model
        first = self.resources.ranks.first
        staged = self.output.staged
        # The model is saved before decoding, so that it survives if decoding fails.
        if first and names and not self._folder.model.exists():
            self.output.note_work()
            save_model(model, staged / MODEL)
            self._folder.publish_early(MODEL, CONFIG, *LISTS)
        stopwatch = Stopwatch("features", "training", "graph", "decoding")
        stopwatch.seconds["features"] = sets.seconds
        stopwatch.seconds["training"] = sum(record.seconds for record in trained.records.values())
        with for_inference(model):
            results = self._evaluate(model, sets, names, stopwatch) if names else {}
            samples = (
                list(sample_alignments(model, sets.store("train", model.front_end.extractor))) if self.report else []
            )
        aligned = [trained.summaries[name] for name, record in trained.records.items() if record.log_likelihoods]
        metrics = {
            "wer": {name: result["wer"] for name, result in results.items() if "wer" in result},
            "seconds": stopwatch.rounded(),
            "log_likelihood": aligned[-1]["log_likelihood"] if aligned else None,
            "skipped": len(by_utterance(sets.failures)),
            "stages": trained.summaries,
            "sets": results,
            "key": key,
        }
        if first:
            save_model(model, staged / MODEL)
            write_json(staged / SAMPLES, samples)
            write_json(staged / METRICS, metrics)
            self.output.note_work()
            self._folder.replace_results(last_stage=list(trained.records)[-1])
        return metrics


def _last_aligned(trained: Trained) -> Record | None:
    return next((record for record in reversed(trained.records.values()) if record.log_likelihoods), None)
