"""Timed labels in CTM files."""

import math
from pathlib import Path
from typing import NamedTuple

from ctxam.corpus.lexicon import SPECIAL
from ctxam.corpus.text import read_lines
from ctxam.runtime.errors import CtxamError, require


class Label(NamedTuple):
    start: float
    end: float
    phone: str


def read_ctm(path: Path) -> dict[str, list[Label]]:
    """Each utterance's labels, in order of time."""
    found: dict[str, list[Label]] = {}
    for number, line in read_lines(path):
        if not line.startswith(";;"):
            try:
                name, _, start, duration, label, *_ = line.split()
                require(0 <= float(start) < math.inf and 0 <= float(duration) < math.inf, "")
            except ValueError:
                raise CtxamError(
                    f"{path}:{number}: this is not CTM. Write `ID CHANNEL START DURATION PHONE`."
                ) from None
            found.setdefault(name, []).append(
                Label(float(start), float(start) + float(duration), SPECIAL.get(label, label))
            )
    require(found, f"{path}: there are no phones. Give the phones.ctm that `ctxam align` writes.")
    return {name: sorted(labels, key=lambda label: label.start) for name, labels in found.items()}
