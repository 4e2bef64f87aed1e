"""Stages that tie context-dependent states anew, and then train the mixtures of the tied states."""

from dataclasses import dataclass, replace
from typing import Literal

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.resizing import mixtures_sharing
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import NO_STATE, ListTying, PatternTying, Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.kernels.backend import Occupancies
from ctxam.model.model import Adaptation
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log
from ctxam.runtime.settings import added, part
from ctxam.text.lexicon import Lexicon
from ctxam.training.contexts import Contexts, TreeStatistics, context_statistics, tie_on_first_rank
from ctxam.training.gaussians import Density, single_densities
from ctxam.training.inheritance import inherit
from ctxam.training.released import TiedAliases
from ctxam.training.stages.adapt import Adapt, AdaptState
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.state import State, TrainingData
from ctxam.tying import htk
from ctxam.tying.bottom_up import CompleteLink, GeneralisedTriphones, TwoStep, Untied
from ctxam.tying.method import Tied, TyingMethod, require_tying_method
from ctxam.tying.statistics import ContextStatistics, default_tied_states
from ctxam.tying.top_down import DecisionTrees
from ctxam.tying.units import require_triphones

Sharing = Literal["none", "phone", "all", "inherited"]


def _pooled_mixtures(
    statistics: ContextStatistics, tying: Tying, density: Density, across_phones: bool
) -> MixtureScorer:
    """Return initial mixtures for the tied states, built from shared densities, one per monophone state.

    Each mixture takes a few of the densities of its own phone, or of any phone if `across_phones` is true.
    """
    means = statistics.gaussians(tying).mean
    contexts = statistics.known_contexts
    monophones = ListTying.monophones(statistics.phones, means.device)
    allowed = means.new_full((len(means), monophones.num_emissions), across_phones, dtype=torch.bool)
    tied, broad = torch.broadcast_tensors(tying(contexts)[:, :, None], monophones(contexts)[:, None, :])
    real = (tied != NO_STATE) & (broad != NO_STATE)
    allowed[tied[real], broad[real]] = True
    allowed |= ~allowed.any(1, keepdim=True)
    return mixtures_sharing(single_densities(density, *statistics.gaussians(monophones)), means, allowed)


