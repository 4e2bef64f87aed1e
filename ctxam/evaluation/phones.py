"""Phone recognition: what to decode with, and how to score it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ctxam.corpus.ctm import read_ctm
from ctxam.corpus.lexicon import GARBAGE, SILENCE, SPECIAL, Lexicon, Pronunciation
from ctxam.corpus.text import read_lines
from ctxam.evaluation.errors import Errors
from ctxam.hmm.phones import Phones
from ctxam.runtime.errors import require

PAUSE_PROBABILITY = 0.04  # after any phone: about one word in seven
# Lee and Hon's 39 classes. What folds to silence is not scored.
TIMIT_39 = {
    **dict.fromkeys(["bcl", "dcl", "gcl", "pcl", "tcl", "kcl", "h#", "pau", "epi", "q", "cl", "vcl"], SILENCE),
    "ao": "aa",
    "ax": "ah",
    "ax-h": "ah",
    "axr": "er",
    "hv": "hh",
    "ix": "ih",
    "el": "l",
    "em": "m",
    "en": "n",
    "nx": "n",
    "eng": "ng",
    "zh": "sh",
    "ux": "uw",
}


def phone_lexicon(phones: Phones) -> Lexicon:
    """Each phone as a word."""
    return Lexicon((symbol, Pronunciation((symbol,), 1.0, PAUSE_PROBABILITY)) for symbol in phones.symbols[2:])


def read_phones(path: Path) -> dict[str, list[str]]:
    """Each utterance's phones in a CTM file, without silence."""
    return {name: [one.phone for one in labels if one.phone != SILENCE] for name, labels in read_ctm(path).items()}


def read_folding(source: str | None) -> dict[str, str]:
    """`timit39`, or a file of `PHONE CLASS` lines in which a phone alone is left out."""
    if source == "timit39":
        return TIMIT_39 | {phone.upper(): to if to == SILENCE else to.upper() for phone, to in TIMIT_39.items()}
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
