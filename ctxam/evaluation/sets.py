"""Decoding a whole set: picking the weights, scoring, and writing the results."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctxam.corpus.transcripts import write_transcripts
from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.errors import Errors, count_errors, errors_by_utterance
from ctxam.evaluation.significance import interval
from ctxam.model.recognition import Recogniser
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.search.decoder import Decoded
from ctxam.search.lattice import Lattice, Weights

# Multiples of the weight that the lattices were made with: further off, they lack the paths that would win.
LM_FACTORS = 1.07 ** np.arange(-9, 10)
WORD_PENALTIES = np.arange(-1.0, 3.01, 0.5)


def references_of(utterances: Sequence[Utterance]) -> dict[str, Sequence[str]]:
    return {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}


def pick_weights(
    recogniser: Recogniser,
    lattices: Mapping[str, Lattice],
    references: Mapping[str, Sequence[str]],
    used: Weights,
    ranks: Ranks,
) -> Weights:
    """The weights with the fewest errors on all ranks' `lattices`, which were decoded with `used`."""
    grid = [
        [Weights(round(used.lm_weight * factor, 1), penalty) for penalty in WORD_PENALTIES.tolist()]
        for factor in LM_FACTORS.tolist()
    ]
    errors = torch.zeros(len(LM_FACTORS), len(WORD_PENALTIES), dtype=torch.float64, device="cpu")
    for name in lattices.keys() & references.keys():
        count = cache(partial(count_errors, references[name]))
        counts = [
            [count(tuple(recogniser.spell(lattices[name].best(weights)[0]))).total for weights in row] for row in grid
        ]
        errors += errors.new_tensor(counts)
    ranks.add(errors)
    # On a small set the single best cell is mostly luck, so each is judged with its neighbours.
    smooth = torch.nn.functional.avg_pool2d(errors[None], 3, 1, 1, count_include_pad=False)[0].numpy()
    distance = np.abs(np.log(LM_FACTORS))[:, None] + np.abs(WORD_PENALTIES - used.word_penalty) / 7
    row, column = np.unravel_index(np.argmin(smooth + 1e-3 * distance), smooth.shape)
    return grid[row][column]


def far_apart(picked: Weights, used: Weights) -> bool:
    """Whether lattices made with `used` are too far off to say that `picked` is best."""
    return abs(np.log(picked.lm_weight / used.lm_weight)) > np.log(LM_FACTORS[-3])


def report_set(
    recogniser: Recogniser,
    lattices: Mapping[str, Decoded],
    utterances: Sequence[Utterance],
    weights: Weights,
    out: Path,
    ranks: Ranks,
) -> dict[str, Any]:
    """Write `hyp.txt`, and `ref.txt` if there are transcripts. Returns the set's metrics."""
    found = dict(ranks.join([(name, recogniser.words(decoded, weights)) for name, decoded in lattices.items()]))
    results = lattices.values()
    frames, active, unfinished = ranks.total(
        sum(one.frames for one in results), sum(one.active for one in results), sum(not one.complete for one in results)
    )
    if unfinished:
        log.warning(
            "In %d utterances no sentence end stayed in the beam; their best unfinished path is given.", unfinished
        )
    metrics: dict[str, Any] = {
        "utterances": len(found),
        **asdict(weights),
        "active_states": round(active / max(frames, 1), 1),
    }
    files: dict[str, Mapping[str, Sequence[str]]] = {"hyp.txt": found}
    if references := references_of(utterances):
        each = errors_by_utterance(references, found)
        errors = sum(each, Errors())
        log.info("%s: %s", out.name, errors)
        files["ref.txt"] = references
        metrics |= {
            "wer": round(errors.rate, 2),
            "interval": [round(rate, 2) for rate in interval(each)],
            **asdict(errors),
        }
    for name, texts in files.items() if ranks.first else ():
        write_transcripts(out / name, texts)
    return metrics
