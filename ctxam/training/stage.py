"""A stage turns a model into a better model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.settings import Settings
from ctxam.training.job import Job


@dataclass(kw_only=True)
class Stage(Settings, ABC):
    """A dataclass of settings, with a `step` from a model to a better one.

    A step may rely only on the model, `job.record`, `job.state` and `job.kept`, since only those survive a restart.

    Args:
        iterations: the number of steps. Each is checkpointed.
        hours: train on about this much of the data. Unset, on all of it.
        shortest: those hours are the shortest utterances, not a random choice.
        speeds: also train on copies at these speeds, as new speakers.

    Examples:
        >>> @dataclasses.dataclass(kw_only=True)
        ... class Measure(ctxam.training.Stage):
        ...     def step(self, model, job, iteration):
        ...         job.record.plot(frames=job.align(model).frames)
        ...         return model
        >>> Measure(hours=2).iterations
        1
    """

    needs_dev: ClassVar[bool] = False
    iterations: int = 1
    hours: float | None = None
    shortest: bool = False
    speeds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.iterations > 0, "iterations must be positive.")
        require(self.hours is None or self.hours > 0, "hours must be positive.")
        require(self.hours or not self.shortest, "shortest needs hours; set shortest=false to use all the data.")
        others = {speed for speed in self.speeds if 0.5 <= speed <= 2 and speed != 1}
        require(len(others) == len(self.speeds), "speeds must differ from 1 and from each other, and be from 0.5 to 2.")

    def require_no_data(self) -> None:
        """Refuse the settings that choose data, for a stage that reads none."""
        plain = self.iterations == 1 and not (self.hours or self.speeds)
        require(plain, "this stage reads no data, so it takes no hours, speeds or iterations.")

    @property
    def needs_stages(self) -> list[str]:
        """The earlier stages whose models it reads."""
        return []

    @abstractmethod
    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        """The `iteration` of `job`, counted from 0. It returns the next model, and may change `model` in place."""


class Opening(ABC):
    """Marks a stage that can come first, because it makes its own model."""

    @abstractmethod
    def create(self, job: Job) -> AcousticModel:
        """The untrained model for `job`."""
