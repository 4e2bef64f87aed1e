"""Pooling the states of rare and unseen contexts by biphone: early states by the left, late states by the right.

In a small corpus, most speech is in contexts that are too rare to have states of their own. A phone's first state
depends mostly on the left neighbour, and its last state on the right neighbour. Pooling by that neighbour therefore
loses far less than pooling by monophone. A middle state takes the more frequent of its two biphones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, centres, context_width_of
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import ANY, NO_STATE, OPEN, StateListTying, number_states, phone_patterns
from ctxam.kernels.ragged import max_by, sum_by
from ctxam.tying.clusters import Distance, Families
from ctxam.tying.moments import VARIANCE_FLOOR, Gaussians, Moments
from ctxam.tying.statistics import FIVE_HOURS, ContextStatistics

ENOUGH_FRAMES = 100.0  # The number of frames that suffices to estimate a Gaussian's means and variances.
ITEMS_PER_CLUSTER = 2


def scaled_min_count(at_five_hours: float, frames: float) -> float:
    """Return how often a context must occur to count as frequent, in a corpus of `frames` frames.

    The minimum is `at_five_hours` for five hours of speech, and grows with the square root of the amount of speech.
    """
    return at_five_hours * (frames / FIVE_HOURS) ** 0.5


def ranked_biphones(
    contexts: Tensor, occurrences: Tensor, sides: Sequence[int] = (-1, 1)
) -> tuple[Tensor, Tensor, Tensor]:
    """Rank the biphones of C `contexts` by their summed `occurrences` [C], the most frequent first.

    `sides` has −1 for left biphones and 1 for right biphones. Returns the biphones, as contexts with the wildcard `ANY`
    in their other columns, their numbers of occurrences, and the rank of each context's biphone on each side, shape
    [sides, C].
    """
    centre = context_width_of(contexts)
    patterns = contexts.new_full((len(sides), *contexts.shape), ANY)
    for number, side in enumerate(sides):
        patterns[number][:, [centre, centre + side]] = contexts[:, [centre, centre + side]]
    patterns, rows = patterns.flatten(0, 1).unique(dim=0, return_inverse=True)
    counts, order = sum_by(occurrences.repeat(len(sides)), rows, len(patterns)).sort(descending=True, stable=True)
    return patterns[order], counts, order.argsort()[rows].view(len(sides), len(contexts))


def _biphones(statistics: ContextStatistics, min_count: float) -> tuple[Tensor, Tensor]:
    """Return the patterns of the biphones with at least `min_count` occurrences, the most frequent first.

    A pattern is a context with the wildcard `ANY` in its unspecified columns. The second result is a mask
    [biphones, states] of the states that may back off to each biphone, which are the early and middle states for a left
    biphone, and the middle and late states for a right biphone. If the window has neighbours on only one side, all the
    states may back off to the biphone.
    """
    window = statistics.window
    centre = window.context_width
    sides = [side for side, seen in ((-1, window.left), (1, window.right)) if seen]
    speech = statistics.speech
    patterns, counts, _ = ranked_biphones(statistics.contexts[speech], statistics.occurrences[speech], sides)
    patterns = patterns[counts >= min_count - 1e-6]
    states = patterns.new_tensor(statistics.phones.states)[centres(patterns), None]
    lateness = 2 * torch.arange(max(statistics.phones.states), device=states.device) + 1 - states
    looking = torch.where(patterns[:, centre - 1, None] == ANY, 1, -1)
    return patterns, (lateness * looking >= 0) | (len(sides) == 1)


def backed_off(statistics: ContextStatistics, frequent: Tensor, min_biphones: float = 0.0) -> StateListTying:
    """Build a tying in which the contexts marked in `frequent` [C] have their own emissions, and the rest back off.

    A state of any other context takes a biphone: the left biphone for an early state, the right biphone for a late
    state, and the more frequent of the two for a middle state. If that biphone was seen fewer than `min_biphones`
    times, the state takes its monophone state.
    """
    phones = statistics.phones
    exact = statistics.contexts[frequent & statistics.speech]
    biphones, serves = _biphones(statistics, min_biphones)
    patterns = torch.cat([exact, biphones, phone_patterns(phones, statistics.window, exact.device)])
    emissions = number_states(patterns.new_tensor(phones.states)[centres(patterns)], max(phones.states))
    of_biphones = emissions[len(exact) : len(exact) + len(biphones)]
    of_biphones[~serves & (of_biphones != NO_STATE)] = OPEN
    return _numbered(phones, statistics.window, patterns, emissions)


def relabelled(tying: StateListTying, labels: Tensor) -> StateListTying:
    """Return a copy of `tying` in which emission e becomes `labels[e]`, with the labels renumbered from 0.

    The tying is an ordered list of context patterns. The label `OPEN` leaves a pattern's state undecided, so that the
    state gets its emission from the next pattern that matches the context.
    """
    emissions = torch.where(tying.emissions >= 0, labels[tying.emissions.clamp(min=0)], tying.emissions)
    return _numbered(tying.phones, tying.window, tying.patterns, emissions)


def _numbered(phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> StateListTying:
    """Build a tying from P `patterns`, which are phone contexts with wildcards, and their states' `emissions` [P, K].

    The emissions are renumbered without gaps. A negative emission means that the pattern does not decide that state,
    and a pattern that decides no state is dropped.
    """
    emissions[emissions >= 0] = emissions[emissions >= 0].unique(return_inverse=True)[1]
    useful = (emissions >= 0).any(1)
    return StateListTying(phones, window, patterns[useful], emissions[useful])


@dataclass(frozen=True)
class Pools:
    """The E items that bottom-up tying clusters, with their Gaussian statistics.

    An item is one state of a frequent context, of a biphone that pools rare contexts, or of a monophone. Each item is
    an emission of `tying`, which `backed_off` builds.
    """

    tying: StateListTying
    moments: Moments  # [E]: the statistics of the frames that the tying assigns to each item
    covered: Moments  # [E]: the statistics of all the frames that each item's pattern matches
    patterns: Tensor  # [E]: each item's row in the tying's patterns
    places: Tensor  # [E]: each item's state index within its phone

    @classmethod
    def of(cls, statistics: ContextStatistics, frequent: Tensor) -> "Pools":
        """Pool the statistics by biphone, except that the `frequent` [C] contexts keep their own states."""
        tying = backed_off(statistics, frequent)
        diagonal = statistics.moments.diagonal_over_groups()
        table = tying(statistics.contexts)
        covering = tying.covering(statistics.contexts)
        rows, places, shapes = (covering >= 0).nonzero(as_tuple=True)
        return cls(
            tying,
            diagonal[table >= 0].pool(table[table >= 0], tying.num_emissions),
            diagonal[rows, places].pool(covering[rows, places, shapes], tying.num_emissions),
            *(tying.emissions >= 0).nonzero(as_tuple=True),
        )

    @property
    def families(self) -> Tensor:
        """The id of each item's monophone state, shape [E]. Only items with the same id can be clustered together."""
        return centres(self.tying.patterns)[self.patterns] * self.tying.emissions.shape[1] + self.places

    @property
    def speech(self) -> Tensor:
        """Whether each item is a state of a context-dependent phone, shape [E]."""
        return self.tying.window.takes_context(centres(self.tying.patterns)[self.patterns])

    @property
    def of_phones(self) -> Tensor:
        """Whether each item is a monophone state, shape [E]."""
        return ((self.tying.patterns != ANY).sum(1) == 1)[self.patterns]

    def tied(self, items: Tensor, clusters: Tensor) -> StateListTying:
        """Build the tying with one emission for each cluster, where state `items[i]` is in cluster `clusters[i]`.

        Cluster numbers start from 0. A state that is not in `items` joins one of the clusters of its monophone state.
        It takes the cluster that gives the highest likelihood to its frames in all the contexts that its triphone,
        biphone or monophone covers. A monophone state that has no cluster keeps its own emission.
        """
        count = int(clusters.max()) + 1 if len(clusters) else 0
        labels = torch.where(self.of_phones, count + torch.arange(len(self.places), device=items.device), OPEN)
        labels[items] = clusters
        gaussians = self.moments[items].pool(clusters, count).fit(self.moments.variance_floor())
        families = self.families
        family_of = max_by(families[items], clusters, count)
        others = (self.covered.occupancy > 0).index_fill(0, items, False)
        for family in family_of.unique():
            members = (others & (families == family)).nonzero()[:, 0]
            choices = (family_of == family).nonzero()[:, 0]
            model = Gaussians(gaussians.mean[choices], gaussians.covariance[choices])
            frames = self.covered.with_values(self.covered.values[members, None].expand(-1, len(choices), -1, -1))
            labels[members] = choices[frames.log_likelihood(model).argmax(1)]
        return relabelled(self.tying, labels)

    def families_by(self, distance: Distance, wanted: int, complete_link: bool = False) -> tuple[Tensor, Families]:
        """Choose the pooled states to cluster by `distance`, and return their indices and their initial clustering.

        The likelihood distance weighs each state by its occupancy, so it uses every state that has frames. The other
        distances compare Gaussians, which are unreliable with few frames. Those distances use only the states with at
        least `ENOUGH_FRAMES` frames, and smooth each state towards its monophone state. That threshold is lowered if it
        would leave fewer than `ITEMS_PER_CLUSTER` states for each of the `wanted` clusters. Features are scaled to unit
        variance, because the energy coefficient alone would otherwise decide a Euclidean distance.
        """
        prior = 0.0 if distance == "likelihood" else ENOUGH_FRAMES
        frames = self.moments.occupancy * self.speech
        least = frames.topk(min(ITEMS_PER_CLUSTER * wanted, len(frames))).values[-1].clamp(max=prior)
        items = ((frames > 0) & (frames >= least)).nonzero()[:, 0]
        kinds = self.families
        whole = self.moments.pool(kinds, int(kinds.max()) + 1).values[kinds[items]]
        values = self.moments.values[items] + prior * whole / whole[..., :1]
        scales = (VARIANCE_FLOOR / self.moments.variance_floor()).sqrt()
        moments = self.moments.with_values(values * torch.cat([torch.ones_like(scales[:1]), scales, scales**2]))
        families = Families(moments, kinds[items], distance, torch.full_like(scales, VARIANCE_FLOOR), complete_link)
        for clusters in families.clusters:
            clusters.occupancy -= prior
        return items, families
