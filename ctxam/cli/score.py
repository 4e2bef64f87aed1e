"""`ctxam score`."""

import sys
from pathlib import Path

from omegaconf import DictConfig

from ctxam.corpus.layouts.librispeech import read_transcripts
from ctxam.evaluation.errors import score
from ctxam.runtime.errors import require


def run(config: DictConfig) -> None:
    references, hypotheses = read_transcripts(Path(config.ref)), read_transcripts(Path(config.hyp))
    require(any(references.values()), f"{config.ref}: there are no words. Write lines of `ID word word...`.")
    require(
        references.keys() & hypotheses.keys(),
        f"{config.hyp}: no line begins with an id of {config.ref}. Check the two.",
    )
    for names, fate in (
        (references.keys() - hypotheses.keys(), "have no hypothesis, and count as deleted"),
        (hypotheses.keys() - references.keys(), "have no reference, and are not scored"),
    ):
        if names:
            print(f"warning: {len(names)} utterances {fate}: {' '.join(sorted(names))}", file=sys.stderr)
    print(score(references, hypotheses))
