"""The base class of training stages, each of which takes a model and returns a better one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require, require_positive, require_setting, unless_none
from ctxam.runtime.settings import Settings
from ctxam.training.released import OpeningAliases, StageAliases
from ctxam.training.state import State, TrainingData


@dataclass(kw_only=True)
class Stage(Settings, StageAliases):
    """A stage is one step of a training recipe: a dataclass of settings whose `iterate` method improves a model.

    A run calls `setup` once and then `iterate` once per iteration, and passes the final model to the next stage. To
    write a stage, subclass `Stage` as a dataclass and define `iterate`.

    Args:
        iterations: The number of iterations. A checkpoint is written after each one.
        hours: The approximate number of hours of training speech to use. If unset, all the speech is used.
        shortest: Whether `hours` selects the shortest utterances rather than a random sample. At most two utterances
            with the same transcript are then selected, unless more are needed to reach `hours`.
        speeds: The speed-perturbation factors, such as [0.9, 1.1]. Each is from 0.5 to 2, and is not 1. The stage also
            trains on a copy of the speech at each speed, and the copies count as new speakers.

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
        require_positive(iterations=self.iterations, **unless_none(hours=self.hours))
        require(
            self.hours or not self.shortest,
            "shortest=true needs a number of hours to select. Set hours, or set shortest=false to use all the data.",
        )
        others = {speed for speed in self.speeds if 0.5 <= speed <= 2 and speed != 1}
        allowed = "a list of distinct factors from 0.5 to 2, other than 1"
        require_setting(len(others) == len(self.speeds), "speeds", self.speeds, allowed)

    def require_no_data(self) -> None:
        """Refuse the settings that select training data. A stage that reads no data calls this method.

        Raises:
            CtxamError: If `hours` or `speeds` is set, or if `iterations` is not 1.
        """
        plain = self.iterations == 1 and not (self.hours or self.speeds)
        require(
            plain, "This stage reads no training data, so hours, speeds and iterations have no effect. Remove them."
        )

    @property
    def needs_stages(self) -> list[str]:
        """This property lists the names of the earlier stages whose models this stage reads.

        The list is empty by default. Override it in a stage that calls `TrainingData.result_of`.
        """
        return []

    def setup(self, model: AcousticModel, data: TrainingData) -> State:
        """Create the state that the first iteration receives.

        Override this method to return a subclass of `State` with further fields. A run that resumes from a checkpoint
        calls this method too, and then restores the state's checkpointed fields.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            A `State` that holds the model and the data.
        """
        return State(model, data)

    def iterate(self, state: Any) -> State:
        """Run one iteration of the stage.

        Every stage defines this method. It may change the model's weights in place.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state for the next iteration. The model of the last state is the stage's result.
        """
        raise NotImplementedError


class Opening(OpeningAliases, ABC):
    """A mixin for a stage that can be the first of a recipe, because it creates its own initial model."""

    @abstractmethod
    def _initial_model(self, data: TrainingData) -> AcousticModel:
        """Build the untrained acoustic model that the stage starts from, using the training `data`."""