@dataclass(kw_only=True)
class TiedStage(Reestimate, TiedAliases):
    """This stage ties context-dependent states anew, and then trains their mixtures as `Reestimate` does.

    Args:
        tying: The state-tying method, which may be any `ctxam.tying.TyingMethod`.
        contexts: The context-dependent units whose states are tied.
        density: The kind of mixture component: `gaussian`, `pooled` for Gaussians that all share one variance vector,
            or `laplacian`.
        sharing: How the mixtures share densities. With `none`, each mixture has its own. With `phone`, the mixtures of
            each phone share one pool, and with `all`, every mixture shares one pool. With `inherited`, each new tied
            state uses the densities of the previous model's states that its frames were aligned to.
        export_statistics: Whether to write the per-context statistics to the stage's folder, in HTK's formats.
    """

    tying: TyingMethod = part(DecisionTrees())
    contexts: Contexts = part(Contexts())
    density: Density = "gaussian"
    sharing: Sharing = "none"
    export_statistics: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_tying_method(self.tying, needs_subclass=True)
        if self.contexts.position is None:
            self.contexts = replace(self.contexts, position=isinstance(self.tying, DecisionTrees))
        if self.tying._needs_triphones:
            require_triphones(self.contexts.window, type(self.tying).__name__)
        require(
            not (self.tying._overlaps and self.keep_counts),
            f"With {type(self.tying).__name__}, each frame trains several units, so the units' occupancy counts cannot "
            "be added up. Remove keep_counts.",
        )
        keeps_states = self.contexts.states is None
        require(
            keeps_states or self.viterbi,
            "contexts.states needs a Viterbi alignment, because each aligned phone's frames are divided among its new "
            "states. Set viterbi=true.",
        )
        require(
            self.sharing != "inherited" or (keeps_states and self.density == "gaussian"),
            "sharing=inherited keeps the previous model's states and densities. Remove contexts.states and density.",
        )

    @property
    def graph_context(self) -> GraphContext:
        """This property gives the phonetic context that the stage's alignments must record for each phone.

        It is derived from the `contexts` setting, so that statistics can be gathered for each context-dependent unit.
        """
        return self.contexts.window.graph_context

    def _gather_statistics(self, state: State, phones: Phones, alignment: StateAlignment) -> ContextStatistics:
        return context_statistics(state.data.features, state.model.front_end, alignment, phones, self.contexts.window)

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """Tie the context-dependent states with the stage's `tying` method.

        Args:
            statistics: The Gaussian statistics of each state of each context that was seen.
            lexicon: The model's lexicon, for a tying method that needs the words.

        Returns:
            The new state tying, and the tying method's diagnostics, which the stage writes to its `stage.json`.
        """
        return self.tying.tie(statistics, lexicon)

    def occupancies(self, aligned: BatchAlignment, tying: Tying) -> Occupancies:
        """Return the emissions (tied states) that each frame of a batch trains.

        With some tying methods, such as count back-off, a frame belongs to several units, for example to a triphone,
        its biphones and its monophone. The frame then trains all of them.

        Args:
            aligned: The alignment of one batch.
            tying: The model's mapping from context-dependent states to emissions.

        Returns:
            Parallel tensors of frame indices, emissions and posterior weights.
        """
        if not (self.tying._overlaps and isinstance(tying, PatternTying)):
            return super().occupancies(aligned, tying)
        covering = tying.covering(tying.window.apply(aligned.contexts)).flatten(0, 1)[aligned.origins]
        entry, shape = (covering >= 0).nonzero(as_tuple=True)
        return Occupancies(aligned.frames[entry], covering[entry, shape], aligned.weights[entry])

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        model, data = state.model, state.data
        phones = model.hmms.phones
        if self.contexts.states:
            phones = phones.with_states(self.contexts.states)
            alignment = alignment.recut(phones)
        statistics = self._gather_statistics(state, phones, alignment)
        if self.export_statistics and data.ranks.first:
            write_text(data.folder / "htk" / "stats", htk.occupancies(statistics))
            write_text(data.folder / "htk" / "models.mmf", htk.models(statistics))
        tying = tie_on_first_rank(self.tie, statistics, model.lexicon, data)
        if self.sharing == "inherited":
            scorer = inherit(
                model, lambda contexts: tying(contexts)[..., None], tying.num_emissions, alignment, data.ranks
            )
        elif self.sharing == "none":
            scorer = single_densities(self.density, *statistics.gaussians(tying))
        else:
            scorer = data.ranks.from_first(
                lambda: _pooled_mixtures(statistics, tying, self.density, self.sharing == "all")
            )
        hmms = model.hmms.retied(tying, statistics.known_contexts)
        adaptation = model.adaptation and Adaptation(scorer, model.adaptation.fmllr)
        return replace(state, model=model.replace(hmms=hmms, scorer=scorer, adaptation=adaptation)), alignment


