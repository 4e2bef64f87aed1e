"""A stage's folder: the finished model, or the latest iteration. A kill at any moment leaves one of them whole."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor

from ctxam.experiment.keys import key_of
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.model.storage import DamagedModelError, check_model_files, save_model
from ctxam.runtime.errors import require
from ctxam.runtime.files import atomic, remove, sweep, sync, write_json
from ctxam.runtime.progress import log
from ctxam.training.job import KEPT, Record

RECORD, STATE = "stage.json", "state.safetensors"


def _places(folder: Path) -> list[Path]:
    return [folder, *folder.glob("iteration-*")]


def has_work(folder: Path) -> bool:
    """Whether a stage's `folder` holds any checkpoint, sound or not."""
    return any((place / name).exists() for place in _places(folder) for name in (RECORD, "model"))


def records(folder: Path, report: bool = False) -> list[tuple[Path, Record]]:
    """Return the place and the record of each checkpoint in `folder`. With `report`, warn of any that is unreadable."""
    found = []
    for place in _places(folder):
        try:
            record = Record(**json.loads((place / RECORD).read_bytes()))
            require(isinstance(record.inputs, dict) and isinstance(record.iterations, int), "")
            found.append((place, record))
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (ValueError, TypeError):
            if report:
                log.warning("%s is damaged, so that checkpoint is trained again.", place / RECORD)
    return found


def _damage(folder: Path, place: Path) -> str | None:
    """Say which file of the checkpoint at `place` is damaged, if any is."""
    models = [place / "model", *(() if place == folder else (folder / KEPT).glob("[!.]*"))]
    try:
        for model in models:
            check_model_files(model)
        if place != folder:
            safe_open(place / STATE, "pt")
    except DamagedModelError as error:
        return str(error).partition(". Copy it again")[0]
    except (FileNotFoundError, SafetensorError):
        return f"{place / STATE} is damaged"
    return None


def latest(folder: Path, *keys: str, report: bool = False) -> tuple[Path, Record] | None:
    """Return the furthest whole checkpoint that has one of `keys`. It is `folder` itself once the stage has finished.

    With `report`, a warning names each damaged checkpoint that is passed over.
    """
    for place, record in sorted(records(folder, report), key=lambda pair: -pair[1].iterations):
        if key_of(record) in keys:
            if not (damage := _damage(folder, place)):
                return place, record
            if report:
                log.warning("%s. That checkpoint is trained again.", damage)
    return None


def is_finished(folder: Path, key: str) -> bool:
    """Whether `folder` holds the whole, finished stage with that `key`."""
    return (latest(folder, key) or (None,))[0] == folder


def copy(source: Path, target: Path) -> None:
    """Copy a stage's folder, whole or not at all."""
    with atomic(target) as scratch:
        shutil.copytree(source, scratch)
        sync(scratch)


class Checkpoint(NamedTuple):
    model: AcousticModel
    record: Record
    state: dict[str, Tensor]  # empty once the stage has finished


def restore(place: Path, record: Record, allow: Sequence[type], device: torch.device) -> Checkpoint:
    state = load_file(place / STATE) if (place / STATE).exists() else {}
    model = load_model(place / "model", allow=allow).to(device)
    return Checkpoint(model, record, {name: tensor.to(device) for name, tensor in state.items()})


def store(folder: Path, record: Record, model: AcousticModel, state: dict[str, Tensor], finished: bool) -> None:
    place = folder if finished else folder / f"iteration-{record.iterations}"
    if finished:
        (folder / RECORD).unlink(missing_ok=True)  # an old record must never describe the new model
        remove(folder / "model")  # only a killed or damaged attempt at this very stage can have left one
        save_model(model, folder / "model")
        write_json(folder / RECORD, asdict(record))
        shutil.rmtree(folder / KEPT, ignore_errors=True)
    else:
        with atomic(place) as scratch:
            save_model(model, scratch / "model")
            (scratch / STATE).write_bytes(save({name: tensor.cpu().contiguous() for name, tensor in state.items()}))
            write_json(scratch / RECORD, asdict(record))
            sync(scratch)
    for older in folder.glob("iteration-*"):
        if older != place:
            (older / RECORD).unlink(missing_ok=True)
            shutil.rmtree(older)
    sweep(folder)
