"""Scoring of phone recognition."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ctxam.corpus.timit import TO_39
from ctxam.evaluation.errors import Errors, count_edits
from ctxam.io.ctm import read_ctm
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.text.files import read_lines
from ctxam.text.lexicon import GARBAGE, SILENCE, SPECIAL


def read_phones(path: Path) -> dict[str, list[str]]:
    """Read the phones of each utterance from a CTM file, leaving out silence."""
    return {
        name: [label.phone for label in labels if label.phone != SILENCE] for name, labels in read_ctm(path).items()
    }


def read_folding(source: str | None) -> dict[str, str]:
    """Read the mapping from phones to the classes that they are scored as.

    `source` is `timit39`, None for no mapping, or a file of `PHONE CLASS` lines. A phone that stands alone on its line
    is not scored.
    """
    if source == "timit39":
        return TO_39 | {phone.upper(): to if to == SILENCE else to.upper() for phone, to in TO_39.items()}
    folding = {}
    for number, line in read_lines(Path(source)) if source else ():
        phone, *classes = line.split()
        require(
            len(classes) <= 1, f"{source}:{number}: there are more than two columns. Write the phone, then its class."
        )
        folding[phone] = SPECIAL.get(classes[0], classes[0]) if classes else SILENCE
    return folding


def folded(labels: Sequence[str], folding: Mapping[str, str]) -> list[str]:
    """Map `labels` to their classes in `folding`, and drop silence and garbage."""
    return [label for label in (folding.get(phone, phone) for phone in labels) if label not in (SILENCE, GARBAGE)]


def phone_rates(errors: Errors) -> dict[str, float]:
    """Return the accuracy, the correct rate and the rate of each kind of error, in percent of reference phones.

    The correct rate is 100 minus the substitution and deletion rates. The accuracy also subtracts the insertion rate.
    """
    rates = {
        kind: 100 * getattr(errors, kind) / max(errors.words, 1)
        for kind in ("substitutions", "deletions", "insertions")
    }
    correct = 100 - rates["substitutions"] - rates["deletions"]
    return {
        name: round(rate, 2)
        for name, rate in {"accuracy": correct - rates["insertions"], "correct": correct, **rates}.items()
    }


def score_phones(
    names: Sequence[str],
    references: Mapping[str, Sequence[str]],
    hypotheses: Mapping[str, Sequence[str]],
    folding: Mapping[str, str],
) -> dict[str, float]:
    """Log and return the phone recognition metrics of the utterances `names`.

    The `hypotheses` must already be mapped to phone classes by `folding`. Utterances with no reference are left out,
    with a warning.
    """
    if unscored := [name for name in names if name not in references]:
        log.warning("%d utterances have no reference, and are not scored: %s", len(unscored), " ".join(unscored))
    scored = (name for name in names if name in references)
    errors = sum(
        (count_edits(folded(references[name], folding), hypotheses.get(name, [])) for name in scored), Errors()
    )
    rates = phone_rates(errors)
    log.info("%s", ", ".join(f"{name} {rate:.2f} %" for name, rate in rates.items()))
    return {"phones": errors.words, **rates}
