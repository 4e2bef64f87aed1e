"""Stages that tie context states anew, and then train the mixtures again from single densities."""

from dataclasses import dataclass
from typing import Literal

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.resizing import share
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import GraphContext, Window
from ctxam.hmm.phones import Phones
from ctxam.hmm.tying import NO_STATE, ListTying, Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.model.model import Adaptation
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.released import keeps_released_names
from ctxam.runtime.settings import Part, added
from ctxam.text.lexicon import Lexicon
from ctxam.training.contexts import Contexts, context_statistics, tie_on_first_rank
from ctxam.training.gaussians import Density, single_densities
from ctxam.training.inheritance import inherit
from ctxam.training.job import Job
from ctxam.training.stages.reestimate import Reestimate
from ctxam.tying import htk
from ctxam.tying.bottom_up import CompleteLink, GeneralisedTriphones, TwoStep, Untied
from ctxam.tying.method import Tied, TyingMethod
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees

Sharing = Literal["none", "phone", "all", "inherited"]


def _pooled_mixtures(
    statistics: ContextStatistics, tying: Tying, density: Density, across_phones: bool
) -> MixtureScorer:
    """Mixtures over pools that start from one density per monophone state."""
    means = statistics.gaussians(tying).mean
    contexts = statistics.known_contexts
    monophones = ListTying.monophones(statistics.phones, means.device)
    allowed = means.new_full((len(means), monophones.num_emissions), across_phones, dtype=torch.bool)
    tied, broad = torch.broadcast_tensors(tying(contexts)[:, :, None], monophones(contexts)[:, None, :])
    real = (tied != NO_STATE) & (broad != NO_STATE)
    allowed[tied[real], broad[real]] = True
    allowed |= ~allowed.any(1, keepdim=True)
    return share(single_densities(density, *statistics.gaussians(monophones)), means, allowed)


@keeps_released_names
@dataclass(kw_only=True)
class TiedStage(Reestimate):
    """Ties the states of its `contexts` by its `method`, whose keys it takes too, and trains like `Reestimate`.

    Args:
        density: `gaussian`, `pooled` for one variance vector in all, or `laplacian`.
        sharing: which mixtures draw on one pool of densities: `none`, those of a `phone`, or `all`. `inherited` keeps
            the last model's, for whichever states had them.
        export_statistics: write them to the stage's folder, in HTK's formats.
    """

    density: Density = "gaussian"
    sharing: Sharing = "none"
    export_statistics: bool = False
    method = Part(TyingMethod)
    contexts = Part(Contexts)

    def __post_init__(self) -> None:
        super().__post_init__()
        keeps_states = self.contexts.states is None
        require(keeps_states or self.viterbi, "states needs viterbi=true, since it cuts up a best path.")
        require(
            self.sharing != "inherited" or (keeps_states and self.density == "gaussian"),
            "sharing=inherited keeps the last model's states and density.",
        )

    @property
    def graph_context(self) -> GraphContext:
        return self.contexts.window.graph_context

    def statistics(
        self, model: AcousticModel, phones: Phones, alignment: StateAlignment, job: Job
    ) -> ContextStatistics:
        """Those of the speech of `job`, in the features of `model`, under an `alignment` to the states of `phones`."""
        return context_statistics(job.features, model.front_end, alignment, phones, self.contexts.window)

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        """The table that the stage's method makes from `statistics`. `lexicon` names the words."""
        return self.method.tie(statistics, lexicon)

    def begin(self, model: AcousticModel, alignment: StateAlignment, job: Job) -> tuple[AcousticModel, StateAlignment]:
        phones = model.hmms.phones
        if self.contexts.states:
            phones = phones.with_states(self.contexts.states)
            alignment = alignment.recut(phones)
        statistics = self.statistics(model, phones, alignment, job)
        if self.export_statistics and job.ranks.first:
            write_text(job.folder / "htk" / "stats", htk.occupancies(statistics))
            write_text(job.folder / "htk" / "models.mmf", htk.models(statistics))
        tying = tie_on_first_rank(self.tie, statistics, model.lexicon, job)
        if self.sharing == "inherited":
            scorer = inherit(
                model, lambda contexts: tying(contexts)[..., None], tying.num_emissions, alignment, job.ranks
            )
        elif self.sharing == "none":
            scorer = single_densities(self.density, *statistics.gaussians(tying))
        else:
            scorer = job.ranks.from_first(
                lambda: _pooled_mixtures(statistics, tying, self.density, self.sharing == "all")
            )
        hmms = model.hmms.retied(tying, statistics.known_contexts)
        adaptation = model.adaptation and Adaptation(scorer, model.adaptation.fmllr)
        return model.replace(hmms=hmms, scorer=scorer, adaptation=adaptation), alignment


@dataclass(frozen=True, kw_only=True)
class TreeStatistics:
    """What each node of a tree holds.

    Args:
        coupled_groups: one Gaussian per group of speakers, such as their sex.
        full_covariance: a full matrix in place of variances.
    """

    coupled_groups: bool = False
    full_covariance: bool = False

    def gather(
        self, model: AcousticModel, phones: Phones, window: Window, alignment: StateAlignment, job: Job
    ) -> ContextStatistics:
        groups = [group if self.coupled_groups else "" for group in job.groups]
        require(
            any(groups) or not self.coupled_groups,
            "coupled_groups needs the speakers' groups. Give corpus.groups=FILE, with `SPEAKER GROUP` lines.",
        )
        numbers = {group: number for number, group in enumerate(sorted(set(groups)))}
        speaker_groups = [numbers[group] for group in groups]
        return context_statistics(
            job.features, model.front_end, alignment, phones, window, speaker_groups, self.full_covariance
        )


@dataclass(kw_only=True)
class TreeStage(TiedStage):
    """Decision trees. It takes the keys of `DecisionTrees`, `TreeStatistics`, `Contexts` and `Reestimate`.

    Examples:
        >>> ctxam.training.stages.TreeStage(leaves=2000, gaussians=10_000).method.leaves
        2000
    """

    method = Part(DecisionTrees)
    contexts = Part(Contexts, position=True)
    nodes = Part(TreeStatistics)

    def statistics(
        self, model: AcousticModel, phones: Phones, alignment: StateAlignment, job: Job
    ) -> ContextStatistics:
        return self.nodes.gather(model, phones, self.contexts.window, alignment, job)


@dataclass(kw_only=True)
class UntiedStage(TiedStage):
    """Untied triphones. It takes the keys of `Untied`, `Contexts` and `Reestimate`.

    Args:
        pools: unset, they are used unless `keep_counts` is set, since only whole units can be agglomerated.
    """

    pools: bool | None = added(None, released=False)
    method = Part(Untied)

    def __post_init__(self) -> None:
        self.pools = not self.keep_counts if self.pools is None else self.pools
        super().__post_init__()
        require(not (self.pools and self.keep_counts), "keep_counts needs pools=false.")


@dataclass(kw_only=True)
class TwoStepStage(TiedStage):
    """Bottom-up clustering in two steps. It takes the keys of `TwoStep`, `Contexts` and `Reestimate`."""

    method = Part(TwoStep)


@dataclass(kw_only=True)
class GeneralisedStage(TiedStage):
    """Generalised triphones. It takes the keys of `GeneralisedTriphones`, `Contexts` and `Reestimate`."""

    method = Part(GeneralisedTriphones)


@dataclass(kw_only=True)
class CompleteLinkStage(TiedStage):
    """Complete-link clustering. It takes the keys of `CompleteLink`, `Contexts` and `Reestimate`."""

    method = Part(CompleteLink)
