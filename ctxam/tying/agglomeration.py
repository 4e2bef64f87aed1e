"""Back-off models from stored counts, with no further pass over the data."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.topology import NEXT, SKIP, count_entries
from ctxam.hmm.tree import TreeTying
from ctxam.hmm.tying import NO_STATE, ListTying, Tying
from ctxam.kernels.ragged import max_by, rows_of, sum_by
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.stored import Stored
from ctxam.tying.classes import PhoneClass, arpabet_classes, ipa_classes, read_classes
from ctxam.tying.hierarchy import Unions, node_unions, unit_unions
from ctxam.tying.sparse import Rows
from ctxam.tying.units import require_triphones

TRACE = 1e-6  # of the trained model is added to the counts, so that a unit with no data still has a model
MIN_BORROWED = 1e-3  # a weight that smoothing adds is dropped below this, which keeps rows sparse


class BackOff(NamedTuple):
    """A tying with its transitions, and its emissions' weights on the trained densities."""

    hmms: HMMs
    weights: Rows

    def weigh(self, scorer: MixtureScorer) -> MixtureScorer:
        """A scorer with these weights and the very densities of `scorer`."""
        offsets, densities, values = self.weights.normalised()
        return scorer.replace(logits=values.log().to(scorer.logits), offsets=offsets, densities=densities)


def add_unions(unions: Unions, moves: Tensor) -> HMMs:
    """Each union's transitions, from its members' summed transition counts `moves` [E, J]."""
    # A shorter member leaves its last state by jumping the union's others; a skip is the longest jump there is.
    steps = torch.arange(moves.shape[1], device=moves.device).repeat(len(unions.old), 1)
    steps[:, NEXT] = (NEXT + unions.extra_steps).clamp(max=SKIP)
    cells = (unions.new[:, None] * moves.shape[1] + steps).flatten()
    counts = sum_by(moves[unions.old].flatten(), cells, unions.tying.num_emissions * moves.shape[1])
    return HMMs.from_counts(unions.tying, counts.view(-1, moves.shape[1]))


class Agglomeration(nn.Module, Stored):
    """The last training pass's `counts` [K] of components and `moves` [E, J] of transitions, under its tying.

    `offsets` and `densities` are those of the trained mixtures. `prior_frames` is the smoothing that `forward` uses.
    """

    offsets: Tensor
    densities: Tensor
    counts: Tensor
    moves: Tensor

    def __init__(
        self,
        trained: Tying,
        offsets: Tensor,
        densities: Tensor,
        counts: Tensor,
        moves: Tensor,
        prior_frames: float = 0.0,
    ) -> None:
        super().__init__()
        require(len(offsets) - 1 == len(moves) == trained.num_emissions, "The counts do not fit the tying.")
        require(counts.shape == densities.shape == (int(offsets[-1]),), "Each component needs a count.")
        self.trained = trained
        self.prior_frames = prior_frames
        for name, tensor in ("offsets", offsets), ("densities", densities), ("counts", counts), ("moves", moves):
            self.register_buffer(name, tensor)

    @classmethod
    @torch.no_grad()
    def of(cls, hmms: HMMs, scorer: MixtureScorer, counts: Tensor, moves: Tensor) -> "Agglomeration":
        counts = counts + TRACE * scorer.mixtures().log_weights.double().exp()
        # Transitions that belong to states are kept by any back-off model, which then reads only occurrences here.
        trace = hmms.log_transitions.exp() if hmms.transition_tying is None else torch.ones_like(moves)
        return cls(hmms.tying, scorer.offsets, scorer.densities, counts, moves + TRACE * trace)

    @property
    def rows(self) -> Rows:
        return Rows(self.offsets, self.densities, self.counts.double())

    def _classes(self, hierarchy: str | None) -> list[PhoneClass]:
        if hierarchy in ("arpabet", "ipa"):
            return (arpabet_classes if hierarchy == "arpabet" else ipa_classes)(self.trained.phones)
        return read_classes(Path(hierarchy), self.trained.phones) if hierarchy else []

    def occurrences(self) -> Tensor:
        """How often each trained unit was said: [P]."""
        assert isinstance(self.trained, ListTying)
        first = self.trained.emissions[:, 0]
        require(
            len(first.unique()) == len(first), "Clustered units cannot be agglomerated. Use experiment=agglomeration."
        )
        table = self.trained.emissions
        return count_entries(self.moves[table].double() * (table != NO_STATE)[..., None], self.trained.phones.jumps)

    def unions(self, threshold: float, hierarchy: str | None = None) -> Unions:
        if isinstance(self.trained, TreeTying):
            require(hierarchy is None, "This model backs off along its trees, so it takes no hierarchy.")
            return node_unions(self.trained, self.rows.totals(), threshold)
        if not isinstance(self.trained, ListTying):
            raise CtxamError("These counts are not of trained units or trees. Use experiment=agglomeration.")
        require_triphones(self.trained.window, "Agglomerating units")
        return unit_unions(self.trained, self.occurrences(), threshold, self._classes(hierarchy))

    def _smoothed(self, rows: Rows, unions: Unions, frames: float) -> Rows:
        """Add `frames` of the whole phone state's weights to each row."""
        whole = self.unions(math.inf)
        count = unions.tying.num_emissions
        broad = self.rows.combine(whole.new, whole.old, whole.tying.num_emissions).normalised()
        parents = max_by(max_by(whole.new, whole.old, len(self.moves))[unions.old], unions.new, count)
        indices = torch.arange(count, device=parents.device)
        scales = torch.cat([rows.values.new_ones(count), rows.values.new_full((count,), frames)])
        mixed = rows.then(broad).combine(indices.repeat(2), torch.cat([indices, count + parents]), count, scales)
        return mixed.only(
            (mixed.normalised().values >= MIN_BORROWED) | (rows.at(rows_of(mixed.offsets), mixed.densities) > 0)
        )

    @torch.no_grad()
    def forward(self, threshold: float, hierarchy: str | None = None, prior_frames: float | None = None) -> BackOff:
        """Give each context the narrowest unit with `threshold` occurrences, or the deepest node with as many frames.

        `hierarchy` adds classes of neighbours between single phones and all: `arpabet`, `ipa`, or a file of questions.
        """
        prior = self.prior_frames if prior_frames is None else prior_frames
        require(threshold >= 0 and 0 <= prior < math.inf, "threshold and prior_frames must not be negative.")
        unions = self.unions(threshold, hierarchy)
        rows = self.rows.combine(unions.new, unions.old, unions.tying.num_emissions)
        return BackOff(add_unions(unions, self.moves.double()), self._smoothed(rows, unions, prior) if prior else rows)
