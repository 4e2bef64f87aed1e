"""Training a back-off score combination, which sums weighted log-likelihoods of full and partial phone contexts."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, cast

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.resizing import unshared
from ctxam.emissions.updates import MaximumLikelihood, MaximumPosterior
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.tying import ListTying
from ctxam.inference.adapting import accumulate
from ctxam.kernels.backend import Occupancies
from ctxam.runtime.errors import require, require_not_negative, require_positive, require_setting, suggest
from ctxam.runtime.settings import added, part
from ctxam.training.contexts import context_statistics
from ctxam.training.gaussians import Density, MixingUp, single_densities
from ctxam.training.inheritance import inherit
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.state import State
from ctxam.tying.broad_classes import NAMED, broad_classes
from ctxam.tying.combination import NO_TERM, RULE_SHIFT, BackOffCombination, BackOffTerms
from ctxam.tying.shapes import WINDOWS, Form
from ctxam.tying.statistics import ContextStatistics

BROAD_COMPONENTS = 4  # the largest mixture size of the back-off terms that serve only contexts with no data
# Inherited weights below this fraction of their mixture's largest weight are dropped. Otherwise the mixtures of broad
# back-off terms would hold most of the shared densities.
INHERITED_FLOOR = 0.05
# This factor multiplies the mixture size limit of silence and garbage, which have one back-off term where a speech
# phone has several.
SILENCE_FACTOR = 3
_GROWTH = "schedule.growing", "schedule.gaussians", "schedule.power", "schedule.component_frames", "density"
_FLOORS = "floors.min_occupancy", "floors.variance_floor", "floors.weight_floor", "floors.variance_prior"
UNUSED_WITH = {
    "none": ("prior_frames",),
    "inherited": (*_GROWTH, *_FLOORS, "schedule.max_components", "back_off_components"),
    "adapted": (*_GROWTH, *_FLOORS),
}


def _terms_of(terms: BackOffTerms, contexts: Tensor) -> Tensor:
    """Return the ids of the back-off terms that apply to each of the K HMM states of the C phone `contexts`.

    A term is one mixture in the weighted sum that scores a state. A back-off rule says which phones of the context are
    dropped or replaced by their classes, and gives at most one term. The result has shape [C, K, rules], and holds
    NO_TERM where a rule gives no term.
    """
    width = max(terms.phones.states)
    places = torch.arange(width, device=contexts.device).repeat(len(contexts))
    states = torch.cat([contexts.repeat_interleave(width, 0), places[:, None]], dim=1)
    return terms.lookup(states).unflatten(0, (-1, width))


def _covered(aligned: BatchAlignment, terms: BackOffTerms) -> Occupancies:
    """Return the frames that train each back-off term's mixture, from the alignment `aligned` of one batch.

    Each frame counts with its full posterior weight for every term that applies to the frame's state and context.
    """
    covering_terms = _terms_of(terms, aligned.contexts).flatten(0, 1)[aligned.origins]
    entries = (covering_terms != NO_TERM).nonzero()[:, 0]
    return Occupancies(aligned.frames[entries], covering_terms[covering_terms != NO_TERM], aligned.weights[entries])


@dataclass(kw_only=True)
class Combine(Reestimate):
    """This stage trains a back-off score combination, which scores a context by a weighted sum of log-likelihoods.

    The sum has a term for the full phone context, such as a triphone, and broader terms for partial contexts, in which
    some phones are dropped or replaced by their broad phonetic class. Each term has one mixture, trained on all the
    frames that the term covers.

    Args:
        form: The back-off scheme, which chooses the full context and its broader terms. The full context of `diphone`
            has the left neighbour, that of `triphone` and `dropping` has both neighbours, and that of `four` has two
            left neighbours and one right. The broader terms of `dropping` only drop neighbours, whereas the other
            schemes first replace phones by their classes. If null, the scheme is `triphone` when `classes` is set, and
            `dropping` otherwise.
        position: Whether the terms also depend on the phone's position in its word.
        classes: One to three sets of broad phone classes, each `manner`, `place`, `clustered` or the path of a file. If
            unset, one set that suits the phones is chosen.
        min_count: The number of occurrences that a context must exceed to have a term of its own.
        own_weight: The weight, above 0 and below 1, of the full-context term in the sum, for a context that was seen
            more than `min_count` times. The broader terms share the rest.
        own_side: The fraction of the broader terms' weight, from 0.5 to 1, that goes to the term which keeps the
            neighbouring phone nearer to the HMM state. That is the left neighbour for a phone's early states, and the
            right neighbour for its late states.
        schedule: The mixing-up schedule. `schedule.max_components` limits the size of each full-context term's mixture.
            If it is null, a total of `schedule.gaussians` Gaussians is divided among all the terms.
        back_off_components: The largest number of components in the mixture of each broader term. Terms that are used
            only for contexts with no training data have a fixed limit of 4. The limit is tripled for the silence and
            garbage phones.
        density: The kind of mixture component: `gaussian`, `pooled` for Gaussians that all share one variance vector,
            or `laplacian`.
        sharing: Where the terms' densities come from. With `none`, each term trains its own. With `inherited`, the
            terms share the previous model's densities, and each term has its own weights on them. With `adapted`, each
            term has its own copies of those densities. In the last two cases, MAP adapts the weights and the means, and
            the variances do not change.
        prior_frames: The strength of the MAP prior with `sharing=inherited` or `sharing=adapted`. In the MAP update,
            each mean from the previous model counts as this many frames of data, and so does each mixture weight on
            average.
    """

    iterations: int = 1
    updates: int = 7
    form: Form | None = "triphone"
    position: bool = True
    classes: list[str] | None = None
    min_count: int = 20
    own_weight: float = 0.5
    own_side: float = added(0.5)
    back_off_components: int = 8
    density: Density = "gaussian"
    sharing: Literal["none", "inherited", "adapted"] = "none"
    prior_frames: float = 2.0
    # The size limits are low, so that most terms reach them. A larger mixture scores higher on all frames, which would
    # favour frequent contexts.
    schedule: MixingUp = part(MixingUp(max_components=8, component_frames=25.0, growing=0.7))
    floors: MaximumLikelihood = part(MaximumLikelihood(variance_prior=30.0))

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self._form in WINDOWS, f'There is no form "{self.form}". {suggest(self._form, WINDOWS)}')
        require_positive(back_off_components=self.back_off_components)
        require_setting(0.5 <= self.own_side <= 1, "own_side", self.own_side, "from 0.5 to 1")
        require_not_negative(min_count=self.min_count)
        require_setting(0 < self.own_weight < 1, "own_weight", self.own_weight, "above 0 and below 1")
        require(
            not self.keep_counts,
            "Each frame trains several terms of a back-off combination, so the terms' occupancy counts cannot be "
            "added up. Set keep_counts=false.",
        )
        require_positive(prior_frames=self.prior_frames)
        self.require_defaults(f"sharing={self.sharing}", *UNUSED_WITH[self.sharing])
        require(
            self.sharing != "adapted" or self.schedule.max_components,
            "sharing=adapted needs a limit on the densities that each term copies. Set schedule.max_components.",
        )
        if self.schedule.max_components:
            self.require_defaults("a cap on components", "schedule.power")
        else:
            self.require_defaults("max_components=null", "back_off_components")
        require(
            self._form != "dropping" or not self.classes,
            "form=dropping uses no classes. Remove classes, or choose another form.",
        )
        is_allowed = self.classes is None or 0 < len(self.classes) <= 3
        require_setting(is_allowed, "classes", self.classes, "null or a list of one to three sets of classes")
        for source in self.classes or ():
            require(
                source in NAMED or Path(source).is_file(),
                f'In classes, "{source}" is neither a file nor one of {", ".join(NAMED)}.',
            )

    @property
    def _form(self) -> Form:
        return self.form or ("triphone" if self.classes else "dropping")

    @property
    def graph_context(self) -> GraphContext:
        """This property gives the phonetic context that the stage's alignments must record for each phone.

        It is the most specific context that the back-off scheme `form` models, such as a triphone.
        """
        return WINDOWS[self._form].graph_context

    def _terms(self, statistics: ContextStatistics) -> BackOffTerms:
        sources = [] if self._form == "dropping" else self.classes or ["default"]
        sets = [broad_classes(source, statistics).tolist() for source in sources]
        classes = statistics.contexts.new_tensor(sets).view(len(sets), len(statistics.phones))
        return BackOffTerms.of(statistics, self._form, classes, self.min_count, self.own_weight, self.own_side)

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        model, data = state.model, state.data
        phones = model.hmms.phones
        window = replace(WINDOWS[self._form], position=self.position)
        statistics = context_statistics(data.features, model.front_end, alignment, phones, window)
        terms = data.ranks.from_first(lambda: self._terms(statistics))
        if self.sharing == "none":
            base = single_densities(self.density, *terms.gaussians(statistics))
        else:
            base = inherit(model, partial(_terms_of, terms), len(terms.keys), alignment, data.ranks, INHERITED_FLOOR)
        if self.sharing == "adapted":
            base = data.ranks.from_first(partial(unshared, base, cast(Tensor, self._caps(terms))))
        centre = window.context_width
        # A decoding graph knows only the triphone and the position in the word, so only those columns are kept.
        nearest = statistics.contexts[:, [centre - 1, centre, centre + 1, -1]]
        tying, scorer = BackOffCombination.for_contexts(base, terms, nearest)
        hmms = scorer.phone_transitions(HMMs.monophones(phones, data.device), tying)
        return replace(state, model=model.with_scorer(hmms, scorer)), alignment

    def _caps(self, terms: BackOffTerms) -> Tensor | None:
        """Return the limit on the number of mixture components for each of the M back-off `terms`, shape [M].

        The result is None if `schedule.max_components` is unset, in which case the terms share one total number of
        Gaussians.
        """
        if not self.schedule.max_components:
            return None
        rules = terms.rules
        broader = [
            BROAD_COMPONENTS if rule in rules.broad else self.back_off_components for rule in range(1, len(rules.rules))
        ]
        caps = terms.keys.new_tensor([self.schedule.max_components, *broader])[terms.keys >> RULE_SHIFT]
        silent = terms.phone_states()[: sum(terms.phones.states[:FIRST_SPEECH])]
        caps[terms.lookup(silent)[:, -1]] *= SILENCE_FACTOR
        return caps

    def iterate(self, state: State) -> State:
        """Align the speech, re-estimate the transition probabilities, and update the terms' mixtures.

        The first iteration also chooses the terms and initialises their mixtures.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the back-off combination model and the alignment.
        """
        alignment = state.align(self.viterbi, self.beam, self.graph_context)
        iteration, generator = state.iteration, state.data.generator()
        if iteration == 0:
            state, alignment = self._rebuild_model(state, alignment)
        model, data = state.model, state.data
        scorer = model.scorer
        tying = model.hmms.tying
        assert isinstance(scorer, BackOffCombination) and isinstance(tying, ListTying)
        monophones = HMMs.monophones(tying.phones, data.device)
        monophones = monophones.reestimated(alignment.transition_counts(monophones.tying, data.ranks))
        model = model.replace(hmms=scorer.phone_transitions(monophones, tying))
        occupancies = [_covered(aligned, scorer.terms) for aligned in alignment.batches]
        for update in range(iteration * self.updates, (iteration + 1) * self.updates):
            assert isinstance(scorer.base, MixtureScorer)
            statistics = accumulate(scorer.base, data.features, model.front_end, occupancies)
            if self.sharing != "none":
                MaximumPosterior(self.prior_frames).update(scorer.base, statistics)
            else:
                caps = self._caps(scorer.terms)
                scorer.base = data.ranks.from_first(
                    partial(self.trainer.update, scorer.base, statistics, update, generator, caps)
                )
        return replace(state, model=model, alignment=alignment)
