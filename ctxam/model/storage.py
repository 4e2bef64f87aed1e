"""Saving and reading a model folder: `model.json`, `tensors.safetensors` and `lexicon.txt`.

The folder holds only data, and no code from it is ever run.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ctxam.emissions.frames import evaluating, score_utterances
from ctxam.model.description import LEXICON, PARTS, ModelDeserialiser, ModelSerialiser
from ctxam.model.migrations import FORMAT, migrated, without_additions
from ctxam.model.model import Model
from ctxam.runtime.errors import CtxamError, MissingPackageError, require, require_type
from ctxam.runtime.files import atomic, digest, sync
from ctxam.runtime.memory import collection_paused
from ctxam.runtime.own_code import own_code
from ctxam.runtime.progress import log
from ctxam.runtime.serialisation import ForeignClassError, Serialiser, class_name, is_foreign
from ctxam.text.files import clean, read_lines, read_text
from ctxam.text.lexicon import Lexicon, Pronunciation

M = TypeVar("M", bound=Model)
DESCRIPTION, TENSORS = "model.json", "tensors.safetensors"
PROBE_FRAMES = 200
# The exceptions that building a model from damaged or edited files may raise.
DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError, SafetensorError


class DamagedModelError(CtxamError):
    """A model's files are missing, or differ from the files that were saved."""


