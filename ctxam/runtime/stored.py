"""What a model folder can hold: objects that can say how to construct them again."""

import inspect
from typing import Any

from ctxam.runtime.errors import require


class Stored:
    """An object that is rebuilt by calling its class with `arguments()`.

    The arguments may be tensors, other `Stored` objects, classes, and what JSON can hold.
    """

    def arguments(self) -> dict[str, Any]:
        """By default, the attributes named like the constructor's parameters."""
        parameters = inspect.signature(type(self)).parameters.values()
        names = [entry.name for entry in parameters if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)]
        for name in names:
            require(
                hasattr(self, name),
                f"{type(self).__name__} is built from `{name}`, but does not keep it. Add `self.{name} = {name}`.",
            )
        return {name: getattr(self, name) for name in names}

    def replace(self, **changes: Any) -> Any:
        """A new object that shares all but `changes` with this one."""
        return type(self)(**self.arguments() | changes)
