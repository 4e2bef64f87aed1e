"""Stages that tie context states anew, and then train the mixtures again from single densities."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.resizing import share
from ctxam.hmm.models import HMMs
from ctxam.hmm.phones import FIRST_SPEECH, Phones
from ctxam.hmm.tying import NO_STATE, ListTying, Tying
from ctxam.model.acoustic import AcousticModel, Adaptation
from ctxam.model.alignment import Alignment
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.training.stage import Job
from ctxam.training.stages.contexts import Contextual, context_statistics, decide
from ctxam.training.stages.inheritance import inherit
from ctxam.training.stages.reestimate import Density, Reestimate, single_densities
from ctxam.tying import htk
from ctxam.tying.bottom_up import CompleteLink, GeneralisedTriphones, TwoStep, Untied
from ctxam.tying.method import TyingMethod
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees

# Which mixtures draw on one pool of densities. `inherited` keeps the last model's, for whichever states had them.
Sharing = Literal["none", "phone", "all", "inherited"]


@dataclass(kw_only=True)
class Retie(Reestimate, Contextual, TyingMethod):
    density: Density = "gaussian"
    sharing: Sharing = "none"
    export_statistics: bool = False  # write them to the stage's folder, in HTK's formats

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.states is None or self.viterbi, "states needs viterbi=true, since it cuts up a best path.")
        keeps_densities = self.states is None and self.density == "gaussian"
        require(
            self.sharing != "inherited" or keeps_densities,
            "sharing=inherited keeps the last model's states and density.",
        )

    def statistics(self, model: AcousticModel, phones: Phones, alignment: Alignment, job: Job) -> ContextStatistics:
        return context_statistics(model, phones, self.window, alignment, job.speech)

    def _scorer(self, statistics: ContextStatistics, tying: Tying, contexts: Tensor) -> MixtureScorer:
        means, variances = statistics.gaussians(tying)
        if self.sharing == "none":
            return single_densities(self.density, means, variances)
        # Pools start from one density per monophone state.
        monophones = ListTying.monophones(statistics.phones, means.device)
        allowed = means.new_full((len(means), monophones.num_emissions), self.sharing == "all", dtype=torch.bool)
        own, broad = torch.broadcast_tensors(tying(contexts)[:, :, None], monophones(contexts)[:, None, :])
        real = (own != NO_STATE) & (broad != NO_STATE)
        allowed[own[real], broad[real]] = True
        allowed |= ~allowed.any(1, keepdim=True)
        return share(single_densities(self.density, *statistics.gaussians(monophones)), means, allowed)

    def begin(self, model: AcousticModel, alignment: Alignment, job: Job) -> tuple[AcousticModel, Alignment]:
        phones = model.hmms.phones
        if self.states:
            require(not phones.passing, "states cannot change the two units of a landmark system. Drop it.")
            phones = replace(phones, states=phones.states[:FIRST_SPEECH] + [self.states] * (len(phones) - FIRST_SPEECH))
            alignment = replace(alignment, batches=[batch.recut(phones) for batch in alignment.batches])
        statistics = self.statistics(model, phones, alignment, job)
        if self.export_statistics and job.ranks.first:
            write_text(job.folder / "htk" / "stats", htk.occupancies(statistics))
            write_text(job.folder / "htk" / "models.mmf", htk.models(statistics))
        tying, contexts = decide(self, statistics, model, job)
        if self.sharing == "inherited":
            scorer = inherit(model, lambda own: tying(own)[..., None], tying.num_emissions, alignment, job.ranks)
        else:
            scorer = self._scorer(statistics, tying, contexts)
        adaptation = model.adaptation and Adaptation(scorer, model.adaptation.fmllr)
        return model.replace(hmms=HMMs.initial(tying, contexts), scorer=scorer, adaptation=adaptation), alignment


@dataclass(kw_only=True)
class TreeStage(Retie, DecisionTrees):
    position: bool = True
    coupled_groups: bool = False  # each node holds one Gaussian per group of speakers, such as their sex
    full_covariance: bool = False

    def statistics(self, model: AcousticModel, phones: Phones, alignment: Alignment, job: Job) -> ContextStatistics:
        groups = [group if self.coupled_groups else "" for group in job.groups]
        require(
            any(groups) or not self.coupled_groups,
            "coupled_groups needs the speakers' groups. Give corpus.groups=FILE, with `SPEAKER GROUP` lines.",
        )
        numbers = {group: number for number, group in enumerate(sorted(set(groups)))}
        own = [numbers[group] for group in groups]
        return context_statistics(model, phones, self.window, alignment, job.speech, own, self.full_covariance)


@dataclass(kw_only=True)
class UntiedStage(Retie, Untied):
    pass


@dataclass(kw_only=True)
class TwoStepStage(Retie, TwoStep):
    pass


@dataclass(kw_only=True)
class GeneralisedStage(Retie, GeneralisedTriphones):
    pass


@dataclass(kw_only=True)
class CompleteLinkStage(Retie, CompleteLink):
    pass
