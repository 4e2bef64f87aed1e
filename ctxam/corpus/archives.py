"""Reading and writing the matrices of Kaldi's archives: plain, compressed or as text.

A malformed matrix raises `ValueError` with the cause. The caller names the file.
"""

import math
import os
import struct
from typing import BinaryIO, NamedTuple

import numpy as np

BINARY = b"\0B"
PLAIN = {"FV": "<f4", "DV": "<f8", "FM": "<f4", "DM": "<f8"}
COMPRESSED = {"CM": "u1", "CM2": "<u2", "CM3": "u1"}
SIZE = struct.Struct("<bi")  # Kaldi writes each integer as its size in bytes, followed by its value
COMPRESSED_HEADER = struct.Struct("<ffii")
QUARTILE_CODES = 0, 64, 192, 255  # in CM, the codes of a column's minimum, lower and upper quartile, and maximum
QUARTILE_BYTES = 8  # bytes per column for the minimum, the two quartiles and the maximum


class ArrayHeader(NamedTuple):
    """The header of a vector or matrix in a binary Kaldi archive."""

    kind: str  # a key of `PLAIN` or of `COMPRESSED`
    shape: tuple[int, ...]
    lowest: float = 0.0  # the range of a compressed matrix's values
    span: float = 0.0

    @property
    def dtype(self) -> np.dtype:
        """The data type in which the values are stored."""
        return np.dtype((PLAIN | COMPRESSED)[self.kind])

    @property
    def size(self) -> int:
        """The number of bytes of data that follow the header."""
        return math.prod(self.shape) * self.dtype.itemsize + QUARTILE_BYTES * self.shape[-1] * (self.kind == "CM")


def _read_struct(layout: struct.Struct, file: BinaryIO) -> tuple:
    if len(data := file.read(layout.size)) < layout.size:
        raise ValueError("the file ends too early")
    return layout.unpack(data)


def read_header(file: BinaryIO) -> ArrayHeader:
    """Read the header of the binary vector or matrix at the current position of `file`.

    A `ValueError` is raised if the rest of the file is too short for the values that the header announces.
    """
    token = file.read(3)
    kind = (token if token.endswith(b" ") else token + file.read(1)).decode("latin-1").removesuffix(" ")
    if kind in COMPRESSED:
        lowest, span, *shape = _read_struct(COMPRESSED_HEADER, file)
        header = ArrayHeader(kind, tuple(shape), lowest, span)
    elif kind in PLAIN:
        header = ArrayHeader(kind, tuple(_read_struct(SIZE, file)[1] for _ in range(2 if kind.endswith("M") else 1)))
    else:
        raise ValueError("it is not a matrix or a vector of real numbers")
    start = file.tell()
    remaining = file.seek(0, os.SEEK_END) - file.seek(start)
    if min(header.shape) < 0 or header.size > remaining:
        raise ValueError("the file ends too early")
    return header


def _decode_quartiles(header: ArrayHeader, data: bytes) -> np.ndarray:
    """Decode a matrix in Kaldi's compressed CM format, which stores one byte per value, column by column.

    Each byte selects a value by interpolation between its column's minimum, lower and upper quartile, and maximum.
    """
    rows, columns = header.shape
    quartiles = header.lowest + header.span / 65535 * np.frombuffer(data, "<u2", 4 * columns).reshape(columns, 4)
    shares = np.stack([np.interp(np.arange(256), QUARTILE_CODES, quartile) for quartile in np.eye(4)])
    codes = np.frombuffer(data, "u1", offset=QUARTILE_BYTES * columns).reshape(columns, rows)
    return np.take_along_axis(quartiles @ shares, codes, axis=1).T


def read_binary(file: BinaryIO) -> np.ndarray:
    """Read the binary vector or matrix at the position of `file`.

    The caller must already have read past `BINARY`, the two bytes with which Kaldi marks binary data, if the file has
    them.
    """
    header = read_header(file)
    data = file.read(header.size)
    with np.errstate(invalid="ignore"):  # the caller refuses values that are not finite
        if header.kind == "CM":
            return _decode_quartiles(header, data)
        values = np.frombuffer(data, header.dtype).reshape(header.shape)
        return values if header.kind in PLAIN else header.lowest + header.span / np.iinfo(header.dtype).max * values


def read_text(file: BinaryIO) -> np.ndarray:
    """Read a matrix in Kaldi's text format from the current position of `file`.

    In that format, the matrix is enclosed in `[` and `]`, and each row is one line.
    """
    while (character := file.read(1)).isspace():
        pass
    if character != b"[":
        raise ValueError("it is not a matrix of numbers")
    rows = []
    for line in file:
        numbers, closed, _ = line.partition(b"]")
        if numbers.strip():
            rows.append(numbers.split())
        if closed:
            try:
                return np.array(rows, np.float64)
            except ValueError:
                raise ValueError("its rows are not numbers, or differ in length") from None
    raise ValueError("the file ends too early")


def write_matrix(file: BinaryIO, key: str, matrix: np.ndarray) -> None:
    """Append `matrix` [rows, columns] to a binary archive, in float32. The `key` must have no white space."""
    sizes = b"".join(SIZE.pack(4, size) for size in matrix.shape)
    file.write(key.encode() + b" " + BINARY + b"FM " + sizes + matrix.astype("<f4").tobytes())


def write_integers(file: BinaryIO, key: str, values: np.ndarray) -> None:
    """Append `values` [N] to a binary archive of integer vectors, such as Kaldi's alignments."""
    entries = np.empty(len(values) + 1, [("bytes", "i1"), ("value", "<i4")])
    entries["bytes"], entries["value"] = 4, np.append(len(values), values)
    file.write(key.encode() + b" " + BINARY + entries.tobytes())
