"""State tyings, which map a phone in context to the emissions (tied states) of its HMM states."""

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
OPEN = -2  # marks a state whose emission a later pattern decides
MAX_EMISSIONS = 100_000  # the limit for an untied context-dependent model


def number_states(sizes: Tensor, width: int) -> Tensor:
    """Give consecutive numbers to all the states of U HMMs, where `sizes` [U] is each HMM's number of states.

    The result has one row of `width` columns for each HMM, and is padded with NO_STATE.
    """
    places = torch.arange(width, device=sizes.device)
    return torch.where(places < sizes[:, None], offsets_of(sizes)[:-1, None] + places, NO_STATE)


class Tying(Restorable, Stored, ABC):
    """A state tying maps each HMM state of each phone in context to an emission.

    Every method of tying states produces a subclass, and graphs use only this interface. A subclass implements
    `assign`.

    Args:
        phones: The phone set.
        window: The context that the emissions may depend on.
        num_emissions: The number of emissions.
    """

    def __init__(self, phones: Phones, window: Window, num_emissions: int) -> None:
        super().__init__()
        self.phones = phones
        self.window = window
        self.num_emissions = num_emissions

    @abstractmethod
    def assign(self, contexts: Tensor) -> Tensor:
        """Return the emission of each of the K HMM states of N phones in context, shape [N, K].

        `Window.apply` must already have been applied to `contexts`, to remove what lies outside the tying's window.
        """

    def forward(self, contexts: Tensor) -> Tensor:
        """Return the emission of each state of `contexts` [N, 2·width + 2], shape [N, K], padded with NO_STATE."""
        return self.assign(self.window.apply(contexts))

    def _identity(self) -> dict[str, str]:
        return {"phones": stable_repr(self.phones), "context windows": stable_repr(self.window)}

    def _refresh(self) -> None:
        if is_built_in(type(self)):
            self.num_emissions = int(self.get_buffer("emissions").max()) + 1

    def extra_repr(self) -> str:
        """Give the numbers of phones and emissions for the module's printed form."""
        return f"phones={len(self.phones) - 1}, emissions={self.num_emissions}"

    def lookup(self, *phones: str, position: str = "inside") -> list[int]:
        """Return the emissions of the states of one phone in context, as in `lookup("K", "AE", "T")`."""
        wanted = 2 * self.window.context_width + 1
        names = [name.lower() for name in Position.__members__]
        require(
            len(phones) == wanted,
            f"Give {wanted} phones to look up, with the centre one in the middle, not {len(phones)}.",
        )
        require(position in names, f'There is no position "{position}" in a word. {suggest(position, names)}')
        context = next(self.buffers()).new_tensor(
            [[*map(self.phones.number, phones), names.index(position)]], dtype=torch.int64
        )
        return [emission for emission in self(context)[0].tolist() if emission != NO_STATE]


class PatternTying(Tying):
    """A state tying that matches phone contexts against a list of patterns.

    `patterns` [P, 2·width + 2] are contexts in which ANY is a wildcard, and `emissions` [P, K] gives the emissions of
    each pattern's HMM states.
    """

    patterns: Tensor
    emissions: Tensor

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, int(emissions.max()) + 1)
        require(
            patterns.shape == (len(emissions), 2 * window.context_width + 2),
            "The tying's patterns do not fit the window of phonetic context. They need one row for each row of the "
            f'tensor "emissions", and {2 * window.context_width + 2} columns.',
        )
        covered = set(centres(patterns)[(patterns != ANY).sum(1) == 1].tolist())
        require(
            covered == set(range(1, len(phones))),
            "Each phone needs a pattern that matches any context, with a wildcard in every column but the centre.",
        )
        self.register_buffer("patterns", patterns)
        self.register_buffer("emissions", emissions)

    def matches(self, contexts: Tensor) -> Tensor:
        """Find the patterns that match each of the N `contexts`, as pattern indices of shape [N, G].

        The patterns fall into G groups, where the patterns of a group have their wildcards in the same columns. The
        result has the index of the first match in each group. If a group has no match, the result has the total number
        of patterns, which is one past the last index.
        """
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
        """Return the emissions of the patterns that match each of `contexts`, in pattern order, shape [N, K, G].

        Element [n, k, g] is the emission that the g-th matching pattern of context n gives to HMM state k. G is the
        largest possible number of matches, as in the method `matches`. Where there are fewer matches, the last
        dimension is padded with OPEN, the marker for an undecided emission.
        """
        emissions = nn.functional.pad(self.emissions, (0, 0, 0, 1), value=OPEN)
        return emissions[self.matches(contexts).sort(1).values].mT


class ListTying(PatternTying):
    """A tying in which the first matching pattern gives the emissions of all states of a context."""

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, patterns, emissions)
        require((emissions[:, 0] >= 0).all(), "Each pattern needs an emission for its first state.")

    @classmethod
    def monophones(cls, phones: Phones, device: torch.device) -> "ListTying":
        """Create the monophone tying, with one emission for each state of each phone."""
        emissions = number_states(torch.tensor(phones.states[1:], device=device), max(phones.states))
        return cls(phones, MONOPHONE, phone_patterns(phones, MONOPHONE, device), emissions)

    def assign(self, contexts: Tensor) -> Tensor:
        """Return the emissions [N, K] of the first pattern that matches each of `contexts`.

        `Window.apply` must already have been applied to `contexts`.
        """
        return self.emissions[self.matches(contexts).amin(1)]


