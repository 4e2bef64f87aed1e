"""What a model knows about the times and the confidences that it gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from ctxam.runtime.stored import Stored
from ctxam.text.ipa import manner_of

ANY_PHONE = "*"
USUAL_SECONDS, USUAL_MOVE = 0.08, 0.01  # of a phone, and of a boundary in refining; they scale the measures to about 1


@dataclass(frozen=True)
class Timing(Stored):
    """The `timing` stage and `ctxam shifts` fit it.

    Args:
        refine: whether boundaries are placed below the frame.
        word_weights: of the logistic model of a word's confidence. Unset, those of LibriSpeech's triphones.
        phone_weights: likewise.
        shifts: seconds that are added to a boundary, by `LEFT RIGHT`, where either may be `*`, or a manner such as
            `<stop>`. All that match add.
        posterior_scale: If it is set, each boundary first moves to its posterior mean, with the acoustic scores
            multiplied by this.
        adapts: Whether the model adapts to the recordings that it aligns.
        slopes: By the same keys as `shifts`, the seconds that are added for each unit of a boundary's `measures`.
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
        """Return the seconds by which a boundary moves. `measured` is what `measures` gives for it."""
        keys = self.keys_of(left, right)
        terms = (pair for key in keys for pair in zip(self.slopes.get(key, ()), measured, strict=False))
        return sum(self.shifts.get(key, 0.0) for key in keys) + sum(slope * value for slope, value in terms)


@cache
def _names(phone: str, side: int) -> list[str]:
    manner = manner_of(phone, side)
    return [phone, *([f"<{manner}>"] if manner else []), ANY_PHONE]


def measures(before: float | None, after: float | None, moved: float) -> tuple[float, float, float]:
    """Return the three scaled values of a boundary that `Timing.slopes` multiply.

    A phone that came out too long or too short is a sign of a misplaced boundary.

    Args:
        before: The seconds of the phone before the boundary, or None for a pause.
        after: The seconds of the phone after the boundary, or None for a pause.
        moved: The seconds by which refining moved the boundary.
    """
    left, right = (0.0 if one is None else 2 * math.log(max(one, 0.01) / USUAL_SECONDS) for one in (before, after))
    return left, right, moved / USUAL_MOVE
