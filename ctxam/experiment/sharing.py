"""Sharing finished training stages among the jobs of a Hydra sweep.

A stage's key is the hash of its inputs, so two stages with the same key have the same result.
"""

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
    """A `folder` of finished stages that all the jobs of a sweep share, stored by the hash (key) of their inputs."""

    folder: Path
    setting: tuple[object, ...] = ()  # other values that must match for jobs to share a stage, such as the back end

    @contextmanager
    def stage(self, key: str, own: Path) -> Iterator[None]:
        """Wrap the training of one stage, so that only one job of the sweep trains it.

        `key` is the hash of the stage's inputs, and `own` is this job's folder for the stage. If a job has finished the
        stage, the stage's shared folder is copied to `own` before the block. Otherwise `own` is copied to the shared
        folder after the block. Other jobs that need the same stage wait on a lock meanwhile. If this job dies, the lock
        is released and the next job trains the stage.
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
