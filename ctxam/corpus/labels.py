"""Timed labels that come with a corpus."""

from typing import NamedTuple


class Label(NamedTuple):
    start: float
    end: float
    phone: str
