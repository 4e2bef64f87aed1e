"""Reading and writing timed labels in CTM files."""

import math
from pathlib import Path

from ctxam.corpus.labels import Label
from ctxam.hmm.words import Phone, Word
from ctxam.runtime.errors import CtxamError, require
from ctxam.text.files import read_lines
from ctxam.text.lexicon import SPECIAL


def read_ctm(path: Path) -> dict[str, list[Label]]:
    """Read a CTM file, and return each utterance's labels in order of time."""
    by_utterance: dict[str, list[Label]] = {}
    for number, line in read_lines(path):
        if not line.startswith(";;"):
            try:
                name, _, start, duration, label, *_ = line.split()
                if not (0 <= float(start) < math.inf and 0 <= float(duration) < math.inf):
                    raise ValueError(line)
            except ValueError:
                raise CtxamError(
                    f"{path}:{number}: this is not CTM. Write `ID CHANNEL START DURATION LABEL`."
                ) from None
            by_utterance.setdefault(name, []).append(
                Label(float(start), float(start) + float(duration), SPECIAL.get(label, label))
            )
    require(by_utterance, f"{path}: there are no phones or words. Give a CTM file as `ctxam align` writes it.")
    return {name: sorted(labels, key=lambda label: label.start) for name, labels in by_utterance.items()}


def ctm_line(utterance: str, item: Word | Phone, confidence: float | None = None) -> str:
    """Format a word or a phone as the CTM line `ID 1 START DURATION LABEL`, with the confidence if there is one."""
    more = "" if confidence is None else f" {confidence:.3f}"
    return f"{utterance} 1 {item.start:.3f} {item.end - item.start:.3f} {'_'.join(item.text.split())}{more}\n"
