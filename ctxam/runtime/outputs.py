"""A command's output folder, managed so that no work is lost and no stale result is mistaken for a new one.

A command writes its results into a scratch folder ("stages" them), and moves them into the output folder ("publishes"
them) only when it has succeeded. A ledger records the checksum of each published file. A later run may overwrite a file
that still has that checksum. A file that a person has edited is moved to `earlier/` instead.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path

from ctxam.runtime.errors import CtxamError, some_of
from ctxam.runtime.files import (
    EARLIER,
    MARKER,
    PARTIAL,
    STAGED,
    claim,
    digest,
    file_digest,
    remove,
    remove_partial_files,
    write_json,
)
from ctxam.runtime.progress import log

LEDGER = "written.json"
MODEL = "model"  # The model folder is published as a whole, since a part of a model is of no use.


def checksum(path: Path) -> str:
    """Return a checksum of a file, or of all but the hidden files in a folder."""
    if not path.is_dir():
        return file_digest(path)
    return digest([(part.name, checksum(part)) for part in sorted(path.iterdir()) if not part.name.startswith(".")])


@dataclass
class Ledger:
    """The record of the result files that earlier runs have written to one output folder, with their checksums."""

    checksums: dict[str, str] = field(default_factory=dict)  # by relative path
    # This is false while the folder has only the lists, such as `skipped.txt`, that a refused run wrote.
    holds_work: bool = False
    model: str = ""  # the fingerprint of the model that made the results, where the folder does not hold that model
    selection: str = ""  # the settings by which the segments of the folder's data sets were chosen


class Output:
    """The output folder (`out=`) of a command, with the scratch folder `staged` in which new results wait.

    Any rank may write into `staged`, but only rank 0 may call the methods. Results are named by their paths relative to
    the output folder, with forward slashes.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.staged = folder / STAGED
        self.worked = False  # whether this run has stored a checkpoint or published its results
        self.published: set[str] = set()  # the names of the results that this run has published

    @cached_property
    def ledger(self) -> Ledger:
        """The recorded checksums of the folder's results, or a new `Ledger` if its file is missing or invalid."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            ledger = Ledger(**json.loads((self.folder / MARKER / LEDGER).read_bytes()))
            if not any(os.path.isabs(name) or ".." in Path(name).parts for name in ledger.checksums):
                return ledger
        # Versions 0.1 and 0.2 kept no ledger, so none of their files is known to be safe to replace.
        return Ledger(holds_work=any(path.name[0] != "." and path.suffix != ".log" for path in self.folder.iterdir()))

    def _save_ledger(self) -> None:
        write_json(self.folder / MARKER / LEDGER, asdict(self.ledger))

    @property
    def is_protected(self) -> bool:
        """Whether the output folder holds checkpoints or results from earlier runs, and none from this run yet.

        A run that fails at this point must leave the folder as it was.
        """
        return self.ledger.holds_work and not self.worked

    def note_work(self) -> None:
        """Record in the ledger that this run has stored a checkpoint or a result, which later runs must protect."""
        if not self.worked:
            self.worked = self.ledger.holds_work = True
            self._save_ledger()

    def staged_names(self) -> list[str]:
        """Return the relative paths of the results in the scratch folder, with any model folder first."""
        names = (path.relative_to(self.staged).as_posix() for path in self.staged.rglob("*") if path.is_file())
        is_model = (self.staged / MODEL / "tensors.safetensors").is_file()
        return [MODEL] * is_model + sorted(name for name in names if not (is_model and name.startswith(f"{MODEL}/")))

    def is_as_written(self, name: str) -> bool:
        """Return whether the result `name` exists and is unchanged since a run published it."""
        path = self.folder / name
        return name in self.ledger.checksums and path.exists() and checksum(path) == self.ledger.checksums[name]

    def adopt(self, name: str) -> None:
        """Record the current checksum of the result `name`, so that it counts as published and unedited."""
        self.ledger.checksums[name] = checksum(self.folder / name)
        self._save_ledger()

    @cached_property
    def _earlier_folder(self) -> Path:
        """The folder `earlier/NUMBER`, in which this run keeps the results that it replaces."""
        return next(path for number in count(1) if not (path := self.folder / EARLIER / str(number)).exists())

    def set_aside(self, name: str) -> Path:
        """Move the file or folder `name` to the same relative path under `earlier/NUMBER`, and return the new path."""
        if (self._earlier_folder / name).exists():
            del self._earlier_folder
        target = self._earlier_folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self.folder / name, target)
        return target

    def retire(self, names: Iterable[str], keep: bool = False) -> None:
        """Remove the earlier results `names` from the output folder.

        A result that a person may have edited is moved to `earlier/NUMBER` and not deleted. With `keep`, every result
        is moved there.
        """
        kept = []
        names = list(dict.fromkeys(names))
        for name in names:
            if os.path.lexists(path := self.folder / name):
                if keep or not self.is_as_written(name):
                    self.set_aside(name)
                    kept.append(name)
                else:
                    remove(path.rename(self.folder / f"{PARTIAL}old") if path.is_dir() else path)
                with suppress(OSError):
                    os.removedirs(path.parent)  # removes only empty folders; `folder` always holds the marker
        if kept:
            log.warning("Earlier files are kept in %s: %s", self._earlier_folder, some_of(kept, 5))
        if [name for name in names if self.ledger.checksums.pop(name, None)]:
            self._save_ledger()

    def publish(self, names: Iterable[str] | None = None) -> None:
        """Move the results `names`, by default all results, from the scratch folder into the output folder."""
        fresh = {name: checksum(self.staged / name) for name in (self.staged_names() if names is None else names)}
        same = {name for name in fresh if (self.folder / name).exists() and checksum(self.folder / name) == fresh[name]}
        self.retire(name for name in reversed(fresh) if name not in same)
        self.ledger.checksums |= fresh
        self.published.update(fresh)
        # The ledger is saved first, so that no file of this run looks edited if the process is killed.
        self._save_ledger()
        for name in fresh:
            if name in same:
                remove(self.staged / name)
            else:
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(self.staged / name, self.folder / name)

    def replace_results(self, usual: Iterable[str], stays: Callable[[str], bool] = lambda name: False) -> None:
        """Move all new results into the output folder, and remove or set aside the earlier results that are stale.

        Args:
            usual: The names of the results that the command can write. They identify the earlier results in a folder
                that has no ledger (the record of the files that ctxam wrote).
            stays: A function that says whether the earlier result with a given name is still valid.
        """
        fresh = {*self.staged_names(), *self.published}
        self.retire(name for name in (*self.ledger.checksums, *usual) if name not in fresh and not stays(name))
        self.publish()


@contextmanager
def writing_to(folder: Path, command: str) -> Iterator[Output]:
    """Lock `folder` for `command`, and yield its `Output`.

    If the folder holds an earlier run's work, and this run raises a `CtxamError` before it has stored a checkpoint or a
    result, the lines that this run added to the log file are removed again.
    """
    with claim(folder, command):
        remove_partial_files(folder)
        output, journal = Output(folder), folder / f"{command}.log"
        before = journal.stat() if journal.exists() else None
        protected = output.is_protected
        try:
            yield output
        except CtxamError:
            if protected and not output.worked and before:
                os.truncate(journal, before.st_size)
                os.utime(journal, ns=(before.st_atime_ns, before.st_mtime_ns))
            raise
        finally:
            remove(output.staged)
