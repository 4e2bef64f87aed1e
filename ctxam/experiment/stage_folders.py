"""Choosing a stage's folder, so that no earlier checkpoint is lost and no stale checkpoint is reused.

A stage's own folder is `stages/NAME`. If that folder holds checkpoints that were trained with other settings or data,
the stage trains in `stages/NAME.KEY`, where KEY is a hash of its inputs. The old checkpoints are moved to `earlier/`
only when the stage has finished.
"""

import shutil
from dataclasses import asdict, replace
from pathlib import Path

from ctxam.experiment import checkpoints
from ctxam.experiment.keys import BEFORE, CODE, changes, key_of
from ctxam.runtime.errors import some_of
from ctxam.runtime.files import EARLIER, remove, write_json
from ctxam.runtime.outputs import Output
from ctxam.runtime.progress import log
from ctxam.training.state import Record


class StageFolder:
    """Chooses the folder in which one stage trains, given the record `wanted` that lists the stage's inputs.

    Only rank 0 may use this class.
    """

    def __init__(self, output: Output, own: Path, wanted: Record) -> None:
        self.output = output
        self.own = own
        self.wanted = wanted
        self.keys = key_of(wanted), wanted.key  # the second is the key that versions 0.1 and 0.2 used
        self.beside = own.with_name(f"{own.name}.{key_of(wanted)[:8]}")

    def _latest(self, folder: Path) -> tuple[Path, Record] | None:
        return checkpoints.latest(folder, *self.keys, report=True)

    def _adopt(self, place: Path, record: Record) -> None:
        """Add the stage's inputs to the `record` of the checkpoint at `place`, if ctxam 0.1 or 0.2 wrote it.

        Later runs then recognise the checkpoint's audio by its content, and not by the files' paths and dates.
        """
        if record.inputs:
            return
        if any(name.startswith(CODE) for name in self.wanted.inputs):
            log.warning(
                "%s: an older ctxam wrote this checkpoint, and did not record a checksum of your own Python code. If "
                "you have edited that code since, move %s away and run again.",
                *(self.own.name, self.own),
            )
        write_json(place / checkpoints.RECORD, asdict(replace(record, inputs=self.wanted.inputs)))

    def _explain_restart(self) -> None:
        name = self.own.name
        records = checkpoints.records(self.own)
        if not records or any(key_of(record) in self.keys for _, record in records):
            return
        earlier = records[0][1].inputs
        if not earlier:
            log.warning(
                "%s starts again, since a setting or the data has changed. An older ctxam wrote its checkpoint, so a "
                "new path or modification time of an audio file counts as a change.",
                name,
            )
        elif changed := changes(earlier, self.wanted.inputs):
            log.warning("%s starts again, since this has changed: %s.", name, some_of(changed, 6))
        elif earlier.get(BEFORE) != self.wanted.inputs.get(BEFORE):
            log.info("%s starts again, since a stage before it has changed.", name)

    def prepare(self) -> Path:
        """Return the folder in which the stage trains, after putting the latest reusable checkpoint there.

        A checkpoint is reusable if it was trained with the same settings, data and code. It may come from any earlier
        run in the output folder, including the runs kept under `earlier/`.
        """
        if found := self._latest(self.own):
            self._adopt(*found)
            if found[0] == self.own or not (self.own / checkpoints.RECORD).exists():
                return self.own
            # Versions 0.1 and 0.2 kept a new run's iterations beside an older run's finished model.
            self.beside.mkdir(exist_ok=True)
            for path in (path for path in (self.own / checkpoints.KEPT, found[0]) if path.exists()):
                remove(self.beside / path.name)
                shutil.move(path, self.beside)
        if found := self._latest(self.beside):
            self._adopt(*found)
            return self.beside
        folder = self.beside if checkpoints.has_work(self.own) else self.own
        shelved = (
            path
            for name in (self.own.name, self.beside.name)
            for path in self.output.folder.glob(f"{EARLIER}/*/{self.own.parent.name}/{name}")
        )
        saved = [
            (found[1].iterations, found[1].position, path)
            for path in shelved
            if (found := checkpoints.latest(path, *self.keys))
        ]
        if saved:
            log.info("%s: taking the checkpoint that was kept in %s.", self.own.name, max(saved)[-1])
            checkpoints.copy(max(saved)[-1], folder)
            if found := self._latest(folder):
                self._adopt(*found)
        else:
            self._explain_restart()
        return folder

    def abandon(self) -> None:
        """Remove the temporary folder `stages/NAME.KEY` after a failure, unless it holds a checkpoint."""
        if not checkpoints.has_work(self.beside):
            remove(self.beside)

    def commit(self, folder: Path) -> None:
        """Rename the finished stage's `folder` to `stages/NAME`, and move what was there to `earlier/`."""
        if folder != self.own:
            self.output.note_work()
            self.output.retire([self.own.relative_to(self.output.folder).as_posix()], keep=True)
            folder.rename(self.own)
