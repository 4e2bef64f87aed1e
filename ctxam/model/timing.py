"""What a model knows about the times and the confidences that it gives."""

from dataclasses import dataclass, field

from ctxam.runtime.stored import Stored

ANY_PHONE = "*"


@dataclass(frozen=True)
class Timing(Stored):
    """The `timing` stage and `ctxam shifts` fit it.

    Args:
        refine: whether boundaries are placed below the frame.
        word_weights: of the logistic model of a word's confidence. Unset, those of LibriSpeech's triphones.
        phone_weights: likewise.
        shifts: seconds that are added to a boundary, by `LEFT RIGHT`, where either may be `*`. All that match add.
    """

    refine: bool = False
    word_weights: list[float] | None = None
    phone_weights: list[float] | None = None
    shifts: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def keys_of(left: str, right: str) -> list[str]:
        return [f"{before} {after}" for before in (left, ANY_PHONE) for after in (right, ANY_PHONE)]

    def shift(self, left: str, right: str) -> float:
        return sum(self.shifts.get(key, 0.0) for key in self.keys_of(left, right))
