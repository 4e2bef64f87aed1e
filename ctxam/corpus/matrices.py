"""Features that were computed elsewhere, in `.npy` files or Kaldi archives."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ctxam.corpus import archives
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError, require

NPY = b"\x93N"
UNREADABLE = OSError, ValueError, TypeError, EOFError, MemoryError, OverflowError


def _read(path: Path, offset: int) -> np.ndarray:
    with path.open("rb") as file:
        file.seek(offset)
        if (mark := file.read(2)) == archives.BINARY:
            return archives.read_binary(file)
        file.seek(offset)
        if mark != NPY:
            return archives.read_text(file)
        try:
            return np.load(file)
        except ValueError:  # NumPy's own message would suggest unpickling the file
            raise ValueError("it is not a matrix of numbers") from None


def read_matrix(utterance: Utterance) -> np.ndarray:
    """Return the stored features of `utterance` as float32, shape [T, D]."""
    if utterance.features is None:
        raise CtxamError(
            f"{utterance.where}: there are no features. Give .npy files, or a Kaldi folder with feats.scp."
        )
    path, offset = utterance.features
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            frames = np.array(_read(path, offset), np.float32, order="C")
    except UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise CtxamError(f"{utterance.place or path}: {path.name} cannot be read ({cause}). Write it again.") from None
    require(
        frames.ndim == 2 and frames.size,
        f"{path}: the features must be a non-empty matrix of shape [frames, dimensions], not {list(frames.shape)}.",
    )
    require(np.isfinite(frames).all(), f"{path}: some features are NaN or infinite. Compute them again.")
    return frames


def matrix_shape(utterance: Utterance) -> tuple[int, ...]:
    """Return the shape [T, D] of the stored features. For a valid binary matrix, only the header is read."""
    if utterance.features is not None:
        path, offset = utterance.features
        with suppress(*UNREADABLE), path.open("rb") as file:
            file.seek(offset)
            mark = file.read(2)
            if mark in (NPY, archives.BINARY):
                shape = (np.load(path, mmap_mode="r") if mark == NPY else archives.read_header(file)).shape
                if len(shape) == 2 and min(shape) > 0:
                    return shape
    return read_matrix(utterance).shape
