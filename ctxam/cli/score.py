"""`ctxam score`, which measures the word error rate of transcripts, or the boundary errors of alignments."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from omegaconf import DictConfig

from ctxam.evaluation.errors import Errors, errors_by_utterance
from ctxam.evaluation.significance import LEVEL, compare, interval
from ctxam.io.timed_labels import is_alignment, read_timed
from ctxam.io.transcripts import read_transcripts
from ctxam.runtime.errors import require


def _errors(references: Mapping[str, Sequence[str]], ref: str, hyp: str) -> list[Errors]:
    hypotheses = read_transcripts(Path(hyp))
    require(
        references.keys() & hypotheses.keys(),
        f"{hyp}: no line begins with an id that occurs in {ref}. Use the same utterance ids in both files.",
    )
    for names, fate in (
        (references.keys() - hypotheses.keys(), "have no hypothesis, and count as deleted"),
        (hypotheses.keys() - references.keys(), "have no reference, and are not scored"),
    ):
        if names:
            print(f"warning: {hyp}: {len(names)} utterances {fate}: {' '.join(sorted(names))}", file=sys.stderr)
    return errors_by_utterance(references, hypotheses)


def _score_alignments(config: DictConfig) -> None:
    from ctxam.evaluation.boundaries import LIMITS, summaries

    references = read_timed(Path(config.ref))
    for key in ("hyp", "other") if config.other else ("hyp",):
        hypotheses = read_timed(Path(config[key]))
        if len(references) == len(hypotheses) == 1 and not Path(config.ref).is_dir():
            hypotheses = dict(zip(references, hypotheses.values(), strict=True))
        if not references.keys() & hypotheses.keys():  # one folder may use utterance ids, the other recordings
            references, hypotheses = (read_timed(Path(config[side]), ctm=True) for side in ("ref", key))
        rows = summaries(references, hypotheses)
        require(
            rows,
            f"{config[key]} has no word or phone for any recording in {config.ref}. Give each recording's file the "
            "same relative path in both folders.",
        )
        if missing := sorted(references.keys() - hypotheses.keys()):
            print(f"warning: {config[key]} lacks {len(missing)} recordings: {' '.join(missing)}", file=sys.stderr)
        within = "".join(f"{f'≤ {limit} ms':>9}" for limit in LIMITS)
        print(f"{config[key] if config.other else '':28}{'count':>7}{'mean ms':>9}{'bias ms':>9}{within}")
        for title, row in rows.items():
            shares = "".join(f"{share:7.1f} %" for share in row.within)
            print(f"{title:28}{row.boundaries:7}{row.mean:9.1f}{row.bias:+9.1f}{shares}")


def run(config: DictConfig) -> None:
    """Score `hyp=`, and `other=` if it is given, against `ref=`, and print the results."""
    if is_alignment(Path(config.ref)) or is_alignment(Path(config.hyp)):
        _score_alignments(config)
        return
    references = read_transcripts(Path(config.ref))
    require(any(references.values()), f"{config.ref}: there are no words. Write lines of `ID word word...`.")
    systems = {key: _errors(references, config.ref, config[key]) for key in ("hyp", "other") if config[key]}
    for key, errors in systems.items():
        low, high = interval(errors)
        label = f"{key}: " if config.other else ""
        print(f"{label}{sum(errors, Errors())}, {LEVEL:.0%} interval {low:.2f} to {high:.2f}")
    if config.other:
        print(compare(*systems.values()))
