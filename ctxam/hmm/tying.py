"""The table from a phone in context to the emissions of its states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ctxam.hmm.contexts import MONOPHONE, Window, centres, pack
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE, Phones, Position
from ctxam.kernels.ragged import offsets_of
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.released import is_built_in
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.settings import stable_repr
from ctxam.runtime.stored import Stored

NO_STATE = -1
ANY = -1
OPEN = -2  # a state that a pattern leaves to later ones
MAX_EMISSIONS = 100_000  # of a table that ties nothing


def number_states(sizes: Tensor, width: int) -> Tensor:
    """A number for each state of units that have `sizes` [U] states, in order: [U, width], padded with NO_STATE."""
    places = torch.arange(width, device=sizes.device)
    return torch.where(places < sizes[:, None], offsets_of(sizes)[:-1, None] + places, NO_STATE)


class Tying(Restorable, Stored, ABC):
    """Every way of tying states fills this one table, and graphs know nothing else about it."""

    def __init__(self, phones: Phones, window: Window, num_emissions: int) -> None:
        super().__init__()
        self.phones = phones
        self.window = window
        self.num_emissions = num_emissions

    @abstractmethod
    def assign(self, contexts: Tensor) -> Tensor:
        """Like `forward`, for contexts that have passed through the window."""

    def forward(self, contexts: Tensor) -> Tensor:
        """The emissions of each context's states, padded with NO_STATE: [N, 2·width + 2] -> [N, K]."""
        return self.assign(self.window.apply(contexts))

    def _identity(self) -> dict[str, str]:
        return {"phones": stable_repr(self.phones), "context windows": stable_repr(self.window)}

    def _refresh(self) -> None:
        if is_built_in(type(self)):
            self.num_emissions = int(self.get_buffer("emissions").max()) + 1

    def extra_repr(self) -> str:
        return f"phones={len(self.phones) - 1}, emissions={self.num_emissions}"

    def lookup(self, *phones: str, position: str = "inside") -> list[int]:
        """The emissions of one phone in context, such as `lookup("K", "AE", "T")`."""
        wanted = 2 * self.window.context_width + 1
        names = [name.lower() for name in Position.__members__]
        require(len(phones) == wanted, f"Give {wanted} phones, with the centre one in the middle.")
        require(position in names, f'There is no position "{position}". {suggest(position, names)}')
        context = next(self.buffers()).new_tensor(
            [[*map(self.phones.number, phones), names.index(position)]], dtype=torch.int64
        )
        return [emission for emission in self(context)[0].tolist() if emission != NO_STATE]


class PatternTying(Tying):
    """Patterns [P, 2·width + 2], which may hold ANY, with their `emissions` [P, K]."""

    patterns: Tensor
    emissions: Tensor

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, int(emissions.max()) + 1)
        require(patterns.shape == (len(emissions), 2 * window.context_width + 2), "The patterns do not fit the window.")
        covered = set(centres(patterns)[(patterns != ANY).sum(1) == 1].tolist())
        require(covered == set(range(1, len(phones))), "Each phone needs a pattern that matches any context.")
        self.register_buffer("patterns", patterns)
        self.register_buffer("emissions", emissions)

    def matches(self, contexts: Tensor) -> Tensor:
        """Each context's first pattern of each shape that the patterns have, or P for none: [N, shapes]."""
        bits = 1 << torch.arange(self.patterns.shape[1], device=contexts.device)
        shape_of = ((self.patterns != ANY) * bits).sum(1)
        columns = []
        for number in shape_of.unique():
            rows = (shape_of == number).nonzero()[:, 0]
            shape = (number & bits) > 0
            keys, order = pack(self.patterns[rows] * shape).sort(stable=True)
            wanted = pack(contexts * shape)
            nearest = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
            columns.append(torch.where(keys[nearest] == wanted, rows[order[nearest]], len(self.patterns)))
        return torch.stack(columns, dim=1)

    def covering(self, contexts: Tensor) -> Tensor:
        """The emissions of all the patterns that match, in their order, and OPEN for none: [N, K, shapes]."""
        emissions = nn.functional.pad(self.emissions, (0, 0, 0, 1), value=OPEN)
        return emissions[self.matches(contexts).sort(1).values].mT


class ListTying(PatternTying):
    """The first pattern that matches gives all of a context's states."""

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, patterns, emissions)
        require((emissions[:, 0] >= 0).all(), "Each pattern needs an emission.")

    @classmethod
    def monophones(cls, phones: Phones, device: torch.device) -> "ListTying":
        emissions = number_states(torch.tensor(phones.states[1:], device=device), max(phones.states))
        return cls(phones, MONOPHONE, phone_patterns(phones, MONOPHONE, device), emissions)

    def assign(self, contexts: Tensor) -> Tensor:
        return self.emissions[self.matches(contexts).amin(1)]


