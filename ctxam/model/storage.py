"""The model folder: `model.json`, `tensors.safetensors` and `lexicon.txt`. Nothing in it is ever run."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ctxam.emissions.frames import evaluating, score_utterances
from ctxam.model.description import LEXICON, PARTS, Builder, Describer, ForeignClassError, class_name, is_foreign
from ctxam.model.migrations import FORMAT, migrated, without_additions
from ctxam.model.model import Model
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.files import atomic, digest, sync
from ctxam.text.files import read_lines, read_text
from ctxam.text.lexicon import Lexicon, Pronunciation

M = TypeVar("M", bound=Model)
DESCRIPTION, TENSORS = "model.json", "tensors.safetensors"
PROBE_FRAMES = 200
# What a constructor may raise on arguments that were tampered with.
DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError, SafetensorError


def _files(described: Any, tensors: dict[str, Tensor], lexicon: Lexicon, version: int) -> dict[str, bytes]:
    packed = save(tensors)
    description = {"format": version, "tensors": digest(packed), "model": described}
    text = json.dumps(description, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
    return {DESCRIPTION: text.encode(), TENSORS: packed, LEXICON: str(lexicon).encode()}


def fingerprint(model: Model) -> str:
    """A short name for all that `model` holds. A new format does not change it, so checkpoints stay valid."""
    describer = Describer()
    described = without_additions(describer.describe(model, "model"))
    return digest(*_files(described, describer.tensors, model.lexicon, version=1).values())


def _probe(model: Model) -> Tensor:
    """The scores of some fixed features."""
    torch.manual_seed(0)
    features = torch.randn(PROBE_FRAMES, len(model.front_end.matrix), device="cpu").to(model.front_end.matrix)
    with evaluating(model), torch.no_grad():
        return score_utterances(model.scorer, [features], model.scorer.num_emissions)[0]


def _require_same_when_loaded(model: Model, described: Any, describer: Describer) -> None:
    """Another's class may depend on more than its arguments, parameters and buffers. Only trying it can tell."""
    names = " and ".join(kind.__name__ for kind in describer.classes.values() if is_foreign(kind))
    if not names:
        return
    refusal = f"The model is not saved, because {names} would not load the same"
    tensors = {name: tensor.clone() for name, tensor in describer.tensors.items()}
    with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
        try:
            loaded = Builder(tensors, model.lexicon, describer.classes).build(described).to(model.device)
        except DAMAGE as error:
            raise CtxamError(f"{refusal}: {error}.") from None
        require(
            torch.allclose(_probe(loaded), _probe(model), rtol=1e-4, atol=1e-4, equal_nan=True),
            f"{refusal}. Make all that its scores depend on an argument of its constructor, a parameter or a buffer.",
        )


def save_model(model: Model, folder: str | Path) -> None:
    """Write `model` to `folder`, which must be new, empty or a model folder. It is written whole or not at all.

    A scorer of your own is stored as its constructor's arguments, with all its parameters and buffers. If it would not
    give the same scores when loaded, nothing is written.

    Examples:
        >>> ctxam.save_model(ctxam.load_model("RUN/model"), "copy")
    """
    require_type("model", model, Model, "a ctxam.AcousticModel")
    require_type("folder", folder, str | os.PathLike, "a path")
    folder = Path(folder)
    for word in model.lexicon:
        require(len(word.split()) == 1, f'The word "{word}" would not load the same. Write it without spaces.')
    describer = Describer()
    described = describer.describe(model, "model")
    _require_same_when_loaded(model, described, describer)
    files = _files(described, describer.tensors, model.lexicon, FORMAT)
    if folder.exists():
        names = {path.name for path in folder.iterdir() if not path.name.startswith(".")} if folder.is_dir() else {""}
        require(
            not names or names == set(files), f"{folder} holds something other than a model. Choose another folder."
        )
    with atomic(folder.absolute()) as scratch:
        scratch.mkdir()
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        sync(scratch)


def _read_lexicon(path: Path) -> Lexicon:
    """Stricter than the reader of users' lexicons, whose guesses must not reinterpret a stored phone."""
    entries = []
    for number, line in read_lines(path):
        try:
            word, probability, silence, first, *rest = line.split()
            entries.append((word, Pronunciation((first, *rest), float(probability), float(silence))))
            require(0 < float(probability) <= 1 and 0 < float(silence) < 1, "")
        except ValueError:
            raise CtxamError(
                f"{path}:{number}: expected a word, two probabilities and phones. Restore the file."
            ) from None
    return Lexicon(entries)


def read_model(folder: Path, kind: type[M], allow: Iterable[type]) -> M:
    """The model of that `kind` in `folder`. A class that is not ctxam's own is built only if it is in `allow`."""
    if not (folder / DESCRIPTION).is_file():
        hint = (
            f"Did you mean {folder / 'model'}?" if (folder / "model").is_dir() else "Give the model/ folder of a run."
        )
        raise CtxamError(f"{folder} has no {DESCRIPTION}, so it is not a model. {hint}")
    classes = PARTS | {class_name(allowed): allowed for allowed in (kind, *allow)}
    text = read_text(folder / DESCRIPTION)
    lexicon = _read_lexicon(folder / LEXICON)
    try:
        description = json.loads(text)
        if description["format"] <= FORMAT:
            packed = (folder / TENSORS).read_bytes()
            require(description["tensors"] == digest(packed), f"{TENSORS} is not the one that was saved")
            model = Builder(load(packed), lexicon, classes).build(migrated(description["model"], description["format"]))
            require(isinstance(model, kind), "it describes no acoustic model")
            return model.eval()
    except ForeignClassError as name:
        raise CtxamError(
            f"{folder} needs the class {name}, which is not ctxam's. If you trust it, list it in allow=."
        ) from None
    except DAMAGE as error:
        raise CtxamError(f"{folder}: the model is damaged ({str(error).rstrip('.')}). Copy it again, whole.") from None
    raise CtxamError(
        f"{folder} has format {description['format']}, but this ctxam reads up to {FORMAT}. Upgrade ctxam."
    )
