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

# BOUNDARY stands for a neighbour that the context window hides. By default, silence and garbage are
# context-independent.
BOUNDARY, SILENCE, GARBAGE, FIRST_SPEECH = range(4)
RESERVED = ["<edge>", SILENCE_SYMBOL, GARBAGE_SYMBOL]
PHONE_BITS, POSITION_BITS = 11, 3


class Position(IntEnum):
    """The position of a phone in its word. A pause between words has the position NONE."""

    NONE = 0
    BEGIN = 1
    INSIDE = 2
    END = 3
    ALONE = 4


SUFFIXES = {Position.BEGIN: "_B", Position.INSIDE: "_I", Position.END: "_E", Position.ALONE: "_S"}


def positions(length: int) -> list[Position]:
    """Return the position of each phone in a word of `length` phones."""
    return [Position.ALONE] if length == 1 else [Position.BEGIN, *[Position.INSIDE] * (length - 2), Position.END]


@dataclass(frozen=True)
class Phones(Stored):
    """A phone set holds the phone symbols and each phone's HMM topology.

    Create one with `Phones.of`. A phone's number is its index in `symbols`.

    Args:
        symbols: Three reserved symbols, followed by the symbols of the speech phones. The reserved symbols are `<edge>`
            (a neighbour that the context window hides), silence and garbage.
        states: Number of HMM states of each symbol. A phone has from 1 to 32.
        skips: For each symbol with a left-to-right topology, whether a state may skip the next state.
        passing: Whether the first state of each left-to-right phone has no self-loop, so that it models the single
            frame at the phone boundary.
        topologies: The topologies of the phones that are not left-to-right with self-loops, by symbol.
        positional: Whether each speech phone has a symbol for each position in a word, such as `AA_B`, as in Kaldi.
            Decision trees can then ask about the positions of neighbours too. Lexicons and results use the plain names.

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
        require(
            len(self.symbols) <= 1 << PHONE_BITS,
            f"The phone set has {len(self.symbols) - FIRST_SPEECH} speech phones, but the limit is "
            f"{(1 << PHONE_BITS) - FIRST_SPEECH}. Use fewer phones.",
        )
        require(
            self.symbols[:FIRST_SPEECH] == RESERVED,
            f"The symbols of a phone set must begin with {RESERVED}. Use Phones.of, which adds them.",
        )
        require(
            len(self.symbols) == len(self.states) == len(self.skips),
            'A phone set needs one entry in the list "states" and one in the list "skips" for each of its symbols.',
        )
        for symbol, count in zip(self.symbols[1:], self.states[1:], strict=True):
            require(1 <= count <= MAX_STATES, f'A phone has 1 to {MAX_STATES} states, but "{symbol}" is given {count}.')
        for symbol, topology in self.topologies.items():
            require(isinstance(topology, Topology), f'The topology of "{symbol}" must be a Topology.')
            require(
                self.states[self.number(symbol)] == topology.states,
                f'The phone "{symbol}" needs {topology.states} states to match its topology. Correct its entry in the '
                'list "states".',
            )

    @classmethod
    def of(
        cls,
        speech: Sequence[str],
        states: int = 3,
        skips: bool = False,
        silence_states: int = 5,
        exceptions: Mapping[str, int] | None = None,
    ) -> "Phones":
        """Create a phone set with left-to-right topologies, adding silence and garbage to the speech phones.

        Args:
            speech: The symbols of the speech phones.
            states: Number of HMM states in each speech phone, from 1 to 32.
            skips: Whether a state of a speech phone may skip the next state. Silence and garbage with more than one
                state may always skip, as their length varies most.
            silence_states: Number of HMM states in silence and in garbage, from 1 to 32.
            exceptions: A mapping from the symbols of some speech phones to the numbers of states that they have in
                place of `states`.

        Raises:
            CtxamError: If a number of states is out of range, or `exceptions` names a phone that is not in `speech`.
        """
        counts = dict.fromkeys(speech, states)
        for phone, count in (exceptions or {}).items():
            require(phone in counts, f'The lexicon has no phone "{phone}". {suggest(phone, counts)}')
            counts[phone] = count
        flags = [False, silence_states > 1, silence_states > 1, *[skips] * len(counts)]
        return cls([*RESERVED, *counts], [0, silence_states, silence_states, *counts.values()], flags)

    def with_topologies(self, topologies: Mapping[str, Topology]) -> "Phones":
        """Return a copy of the phone set in which some phones have other topologies.

        Args:
            topologies: The new topologies, by symbol. The key `silence` stands for silence and garbage, and `speech`
                for all other phones. A topology that is given for a phone's own symbol overrides the one for its group.

        Raises:
            CtxamError: If a key is neither a group nor a phone of this set.
        """
        groups = {"speech": self.symbols[FIRST_SPEECH:], "silence": self.symbols[SILENCE:FIRST_SPEECH]}
        chosen = dict(self.topologies)
        # Groups first, so that phones override them.
        for name in sorted(topologies, key=lambda name: name not in groups):
            chosen |= dict.fromkeys(groups.get(name) or [self.symbols[self.number(name)]], topologies[name])
        pairs = zip(self.symbols, self.states, strict=True)
        states = [chosen[symbol].states if symbol in chosen else count for symbol, count in pairs]
        return replace(self, states=states, topologies=chosen)

    def with_states(self, speech: int | None, silence: int | None = None) -> "Phones":
        """Return a copy of the phone set whose phones have left-to-right topologies with these numbers of states.

        Args:
            speech: Number of states in each speech phone. None keeps their topologies.
            silence: Number of states in silence and in garbage. None keeps their topologies.

        Raises:
            CtxamError: If a number of states would change while `passing` is true, which means that each phone's first
                state models the phone boundary. That is so in a landmark system, whose frames lie at points of spectral
                change instead of at a fixed rate.
        """
        wanted = [None, silence, silence, *[speech] * (len(self) - FIRST_SPEECH)]
        states = [new or old for new, old in zip(wanted, self.states, strict=True)]
        require(
            not self.passing or states == self.states,
            "The states of a landmark system cannot change, because the first state of each phone models the landmark "
            "at the phone boundary. Remove the setting that changes the number of states.",
        )
        kept = {symbol: topology for symbol, topology in self.topologies.items() if not wanted[self.number(symbol)]}
        return replace(self, states=states, topologies=kept)

    def topology(self, phone: int) -> Topology:
        """Return the HMM topology of one phone.

        Args:
            phone: The phone's number, as `number` returns it.
        """
        return self.topologies.get(self.symbols[phone]) or left_to_right(
            self.states[phone], self.skips[phone], self.passing
        )

    @cached_property
    def jumps(self) -> list[int]:
        """The jumps are the numbers of states by which HMM transitions advance, negative for a backward arc.

        Every table of transitions has one column per jump. The first three jumps are always 0 (the self-loop), 1 (to
        the next state) and 2 (a skip).
        """
        used = {target - source for topology in self.topologies.values() for source, target, *_ in topology.arcs}
        return [*USUAL_JUMPS, *sorted(used - set(USUAL_JUMPS))]

    @cached_property
    def may_end(self) -> np.ndarray:
        """This mask tells in which states of each phone an utterance may end.

        Its shape is [phones, K], where K is the largest number of states. States are counted from the end, so column 0
        is each phone's last state.
        """
        table = np.zeros((len(self), max(self.states)), bool)
        for phone in range(1, len(self)):
            topology = self.topology(phone)
            table[phone, : topology.states] = [topology.may_end(state) for state in reversed(range(topology.states))]
        return table

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """This mapping gives the number of each phone symbol.

        A phone's number is its index in `symbols`.
        """
        return {symbol: number for number, symbol in enumerate(self.symbols)}

    def number(self, symbol: str) -> int:
        """Return the number of a phone, which is its index in `symbols`.

        Args:
            symbol: The phone's symbol. `sil` and `spn` mean silence and garbage.

        Raises:
            CtxamError: If the phone set has no such symbol.
        """
        try:
            return self.numbers[SPECIAL.get(symbol, symbol)]
        except KeyError:
            raise CtxamError(f'The model has no phone "{symbol}". {suggest(symbol, self.symbols[1:])}') from None

    @cached_property
    def names(self) -> list[str]:
        """The names are the phone symbols as a lexicon writes them, in the order of `symbols`.

        They differ from the symbols only in a `positional` phone set, where they lack suffixes such as `_B`.
        """
        return [*RESERVED, *(symbol[:-2] if self.positional else symbol for symbol in self.symbols[FIRST_SPEECH:])]

    def placed(self, name: str, position: Position) -> int:
        """Return the index in `symbols` of the phone that a lexicon calls `name`, at a given position in a word.

        Args:
            name: The phone's name in the lexicon, without a position suffix.
            position: The phone's position in its word. It matters only in a `positional` phone set.

        Raises:
            CtxamError: If the phone set has no such phone.
        """
        plain = not self.positional or SPECIAL.get(name, name) in RESERVED
        return self.number(name if plain else name + SUFFIXES[position])

    def labels(self, pronunciation: Sequence[str]) -> list[int]:
        """Convert a pronunciation into the arc labels of a phone graph.

        Args:
            pronunciation: The phones of one word, as the lexicon names them.

        Returns:
            One integer per phone, which packs the phone's number and its position in the word.
        """
        pairs = zip(pronunciation, positions(len(pronunciation)), strict=True)
        return [self.placed(symbol, position) << POSITION_BITS | position for symbol, position in pairs]

    def check(self, words: Lexicon) -> None:
        """Check that a lexicon uses only phones of this phone set.

        Args:
            words: The lexicon to check.

        Raises:
            CtxamError: If the lexicon has other phones. The message lists them and the first word that uses one.
        """
        if unknown := set(words.phones) - set(self.names):
            word = next(word for word, variant in words.entries() if unknown.intersection(variant.phones))
            or_ipa = ". For alignment, the lexicon may also use IPA symbols." if has_known_sounds(self.names) else ""
            raise CtxamError(
                f'The lexicon has phones that the model lacks ({" ".join(sorted(unknown))}), first in "{word}". '
                f"Use the model's phones: {' '.join(dict.fromkeys(self.names[FIRST_SPEECH:]))}{or_ipa}"
            )