class StateListTying(PatternTying):
    """Each state follows the first pattern that matches and does not leave it OPEN.

    So a triphone's first state can follow its left biphone, and its last state its right one.
    """

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, patterns, emissions)
        require((emissions[(patterns != ANY).sum(1) == 1] != OPEN).all(), "A phone's own pattern needs all its states.")

    def assign(self, contexts: Tensor) -> Tensor:
        covering = self.covering(contexts)
        return covering.gather(2, (covering != OPEN).byte().argmax(2, keepdim=True))[..., 0]


class TableTying(Tying):
    """The unit of every triphone, `units` [left, centre, right], and each unit's `emissions` [U, K]."""

    units: Tensor
    emissions: Tensor

    def __init__(self, phones: Phones, window: Window, units: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, int(emissions.max()) + 1)
        require(
            window.context_width == 1 and units.shape == (len(phones),) * 3,
            "The table must have a cell for each triphone.",
        )
        require(
            units.min() >= 0 and units.max() < len(emissions) and emissions[:, 0].min() >= 0, "A unit has no emission."
        )
        self.register_buffer("units", units)
        self.register_buffer("emissions", emissions)

    def assign(self, contexts: Tensor) -> Tensor:
        return self.emissions[self.units[contexts[:, 0], contexts[:, 1], contexts[:, 2]]]


def phone_patterns(phones: Phones, window: Window, device: torch.device) -> Tensor:
    """One pattern for each phone, in any context: [len(phones) − 1, 2·width + 2]."""
    patterns = torch.full((len(phones) - 1, 2 * window.context_width + 2), ANY, device=device)
    patterns[:, window.context_width] = torch.arange(1, len(phones), device=device)
    return patterns


def phone_contexts(phones: Phones, window: Window, device: torch.device) -> Tensor:
    """Each phone with no neighbours and no position: [len(phones) − 1, 2·width + 2]."""
    return phone_patterns(phones, window, device).clamp(min=0)


def every_context(tying: Tying) -> Iterator[Tensor]:
    """Yield all the contexts that the window of `tying` can tell apart, one phone's at a time: [N, 2·width + 2]."""
    window = tying.window
    every = torch.arange(len(tying.phones), device=next(tying.buffers()).device)
    offsets = range(-window.context_width, window.context_width + 1)
    axes = [every if -window.left <= offset <= window.right else every[:1] for offset in offsets]
    axes.append(every.new_tensor(list(Position) if window.position else [Position.INSIDE]))
    for phone in range(1, len(every)):
        axes[window.context_width] = every[phone : phone + 1]
        yield torch.cartesian_prod(*axes)


def untied(phones: Phones, window: Window) -> ListTying:
    """Return the table in which each speech phone has its own emissions for all neighbours, on the CPU.

    `window` sees one neighbour on either side or on both. A phone's own pattern serves it between silences.
    """
    cpu = torch.device("cpu")
    neighbours = (len(phones) - 1) ** (window.left + window.right)
    count = neighbours * sum(phones.states[FIRST_SPEECH:]) + sum(phones.states[1:FIRST_SPEECH])
    require(
        count <= MAX_EMISSIONS,
        f"{len(phones) - FIRST_SPEECH} phones would need {count:,} outputs, too many for memory. The limit is "
        f"{MAX_EMISSIONS:,}. Give a tying, or use fewer states or less context.",
    )
    every = torch.arange(SILENCE, len(phones), device=cpu)
    unseen = every.new_tensor([ANY])
    left, right = (every if side else unseen for side in (window.left, window.right))
    listed = torch.cartesian_prod(left, every[FIRST_SPEECH - SILENCE :], right, unseen)
    patterns = torch.cat([listed[listed[:, ::2].amax(1) > SILENCE], phone_patterns(phones, window, cpu)])
    sizes = patterns.new_tensor(phones.states)[centres(patterns)]
    return ListTying(phones, window, patterns, number_states(sizes, max(phones.states)))


def emission_phones(tying: Tying, contexts: Tensor) -> Tensor:
    """Return the centre phone of one of the `contexts` that use each emission, or 0 if none does: [E]."""
    phones = contexts.new_zeros(tying.num_emissions + 1)  # the first takes NO_STATE
    return phones.index_put_((tying(contexts) - NO_STATE,), centres(contexts)[:, None])[1:]
