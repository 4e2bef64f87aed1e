"""The corrections to the phone and word boundaries that a model aligns, and the calibration of its confidences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from ctxam.runtime.stored import Stored
from ctxam.text.ipa import manner_of

ANY_PHONE = "*"
# A typical phone duration and a typical move of a boundary in refinement, in seconds. They scale `measures` to about 1.
USUAL_SECONDS, USUAL_MOVE = 0.08, 0.01


@dataclass(frozen=True)
class Timing(Stored):
    """The settings with which an aligner corrects a model's boundary times and computes its confidences.

    The `timing` stage and `ctxam shifts` fit these settings.

    Args:
        refine: Whether boundaries are refined to a finer resolution than one frame.
        word_weights: Weights of the logistic model of a word's confidence. By default, the weights that were fitted for
            LibriSpeech triphones.
        phone_weights: Weights of the logistic model of a phone's confidence. By default, the weights that were fitted
            for LibriSpeech triphones.
        shifts: Seconds that are added to a boundary's time. A key is `LEFT RIGHT`, the sounds before and after the
            boundary with a space between them. Each of the two is a phone, a manner of articulation such as `<stop>`,
            or `*` for any phone. The shifts of all matching keys are summed.
        posterior_scale: If set, each boundary first moves to its posterior mean, which is computed with the acoustic
            scores multiplied by this factor.
        adapts: Whether, by default, an aligner first adapts the model's mixtures to the recordings that it aligns.
        slopes: The coefficients, in seconds, of a further linear correction of a boundary's time. The keys are as for
            `shifts`. Each value has three coefficients, which multiply the scaled log durations of the phones before
            and after the boundary, and the scaled distance by which `refine` moved the boundary.
    """

    refine: bool = False
    word_weights: list[float] | None = None
    phone_weights: list[float] | None = None
    shifts: dict[str, float] = field(default_factory=dict)
    posterior_scale: float | None = None
    adapts: bool = False
    slopes: dict[str, list[float]] = field(default_factory=dict)

    @staticmethod
    def keys_of(left: str, right: str) -> list[str]:
        """Return the keys of `shifts` and `slopes` that match a boundary between two phones."""
        return [f"{before} {after}" for before in _names(left, -1) for after in _names(right, 0)]

    def shift(self, left: str, right: str, measured: Sequence[float] = ()) -> float:
        """Return the shift in seconds of a boundary between the phones `left` and `right`.

        `measured` holds the boundary's three features, as the function `measures` returns them. Each feature is
        multiplied by its coefficient in `slopes`, and added to the shift.
        """
        keys = self.keys_of(left, right)
        terms = (pair for key in keys for pair in zip(self.slopes.get(key, ()), measured, strict=False))
        return sum(self.shifts.get(key, 0.0) for key in keys) + sum(slope * value for slope, value in terms)


@cache
def _names(phone: str, side: int) -> list[str]:
    manner = manner_of(phone, side)
    return [phone, *([f"<{manner}>"] if manner else []), ANY_PHONE]


def measures(before: float | None, after: float | None, moved: float) -> tuple[float, float, float]:
    """Return the three features of a boundary that `Timing.slopes` multiply.

    The features are the scaled log durations of the phones on either side, and the scaled distance by which sub-frame
    refinement moved the boundary. A phone that was aligned too long or too short is a sign of a misplaced boundary.

    Args:
        before: The duration in seconds of the phone before the boundary, or None for a pause.
        after: The duration in seconds of the phone after the boundary, or None for a pause.
        moved: The seconds by which refining moved the boundary.
    """
    left, right = (0.0 if one is None else 2 * math.log(max(one, 0.01) / USUAL_SECONDS) for one in (before, after))
    return left, right, moved / USUAL_MOVE
