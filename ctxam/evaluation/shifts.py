"""Fitting a model's boundary times to a user's labelling conventions, from a few corrected files."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ctxam.evaluation.boundaries import PAUSE, Boundary
from ctxam.model.model import Model
from ctxam.model.timing import ANY_PHONE, Timing, measures
from ctxam.text.lexicon import SILENCE
from ctxam.text.phone_mapping import phone_map

M = TypeVar("M", bound=Model)
# The ridge prior, counted in error-free boundaries, which shrinks the shift of a rare boundary type towards zero.
PRIOR_BOUNDARIES = 8.0
OUTLIER_SECONDS = 0.005  # the Huber threshold, since a larger error is more often a blunder than a convention
ROUNDS = 20


def _has_slopes(key: str) -> bool:
    """Tell whether the time correction for the boundary type `key` has linear terms (slopes) as well as a constant.

    `key` names the two sides of a boundary, as in `<stop> *`. Slopes make the correction depend on the durations of the
    two phones, and on how far refinement moved the boundary. They are fitted only if each side is a manner of
    articulation or the wildcard `*`, since a single phone has too few boundaries.
    """
    return all(name == ANY_PHONE or name.startswith("<") for name in key.split())


def fitted_timing(boundaries: Iterable[Boundary]) -> Timing:
    """Fit the time corrections that best cancel the errors of the phone `boundaries`, and return them as a `Timing`.

    The result's `shifts` are a constant for each type of boundary. Its `slopes` are linear terms in the phones' log
    durations and in how far refinement moved the boundary. Word boundaries are ignored.
    """
    chosen = [boundary for boundary in boundaries if boundary.kind.startswith("phone")]
    members = defaultdict(list)
    for number, boundary in enumerate(chosen):
        for key in Timing.keys_of(*(SILENCE if label == PAUSE else label for label in (boundary.left, boundary.right))):
            members[key].append(number)
    remaining = np.array([boundary.error for boundary in chosen])
    values = np.array([(1.0, *measures(one.before, one.after, one.moved)) for one in chosen])
    rows = {key: np.array(members[key]) for key in sorted(members, key=lambda key: -len(members[key]))}
    weights = {key: np.zeros(values.shape[1] if _has_slopes(key) else 1) for key in rows}
    for _ in range(ROUNDS):  # block coordinate descent on Huber's loss, with a ridge
        for key, own in weights.items():
            inputs, errors = values[rows[key], : len(own)], remaining[rows[key]]
            weighted = inputs.T * OUTLIER_SECONDS / np.abs(errors).clip(OUTLIER_SECONDS)
            curvature = weighted @ inputs + PRIOR_BOUNDARIES * np.eye(len(own))
            step = -np.linalg.solve(curvature, weighted @ errors + PRIOR_BOUNDARIES * own)
            own += step
            remaining[rows[key]] += inputs @ step
    rounded = {key: own.round(5).tolist() for key, own in weights.items()}
    return Timing(
        shifts={key: own[0] for key, own in rounded.items()},
        slopes={key: own[1:] for key, own in rounded.items() if own[1:]},
    )


def with_shifts(model: M, boundaries: Sequence[Boundary]) -> M:
    """Return `model` with time shifts added that correct the measured errors of `boundaries`.

    The boundaries carry the user's phone labels, which are first mapped to the model's phones.
    """
    labels = {label for one in boundaries if one.kind.startswith("phone") for label in (one.left, one.right)} - {PAUSE}
    mapped = phone_map(labels, model.hmms.phones.names) | dict(model.lexicon.phone_map)
    said = {label: mapped.get(label) or (label,) for label in labels}
    fitted = fitted_timing(
        one._replace(left=said.get(one.left, [one.left])[-1], right=said.get(one.right, [one.right])[0])
        for one in boundaries
    )
    timing = model.timing or Timing()
    shifts = {key: timing.shifts.get(key, 0.0) + fitted.shifts.get(key, 0.0) for key in timing.shifts | fitted.shifts}
    slopes = {key: np.add(own, timing.slopes.get(key, 0.0)).tolist() for key, own in fitted.slopes.items()}
    return model.replace(timing=replace(timing, shifts=shifts, slopes=timing.slopes | slopes))