class StateListTying(PatternTying):
    """A tying in which each HMM state takes its emission from the first matching pattern that defines one for it.

    A pattern may have the marker OPEN in place of a state's emission, so that a later pattern decides that emission.
    For example, the first state of a triphone can use its left biphone while the last state uses its right biphone.
    """

    def __init__(self, phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, patterns, emissions)
        require(
            (emissions[(patterns != ANY).sum(1) == 1] != OPEN).all(),
            "A pattern that matches a phone in any context must give an emission for every HMM state of the phone, "
            "because it is the fallback when no other pattern gives one. Replace its OPEN values with emissions.",
        )

    def assign(self, contexts: Tensor) -> Tensor:
        """Return the emissions [N, K] of `contexts`, each from the first matching pattern that defines the state.

        `Window.apply` must already have been applied to `contexts`.
        """
        covering = self.covering(contexts)
        return covering.gather(2, (covering != OPEN).byte().argmax(2, keepdim=True))[..., 0]


class TableTying(Tying):
    """A state tying that is stored as a full table of triphones.

    The tensor `units`, indexed by the left, centre and right phones, maps each triphone to one of U tied HMMs, and
    `emissions` [U, K] gives the emissions of each such HMM's states.
    """

    units: Tensor
    emissions: Tensor

    def __init__(self, phones: Phones, window: Window, units: Tensor, emissions: Tensor) -> None:
        super().__init__(phones, window, int(emissions.max()) + 1)
        require(
            window.context_width == 1 and units.shape == (len(phones),) * 3,
            'A TableTying needs a window of at most one phone on each side, and its tensor "units" must have an entry '
            "for each triphone, shape [phones, phones, phones].",
        )
        require(
            units.min() >= 0 and units.max() < len(emissions) and emissions[:, 0].min() >= 0,
            'A tied HMM has no emission. Each value in the tensor "units" must be the index of a row of the tensor '
            '"emissions", and every such row needs an emission for its first state.',
        )
        self.register_buffer("units", units)
        self.register_buffer("emissions", emissions)

    def assign(self, contexts: Tensor) -> Tensor:
        """Look up the emissions [N, K] of each triphone in `contexts`.

        `Window.apply` must already have been applied to `contexts`.
        """
        return self.emissions[self.units[contexts[:, 0], contexts[:, 1], contexts[:, 2]]]


def phone_patterns(phones: Phones, window: Window, device: torch.device) -> Tensor:
    """Return, for each phone, the pattern that matches it in any context, shape [len(phones) − 1, 2·width + 2]."""
    patterns = torch.full((len(phones) - 1, 2 * window.context_width + 2), ANY, device=device)
    patterns[:, window.context_width] = torch.arange(1, len(phones), device=device)
    return patterns


def phone_contexts(phones: Phones, window: Window, device: torch.device) -> Tensor:
    """Return one context per phone, with the neighbours and the word position set to zero, which means unspecified.

    The shape is [len(phones) − 1, 2·width + 2], because the reserved symbol `<edge>` gets no context.
    """
    return phone_patterns(phones, window, device).clamp(min=0)


def every_context(tying: Tying) -> Iterator[Tensor]:
    """Yield all contexts that the window of `tying` distinguishes, as one tensor [N, 2·width + 2] per phone."""
    window = tying.window
    every = torch.arange(len(tying.phones), device=next(tying.buffers()).device)
    offsets = range(-window.context_width, window.context_width + 1)
    axes = [every if -window.left <= offset <= window.right else every[:1] for offset in offsets]
    axes.append(every.new_tensor(list(Position) if window.position else [Position.INSIDE]))
    for phone in range(1, len(every)):
        axes[window.context_width] = every[phone : phone + 1]
        yield torch.cartesian_prod(*axes)


def untied(phones: Phones, window: Window) -> ListTying:
    """Return the tying, on the CPU, in which every context of every speech phone has its own emissions.

    `window` must include the left neighbour, the right neighbour or both, and no further phones. Each phone also has a
    fallback pattern that matches any context. A speech phone takes that pattern's emissions when its neighbours in the
    window are all silence.
    """
    cpu = torch.device("cpu")
    neighbours = (len(phones) - 1) ** (window.left + window.right)
    count = neighbours * sum(phones.states[FIRST_SPEECH:]) + sum(phones.states[1:FIRST_SPEECH])
    require(
        count <= MAX_EMISSIONS,
        f"{len(phones) - FIRST_SPEECH} phones would need {count:,} outputs, too many for memory. Without state tying, "
        "each HMM state of each phone in context is one network output, and the limit is "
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
    """Return, for each emission, the centre phone of a context that uses the emission, shape [E].

    An emission that none of `contexts` uses gets 0.
    """
    phones = contexts.new_zeros(tying.num_emissions + 1)  # element 0 collects NO_STATE
    return phones.index_put_((tying(contexts) - NO_STATE,), centres(contexts)[:, None])[1:]
