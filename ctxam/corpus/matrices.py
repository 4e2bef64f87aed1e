"""Features that were computed elsewhere, in `.npy` files or Kaldi archives."""

import struct

import numpy as np

from ctxam.corpus.utterance import Utterance
from ctxam.runtime.errors import CtxamError, require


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
