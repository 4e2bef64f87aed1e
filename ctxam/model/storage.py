"""The model folder: `model.json`, `tensors.safetensors` and `lexicon.txt`. Nothing in it is ever run."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ctxam.adaptation.fmllr import FMLLR
from ctxam.corpus.lexicon import Lexicon, Pronunciation
from ctxam.corpus.text import read_lines
from ctxam.emissions.blend import BlendedScorer
from ctxam.emissions.hybrid import NetworkScorer
from ctxam.emissions.mixtures import GaussianMixtures, LaplacianMixtures
from ctxam.emissions.networks import MLP, TDNN
from ctxam.features.auditory import PLP, ModulationSpectrogram, Streams
from ctxam.features.front_end import FrontEnd
from ctxam.features.landmarks import Landmarks
from ctxam.features.mel import MFCC, FilterBank
from ctxam.features.precomputed import Precomputed
from ctxam.hmm.contexts import Window
from ctxam.hmm.models import HMMs
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import ListTying, TableTying
from ctxam.model.acoustic import AcousticModel, Adaptation
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import atomic, digest, sync
from ctxam.runtime.stored import Stored
from ctxam.search.lattice import Weights
from ctxam.tying.agglomeration import Agglomeration
from ctxam.tying.combination import BackOffCombination, BackOffTerms
from ctxam.tying.tree import TreeTying

FORMAT = 1
DESCRIPTION, TENSORS, LEXICON = "model.json", "tensors.safetensors", "lexicon.txt"
# These names and their constructors' parameters are the format: neither may change without a migration.
BUILT_IN: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(AcousticModel, Adaptation, FMLLR, Weights),
        *(FrontEnd, FilterBank, MFCC, Landmarks, PLP, ModulationSpectrogram, Streams, Precomputed),
        *(HMMs, Phones, Window, ListTying, TableTying, TreeTying, Agglomeration),
        *(GaussianMixtures, LaplacianMixtures, BackOffCombination, BackOffTerms),
        *(NetworkScorer, MLP, TDNN, BlendedScorer),
    )
}


def class_name(kind: type) -> str:
    return kind.__name__ if BUILT_IN.get(kind.__name__) is kind else f"{kind.__module__}.{kind.__qualname__}"


def _describe(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, Lexicon):
        return {"lexicon": LEXICON}
    if isinstance(value, type):
        return {"class": class_name(value)}
    if isinstance(value, Stored):
        arguments = {key: _describe(part, f"{name}.{key}", tensors) for key, part in value.arguments().items()}
        return {"class": class_name(type(value)), "arguments": arguments}
    if isinstance(value, dict):
        return {"mapping": {key: _describe(part, f"{name}.{key}", tensors) for key, part in value.items()}}
    if isinstance(value, list | tuple):
        return [_describe(part, f"{name}.{index}", tensors) for index, part in enumerate(value)]
    require(isinstance(value, str | int | float | None), f"{name} is a {type(value).__name__}, which cannot be stored.")
    return value


def _files(model: AcousticModel) -> dict[str, bytes]:
    tensors: dict[str, Tensor] = {}
    described = _describe(model, "model", tensors)
    packed = save(tensors)
    description = {"format": FORMAT, "tensors": digest(packed), "model": described}
    text = json.dumps(description, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
    return {DESCRIPTION: text.encode(), TENSORS: packed, LEXICON: str(model.lexicon).encode()}


def fingerprint(model: AcousticModel) -> str:
    return digest(*_files(model).values())


def save_model(model: AcousticModel, folder: str | Path) -> None:
    """Write `model` to `folder`, which must be new, empty or a model folder."""
    folder, files = Path(folder), _files(model)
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


class _ForeignClass(CtxamError):
    pass


def _build(value: Any, tensors: dict[str, Tensor], lexicon: Lexicon, classes: dict[str, type]) -> Any:
    if isinstance(value, list):
        return [_build(part, tensors, lexicon, classes) for part in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    if "lexicon" in value:
        return lexicon
    if "class" in value and value["class"] not in classes:
        raise _ForeignClass(value["class"])
    if value.keys() == {"class"}:
        return classes[value["class"]]
    parts = value["mapping"] if "mapping" in value else value["arguments"]
    built = {key: _build(part, tensors, lexicon, classes) for key, part in parts.items()}
    return built if "mapping" in value else classes[value["class"]](**built)


def load_model(folder: str | Path, *, allow: Iterable[type] = ()) -> AcousticModel:
    """Open a model folder, on the CPU. A class that is not ctxam's own is built only if it is in `allow`."""
    folder = Path(folder)
    if not (folder / DESCRIPTION).is_file():
        hint = (
            f"Did you mean {folder / 'model'}?" if (folder / "model").is_dir() else "Give the model/ folder of a run."
        )
        raise CtxamError(f"{folder} has no {DESCRIPTION}, so it is not a model. {hint}")
    text, lexicon = "\n".join(line for _, line in read_lines(folder / DESCRIPTION)), _read_lexicon(folder / LEXICON)
    try:
        description, packed = json.loads(text), (folder / TENSORS).read_bytes()
        if description["format"] <= FORMAT:
            require(description["tensors"] == digest(packed), f"{TENSORS} is not the one that was saved")
            model = _build(
                description["model"], load(packed), lexicon, BUILT_IN | {class_name(kind): kind for kind in allow}
            )
            require(isinstance(model, AcousticModel), "it describes no acoustic model")
            return model.eval()
    except _ForeignClass as name:
        raise CtxamError(
            f"{folder} needs the class {name}, which is not ctxam's. If you trust it, list it in allow=."
        ) from None
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        ArithmeticError,
        SafetensorError,
    ) as error:
        raise CtxamError(f"{folder}: the model is damaged ({str(error).rstrip('.')}). Copy it again, whole.") from None
    raise CtxamError(
        f"{folder} has format {description['format']}, but this ctxam reads up to {FORMAT}. Upgrade ctxam."
    )
