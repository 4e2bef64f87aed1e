"""`ctxam score`."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from omegaconf import DictConfig

from ctxam.evaluation.errors import Errors, errors_by_utterance
from ctxam.evaluation.significance import LEVEL, compare, interval
from ctxam.io.transcripts import read_transcripts
from ctxam.runtime.errors import require


def _errors(references: Mapping[str, Sequence[str]], ref: str, hyp: str) -> list[Errors]:
    hypotheses = read_transcripts(Path(hyp))
    require(references.keys() & hypotheses.keys(), f"{hyp}: no line begins with an id of {ref}. Check the two.")
    for names, fate in (
        (references.keys() - hypotheses.keys(), "have no hypothesis, and count as deleted"),
        (hypotheses.keys() - references.keys(), "have no reference, and are not scored"),
    ):
        if names:
            print(f"warning: {hyp}: {len(names)} utterances {fate}: {' '.join(sorted(names))}", file=sys.stderr)
    return errors_by_utterance(references, hypotheses)


def run(config: DictConfig) -> None:
    references = read_transcripts(Path(config.ref))
    require(any(references.values()), f"{config.ref}: there are no words. Write lines of `ID word word...`.")
    systems = {key: _errors(references, config.ref, config[key]) for key in ("hyp", "other") if config[key]}
    for key, errors in systems.items():
        low, high = interval(errors)
        label = f"{key}: " if config.other else ""
        print(f"{label}{sum(errors, Errors())}, {LEVEL:.0%} interval {low:.2f} to {high:.2f}")
    if config.other:
        print(compare(*systems.values()))
