"""Back-off models that are built by adding up the counts of the last training pass, with no new pass over the data."""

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
from ctxam.runtime.errors import CtxamError, require, require_not_negative, require_setting
from ctxam.runtime.stored import Stored
from ctxam.tying.classes import PhoneClass, arpabet_classes, ipa_classes, read_classes
from ctxam.tying.hierarchy import Unions, node_unions, unit_unions
from ctxam.tying.sparse import SparseRows
from ctxam.tying.units import require_triphones

TRACE = 1e-6  # This share of the trained model is added to the counts, so that a unit with no data still has a model.
MIN_BORROWED = 1e-3  # Smoothing adds no mixture weight below this value, which keeps the mixtures sparse.


class BackOff(NamedTuple):
    """A back-off model: the HMMs with their tying, and each emission's mixture weights.

    The weights are for the densities (Gaussians or Laplacians) of the trained model, which backing off does not change.
    """

    hmms: HMMs
    weights: SparseRows

    def weigh(self, scorer: MixtureScorer) -> MixtureScorer:
        """Return a scorer that has this model's mixture weights and the unchanged densities of `scorer`."""
        offsets, densities, values = self.weights.normalised()
        return scorer.replace(logits=values.log().to(scorer.logits), offsets=offsets, densities=densities)


def add_unions(unions: Unions, moves: Tensor) -> HMMs:
    """Build the HMMs of a back-off model by summing the transition counts of the trained states that it pools.

    `unions` says which trained emissions are pooled into each back-off emission. For the state of each of E trained
    emissions, `moves` [E, J] counts the J kinds of transition out of it, such as self-loop, next state and skip.
    """
    # A trained unit that is shorter than its back-off unit exits by skipping the extra states, but at most one state.
    steps = torch.arange(moves.shape[1], device=moves.device).repeat(len(unions.old), 1)
    steps[:, NEXT] = (NEXT + unions.extra_steps).clamp(max=SKIP)
    cells = (unions.new[:, None] * moves.shape[1] + steps).flatten()
    counts = sum_by(moves[unions.old].flatten(), cells, unions.tying.num_emissions * moves.shape[1])
    return HMMs.from_counts(unions.tying, counts.view(-1, moves.shape[1]))


class Agglomeration(nn.Module, Stored):
    """The mixture and transition counts of the last training pass, from which back-off models are built.

    A trained unit is the HMM of a phone in context, such as a triphone or a biphone, that had its own emissions in
    training. A back-off unit pools several trained units, and serves the contexts whose own units are too rare. Its
    mixture weights and transitions are the normalised sums of those units' counts, and the densities do not change.

    Args:
        trained: The tying under which the counts were gathered, with E emissions.
        offsets: The index of each trained mixture's first component, followed by the total number of components K,
            shape [E + 1].
        densities: The index of each component's density in the scorer's pool of densities, shape [K].
        counts: The occupancy of each component, shape [K].
        moves: The counts of the J kinds of transition (self-loop, next state, skip and so on) out of each emission's
            state, shape [E, J].
        prior_frames: The default weight, in frames, with which `forward` smooths each unit's mixture weights towards
            those of its monophone state.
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
        require(
            len(offsets) - 1 == len(moves) == trained.num_emissions,
            f"The counts do not fit the tying: there are {len(offsets) - 1} mixtures and {len(moves)} rows of "
            f"transition counts, but the tying has {trained.num_emissions} emissions.",
        )
        require(
            counts.shape == densities.shape == (int(offsets[-1]),),
            "counts and densities must each have one value for every mixture component.",
        )
        self.trained = trained
        self.prior_frames = prior_frames
        for name, tensor in ("offsets", offsets), ("densities", densities), ("counts", counts), ("moves", moves):
            self.register_buffer(name, tensor)

    @classmethod
    @torch.no_grad()
    def of(cls, hmms: HMMs, scorer: MixtureScorer, counts: Tensor, moves: Tensor) -> "Agglomeration":
        """Store the component `counts` [K] and the transition counts `moves` [E, J] of a trained model."""
        counts = counts + TRACE * scorer.mixtures().log_weights.double().exp()
        # If transitions are tied by phone state, back-off models keep them, and `moves` only counts occurrences.
        trace = hmms.log_transitions.exp() if hmms.transition_tying is None else torch.ones_like(moves)
        return cls(hmms.tying, scorer.offsets, scorer.densities, counts, moves + TRACE * trace)

    @property
    def rows(self) -> SparseRows:
        """The occupancies of the mixture components, as a sparse matrix of trained emissions by densities."""
        return SparseRows(self.offsets, self.densities, self.counts.double())

    def _classes(self, hierarchy: str | None) -> list[PhoneClass]:
        if hierarchy in ("arpabet", "ipa"):
            return (arpabet_classes if hierarchy == "arpabet" else ipa_classes)(self.trained.phones)
        return read_classes(Path(hierarchy), self.trained.phones) if hierarchy else []

    def occurrences(self) -> Tensor:
        """Return how often each trained unit (a triphone, biphone or monophone HMM) occurred, shape [P]."""
        assert isinstance(self.trained, ListTying)
        first = self.trained.emissions[:, 0]
        require(
            len(first.unique()) == len(first),
            "This model cannot be agglomerated, because clustering has made its triphones share states. "
            "Use experiment=agglomeration.",
        )
        table = self.trained.emissions
        return count_entries(self.moves[table].double() * (table != NO_STATE)[..., None], self.trained.phones.jumps)

    def unions(self, threshold: float, hierarchy: str | None = None) -> Unions:
        """Choose each context's back-off unit, and list the trained emissions whose counts are summed into each unit.

        A unit needs at least `threshold` occurrences, or that many frames if the model was tied by decision trees.
        """
        if isinstance(self.trained, TreeTying):
            require(
                hierarchy is None,
                "This model backs off along its decision trees, so it takes no hierarchy. Remove hierarchy.",
            )
            return node_unions(self.trained, self.rows.totals(), threshold)
        if not isinstance(self.trained, ListTying):
            raise CtxamError(
                "Agglomeration needs a model whose triphones and biphones have their own states or are tied by "
                "decision trees, but this model has another kind of tying. Train with experiment=agglomeration."
            )
        require_triphones(self.trained.window, "Agglomerating units")
        return unit_unions(self.trained, self.occurrences(), threshold, self._classes(hierarchy))

    def _smoothed(self, rows: SparseRows, unions: Unions, frames: float) -> SparseRows:
        """Smooth the component counts `rows` of each back-off emission towards the emission's monophone state.

        The monophone state's mixture weights are added as if they were `frames` frames of data.
        """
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
        """Build a back-off model, in which each context with too little training data takes a broader unit.

        Args:
            threshold: Each context takes the most specific unit that has at least this many occurrences. With decision
                trees, each leaf takes the deepest node on its path that has at least this many frames.
            hierarchy: Phone classes to which a neighbouring phone backs off before it is ignored: `arpabet`, `ipa`, or
                a file of questions.
            prior_frames: The weight, in frames, with which each unit's mixture weights are smoothed towards those of
                its monophone state. By default, this object's own `prior_frames`.
        """
        prior = self.prior_frames if prior_frames is None else prior_frames
        require_not_negative(threshold=threshold)
        require_setting(0 <= prior < math.inf, "prior_frames", prior, "finite and at least 0")
        unions = self.unions(threshold, hierarchy)
        rows = self.rows.combine(unions.new, unions.old, unions.tying.num_emissions)
        return BackOff(add_unions(unions, self.moves.double()), self._smoothed(rows, unions, prior) if prior else rows)
