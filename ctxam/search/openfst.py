"""Conversion between arrays of arcs and OpenFst's FSTs.

The conversion goes through OpenFst's binary file format, because a Python call for each of millions of arcs would be
too slow.
"""

import struct
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctxam.kernels.compiled import compiled

# Magic number, two length-prefixed type names, version, flags, properties, start, states and arcs.
HEADER = struct.Struct("<ii6si8siiQqqq")
MAGIC, VERSION, MUTABLE = 2125659606, 2, 3
STATE_WORDS, ARC_WORDS = 3, 4  # a final cost and a 64-bit arc count; two labels, a cost and a target


class Transducer(NamedTuple):
    """A weighted transducer as arrays with one element per arc. Label 0 is epsilon, and costs are negative logs."""

    start: int
    final_costs: np.ndarray  # [states]; infinite if the state is not final
    sources: np.ndarray
    targets: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    costs: np.ndarray


def to_fst(arrays: Transducer) -> Any:
    """Convert `arrays` to a `kaldifst.StdVectorFst`."""
    import kaldifst

    states = len(arrays.final_costs)
    order = np.argsort(arrays.sources, kind="stable")
    degrees = np.bincount(arrays.sources, minlength=states)
    words = np.zeros(STATE_WORDS * states + ARC_WORDS * len(order), "<i4")
    heads = STATE_WORDS * np.arange(states) + ARC_WORDS * (np.cumsum(degrees) - degrees)
    words[heads] = arrays.final_costs.astype("<f4").view("<i4")
    words[heads + 1] = degrees
    places = STATE_WORDS * (arrays.sources[order] + 1) + ARC_WORDS * np.arange(len(order))
    for shift, column in enumerate(
        (arrays.inputs, arrays.outputs, arrays.costs.astype("<f4").view("<i4"), arrays.targets)
    ):
        words[places + shift] = column[order]
    header = HEADER.pack(MAGIC, 6, b"vector", 8, b"standard", VERSION, 0, MUTABLE, arrays.start, states, 0)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fst").write_bytes(header + words.tobytes())
        return kaldifst.StdVectorFst.read(str(Path(folder, "fst")))


@compiled
def _heads(words: np.ndarray, states: int) -> np.ndarray:
    """Return the index at which each state's record begins in the 32-bit `words` of an FST file's body."""
    heads = np.zeros(states, np.int64)
    for state in range(1, states):
        heads[state] = heads[state - 1] + STATE_WORDS + ARC_WORDS * words[heads[state - 1] + 1]
    return heads


def from_fst(fst: Any) -> Transducer:
    """Convert a `kaldifst.StdVectorFst` to arrays."""
    with tempfile.TemporaryDirectory() as folder:
        if not fst.write(str(Path(folder, "fst"))):
            raise OSError(f"cannot write to {folder}")
        words = np.fromfile(Path(folder, "fst"), "<i4", offset=HEADER.size)
    heads = _heads(words, fst.num_states)
    sources = np.repeat(np.arange(len(heads)), words[heads + 1])
    places = STATE_WORDS * (sources + 1) + ARC_WORDS * np.arange(len(sources))
    inputs, outputs, targets = (words[places + shift].astype(np.int64) for shift in (0, 1, 3))
    return Transducer(
        fst.start, words[heads].view("<f4"), sources, targets, inputs, outputs, words[places + 2].view("<f4")
    )
