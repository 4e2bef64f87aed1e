"""Running stages in order, and taking up where an earlier run stopped."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from os.path import isfile
from pathlib import Path
from typing import Any

from ctxam.corpus.corpora import Corpus
from ctxam.emissions.mixtures import MixtureScorer
from ctxam.features.store import FeatureStore
from ctxam.model.acoustic import AcousticModel
from ctxam.model.speech import Speech
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.progress import log, track
from ctxam.training import checkpoints
from ctxam.training.data import subset
from ctxam.training.stage import Job, Opening, Record, Stage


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
    return {name: stages[name] for name in names[has_model and opens :]}


def _stage_key(before: str, stage: Stage) -> str:
    values = [getattr(stage, field.name) for field in fields(stage)]
    files = [file_digest(Path(value)) for value in values if isinstance(value, str) and isfile(value)]
    return digest(before, type(stage).__module__, stage, files)


def size_of(model: AcousticModel) -> dict[str, int]:
    size = {"emissions": model.scorer.num_emissions}
    return size | {"gaussians": len(model.scorer.means)} if isinstance(model.scorer, MixtureScorer) else size


@dataclass
class Trainer:
    corpus: Corpus
    store: FeatureStore
    folder: Path  # gets one folder per stage
    allow: Sequence[type] = ()
    watch: Callable[[str, Record, AcousticModel], None] | None = None  # called after each iteration

    def _run_stage(
        self, name: str, stage: Stage, model: AcousticModel | None, key: str
    ) -> tuple[AcousticModel, Record]:
        resources, folder = self.store.resources, self.folder / name
        started, record = time.perf_counter(), Record(key)
        speech = Speech(self.store, subset(self.store, stage.hours, stage.shortest))
        if found := resources.ranks.gather(checkpoints.latest(folder, key))[0]:
            place, record = found
            log.info("%s: %d of %d iterations were done before.", name, record.iterations, stage.iterations)
            model, transforms = checkpoints.restore(place, self.allow)
            model.to(resources.device)
            speech.transforms = None if transforms is None else transforms.to(resources.device)
            resources.ranks.wait()  # the first rank will delete this checkpoint
        job = Job(self.corpus, speech, folder, record)
        if model is None:
            assert isinstance(stage, Opening)
            model = stage.create(job)
        elif not found:
            speech.adapt(model)
        for iteration in track(range(record.iterations, stage.iterations), name, stage.iterations - record.iterations):
            aligned = len(record.log_likelihoods)
            model = stage.step(model, job, iteration)
            require(isinstance(model, AcousticModel), f"The step of stage {name} must return the model.")
            record.iterations += 1
            now = time.perf_counter()
            record.seconds, started = record.seconds + now - started, now
            if resources.ranks.first:
                checkpoints.store(folder, record, model, speech.transforms, record.iterations == stage.iterations)
            facts = [f"{count:,} {what}" for what, count in size_of(model).items()]
            facts += [f"log-likelihood {value:.3f}" for value in record.log_likelihoods[aligned:][-1:]]
            log.info("%s %d/%d: %s", name, record.iterations, stage.iterations, ", ".join(facts))
            if self.watch:
                self.watch(name, record, model)
        return model, record

    def run(
        self, stages: Mapping[str, Stage], model: AcousticModel | None
    ) -> tuple[AcousticModel, dict[str, Record], dict[str, Any]]:
        """The last model, and each stage's record and summary. `stages` come from `plan`."""
        transcripts = [(utterance.id, utterance.words) for utterance in self.corpus.train]
        data = self.store.fingerprint, transcripts, str(self.corpus.lexicon), sorted(self.corpus.groups.items())
        key = digest(*data, self.store.resources.seed, model and fingerprint(model))
        records, summaries = {}, {}
        for name, stage in stages.items():
            key = _stage_key(key, stage)
            model, records[name] = self._run_stage(name, stage, model, key)
            likelihood = next(reversed(records[name].log_likelihoods), None)
            summaries[name] = {
                "log_likelihood": likelihood,
                **size_of(model),
                "seconds": round(records[name].seconds, 2),
            }
        assert model
        return model, records, summaries