@dataclass(kw_only=True)
class TreeStage(TiedStage):
    """This stage ties states by phonetic decision trees, or by another `tying` method, and trains their mixtures.

    Args:
        nodes: The kind of Gaussian statistics that the nodes of the trees hold.
        keep_larger_tree: Whether to keep the previous model's tree if it has more tied states than the speech could
            train. The stage then adapts the model as `Adapt` does, and grows no tree. This applies only if the stage's
            other settings have their defaults.

    Examples:
        >>> ctxam.training.stages.TreeStage(tying=ctxam.tying.DecisionTrees(leaves=2000)).tying.leaves
        2000
    """

    nodes: TreeStatistics = part(TreeStatistics())
    keep_larger_tree: bool = added(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self) is not TreeStage:
            self.require_defaults(f"{type(self).__name__}, which always grows a tree", "keep_larger_tree")
        if not isinstance(self.tying, DecisionTrees):
            self.require_defaults(type(self.tying).__name__, "nodes.coupled_groups", "nodes.full_covariance")

    def setup(self, model: AcousticModel, data: TrainingData) -> State:
        """Create the stage's first state, and decide whether to grow a tree or to adapt the model.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            The state that `Adapt.setup` returns if the previous model's tree is kept because of `keep_larger_tree`, and
            otherwise a plain `State`.
        """
        if self == TreeStage(keep_larger_tree=True) and isinstance(model.scorer, MixtureScorer):
            (frames,) = data.ranks.total(data.features.store.lengths[data.features.indices].sum())
            supported = sum(model.hmms.phones.states) + default_tied_states(frames)
            if model.scorer.num_emissions > supported:
                sizes = supported, model.scorer.num_emissions
                log.info(
                    "The training speech is enough for a new tree of only %d tied states, so the model keeps its "
                    "larger tree of %d tied states and is adapted to the speech instead.",
                    *sizes,
                )
                return Adapt().setup(model, data)
        return super().setup(model, data)

    def iterate(self, state: State) -> State:
        """Run one iteration of training, or of MAP adaptation if `setup` chose to keep the model's tree.

        In training, the first iteration ties the states before it updates the mixtures.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the updated model and the iteration's alignment.
        """
        return Adapt().iterate(state) if isinstance(state, AdaptState) else super().iterate(state)

    def _gather_statistics(self, state: State, phones: Phones, alignment: StateAlignment) -> ContextStatistics:
        groups = [group if self.nodes.coupled_groups else "" for group in state.data.groups]
        require(
            any(groups) or not self.nodes.coupled_groups,
            "nodes.coupled_groups needs the speakers' groups. Give corpus.groups=FILE, with `SPEAKER GROUP` lines.",
        )
        numbers = list(map(sorted(set(groups)).index, groups))
        speech = state.data.features, state.model.front_end, alignment
        return context_statistics(*speech, phones, self.contexts.window, numbers, self.nodes.full_covariance)


@dataclass(kw_only=True)
class UntiedStage(TiedStage):
    """This stage trains untied triphones, in which each frequent context has its own states.

    By default, each state of a rare context backs off to a biphone state, which it shares with other rare contexts.
    With `keep_counts`, rare contexts back off to the monophone instead, because `Agglomerate` merges whole phone models
    and not single states.
    """

    tying: TyingMethod = part(Untied(pools=None))

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.tying, Untied) and self.tying.pools is None:
            self.tying = replace(self.tying, pools=not self.keep_counts)
        require(
            not (self.keep_counts and getattr(self.tying, "pools", False)),
            "keep_counts=true stores counts for whole phone models, so rare contexts cannot share single biphone "
            "states. Set tying.pools=false.",
        )


@dataclass(kw_only=True)
class TwoStepStage(TiedStage):
    """This stage ties states by two-step bottom-up clustering, and trains their mixtures.

    The first step merges the closest states, and the second merges the states that have too little data. See
    `ctxam.tying.TwoStep`.
    """

    tying: TyingMethod = part(TwoStep())


@dataclass(kw_only=True)
class GeneralisedStage(TiedStage):
    """This stage trains generalised triphones, which are clustered bottom-up as whole models.

    When two triphones are merged, each state of one is tied to the corresponding state of the other. See
    `ctxam.tying.GeneralisedTriphones`.
    """

    tying: TyingMethod = part(GeneralisedTriphones())


@dataclass(kw_only=True)
class CompleteLinkStage(TiedStage):
    """This stage ties states by complete-link clustering, and trains their mixtures.

    The distance between two clusters is that between their farthest members. See `ctxam.tying.CompleteLink`.
    """

    tying: TyingMethod = part(CompleteLink())
