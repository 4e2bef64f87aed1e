"""Serialising objects as JSON plus named tensors, and rebuilding them from a list of allowed classes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.released import is_built_in
from ctxam.runtime.stored import Stored


class ForeignClassError(CtxamError):
    """This error is raised when a serialised object names a class that is not among the allowed classes."""


def is_foreign(kind: type) -> bool:
    """Return whether the class `kind` is defined outside ctxam."""
    return not is_built_in(kind)


def class_name(kind: type) -> str:
    """Return the name under which a class is stored. It includes the module only for a class from outside ctxam."""
    return f"{kind.__module__}.{kind.__qualname__}" if is_foreign(kind) else kind.__name__


def _state_of(module: nn.Module) -> dict[str, Tensor]:
    return dict([*module.named_parameters(), *module.named_buffers()])


class Serialiser:
    """Turns objects into JSON values, and collects the `tensors` and `classes` that the JSON names."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.classes: dict[str, type] = {}

    def _each(self, values: Mapping[str, Any], name: str) -> dict[str, Any]:
        return {key: self.describe(value, f"{name}.{key}") for key, value in values.items()}

    def describe(self, value: Any, name: str) -> Any:
        """Return `value` in a form that JSON can hold. `name` is the dotted path from the model to the value."""
        if isinstance(value, Tensor):
            self.tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"tensor": name}
        if isinstance(value, type):
            self.classes[class_name(value)] = value
            return {"class": class_name(value)}
        if isinstance(value, Stored):
            described = self.describe(type(value), name) | {"arguments": self._each(value.arguments(), name)}
            # Constructor arguments fully describe ctxam's modules. A user's module may have other trained tensors.
            if isinstance(value, nn.Module) and is_foreign(type(value)):
                described["state"] = self._each(_state_of(value), f"{name}:state")
            return described
        if isinstance(value, dict):
            require(
                all(isinstance(key, str) for key in value),
                f"{name} has keys that are not strings, so it cannot be stored.",
            )
            return {"mapping": self._each(value, name)}
        if isinstance(value, list | tuple):
            return [self.describe(part, f"{name}.{index}") for index, part in enumerate(value)]
        require(
            isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)),
            f"{name} is a {type(value).__name__} that cannot be stored. A constructor may take finite numbers, "
            "strings, tensors, and lists and dicts of those, so build any layers inside the constructor.",
        )
        return value


@dataclass(frozen=True)
class Deserialiser:
    """The inverse of `Serialiser`: it rebuilds objects from named `tensors`, using only the allowed `classes`."""

    tensors: Mapping[str, Tensor]
    classes: Mapping[str, type]

    def _each(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self.build(value) for key, value in values.items()}

    def build(self, value: Any) -> Any:
        """Rebuild the object that `value` describes, or raise `ForeignClassError` if its class is not allowed."""
        if isinstance(value, list):
            return [self.build(part) for part in value]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return self.tensors[value["tensor"]]
        if "mapping" in value:
            return self._each(value["mapping"])
        if value["class"] not in self.classes:
            raise ForeignClassError(value["class"])
        kind = self.classes[value["class"]]
        if value.keys() == {"class"}:
            return kind
        built = kind(**self._each(value["arguments"]))
        if "state" in value:
            _restore(built, self._each(value["state"]))
        return built


def _restore(module: nn.Module, stored: Mapping[str, Tensor]) -> None:
    state = _state_of(module)
    for name in sorted(state.keys() | stored.keys()):
        fits = name in state and name in stored and state[name].shape == stored[name].shape
        require(fits, f"the constructor of {type(module).__name__} does not make the tensor {name} as it was saved")
        state[name].data = stored[name]
