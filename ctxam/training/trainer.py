"""Running stages in order, and taking up where an earlier run stopped."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from os.path import isfile
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ctxam.features.extractor import Extractor
from ctxam.model.acoustic import AcousticModel
from ctxam.model.cutting import along_transcripts
from ctxam.model.speech import Speech, batch_frames
from ctxam.model.storage import fingerprint
from ctxam.report.details import tying_details
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.progress import log, track
from ctxam.training import checkpoints
from ctxam.training.sets import Sets, subset
from ctxam.training.stage import LAST_ALIGNMENT, Job, Opening, Record, Stage

TRANSFORMS = "speaker_transforms"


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


def _stage_key(before: str, stage: Stage) -> str:
    values = [getattr(stage, field.name) for field in fields(stage)]
    files = [file_digest(Path(value)) for value in values if isinstance(value, str) and isfile(value)]
    return digest(before, type(stage).__module__, stage, files)


@dataclass
class Trainer:
    sets: Sets
    extractor: Extractor  # until a model has its own
    folder: Path  # gets one folder per stage
    allow: Sequence[type] = ()
    watch: Callable[[str, Record, AcousticModel], None] | None = None  # called after each iteration

    def _start(self, name: str, stage: Stage, model: AcousticModel | None, key: str) -> tuple[AcousticModel, Job]:
        """The stage as it was left, or at its beginning."""
        resources, folder, record = self.sets.resources, self.folder / name, Record(key)
        state: dict[str, Tensor] = {}
        if found := resources.ranks.from_first(lambda: checkpoints.latest(folder, key)):
            place, record = found
            log.info("%s: %d of %d iterations were done before.", name, record.iterations, stage.iterations)
            model, state = checkpoints.restore(place, self.allow)
            model, state = model.to(resources.device), {what: one.to(resources.device) for what, one in state.items()}
            resources.ranks.wait()  # the first rank will delete this checkpoint
        extractor = model.front_end.extractor if model else self.extractor
        if model and found and found[0] == folder:  # finished
            return model, Job(self.sets, Speech(self.sets.store("train", extractor)), folder, record)
        store = self.sets.store("train", extractor, stage.speeds)
        if model and not isinstance(stage, Opening):
            store = along_transcripts(store, model)
        speech = Speech(store, subset(store, stage.hours, stage.shortest), batch_frames(model))
        speech.transforms = state.pop(TRANSFORMS, None)
        job = Job(self.sets, speech, folder, record, self.allow, stage.speeds, state)
        if model is None:
            assert isinstance(stage, Opening)
            return stage.create(job), job
        if not found:
            speech.adapt(model)
        return model, job

    def _run_stage(
        self, name: str, stage: Stage, model: AcousticModel | None, key: str
    ) -> tuple[AcousticModel, Record]:
        def clocks() -> np.ndarray:
            return np.array([time.perf_counter() - self.sets.seconds, time.process_time()])

        started = clocks()
        model, job = self._start(name, stage, model, key)
        record = job.record
        for iteration in track(range(record.iterations, stage.iterations), name, stage.iterations - record.iterations):
            if record.stopped:
                break
            aligned = len(record.log_likelihoods)
            model = stage.step(model, job, iteration)
            require(isinstance(model, AcousticModel), f"The step of stage {name} must return the model.")
            record.iterations += 1
            finished = record.stopped or record.iterations == stage.iterations
            if finished and LAST_ALIGNMENT in job.memo and job.memo[LAST_ALIGNMENT][0] == model.hmms.phones:
                record.details = tying_details(model.hmms.tying, job.memo[LAST_ALIGNMENT][1], job.ranks)
            now = clocks()
            record.seconds, record.core_seconds = (now - started + (record.seconds, record.core_seconds)).tolist()
            started, transforms = now, job.speech.transforms
            if job.ranks.first:
                state = job.state if transforms is None else job.state | {TRANSFORMS: transforms}
                checkpoints.store(job.folder, record, model, state, finished)
            sizes = model.scorer.sizes()
            facts = [f"{sizes[what]:,} {what}" for what in ("emissions", "gaussians") if what in sizes]
            facts += [f"log-likelihood {value:.3f}" for value in record.log_likelihoods[aligned:][-1:]]
            facts += [f"{what.replace('_', ' ')} {values[-1]:.4g}" for what, values in record.curves.items()]
            log.info("%s %d/%d: %s", name, record.iterations, stage.iterations, ", ".join(facts))
            if self.watch:
                self.watch(name, record, model)
        return model, record

    def run(
        self, stages: Mapping[str, Stage], model: AcousticModel | None
    ) -> tuple[AcousticModel, dict[str, Record], dict[str, Any]]:
        """The last model, and each stage's record and summary. `stages` come from `plan`."""
        corpus = self.sets.corpus

        def heard(name: str) -> tuple[str, list[Any]]:
            return self.sets.store(name, self.extractor).fingerprint, [
                (one.id, one.words) for one in getattr(corpus, name)
            ]

        data = *heard("train"), str(corpus.lexicon), sorted(corpus.groups.items())
        key = digest(*data, self.sets.resources.seed, model and fingerprint(model))
        records, summaries = {}, {}
        for name, stage in stages.items():
            if stage.needs_dev:
                key = digest(key, *heard("dev"), corpus.lm and file_digest(corpus.lm))
            key = _stage_key(key, stage)
            model, record = self._run_stage(name, stage, model, key)
            records[name], summaries[name] = (
                record,
                {
                    "log_likelihood": next(reversed(record.log_likelihoods), None),
                    **model.scorer.sizes(),
                    "seconds": round(record.seconds, 2),
                    "core_seconds": round(record.core_seconds, 2),
                },
            )
        assert model
        return model, records, summaries
