"""The base class of objects that can be saved in a model folder."""

import inspect
from typing import Any

from ctxam.runtime.errors import require


class Stored:
    """An object that is rebuilt by calling its class with `arguments()`.

    The arguments may be tensors, other `Stored` objects, classes, and what JSON can hold.
    """

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments that rebuild this object.

        By default, each parameter of the constructor is read from the attribute of the same name. Override this method
        if the object keeps its arguments in another form.

        Returns:
            A mapping from parameter names to values. A value may be a tensor, another `Stored` object, a class, or
            anything that JSON can hold.

        Raises:
            CtxamError: If the object has no attribute for one of the constructor's parameters.
        """
        parameters = inspect.signature(type(self)).parameters.values()
        names = [entry.name for entry in parameters if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)]
        for name in names:
            require(
                hasattr(self, name),
                f"{type(self).__name__} is built from `{name}`, but does not keep it. Add `self.{name} = {name}`.",
            )
        return {name: getattr(self, name) for name in names}

    def replace(self, **changes: Any) -> Any:
        """Return a new object of the same class, with some constructor arguments changed.

        Args:
            **changes: New values for constructor arguments, by name.

        Returns:
            The new object. The other arguments, including tensors, are passed to its constructor without being copied.
        """
        return type(self)(**self.arguments() | changes)
