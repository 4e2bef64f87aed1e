"""Features that were computed elsewhere, in `.npy` files or Kaldi archives."""

import math
import struct
from contextlib import suppress

import numpy as np

from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError, require

KALDI_HEADER = struct.Struct("<5x8xii")  # of a compressed matrix: its mark, its range, and its rows and columns


def read_matrix(utterance: Utterance) -> np.ndarray:
    """Float32 frames [T, D]."""
    if utterance.features is None:
        raise CtxamError(
            f"{utterance.where}: there are no features. Give .npy files, or a Kaldi folder with feats.scp."
        )
    from kaldiio.matio import read_ascii_mat, read_matrix_or_vector

    path, offset = utterance.features
    try:
        with path.open("rb") as file:
            file.seek(offset)
            mark = file.read(2)
            file.seek(offset)
            # The reader is chosen here because kaldiio's own choice includes one that unpickles.
            matrix = {b"\x93N": np.load, b"\0B": read_matrix_or_vector}.get(mark, read_ascii_mat)(file)
        frames = np.array(matrix, np.float32)
    except (OSError, ValueError, TypeError, AssertionError, RuntimeError, EOFError, MemoryError, struct.error) as error:
        cause = getattr(error, "strerror", None) or "it is not a matrix of numbers"
        raise CtxamError(f"{utterance.place or path}: {path.name} cannot be read ({cause}). Write it again.") from None
    require(
        frames.ndim == 2 and frames.size, f"{path}: the features must be [frames, values], not {list(frames.shape)}."
    )
    require(np.isfinite(frames).all(), f"{path}: some features are NaN or infinite. Compute them again.")
    return frames


def matrix_shape(utterance: Utterance) -> tuple[int, ...]:
    """That of `read_matrix`. It reads only the header, if that is of a usual kind and the file can hold the rest."""
    if utterance.features is not None:
        path, offset = utterance.features
        with suppress(OSError, ValueError, EOFError, struct.error), path.open("rb") as file:
            file.seek(offset)
            head = file.read(KALDI_HEADER.size)
            shape = np.load(path, mmap_mode="r").shape if head.startswith(b"\x93N") else _kaldi_shape(head)
            if len(shape) == 2 and min(shape) > 0 and math.prod(shape) <= path.stat().st_size - offset:
                return shape
    return read_matrix(utterance).shape


def _kaldi_shape(head: bytes) -> tuple[int, ...]:
    if head.startswith((b"\0BFM ", b"\0BDM ")):
        return struct.unpack_from("<5xxixi", head)
    return KALDI_HEADER.unpack(head) if head.startswith(b"\0BCM ") else ()
