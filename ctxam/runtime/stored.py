"""What a model folder can hold: objects that can say how to construct them again."""

import inspect
from typing import Any


class Stored:
    """An object that is rebuilt by calling its class with `arguments()`.

    The arguments may be tensors, other `Stored` objects, classes, and what JSON can hold.
    """

    def arguments(self) -> dict[str, Any]:
        """By default, the attributes named like the constructor's parameters."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def replace(self, **changes: Any) -> Any:
        """A new object that shares all but `changes` with this one."""
        return type(self)(**self.arguments() | changes)