def _json(description: dict[str, Any]) -> bytes:
    return (json.dumps(description, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode()


@lru_cache(maxsize=2)  # each checkpoint of a run has the same lexicon
def _text_checksum(text: str) -> str:
    return digest(" ".join(clean(text).split()).encode())


def _checksums(described: Any, lexicon: str) -> dict[str, str]:
    """Return the checksums of a model's JSON description and of its lexicon's text, by file name.

    The checksums ignore line ends, spacing and Unicode normalisation form.
    """
    return {DESCRIPTION: _text_checksum(json.dumps(described, ensure_ascii=False)), LEXICON: _text_checksum(lexicon)}


def fingerprint(model: Model) -> str:
    """Return a hash of the structure, tensors and lexicon of `model`.

    The hash does not depend on the storage format's version, so checkpoints stay valid when the format changes.
    """
    serialiser = ModelSerialiser()
    described = without_additions(serialiser.describe(model, "model"))
    packed = save(serialiser.tensors)
    description = _json({"format": 1, "tensors": digest(packed), "model": described})
    return digest(description, packed, str(model.lexicon.written).encode())


def code_of_model(model: Model) -> dict[str, str]:
    """Return checksums of the user's own code in the classes of `model` and of its PyTorch submodules."""
    return own_code({type(module): None for module in model.modules()})


def _probe(model: Model) -> Tensor:
    """Return the model's scores for fixed random features."""
    torch.manual_seed(0)
    features = torch.randn(PROBE_FRAMES, len(model.front_end.matrix), device="cpu").to(model.front_end.matrix)
    with evaluating(model), torch.no_grad():
        return score_utterances(model.scorer, [features], model.scorer.num_emissions)[0]


def _require_same_when_loaded(model: Model, described: Any, serialiser: Serialiser) -> None:
    """Rebuild a model that has user-defined classes, and raise an error if its scores change.

    Only the constructor arguments, parameters and buffers of such a class are saved. Rebuilding the model from these
    and comparing the scores shows whether the class depends on anything else.
    """
    names = " and ".join(kind.__name__ for kind in serialiser.classes.values() if is_foreign(kind))
    if not names:
        return
    refusal = f"The model is not saved, because {names} would not load the same"
    tensors = {name: tensor.clone() for name, tensor in serialiser.tensors.items()}
    with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
        try:
            loaded = (
                ModelDeserialiser(tensors, serialiser.classes, model.lexicon.written).build(described).to(model.device)
            )
        except DAMAGE as error:
            raise CtxamError(f"{refusal}: {error}.") from None
        require(
            torch.allclose(_probe(loaded), _probe(model), rtol=1e-4, atol=1e-4, equal_nan=True),
            f"{refusal}. Everything that affects its scores must be a constructor argument, a parameter or a buffer.",
        )


def _require_no_spaces(lexicon: Lexicon) -> None:
    for word in lexicon:
        require(
            len(word.split()) == 1, f'The word "{word}" cannot be saved in a lexicon file. Write it without spaces.'
        )


def require_model_folder(folder: Path) -> None:
    """Raise a `CtxamError` if `folder` exists and is neither empty nor a model folder."""
    if folder.exists():
        names = {path.name for path in folder.iterdir() if not path.name.startswith(".")} if folder.is_dir() else {""}
        is_model = names == {DESCRIPTION, TENSORS, LEXICON}
        require(is_model or not names, f"{folder} holds something other than a model. Choose another folder.")


def save_model(model: Model, folder: str | Path) -> None:
    """Save a model to a folder, from which `load_model` can read it.

    The folder is written completely or not at all. A user-defined scorer is stored as its constructor's arguments, with
    all its parameters and buffers.

    Args:
        model: The model to save.
        folder: The destination. It must be new, empty, or a model folder, which is then replaced.

    Raises:
        CtxamError: If the folder holds anything else, a word of the lexicon contains a space, or a user-defined class
            would not give the same scores when loaded. Nothing is written in these cases.

    Examples:
        >>> ctxam.save_model(ctxam.load_model("RUN/model"), "copy")
    """
    require_type("model", model, Model, "a ctxam.AcousticModel")
    require_type("folder", folder, str | os.PathLike, "a path")
    folder = Path(folder)
    model.lexicon.derived(_require_no_spaces)  # once, since each checkpoint of a run has the same lexicon
    serialiser = ModelSerialiser()
    described = serialiser.describe(model, "model")
    _require_same_when_loaded(model, described, serialiser)
    packed, lexicon = save(serialiser.tensors), str(model.lexicon.written)
    description = {"format": FORMAT, "tensors": digest(packed), "checksums": _checksums(described, lexicon)}
    files = {DESCRIPTION: _json(description | {"model": described}), TENSORS: packed, LEXICON: lexicon.encode()}
    require_model_folder(folder)
    with atomic(folder.absolute()) as scratch:
        scratch.mkdir()
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        sync(scratch)


def _stored_entries(path: Path) -> Iterator[tuple[str, Pronunciation]]:
    for number, line in read_lines(path):
        try:
            word, probability, silence, *phones = line.split()
            variant = Pronunciation(tuple(map(sys.intern, phones)), float(probability), float(silence))
            if not (phones and 0 < variant.probability <= 1 and 0 < variant.silence < 1):
                raise ValueError
        except ValueError:
            raise CtxamError(
                f"{path}:{number}: expected a word, two probabilities and phones. The probabilities are those of the "
                "pronunciation and of a pause after the word. Restore the file."
            ) from None
        yield word, variant


def read_stored_lexicon(folder: Path) -> Lexicon:
    """Read a model's `lexicon.txt` exactly as it is written.

    `read_lexicon`, which reads users' lexicons, is not used, because it could change a phone's symbol.
    """
    with collection_paused():
        return Lexicon(_stored_entries(folder / LEXICON))


@contextmanager
def _reading(folder: Path, name: str) -> Iterator[None]:
    """Turn an error in reading the model's file `name` into a `DamagedModelError`.

    An error passes through unchanged if its cause is a missing Python package, a missing file permission, or a
    user-defined class that was not allowed.
    """
    try:
        yield
    except (DamagedModelError, ForeignClassError, MissingPackageError, PermissionError):
        raise
    except DAMAGE as error:
        cause = f"{name} is missing" if not (folder / name).exists() else f"{name}: {str(error).rstrip('.')}"
        raise DamagedModelError(f"{folder}: the model is damaged ({cause}). Copy it again, whole.") from None


def _read_description(folder: Path) -> dict[str, Any]:
    with _reading(folder, DESCRIPTION):
        (folder / DESCRIPTION).open("rb").close()  # `read_text` would hide why the file cannot be opened
        description = json.loads(read_text(folder / DESCRIPTION))
        is_known = description["format"] <= FORMAT
    require(
        is_known,
        f"{folder} has format {description['format']}, but this ctxam reads up to {FORMAT}. The model was saved in a "
        "newer file format. Upgrade ctxam.",
    )
    return description


def _checked_tensors(folder: Path, description: dict[str, Any]) -> bytes:
    with _reading(folder, TENSORS):
        packed = (folder / TENSORS).read_bytes()
        require(description["tensors"] == digest(packed), "it is not the one that was saved")
    return packed


def _check_texts(folder: Path, description: dict[str, Any]) -> None:
    with _reading(folder, LEXICON):
        is_cut = not (folder / LEXICON).read_bytes().rstrip(b"\0").endswith((b"\n", b"\r"))
        lexicon = read_text(folder / LEXICON)
    with _reading(folder, DESCRIPTION):
        found = _checksums(description["model"], lexicon)
        changed = [
            name for name, checksum in description.get("checksums", {}).items() if checksum not in (None, found[name])
        ]
    if changed:
        raise DamagedModelError(
            f"{folder}: the model is damaged ({changed[0]} is not the one that was saved). Copy it again, whole. If "
            f'you edited that file on purpose, set its entry under "checksums" in {DESCRIPTION} to null.'
        )
    if is_cut and "checksums" not in description:  # versions 0.1 and 0.2 stored no checksums
        log.warning("%s ends in the middle of a line, so words may be missing. Copy the model again.", folder / LEXICON)


def check_model_files(folder: Path) -> None:
    """Raise `DamagedModelError` unless the files in `folder` are intact. The model is not built."""
    description = _read_description(folder)
    _checked_tensors(folder, description)
    _check_texts(folder, description)


def read_model(folder: Path, kind: type[M], allow: Iterable[type]) -> M:
    """Read the model of class `kind` from `folder`. A user-defined class is built only if it is in `allow`."""
    if not (folder / DESCRIPTION).is_file():
        hint = (
            f"Did you mean {folder / 'model'}?" if (folder / "model").is_dir() else "Give the model/ folder of a run."
        )
        raise CtxamError(f"{folder} has no {DESCRIPTION}, so it is not a model. {hint}")
    classes = PARTS | {class_name(allowed): allowed for allowed in (kind, *allow)}
    description = _read_description(folder)
    packed = _checked_tensors(folder, description)
    _check_texts(folder, description)
    lexicon = read_stored_lexicon(folder)
    try:
        with _reading(folder, DESCRIPTION):
            builder = ModelDeserialiser(load(packed), classes, lexicon)
            model = builder.build(migrated(description["model"], description["format"]))
            require(isinstance(model, kind), "it describes no acoustic model")
            return model.eval()
    except ForeignClassError as name:
        raise CtxamError(
            f"{folder} needs the class {name}, which is not ctxam's. If you trust the class, add it to allow=[...]."
        ) from None
    except MissingPackageError as error:
        raise MissingPackageError(f"{folder} cannot be loaded. {error}") from None
