"""The phone set, with each phone's topology."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from ctxam.corpus import lexicon
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.stored import Stored

# The boundary is no phone: it stands where a context is not looked at. Silence and garbage take no context.
BOUNDARY, SILENCE, GARBAGE, FIRST_SPEECH = range(4)
RESERVED = ["<edge>", lexicon.SILENCE, lexicon.GARBAGE]
PHONE_BITS, POSITION_BITS = 11, 3
MAX_STATES = 32


class Position(IntEnum):
    """Where a phone stands in its word. A pause between words has none."""

    NONE = 0
    BEGIN = 1
    INSIDE = 2
    END = 3
    ALONE = 4


def positions(length: int) -> list[Position]:
    return [Position.ALONE] if length == 1 else [Position.BEGIN, *[Position.INSIDE] * (length - 2), Position.END]


@dataclass(frozen=True)
class Phones(Stored):
    """Every phone is left-to-right with self-loops. With `skips`, a state may also jump over the next one.

    With `passing`, each phone's first state has no self-loop: it is the one frame at the boundary.
    """

    symbols: list[str]
    states: list[int]
    skips: list[bool]
    passing: bool = False

    def __post_init__(self) -> None:
        require(len(self.symbols) <= 1 << PHONE_BITS, f"The limit is {(1 << PHONE_BITS) - FIRST_SPEECH} phones.")
        require(self.symbols[:FIRST_SPEECH] == RESERVED, f"The phones must begin with {RESERVED}.")
        require(len(self.symbols) == len(self.states) == len(self.skips), "Each phone needs a topology.")
        require(all(1 <= count <= MAX_STATES for count in self.states[1:]), f"A phone has 1 to {MAX_STATES} states.")

    @classmethod
    def of(
        cls,
        speech: Sequence[str],
        states: int = 3,
        skips: bool = False,
        silence_states: int = 5,
        exceptions: Mapping[str, int] | None = None,
    ) -> "Phones":
        """The `speech` phones, silence and garbage. The last two may always skip, as their length varies most."""
        counts = dict.fromkeys(speech, states)
        for phone, count in (exceptions or {}).items():
            require(phone in counts, f'The lexicon has no phone "{phone}". {suggest(phone, counts)}')
            counts[phone] = count
        flags = [False, silence_states > 1, silence_states > 1, *[skips] * len(counts)]
        return cls([*RESERVED, *counts], [0, silence_states, silence_states, *counts.values()], flags)

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {symbol: number for number, symbol in enumerate(self.symbols)}

    def number(self, symbol: str) -> int:
        try:
            return self.numbers[lexicon.SPECIAL.get(symbol, symbol)]
        except KeyError:
            raise CtxamError(f'The model has no phone "{symbol}". {suggest(symbol, self.symbols[1:])}') from None

    def labels(self, pronunciation: Sequence[str]) -> list[int]:
        """Each phone of a word with its position, as the phone graphs carry them."""
        pairs = zip(pronunciation, positions(len(pronunciation)), strict=True)
        return [self.number(symbol) << POSITION_BITS | position for symbol, position in pairs]

    def check(self, words: lexicon.Lexicon) -> None:
        """Raise if `words` use a phone that is not here."""
        if unknown := set(words.phones) - set(self.symbols):
            word = next(word for word, variant in words.entries() if unknown.intersection(variant.phones))
            raise CtxamError(
                f'The lexicon has phones that the model lacks ({" ".join(sorted(unknown))}), first in "{word}". '
                f"Use the model's phones: {' '.join(self.symbols[FIRST_SPEECH:])}"
            )
