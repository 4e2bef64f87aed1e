"""A stage turns a model into a better model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.settings import Settings
from ctxam.training.released import OpeningAliases, StageAliases
from ctxam.training.state import State, TrainingData


@dataclass(kw_only=True)
class Stage(Settings, StageAliases):
    """A dataclass of settings, with an `iterate` method that improves a model.

    Args:
        iterations: The number of iterations. Each is checkpointed.
        hours: Train on about this many hours of the speech. Unset, on all of it.
        shortest: Whether those hours are the shortest utterances, and not a random choice. More than two
            utterances with the same transcript are taken only if the others are too few.
        speeds: Also train on copies at these speeds, such as [0.9, 1.1], which count as new speakers.

    Examples:
        >>> @dataclasses.dataclass(kw_only=True)
        ... class Measure(ctxam.training.Stage):
        ...     def iterate(self, state):
        ...         state.data.record.plot(frames=state.align().frames)
        ...         return state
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
        runs = type(self).iterate is not Stage.iterate or type(self).step is not Stage.step
        require(runs, f"{type(self).__name__} must define iterate(self, state).")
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
        """The names of the earlier stages whose models this stage reads."""
        return []

    def setup(self, model: AcousticModel, data: TrainingData) -> State:
        """Return the first state. After a restart `model` is the checkpoint's, and the saved fields are filled in."""
        return State(model, data)

    def iterate(self, state: Any) -> State:
        """Run one iteration on the kind of state that `setup` gave, and return the next. Weights may be changed."""
        raise NotImplementedError


class Opening(OpeningAliases, ABC):
    """Marks a stage that can come first, because it makes its own model."""

    @abstractmethod
    def _initial_model(self, data: TrainingData) -> AcousticModel:
        """Return the untrained model."""
