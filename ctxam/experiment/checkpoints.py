"""A stage's folder: the finished model, or the latest iteration. A kill at any moment leaves one of them whole."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.model.storage import save_model
from ctxam.runtime.files import atomic, sweep, sync, write_json
from ctxam.training.job import KEPT, Record

RECORD, STATE = "stage.json", "state.safetensors"


def _record(folder: Path, key: str) -> Record | None:
    try:
        record = Record(**json.loads((folder / RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return record if record.key == key and (folder / "model").is_dir() else None


def is_finished(folder: Path, key: str) -> bool:
    return _record(folder, key) is not None


def latest(folder: Path, key: str) -> tuple[Path, Record] | None:
    """The furthest state saved under `key`. It is `folder` itself once the stage has finished."""
    saved = [(place, record) for place in (folder, *folder.glob("iteration-*")) if (record := _record(place, key))]
    return max(saved, key=lambda pair: pair[1].iterations, default=None)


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
