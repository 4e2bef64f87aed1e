"""Running stages in order, and taking up where an earlier run stopped."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.experiment import checkpoints
from ctxam.experiment.keys import empty_records, key_of
from ctxam.experiment.results import RunFolder
from ctxam.experiment.sharing import SharedStages
from ctxam.experiment.stage_folders import StageFolder
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import batch_frames
from ctxam.inference.segmenter import Segmenter
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.report.details import tying_details
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.outputs import Output
from ctxam.runtime.progress import log, track
from ctxam.training.job import Job, Record
from ctxam.training.seeding import with_short_pieces
from ctxam.training.sets import Sets, subset
from ctxam.training.stage import Opening, Stage

TRANSFORMS = "speaker_transforms"
Watcher = Callable[[str, Record, AcousticModel], None]  # called after each iteration, with the stage's name


def plan(stages: Mapping[str, Stage], has_model: bool) -> dict[str, Stage]:
    """The stages to run. A model to go on from takes the place of the opening stage."""
    names = list(stages)
    require(names, "The experiment has no stages.")
    for name in names:
        require(name.replace("-", "_").isidentifier(), f'A stage is named "{name}". Use only letters, digits and _.')
        require(
            name == names[0] or not isinstance(stages[name], Opening),
            f"Stage {name} starts from nothing, so it must come first.",
        )
    opens = isinstance(stages[names[0]], Opening)
    require(has_model or opens, f"Stage {names[0]} needs a trained model. Give init=RUN/model.")
    require(
        len(names) > (has_model and opens), "This experiment only starts from nothing. Drop init=, or choose another."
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
    model: AcousticModel
    records: dict[str, Record]  # by stage
    summaries: dict[str, dict[str, Any]]  # likewise, as in `metrics.json`


def _progress_line(model: AcousticModel, record: Record, aligned_before: int) -> str:
    sizes = model.scorer.sizes()
    facts = [f"{sizes[what]:,} {what}" for what in ("emissions", "gaussians") if what in sizes]
    if len(record.log_likelihoods) > aligned_before:
        facts.append(f"log-likelihood {record.log_likelihoods[-1]:.3f}")
    facts += [f"{what.replace('_', ' ')} {values[-1]:.4g}" for what, values in record.curves.items()]
    return ", ".join(facts)


def _scale_of(model: AcousticModel) -> tuple[object, type]:
    """What two models must share for their likelihoods to be compared. A front end never changes in place."""
    return model.front_end, type(model.scorer)


@dataclass
class StageRunner:
    sets: Sets
    extractor: Extractor  # until a model has its own
    folder: Path  # gets one folder per stage
    allow: Sequence[type] = ()
    watch: Watcher | None = None
    shared: SharedStages | None = None
    run_folder: RunFolder | None = None  # by default, that which holds `folder`

    @cached_property
    def _run_folder(self) -> RunFolder:
        return self.run_folder or RunFolder(Output(self.folder.parent), self.sets.corpus.lm)

    def _restore(self, name: str, stage: Stage, folder: Path, key: str) -> checkpoints.Checkpoint | None:
        resources = self.sets.resources
        latest = resources.ranks.from_first(lambda: checkpoints.latest(folder, key))
        if latest is None:
            return None
        checkpoint = checkpoints.restore(*latest, self.allow, resources.device)
        log.info("%s: %d of %d iterations were done before.", name, checkpoint.record.iterations, stage.iterations)
        resources.ranks.wait()  # the first rank will delete this checkpoint
        return checkpoint

    def _features(self, stage: Stage, model: AcousticModel | None) -> FeatureSet:
        store = self.sets.store("train", model.front_end.extractor if model else self.extractor, stage.speeds)
        trained = None if isinstance(stage, Opening) else model
        store = Segmenter(trained).along_transcripts(store) if trained else with_short_pieces(store)
        return FeatureSet.of(store, subset(store, stage.hours, stage.shortest), batch_frames(model))

    def _start(
        self,
        stage: Stage,
        model: AcousticModel | None,
        folder: Path,
        empty: Record,
        checkpoint: checkpoints.Checkpoint | None,
    ) -> tuple[AcousticModel, Job]:
        """The stage as it was left, or at its beginning."""
        model, record, state = checkpoint or (model, empty, {})
        features = self._features(stage, model)
        if TRANSFORMS in state:
            features = features.adapted(SpeakerTransforms(state.pop(TRANSFORMS)))
        elif model and not checkpoint:
            features = SpeakerAdapter(model).adapt(features)
        job = Job(self.sets, features, folder, record, self.allow, stage.speeds, state)
        if model is None:
            assert isinstance(stage, Opening)
            model = stage.create(job)
        return model, job

    def _clocks(self) -> np.ndarray:
        """Seconds on the wall, but for those spent on features, and of the CPU."""
        return np.array([time.perf_counter() - self.sets.seconds, time.process_time()])

    def _run_stage(
        self, name: str, stage: Stage, model: AcousticModel | None, folder: Path, empty: Record
    ) -> tuple[AcousticModel, Record]:
        started = self._clocks()
        checkpoint = self._restore(name, stage, folder, key_of(empty))
        if checkpoint and (checkpoint.record.stopped or checkpoint.record.iterations == stage.iterations):
            return checkpoint.model, checkpoint.record
        model, job = self._start(stage, model, folder, empty, checkpoint)
        record = job.record
        started -= record.seconds, record.core_seconds
        for iteration in track(range(record.iterations, stage.iterations), name, stage.iterations - record.iterations):
            aligned_before = len(record.log_likelihoods)
            scale = _scale_of(model)
            model = stage.step(model, job, iteration)
            require(isinstance(model, AcousticModel), f"The step of stage {name} must return the model.")
            if _scale_of(model) != scale:
                record.comparable_from = len(record.log_likelihoods)
            job.ranks.copy_from_first(*model.state_dict().values())  # or their rounding would drift apart
            record.iterations += 1
            finished = record.stopped or record.iterations == stage.iterations
            if finished and job.last_alignment and job.last_alignment.phones == model.hmms.phones:
                record.details = tying_details(model.hmms.tying, job.last_alignment.alignment, job.ranks)
            record.seconds, record.core_seconds = (self._clocks() - started).tolist()
            if job.ranks.first:
                transforms = {TRANSFORMS: job.features.transforms.matrices} if job.features.transforms else {}
                self._run_folder.before_checkpoint()
                checkpoints.store(job.folder, record, model, job.state | transforms, finished)
            log.info(
                "%s %d/%d: %s", name, record.iterations, stage.iterations, _progress_line(model, record, aligned_before)
            )
            if self.watch:
                self.watch(name, record, model)
            if finished:
                break
        return model, record

    @contextmanager
    def _stage_folder(self, name: str, empty: Record) -> Iterator[Path]:
        """Yield the folder in which the stage trains, and which then becomes `stages/NAME`."""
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
        """Train from `model`, or from nothing. `stages` come from `plan`."""
        empty = list(empty_records(self.sets, self.extractor, stages, model))
        records = {}
        summaries = {}
        for (name, stage), record in zip(stages.items(), empty, strict=True):
            with self._stage_folder(name, record) as folder:
                model, record = self._run_stage(name, stage, model, folder, record)
            records[name] = record
            summaries[name] = {
                "log_likelihood": next(reversed(record.log_likelihoods), None),
                **model.scorer.sizes(),
                "seconds": round(record.seconds, 2),
                "core_seconds": round(record.core_seconds, 2),
            }
        assert model
        return Trained(model, records, summaries)
