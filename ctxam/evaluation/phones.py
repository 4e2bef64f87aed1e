"""Phone recognition: how to score it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ctxam.corpus.ctm import read_ctm
from ctxam.corpus.lexicon import GARBAGE, SILENCE, SPECIAL
from ctxam.corpus.text import read_lines
from ctxam.corpus.timit import TO_39
from ctxam.evaluation.errors import Errors
from ctxam.runtime.errors import require


def read_phones(path: Path) -> dict[str, list[str]]:
    """Each utterance's phones in a CTM file, without silence."""
    return {name: [one.phone for one in labels if one.phone != SILENCE] for name, labels in read_ctm(path).items()}


def read_folding(source: str | None) -> dict[str, str]:
    """`timit39`, or a file of `PHONE CLASS` lines in which a phone alone is left out."""
    if source == "timit39":
        return TO_39 | {phone.upper(): to if to == SILENCE else to.upper() for phone, to in TO_39.items()}
    folding = {}
    for number, line in read_lines(Path(source)) if source else ():
        phone, *classes = line.split()
        require(len(classes) <= 1, f"{source}:{number}: there are over two columns. Write the phone, then its class.")
        folding[phone] = SPECIAL.get(classes[0], classes[0]) if classes else SILENCE
    return folding


def folded(labels: Sequence[str], folding: Mapping[str, str]) -> list[str]:
    return [label for label in (folding.get(one, one) for one in labels) if label not in (SILENCE, GARBAGE)]


def phone_rates(errors: Errors) -> dict[str, float]:
    """In percent of the reference's phones."""
    rates = {
        kind: 100 * getattr(errors, kind) / max(errors.words, 1)
        for kind in ("substitutions", "deletions", "insertions")
    }
    correct = 100 - rates["substitutions"] - rates["deletions"]
    return {
        name: round(rate, 2)
        for name, rate in {"accuracy": correct - rates["insertions"], "correct": correct, **rates}.items()
    }
