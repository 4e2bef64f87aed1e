"""A stage's folder: the finished model, or the latest iteration. A kill at any moment leaves one of them whole."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from safetensors.torch import load_file, save
from torch import Tensor

from ctxam.model.acoustic import AcousticModel
from ctxam.model.storage import load_model, save_model
from ctxam.runtime.files import atomic, sweep, sync, write_json
from ctxam.training.stage import Record

RECORD, TRANSFORMS = "stage.json", "transforms.safetensors"


def _record(folder: Path, key: str) -> Record | None:
    try:
        record = Record(**json.loads((folder / RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return record if record.key == key and (folder / "model").is_dir() else None


def latest(folder: Path, key: str) -> tuple[Path, Record] | None:
    """The furthest state saved under `key`. It is `folder` itself once the stage has finished."""
    found = [(place, record) for place in (folder, *folder.glob("iteration-*")) if (record := _record(place, key))]
    return max(found, key=lambda pair: pair[1].iterations, default=None)


def restore(place: Path, allow: Sequence[type]) -> tuple[AcousticModel, Tensor | None]:
    """The model saved at `place`, and the training speakers' transforms if it has any."""
    transforms = load_file(place / TRANSFORMS)["transforms"] if (place / TRANSFORMS).exists() else None
    return load_model(place / "model", allow=allow), transforms


def store(folder: Path, record: Record, model: AcousticModel, transforms: Tensor | None, finished: bool) -> None:
    place = folder if finished else folder / f"iteration-{record.iterations}"
    if finished:
        (folder / RECORD).unlink(missing_ok=True)  # an old record must never describe the new model
        save_model(model, folder / "model")
        write_json(folder / RECORD, asdict(record))
    else:
        with atomic(place) as scratch:
            save_model(model, scratch / "model")
            if transforms is not None:
                (scratch / TRANSFORMS).write_bytes(save({"transforms": transforms.cpu().contiguous()}))
            write_json(scratch / RECORD, asdict(record))
            sync(scratch)
    for older in folder.glob("iteration-*"):
        if older != place:
            (older / RECORD).unlink(missing_ok=True)
            shutil.rmtree(older)
    sweep(folder)
