"""Fitting a model's boundaries to someone's own conventions, from a few corrected files."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ctxam.evaluation.boundaries import PAUSE, Boundary
from ctxam.model.timing import Timing
from ctxam.text.lexicon import SILENCE

PRIOR_BOUNDARIES = 8.0  # with no error, which keep a rare pair near what its two phones say
OUTLIER_SECONDS = 0.02  # a larger error counts as this large, since it is a blunder and not a convention
ROUNDS = 20


def fitted_shifts(boundaries: Iterable[Boundary]) -> dict[str, float]:
    """The `shifts` of a `Timing` that would best undo the errors of the phones among `boundaries`."""
    members = defaultdict(list)
    errors: list[float] = []
    for boundary in boundaries:
        if boundary.kind.startswith("phone"):
            for key in Timing.keys_of(
                *(SILENCE if label == PAUSE else label for label in (boundary.left, boundary.right))
            ):
                members[key].append(len(errors))
            errors.append(boundary.error)
    remaining = np.array(errors)
    shifts = dict.fromkeys(sorted(members, key=lambda key: -len(members[key])), 0.0)
    for _ in range(ROUNDS):  # coordinate descent on Huber's loss, with a ridge
        for key, shift in shifts.items():
            pull = remaining[members[key]].clip(-OUTLIER_SECONDS, OUTLIER_SECONDS).sum() + PRIOR_BOUNDARIES * shift
            step = -pull / (len(members[key]) + PRIOR_BOUNDARIES)
            shifts[key] += step
            remaining[members[key]] += step
    return {key: round(float(shift), 5) for key, shift in shifts.items()}
