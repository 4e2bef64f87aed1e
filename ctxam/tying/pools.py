"""Rare and unseen contexts, pooled by the biphone on each state's own side.

In a small corpus most speech is in contexts that are too rare to have states of their own. A phone's first state
depends mostly on its left neighbour and its last on its right, so pooling by that one neighbour loses far less than a
monophone does. A middle state follows the better-attested side.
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

ENOUGH_FRAMES = 100.0  # for a Gaussian's means and variances
ITEMS_PER_CLUSTER = 2


def usual_count(at_five_hours: float, frames: float) -> float:
    """A threshold on occurrences that suits so many `frames`."""
    return at_five_hours * (frames / FIVE_HOURS) ** 0.5


def ranked_biphones(
    contexts: Tensor, occurrences: Tensor, sides: Sequence[int] = (-1, 1)
) -> tuple[Tensor, Tensor, Tensor]:
    """The biphones of `contexts` [C] as patterns, the commonest first; their counts; and each context's [sides, C]."""
    centre = context_width_of(contexts)
    patterns = contexts.new_full((len(sides), *contexts.shape), ANY)
    for number, side in enumerate(sides):
        patterns[number][:, [centre, centre + side]] = contexts[:, [centre, centre + side]]
    patterns, rows = patterns.flatten(0, 1).unique(dim=0, return_inverse=True)
    counts, order = sum_by(occurrences.repeat(len(sides)), rows, len(patterns)).sort(descending=True, stable=True)
    return patterns[order], counts, order.argsort()[rows].view(len(sides), len(contexts))


def _biphones(statistics: ContextStatistics, min_count: float) -> tuple[Tensor, Tensor]:
    """The patterns of those seen at least so often, the commonest first, and which states each one serves [P, K]."""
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
    """An emission for each state of the `frequent` [C] contexts, of the biphones, and of the phones."""
    phones = statistics.phones
    exact = statistics.contexts[frequent & statistics.speech]
    biphones, serves = _biphones(statistics, min_biphones)
    patterns = torch.cat([exact, biphones, phone_patterns(phones, statistics.window, exact.device)])
    emissions = number_states(patterns.new_tensor(phones.states)[centres(patterns)], max(phones.states))
    of_biphones = emissions[len(exact) : len(exact) + len(biphones)]
    of_biphones[~serves & (of_biphones != NO_STATE)] = OPEN
    return _numbered(phones, statistics.window, patterns, emissions)


def relabelled(tying: StateListTying, labels: Tensor) -> StateListTying:
    """With `labels` [E] in place of the emissions, numbered from 0. A label may be OPEN."""
    emissions = torch.where(tying.emissions >= 0, labels[tying.emissions.clamp(min=0)], tying.emissions)
    return _numbered(tying.phones, tying.window, tying.patterns, emissions)


def _numbered(phones: Phones, window: Window, patterns: Tensor, emissions: Tensor) -> StateListTying:
    """With no gaps between the emissions' numbers, and no pattern that has none."""
    emissions[emissions >= 0] = emissions[emissions >= 0].unique(return_inverse=True)[1]
    useful = (emissions >= 0).any(1)
    return StateListTying(phones, window, patterns[useful], emissions[useful])


@dataclass(frozen=True)
class Pools:
    """The E states of a `backed_off` table, as items to cluster."""

    tying: StateListTying
    moments: Moments  # [E]: of the frames that go to each
    covered: Moments  # [E]: of all the frames that each one's pattern matches
    patterns: Tensor  # [E]: its row of the table
    places: Tensor  # [E]: in the phone

    @classmethod
    def of(cls, statistics: ContextStatistics, frequent: Tensor) -> "Pools":
        tying = backed_off(statistics, frequent)
        plain = statistics.moments.plain()
        table = tying(statistics.contexts)
        covering = tying.covering(statistics.contexts)
        rows, places, shapes = (covering >= 0).nonzero(as_tuple=True)
        return cls(
            tying,
            plain[table >= 0].pool(table[table >= 0], tying.num_emissions),
            plain[rows, places].pool(covering[rows, places, shapes], tying.num_emissions),
            *(tying.emissions >= 0).nonzero(as_tuple=True),
        )

    @property
    def families(self) -> Tensor:
        """A number [E] for each one's phone and place."""
        return centres(self.tying.patterns)[self.patterns] * self.tying.emissions.shape[1] + self.places

    @property
    def speech(self) -> Tensor:
        """Which belong to phones that take context: [E]."""
        return self.tying.window.takes_context(centres(self.tying.patterns)[self.patterns])

    @property
    def of_phones(self) -> Tensor:
        """Which are those of a phone alone: [E]."""
        return ((self.tying.patterns != ANY).sum(1) == 1)[self.patterns]

    def tied(self, items: Tensor, clusters: Tensor) -> StateListTying:
        """The table in which the `items` [n] have their `clusters` [n], which are numbered from 0.

        Each other state joins the cluster of its phone and place that best explains all the frames that its pattern
        covers. Where there is no cluster, the phone's own state stays.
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
            frames = self.covered.like(self.covered.values[members, None].expand(-1, len(choices), -1, -1))
            labels[members] = choices[frames.log_likelihood(model).argmax(1)]
        return relabelled(self.tying, labels)

    def families_by(self, distance: Distance, wanted: int, complete_link: bool = False) -> tuple[Tensor, Families]:
        """The items that are to be clustered by `distance`, and their families.

        The likelihood lost weighs each item by its frames, so it takes them all. A distance between Gaussians is noise
        for few frames, so it takes those with enough, though always a few for each of the `wanted` clusters, and pulls
        each towards its phone state.
        Features are scaled to unit variance, or the energy alone would decide a Euclidean distance.
        """
        prior = 0.0 if distance == "likelihood" else ENOUGH_FRAMES
        frames = self.moments.occupancy * self.speech
        least = frames.topk(min(ITEMS_PER_CLUSTER * wanted, len(frames))).values[-1].clamp(max=prior)
        items = ((frames > 0) & (frames >= least)).nonzero()[:, 0]
        kinds = self.families
        whole = self.moments.pool(kinds, int(kinds.max()) + 1).values[kinds[items]]
        values = self.moments.values[items] + prior * whole / whole[..., :1]
        scales = (VARIANCE_FLOOR / self.moments.variance_floor()).sqrt()
        moments = self.moments.like(values * torch.cat([torch.ones_like(scales[:1]), scales, scales**2]))
        families = Families(moments, kinds[items], distance, torch.full_like(scales, VARIANCE_FLOOR), complete_link)
        for clusters in families.clusters:
            clusters.occupancy -= prior
        return items, families
