"""The checkpoints in a stage's folder: the finished model, or the latest iteration of an unfinished stage.

If the process is killed at any moment, the latest checkpoint that was completed is left intact.
"""

import io
import json
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file

from ctxam.experiment.keys import key_of
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.model.storage import DamagedModelError, check_model_files, save_model
from ctxam.runtime.errors import require
from ctxam.runtime.files import atomic, remove, remove_partial_files, sync, write_json
from ctxam.runtime.progress import log
from ctxam.training.released import saved_by_release
from ctxam.training.state import Record, is_savable

RECORD, STATE, KEPT = "stage.json", "state.pt", "kept"
RELEASED_STATE = "state.safetensors"


def _places(folder: Path) -> list[Path]:
    return [folder, *folder.glob("iteration-*")]


def has_work(folder: Path) -> bool:
    """Return whether a stage's `folder` holds any checkpoint, even a damaged one."""
    return any((place / name).exists() for place in _places(folder) for name in (RECORD, "model"))


def records(folder: Path, report: bool = False) -> list[tuple[Path, Record]]:
    """Return the folder and the `Record` (`stage.json`) of each checkpoint in a stage's `folder`.

    A record that cannot be parsed is skipped, with a warning if `report` is true.
    """
    found = []
    for place in _places(folder):
        try:
            record = Record(**json.loads((place / RECORD).read_bytes()))
            if not (isinstance(record.inputs, dict) and isinstance(record.iterations, int)):
                raise TypeError(record)
            found.append((place, record))
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (ValueError, TypeError):
            if report:
                log.warning("%s is damaged, so that checkpoint is trained again.", place / RECORD)
    return found


def _kept_models(place: Path) -> list[Path]:
    """Return the folders of the models that the checkpoint at `place` holds besides the model being trained.

    These models are fields of the stage's `State`. Versions 0.1 and 0.2 of ctxam kept them beside the iteration's
    folder, and not inside it.
    """
    return list(((place.parent if (place / RELEASED_STATE).exists() else place) / KEPT).glob("[!.]*"))


def _damage(folder: Path, place: Path) -> str | None:
    """Return a message that names the damaged file of the checkpoint at `place`, or None if it is intact."""
    state = place / (RELEASED_STATE if (place / RELEASED_STATE).exists() else STATE)
    try:
        for model in place / "model", *(() if place == folder else _kept_models(place)):
            check_model_files(model)
        if state.name == RELEASED_STATE:
            safe_open(state, "pt")
        elif place != folder and zipfile.ZipFile(state).testzip():
            raise zipfile.BadZipFile
    except DamagedModelError as error:
        return str(error).partition(". Copy it again")[0]
    except (FileNotFoundError, SafetensorError, zipfile.BadZipFile):
        return f"{state} is damaged"
    return None


def latest(folder: Path, *keys: str, report: bool = False) -> tuple[Path, Record] | None:
    """Find the intact checkpoint in a stage's `folder` that has trained furthest and whose key is among `keys`.

    A checkpoint's key is the hash of its stage's inputs. Returns the checkpoint's folder and its `Record`, or None if
    there is no such checkpoint. Once the stage has finished, the checkpoint's folder is `folder` itself. With `report`,
    a warning names each damaged checkpoint that is skipped.
    """
    for place, record in sorted(records(folder, report), key=lambda pair: (-pair[1].iterations, -pair[1].position)):
        if key_of(record) in keys:
            if not (damage := _damage(folder, place)):
                return place, record
            if report:
                log.warning("%s. That checkpoint is trained again.", damage)
    return None


def is_finished(folder: Path, key: str) -> bool:
    """Return whether `folder` holds the intact final checkpoint of the stage whose inputs hash to `key`."""
    return (latest(folder, key) or (None,))[0] == folder


def copy(source: Path, target: Path) -> None:
    """Copy a stage's folder atomically."""
    with atomic(target) as scratch:
        shutil.copytree(source, scratch)
        sync(scratch)


class Checkpoint(NamedTuple):
    """A loaded checkpoint: the model, the stage's progress log (`Record`), and the saved fields of its `State`."""

    model: AcousticModel
    record: Record
    saved: dict[str, Any]  # the fields of the stage's state, unless the stage has finished


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, dict):
        return {key: _moved(part, device) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_moved(part, device) for part in value)
    return value.detach().to(device) if torch.is_tensor(value) else value


def restore(place: Path, record: Record, allow: Sequence[type], device: torch.device) -> Checkpoint:
    """Load the checkpoint in the folder `place` onto `device`.

    `allow` lists the user-defined classes, such as networks, that the checkpoint's models are allowed to use.
    """
    saved = torch.load(place / STATE, weights_only=True) if (place / STATE).exists() else {}
    if (place / RELEASED_STATE).exists():
        saved = saved_by_release(load_file(place / RELEASED_STATE))
    models = {path.name: load_model(path, allow=allow).to(device) for path in _kept_models(place) if saved}
    return Checkpoint(load_model(place / "model", allow=allow).to(device), record, _moved(saved, device) | models)


def _write_state(place: Path, saved: dict[str, Any]) -> None:
    plain = {name: value for name, value in saved.items() if not isinstance(value, AcousticModel)}
    for name, value in saved.items():
        if name not in plain:
            save_model(value, place / KEPT / name)
        require(
            name not in plain or is_savable(value),
            f"The stage state's field {name} cannot be checkpointed. A field may hold a model, or else tensors, "
            "numbers and text in lists and dicts. To leave the field out of checkpoints, declare it with "
            'metadata={"saved": False}.',
        )
    content = io.BytesIO()  # torch would not say why a write to the disk failed
    torch.save(_moved(plain, "cpu"), content)
    (place / STATE).write_bytes(content.getbuffer())


def store(folder: Path, record: Record, model: AcousticModel, saved: dict[str, Any], finished: bool) -> None:
    """Write a checkpoint into a stage's `folder`, and then delete the older ones.

    If the stage is `finished`, the `model` and the `record` of the stage's progress are written into `folder` itself.
    Otherwise they are written into `iteration-NUMBER`, together with `saved`, the fields of the stage's `State` that
    are needed to resume.
    """
    place = (
        folder if finished else folder / f"iteration-{record.iterations}{f'.{record.position}' * bool(record.position)}"
    )
    if finished:
        (folder / RECORD).unlink(missing_ok=True)  # an old record must never describe the new model
        remove(folder / "model")  # A model can be here only if an attempt at this same stage was killed or damaged.
        save_model(model, folder / "model")
        write_json(folder / RECORD, asdict(record))
        shutil.rmtree(folder / KEPT, ignore_errors=True)
    else:
        with atomic(place) as scratch:
            save_model(model, scratch / "model")
            _write_state(scratch, saved)
            write_json(scratch / RECORD, asdict(record))
            sync(scratch)
    for older in folder.glob("iteration-*"):
        if older != place:
            (older / RECORD).unlink(missing_ok=True)
            shutil.rmtree(older)
    remove_partial_files(folder)
