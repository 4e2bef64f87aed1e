"""The phone set, with each phone's topology."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from ctxam.hmm.topology import MAX_STATES, USUAL_JUMPS, Topology, left_to_right
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored
from ctxam.text.lexicon import GARBAGE as GARBAGE_SYMBOL
from ctxam.text.lexicon import SILENCE as SILENCE_SYMBOL
from ctxam.text.lexicon import SPECIAL, Lexicon
from ctxam.text.phone_mapping import has_known_sounds

# The boundary is no phone: it stands where a context is not looked at. Silence and garbage take no context.
BOUNDARY, SILENCE, GARBAGE, FIRST_SPEECH = range(4)
RESERVED = ["<edge>", SILENCE_SYMBOL, GARBAGE_SYMBOL]
PHONE_BITS, POSITION_BITS = 11, 3


class Position(IntEnum):
    """Where a phone stands in its word. A pause between words has none."""

    NONE = 0
    BEGIN = 1
    INSIDE = 2
    END = 3
    ALONE = 4


SUFFIXES = {Position.BEGIN: "_B", Position.INSIDE: "_I", Position.END: "_E", Position.ALONE: "_S"}


def positions(length: int) -> list[Position]:
    return [Position.ALONE] if length == 1 else [Position.BEGIN, *[Position.INSIDE] * (length - 2), Position.END]


@dataclass(frozen=True)
class Phones(Stored):
    """The phone set, with each phone's HMM topology. Make one with `Phones.of`.

    Args:
        symbols: the word boundary, silence and garbage, and then the speech phones.
        states: each phone's number of states.
        skips: for each left-to-right phone, whether a state may jump over the next one.
        passing: the first state of each left-to-right phone has no self-loop: it is the one frame at the boundary.
        topologies: by symbol, those of the phones that are not left-to-right with self-loops.
        positional: each speech phone has a symbol for each place in a word, such as `AA_B`, as in Kaldi. Its neighbours
            can then be asked about their places too. Lexicons and results have the plain names.

    Examples:
        >>> phones = ctxam.tying.Phones.of(["a", "m"], states=2)
        >>> phones.number("m"), phones.topology(4).states
        (4, 2)
    """

    symbols: list[str]
    states: list[int]
    skips: list[bool]
    passing: bool = False
    topologies: dict[str, Topology] = added({})
    positional: bool = added(False)

    def __post_init__(self) -> None:
        require(len(self.symbols) <= 1 << PHONE_BITS, f"The limit is {(1 << PHONE_BITS) - FIRST_SPEECH} phones.")
        require(self.symbols[:FIRST_SPEECH] == RESERVED, f"The phones must begin with {RESERVED}.")
        require(len(self.symbols) == len(self.states) == len(self.skips), "Each phone needs a topology.")
        require(all(1 <= count <= MAX_STATES for count in self.states[1:]), f"A phone has 1 to {MAX_STATES} states.")
        for symbol, topology in self.topologies.items():
            require(isinstance(topology, Topology), f'The topology of "{symbol}" must be a Topology.')
            require(self.states[self.number(symbol)] == topology.states, f'"{symbol}" needs {topology.states} states.')

    @classmethod
    def of(
        cls,
        speech: Sequence[str],
        states: int = 3,
        skips: bool = False,
        silence_states: int = 5,
        exceptions: Mapping[str, int] | None = None,
    ) -> "Phones":
        """The `speech` phones with so many `states`, and silence and garbage with `silence_states`.

        `skips` is for the speech phones; the other two may always skip, as their length varies most. `exceptions` gives
        some phones another number of states.
        """
        counts = dict.fromkeys(speech, states)
        for phone, count in (exceptions or {}).items():
            require(phone in counts, f'The lexicon has no phone "{phone}". {suggest(phone, counts)}')
            counts[phone] = count
        flags = [False, silence_states > 1, silence_states > 1, *[skips] * len(counts)]
        return cls([*RESERVED, *counts], [0, silence_states, silence_states, *counts.values()], flags)

    def with_topologies(self, topologies: Mapping[str, Topology]) -> "Phones":
        """These phones with other `topologies`, by symbol.

        The key `silence` stands for silence and garbage, and `speech` for all the others.
        """
        groups = {"speech": self.symbols[FIRST_SPEECH:], "silence": self.symbols[SILENCE:FIRST_SPEECH]}
        chosen = dict(self.topologies)
        for name in sorted(topologies, key=lambda name: name not in groups):  # a phone's own wins over its group's
            chosen |= dict.fromkeys(groups.get(name) or [self.symbols[self.number(name)]], topologies[name])
        pairs = zip(self.symbols, self.states, strict=True)
        states = [chosen[symbol].states if symbol in chosen else count for symbol, count in pairs]
        return replace(self, states=states, topologies=chosen)

    def with_states(self, speech: int | None, silence: int | None = None) -> "Phones":
        """With so many left-to-right states in `speech` phones, and in `silence` and garbage. None keeps them."""
        wanted = [None, silence, silence, *[speech] * (len(self) - FIRST_SPEECH)]
        states = [new or old for new, old in zip(wanted, self.states, strict=True)]
        require(
            not self.passing or states == self.states, "The states of a landmark system cannot change. Drop the key."
        )
        kept = {symbol: topology for symbol, topology in self.topologies.items() if not wanted[self.number(symbol)]}
        return replace(self, states=states, topologies=kept)

    def topology(self, phone: int) -> Topology:
        """Of the `phone` with that number."""
        return self.topologies.get(self.symbols[phone]) or left_to_right(
            self.states[phone], self.skips[phone], self.passing
        )

    @cached_property
    def jumps(self) -> list[int]:
        """What the columns of a table of transitions stand for: each one's number of states forward, or back."""
        used = {target - source for topology in self.topologies.values() for source, target, *_ in topology.arcs}
        return [*USUAL_JUMPS, *sorted(used - set(USUAL_JUMPS))]

    @cached_property
    def may_end(self) -> np.ndarray:
        """Whether an utterance may end in the last state of each phone, in the one before, and so on: [phones, K]."""
        table = np.zeros((len(self), max(self.states)), bool)
        for phone in range(1, len(self)):
            topology = self.topology(phone)
            table[phone, : topology.states] = [topology.may_end(state) for state in reversed(range(topology.states))]
        return table

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each symbol's number."""
        return {symbol: number for number, symbol in enumerate(self.symbols)}

    def number(self, symbol: str) -> int:
        """The number of `symbol`. `sil` and `spn` are silence and garbage."""
        try:
            return self.numbers[SPECIAL.get(symbol, symbol)]
        except KeyError:
            raise CtxamError(f'The model has no phone "{symbol}". {suggest(symbol, self.symbols[1:])}') from None

    @cached_property
    def names(self) -> list[str]:
        """What a lexicon calls each symbol."""
        return [*RESERVED, *(symbol[:-2] if self.positional else symbol for symbol in self.symbols[FIRST_SPEECH:])]

    def placed(self, name: str, position: Position) -> int:
        """The number of the phone that a lexicon calls `name`, at that `position` in a word."""
        plain = not self.positional or SPECIAL.get(name, name) in RESERVED
        return self.number(name if plain else name + SUFFIXES[position])

    def labels(self, pronunciation: Sequence[str]) -> list[int]:
        """Each phone of a word with its position, as the phone graphs carry them."""
        pairs = zip(pronunciation, positions(len(pronunciation)), strict=True)
        return [self.placed(symbol, position) << POSITION_BITS | position for symbol, position in pairs]

    def check(self, words: Lexicon) -> None:
        """Raise if `words` use a phone that is not here."""
        if unknown := set(words.phones) - set(self.names):
            word = next(word for word, variant in words.entries() if unknown.intersection(variant.phones))
            or_ipa = ". For aligning, any label in IPA will do too." if has_known_sounds(self.names) else ""
            raise CtxamError(
                f'The lexicon has phones that the model lacks ({" ".join(sorted(unknown))}), first in "{word}". '
                f"Use the model's phones: {' '.join(dict.fromkeys(self.names[FIRST_SPEECH:]))}{or_ipa}"
            )
