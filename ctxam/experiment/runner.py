"""Running training stages in order, and resuming from the checkpoints of an earlier run."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.emissions.mixtures import MixtureScorer
from ctxam.experiment import checkpoints
from ctxam.experiment.keys import empty_records, key_of
from ctxam.experiment.results import RunFolder
from ctxam.experiment.sharing import SharedStages
from ctxam.experiment.stage_folders import StageFolder
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.cutting import cut_recordings
from ctxam.inference.scoring import batch_frames
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.report.details import tying_details
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.outputs import Output
from ctxam.runtime.progress import log, track
from ctxam.training.fine_tuning import NETWORK_SCORERS, report_dropped
from ctxam.training.released import runnable
from ctxam.training.seeding import with_short_pieces
from ctxam.training.sets import DataSets, subset
from ctxam.training.stage import Opening, Stage
from ctxam.training.state import Record, State, TrainingData

TRANSFORMS = "data.transforms"
Watcher = Callable[[str, Record, AcousticModel], None]  # called after each iteration, with the stage's name


def plan(stages: Mapping[str, Stage], has_model: bool) -> dict[str, Stage]:
    """Check the names and the order of `stages`, and return the stages that are to run.

    If there is an initial model, a first stage that trains from scratch (an `Opening`) is left out.
    """
    names = list(stages)
    require(names, "The experiment has no stages.")
    for name in names:
        require(
            name.replace("-", "_").isidentifier(),
            f'A stage is named "{name}". Use only letters, digits, _ and -, and do not begin with a digit.',
        )
        require(
            name == names[0] or not isinstance(stages[name], Opening),
            f"Stage {name} trains a model from scratch, so it must come first.",
        )
    opens = isinstance(stages[names[0]], Opening)
    require(has_model or opens, f"Stage {names[0]} needs a trained model. Give init=RUN/model.")
    require(
        len(names) > (has_model and opens),
        "The experiment's only stage trains from scratch, and init= replaces that stage. Remove init=, or choose an "
        "experiment with more stages.",
    )
    names = names[has_model and opens :]
    for place, name in enumerate(names):
        for other in stages[name].needs_stages:
            require(
                other in names[:place],
                f'Stage {name} needs an earlier stage "{other}". {suggest(other, names[:place])}',
            )
    return {name: stages[name] for name in names}


class Trained(NamedTuple):
    """The final model of a run, with each stage's progress log (`Record`) and its summary for `metrics.json`."""

    model: AcousticModel
    records: dict[str, Record]  # by stage
    summaries: dict[str, dict[str, Any]]  # by stage, as in `metrics.json`


def own_likelihood(record: Record, model: AcousticModel) -> float | None:
    """Return the log-likelihood per frame of the last alignment in `record`, or None if the stage made no alignment.

    `record` is the log of the stage that produced `model`. The result is also None for a neural network whose training
    alignments all came from another model, since their likelihoods do not describe the network.
    """
    is_teachers = type(model.scorer) in NETWORK_SCORERS and record.comparable_from >= len(record.log_likelihoods)
    return None if is_teachers else next(reversed(record.log_likelihoods), None)


def _progress_line(model: AcousticModel, record: Record, aligned_before: int) -> str:
    sizes = model.scorer.sizes()
    facts = [f"{sizes[what]:,} {what}" for what in ("emissions", "gaussians") if what in sizes]
    if len(record.log_likelihoods) > aligned_before and own_likelihood(record, model) is not None:
        facts.append(f"log-likelihood {record.log_likelihoods[-1]:.3f}")
    facts += [f"{what.replace('_', ' ')} {values[-1]:.4g}" for what, values in record.curves.items()]
    return ", ".join(facts)


def _scale_of(model: AcousticModel) -> tuple[object, type]:
    """Return the front end and scorer class, which two models must share for their likelihoods to be comparable.

    A front end never changes in place, so comparing the objects is enough.
    """
    return model.front_end, type(model.scorer)


