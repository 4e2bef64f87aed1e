"""Saving the model that a command has made, without destroying a model that is already in the folder."""

from pathlib import Path

from ctxam.model.model import Model
from ctxam.model.storage import DESCRIPTION, save_model
from ctxam.runtime.errors import require
from ctxam.runtime.files import EARLIER, atomic, is_output_of, rename_as_earlier
from ctxam.runtime.outputs import MODEL, checksum, writing_to
from ctxam.runtime.progress import log


def require_outside_runs(out: Path) -> None:
    """Raise a `CtxamError` if `out` lies in a folder where a training run keeps its models.

    Saving another model there would replace a model that the run's results describe.
    """
    path = out.resolve()
    for run in (parent for parent in path.parents if is_output_of("train", parent)):
        require(
            path.relative_to(run).parts[0] not in (MODEL, "stages", EARLIER),
            f"{out} belongs to the training run in {run}, whose model would be lost. Choose another out=.",
        )


def save_keeping(model: Model, out: Path) -> None:
    """Save `model` in the folder `out`. If `out` holds a different model, that model moves to `OUT.earlier-NUMBER`."""
    out = out.resolve()
    if not (out / DESCRIPTION).is_file():
        save_model(model, out)
        return
    with atomic(out) as scratch:
        save_model(model, scratch)
        if checksum(out) != checksum(scratch):
            log.warning("%s held another model, which is kept in %s.", out, rename_as_earlier(out))


def update_in_place(model: Model, out: Path) -> None:
    """Replace the model in the folder `out` by `model`, which must give the same decoding results.

    If `out` holds the unmodified model of a training run, the run's record of its output files is updated to accept
    `model`, since the run's results remain valid. The replaced model moves to `OUT.earlier-NUMBER`.
    """
    run = out.resolve().parent
    if out.resolve().name != MODEL or not is_output_of("train", run):
        save_keeping(model, out)
        return
    with writing_to(run, "train") as output:
        is_own = output.is_as_written(MODEL)
        save_keeping(model, out)
        if is_own:
            output.adopt(MODEL)
