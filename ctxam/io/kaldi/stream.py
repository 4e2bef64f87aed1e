"""Parsing Kaldi's serialised objects, in binary or text form."""

import io
import re
import struct

import numpy as np

from ctxam.corpus.archives import BINARY, read_binary
from ctxam.runtime.errors import CtxamError

TOKEN = re.compile(rb"\s*(\S+)\s?")


class Stream:
    """A sequential reader of Kaldi's tokens, numbers and arrays in `data`. `name` identifies the file in errors."""

    def __init__(self, data: bytes, name: str) -> None:
        self.data = data
        self.name = name
        self.binary = data.startswith(BINARY)
        self.place = 2 * self.binary

    def error(self, cause: str) -> CtxamError:
        """Return an error that gives `cause` with the current line or byte of the file."""
        line = self.data.count(b"\n", 0, self.place) + 1
        where = f"{self.name}, byte {self.place}" if self.binary else f"{self.name}:{line}"
        return CtxamError(f"{where}: {cause}. Copy the model again, whole.")

    def peek(self) -> str:
        """Return the next token without consuming it, or an empty string at the end of the file."""
        match = TOKEN.match(self.data, self.place, self.place + 4096)
        return match[1].decode("ascii", "replace") if match else ""

    def token(self) -> str:
        """Read the next whitespace-delimited token."""
        if not (match := TOKEN.match(self.data, self.place)):
            raise self.error("the file ends too early")
        self.place = match.end()
        return match[1].decode("ascii", "replace")

    def expect(self, *tokens: str) -> None:
        """Read the given `tokens` in order, and raise a `CtxamError` if the file has anything else."""
        for wanted in tokens:
            if (found := self.token()) != wanted:
                raise self.error(f"expected {wanted}, not {found[:30]!r}")

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self.data) - self.place:
            raise self.error("the file ends too early")
        self.place += count
        return self.data[self.place - count : self.place]

    def _number(self, kind: type, formats: dict[int, str]) -> float:
        try:
            if not self.binary:
                return kind(self.token())
            size = abs(struct.unpack("b", self._bytes(1))[0])
            return struct.unpack(formats[size], self._bytes(size))[0]
        except (ValueError, KeyError):
            raise self.error("expected a number") from None

    def integer(self) -> int:
        """Read one integer."""
        return int(self._number(int, {4: "<i"}))

    def real(self) -> float:
        """Read one floating-point number."""
        return self._number(float, {4: "<f", 8: "<d"})

    def count(self) -> int:
        """Read the number of items that follow, which cannot exceed the number of bytes left in the file."""
        if not 0 <= (count := self.integer()) <= len(self.data) - self.place:
            raise self.error("a size is out of range")
        return count

    def _bracketed(self, kind: type) -> list[list[float]]:
        self.expect("[")
        end = self.data.find(b"]", self.place)
        try:
            return [
                list(map(kind, line.split())) for line in self._bytes(end - self.place).splitlines() if line.strip()
            ]
        except ValueError:
            raise self.error("expected numbers and a ]") from None
        finally:
            self.place += 1

    def integers(self) -> list[int]:
        """Read a vector of integers."""
        if not self.binary:
            return [int(number) for row in self._bracketed(int) for number in row]
        return np.frombuffer(self._bytes(4 * self.count()), "<i4").tolist()

    def array(self, dimensions: int) -> np.ndarray:
        """Read a vector if `dimensions` is 1, or a matrix if it is 2, as float64."""
        if not self.binary:
            rows = self._bracketed(float)
            if dimensions == 2 and len({len(row) for row in rows}) != 1:
                raise self.error("the rows of a matrix differ in length")
            return np.array(rows if dimensions == 2 else [number for row in rows for number in row], np.float64)
        file = io.BytesIO(self.data)
        file.seek(self.place)
        try:
            values = read_binary(file)
        except ValueError as error:
            raise self.error(str(error)) from None
        if values.ndim != dimensions:
            raise self.error("expected a " + ("matrix" if dimensions == 2 else "vector"))
        self.place = file.tell()
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64)