@dataclass
class StageRunner:
    """The training loop, which runs stages in order, writes a checkpoint after each iteration and resumes from it."""

    sets: DataSets
    extractor: Extractor  # used until there is a model, which has its own extractor
    folder: Path  # the folder that holds one subfolder per stage
    allow: Sequence[type] = ()
    watch: Watcher | None = None
    shared: SharedStages | None = None
    run_folder: RunFolder | None = None  # by default, the parent of `folder`

    @cached_property
    def _run_folder(self) -> RunFolder:
        return self.run_folder or RunFolder(Output(self.folder.parent), self.sets.corpus.lm)

    def _restore(self, name: str, stage: Stage, folder: Path, key: str) -> checkpoints.Checkpoint | None:
        resources = self.sets.resources
        latest = resources.ranks.from_first(lambda: checkpoints.latest(folder, key))
        if latest is None:
            return None
        checkpoint = checkpoints.restore(*latest, self.allow, resources.device)
        done, steps = checkpoint.record.iterations, f", and {checkpoint.record.position} steps of the next iteration"
        log.info(
            "%s: %d of %d iterations were done before%s.",
            name,
            done,
            stage.iterations,
            steps * bool(checkpoint.record.position),
        )
        resources.ranks.wait()  # Rank 0 will delete this checkpoint, so every rank must first have read it.
        return checkpoint

    def _features(self, stage: Stage, model: AcousticModel | None) -> FeatureSet:
        store = self.sets.store("train", model.front_end.extractor if model else self.extractor, stage.speeds)
        trained = None if isinstance(stage, Opening) else model
        store = cut_recordings(store, trained) if trained else with_short_pieces(store, self.sets.corpus.lexicon)
        return FeatureSet.of(store, subset(store, stage.hours, stage.shortest), batch_frames(model))

    def _start(
        self,
        stage: Stage,
        model: AcousticModel | None,
        folder: Path,
        empty: Record,
        checkpoint: checkpoints.Checkpoint | None,
    ) -> tuple[Callable[[State], State], State]:
        """Return the stage's iteration function, and its state: restored from `checkpoint`, or else newly set up.

        `empty` is the new `Record` with which the stage begins if there is no checkpoint.
        """
        model, record, saved = checkpoint or (model, empty, {})
        features = self._features(stage, model)
        if (transforms := saved.pop(TRANSFORMS, None)) is not None:
            features = features.adapted(SpeakerTransforms(transforms))
        elif model and not checkpoint:
            features = SpeakerAdapter(model).adapt(features)
        steps, data = runnable(stage, TrainingData(self.sets, features, folder, record, self.allow, stage.speeds))
        if model is None:
            assert isinstance(stage, Opening)
            model = stage._initial_model(data)
        state = steps.setup(model, data)
        require(isinstance(state, State), f"{type(stage).__name__}.setup must return a ctxam.training.State.")
        return steps.iterate, state._restored(saved)

    def _store(self, state: State, finished: bool) -> None:
        data = state.data
        if data.ranks.first:
            self._run_folder.before_checkpoint()
            transforms = {TRANSFORMS: data.features.transforms.matrices if data.features.transforms else None}
            checkpoints.store(data.folder, data.record, state.model, state._saved() | transforms, finished)

    def _clocks(self) -> np.ndarray:
        """Read two clocks, in seconds: wall-clock time less feature extraction, and this process's CPU time."""
        return np.array([time.perf_counter() - self.sets.seconds, time.process_time()])

    def _run_stage(
        self, name: str, stage: Stage, model: AcousticModel | None, folder: Path, empty: Record
    ) -> tuple[AcousticModel, Record]:
        started = self._clocks()
        checkpoint = self._restore(name, stage, folder, key_of(empty))
        if checkpoint and (checkpoint.record.stopped or checkpoint.record.iterations == stage.iterations):
            return checkpoint.model, checkpoint.record
        iterate, state = self._start(stage, model, folder, empty, checkpoint)
        record, ranks = state.data.record, state.data.ranks
        started -= record.seconds, record.core_seconds
        for iteration in track(range(record.iterations, stage.iterations), name, stage.iterations - record.iterations):
            aligned_before = len(record.log_likelihoods)
            scale, before = _scale_of(state.model), state.model.scorer
            while record.iterations == iteration:
                # The next alignment needs only the previous alignment's paths. Keeping its batches would raise the peak
                # memory.
                paths = state.alignment and replace(state.alignment, batches=[])
                state = replace(state, iteration=iteration, position=record.position, alignment=paths)
                state = iterate(state)
                require(isinstance(state, State), f"{type(stage).__name__}.iterate must return the state.")
                if _scale_of(state.model) != scale:
                    record.comparable_from, scale = len(record.log_likelihoods), _scale_of(state.model)
                # Rounding would otherwise make the ranks' models drift apart.
                ranks.copy_from_first(*state.model.state_dict().values())
                record.position = state.position
                record.iterations += not state.position
                finished = not state.position and (record.stopped or record.iterations == stage.iterations)
                if finished and state.alignment is not None and state.alignment is not paths:
                    record.details = tying_details(state.model.hmms.tying, state.alignment, ranks)
                record.seconds, record.core_seconds = (self._clocks() - started).tolist()
                self._store(state, finished)
            if isinstance(state.model.scorer, MixtureScorer):
                report_dropped(before, f"stage {name} trains mixtures")
            progress = _progress_line(state.model, record, aligned_before)
            log.info("%s %d/%d: %s", name, record.iterations, stage.iterations, progress)
            if self.watch:
                self.watch(name, record, state.model)
            if finished:
                break
        return state.model, record

    @contextmanager
    def _stage_folder(self, name: str, empty: Record) -> Iterator[Path]:
        """Yield the folder in which the stage trains. The folder becomes `stages/NAME` when the block succeeds."""
        ranks = self.sets.resources.ranks
        folders = StageFolder(self._run_folder.output, self.folder / name, empty)
        folder = ranks.from_first(folders.prepare)
        if not ranks.first:
            yield folder
            return
        try:
            with self.shared.stage(key_of(empty), folder) if self.shared else nullcontext():
                yield folder
        except BaseException:
            folders.abandon()
            raise
        folders.commit(folder)

    def run(self, stages: Mapping[str, Stage], model: AcousticModel | None) -> Trained:
        """Train `stages`, which come from `plan`, starting from `model` or from scratch if that is None."""
        empty = list(empty_records(self.sets, self.extractor, stages, model))
        records = {}
        summaries: dict[str, dict[str, Any]] = {}
        for (name, stage), record in zip(stages.items(), empty, strict=True):
            with self._stage_folder(name, record) as folder:
                model, record = self._run_stage(name, stage, model, folder, record)
            records[name] = record
            summaries[name] = {
                "log_likelihood": own_likelihood(record, model),
                **model.scorer.sizes(),
                "seconds": round(record.seconds, 2),
                "core_seconds": round(record.core_seconds, 2),
            }
            if record.curves:
                summaries[name]["figures"] = {what: values[-1] for what, values in record.curves.items()}
        assert model
        return Trained(model, records, summaries)
