"""Moving a training run's model and results into its output folder together, so that they always match."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctxam.io.lists import LISTS
from ctxam.report.runs import SAMPLES
from ctxam.runtime.outputs import MODEL, Output, checksum
from ctxam.runtime.progress import log
from ctxam.training.sets import ESTIMATED_LM

REPORT, METRICS, CONFIG, STAGES = "report.html", "metrics.json", "config.yaml", "stages"
RESULTS = (
    *(REPORT, METRICS, SAMPLES, CONFIG, ESTIMATED_LM, *LISTS),
    *(f"{name}/{file}" for name in ("dev", "test") for file in ("hyp.txt", "ref.txt")),
)


class RunFolder:
    """The output folder of a training run, which keeps the model and its results consistent.

    `lm` is the language model that the user gave, if any. That file is kept even if an earlier run wrote it into this
    folder. Only rank 0 may use this class.
    """

    def __init__(self, output: Output, lm: Path | None) -> None:
        self.output = output
        self.model = output.folder / MODEL
        self._inputs = {ESTIMATED_LM} if lm and lm.resolve() == (output.folder / ESTIMATED_LM).resolve() else set()

    def _earlier_results(self) -> list[str]:
        names = (*RESULTS, *self.output.ledger.checksums)
        return [name for name in names if name not in {MODEL, *self._inputs, *self.output.published}]

    @property
    def is_free(self) -> bool:
        """Whether the output folder has no model, and either holds no earlier run's work or already holds this run's.

        Results may then be moved into the folder before this run ends, since they replace nothing of value.
        """
        return not (self.output.is_protected or self.model.exists())

    def publish_early(self, *names: str) -> None:
        """Move the results `names` from the scratch folder into the output folder now, before the run ends.

        Nothing is moved unless `is_free` is true, so that an earlier run's model stays together with its own results.
        """
        if self.is_free:
            if MODEL in names:  # A user who deleted the earlier model may have left that model's results behind.
                self.output.retire(self._earlier_results())
            self.output.publish(name for name in names if (self.output.staged / name).exists())

    def before_checkpoint(self) -> None:
        """Mark the output folder as holding this run's work, before the first checkpoint is written."""
        if not self.output.worked:
            self.output.note_work()
            self.publish_early(CONFIG)

    def earlier_metrics(self, key: str) -> dict[str, Any] | None:
        """Return the metrics of an earlier run, or None unless that run's model and results are intact.

        `key` is the hash of everything that the evaluation depends on, and the earlier run must have the same hash.
        """
        output = self.output
        with suppress(OSError, ValueError, LookupError, TypeError):
            metrics = json.loads((output.folder / METRICS).read_bytes())
            if metrics["key"] != key:
                return None
            if not output.is_as_written(MODEL):
                log.warning(
                    "%s is missing, damaged or replaced. It is restored from the last stage's checkpoint.", self.model
                )
                return None
            results = {METRICS, *output.ledger.checksums} - {MODEL, REPORT, *output.staged_names(), *self._inputs}
            return metrics if all(map(output.is_as_written, results - {CONFIG})) else None
        return None

    def replace_results(self, last_stage: str) -> None:
        """Move the new model and results into the output folder.

        An earlier model in the folder is moved to `earlier/` with its results, unless it is identical to the new model
        or to the checkpoint of the stage named `last_stage`.
        """
        output = self.output
        copies = output.staged / MODEL, output.folder / STAGES / last_stage / MODEL
        if self.model.exists() and checksum(self.model) not in map(checksum, copies):
            output.retire([*self._earlier_results(), MODEL], keep=True)
        output.replace_results(RESULTS, stays=self._inputs.__contains__)

    def retire_other_stages(self, own: Collection[str], from_model: bool) -> None:
        """Move to `earlier/` the folder of every stage whose name is not in `own`, the names of this run's stages.

        `from_model` says that the run started from a given model, which may lie in one of those folders. In that case
        only the temporary folders of unfinished stages, `stages/NAME.KEY`, are moved.
        """
        folders = (path for path in sorted((self.output.folder / STAGES).iterdir()) if path.is_dir())
        others = (path.name for path in folders if path.name not in own and path.name[0] != ".")
        self.output.retire((f"{STAGES}/{name}" for name in others if "." in name or not from_model), keep=True)
