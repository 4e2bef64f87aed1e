"""Support for modules whose `load_state_dict` must restore more than parameters and buffers."""

import json
import warnings
import zlib
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.runtime.errors import CtxamError


def bytes_tensor(data: bytes) -> Tensor:
    """Encode `data` as a float32 tensor, which every file format for state dicts can hold.

    The data is compressed, and each byte becomes one float. The bytes therefore survive operations that users apply to
    a whole state dict, such as averaging checkpoints or casting to half precision. zlib's checksum reveals any damage.
    """
    return torch.from_numpy(np.frombuffer(zlib.compress(data, 1), np.uint8).astype(np.float32))


def tensor_bytes(tensor: Tensor) -> bytes:
    """Decode a tensor from `bytes_tensor` into the original bytes."""
    try:
        return zlib.decompress(tensor.detach().cpu().float().round().to(torch.uint8).numpy().tobytes())
    except zlib.error:
        raise CtxamError(
            "The saved state is damaged, or is an average of state dicts from modules that were built differently."
        ) from None


def json_tensor(value: Any) -> Tensor:
    """Encode a JSON-serialisable `value` as a tensor for a state dict."""
    return bytes_tensor(json.dumps(value).encode())


def tensor_json(tensor: Tensor) -> Any:
    """Decode a tensor from `json_tensor` into the original value."""
    return json.loads(tensor_bytes(tensor))


class Restorable(nn.Module):
    """A module whose state dict holds more than parameters and buffers. A subclass overrides the hooks it needs.

    Torch's own `get_extra_state` is not used, because state dicts from earlier versions would then fail to load for a
    missing key.
    """

    # No extra key may be the name of an attribute, or `functional_call` would replace that attribute.
    _extra_keys: ClassVar[tuple[str, ...]] = ()
    _without_extras: ClassVar[str | None] = None  # the warning for a state dict that lacks the extra keys

    def _extra_state(self) -> dict[str, Tensor]:
        """Return the extra state-dict entries to save, as one tensor for each key in `_extra_keys`."""
        return {}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        """Restore the extra entries from `state`, this module's state dict, before torch loads the other tensors."""

    def _identity(self) -> dict[str, str]:
        """Return the settings that the module's tensors are valid for, such as the phone set.

        The result maps each setting's name to its value as text. These values are saved in the state dict's metadata,
        and are compared with the module's own values on loading.
        """
        return {}

    def _on_other_identity(self, names: list[str]) -> None:
        """Handle a state dict that was saved with other values of the settings `names`. By default, refuse it."""
        raise CtxamError(
            f"The state dict was saved with other {' and '.join(names)}. Build the module as the saved one was built."
        )

    def _refresh(self) -> None:
        """Recompute what is derived from this module's own parameters and buffers, which have just been loaded."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + key: tensor for key, tensor in self._extra_state().items()})
        if hasattr(destination, "_metadata"):
            destination._metadata.setdefault(prefix[:-1], {}).update(self._identity())

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, strict: bool, missing_keys: list[str],
        unexpected_keys: list[str], error_msgs: list[str],
    ) -> None:  # fmt: skip
        own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        absent = [key for key in self._extra_keys if state_dict.pop(prefix + key, None) is None]
        try:
            if differing := [name for name, text in self._identity().items() if local_metadata.get(name, text) != text]:
                self._on_other_identity(differing)
            if len(absent) < len(self._extra_keys):
                self._restore(own)
            elif own and self._without_extras:
                warnings.warn(self._without_extras, stacklevel=2)
        except (ValueError, LookupError, TypeError) as error:
            cause = error if isinstance(error, CtxamError) else f"It is incomplete or damaged ({error!r})."
            error_msgs.append(f'The state of the {type(self).__name__} "{prefix[:-1]}" cannot be loaded. {cause}')
            return
        arguments = local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self._refresh()
