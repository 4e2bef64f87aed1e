"""Finished stages that the jobs of a sweep have in common. A stage's key names all that its result depends on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from ctxam.experiment import checkpoints
from ctxam.runtime.files import digest
from ctxam.runtime.progress import log


@dataclass(frozen=True)
class SharedStages:
    folder: Path
    setting: tuple[object, ...] = ()  # what else a sweep may compare, such as back ends

    @contextmanager
    def stage(self, key: str, own: Path) -> Iterator[None]:
        """Around training the stage `key` in the folder `own`: fetch it if a job has finished it, and else offer it.

        Other jobs that want the same stage wait meanwhile. If this one dies, its lock is freed and the next trains it.
        """
        place = self.folder / digest(key, self.setting)
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(place.with_suffix(".lock")):
            if checkpoints.is_finished(place, key) and not checkpoints.is_finished(own, key):
                log.info("%s: another job of the sweep has trained this stage.", own.name.partition(".")[0])
                checkpoints.copy(place, own)
            yield
            if not checkpoints.is_finished(place, key):
                checkpoints.copy(own, place)
