"""Stages that tie context states anew, and then train the mixtures again from single densities."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.resizing import share
from ctxam.hmm.contexts import Window, pack, unpack
from ctxam.hmm.models import NEXT, HMMs
from ctxam.hmm.phones import FIRST_SPEECH, Phones
from ctxam.hmm.tying import NO_STATE, ListTying, Tying, phone_patterns
from ctxam.kernels.ragged import rows_of
from ctxam.model.acoustic import AcousticModel, Adaptation
from ctxam.model.alignment import Alignment
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.training.stage import Job
from ctxam.training.stages.inheritance import inherit
from ctxam.training.stages.reestimate import Density, Reestimate, single_densities
from ctxam.tying import htk
from ctxam.tying.bottom_up import CompleteLink, GeneralisedTriphones, TwoStep, Untied
from ctxam.tying.method import TyingMethod
from ctxam.tying.moments import Moments
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees

# Which mixtures draw on one pool of densities. `inherited` keeps the last model's, for whichever states had them.
Sharing = Literal["none", "phone", "all", "inherited"]
CONTEXTS = {"monophone": (0, 0), "left_biphone": (1, 0), "right_biphone": (0, 1), "triphone": (1, 1)}


@dataclass(kw_only=True)
class Retie(Reestimate, TyingMethod):
    context: Literal["monophone", "left_biphone", "right_biphone", "triphone"] = "triphone"
    cross_word: bool = True
    position: bool = False  # a phone's place in its word is part of its context
    states: int | None = None  # give every speech phone this many states; unset, they stay as they are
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
        Phones.of(["a"], 1 if self.states is None else self.states)

    @property
    def window(self) -> Window:
        return Window(*CONTEXTS[self.context], self.cross_word, self.position)

    def speaker_groups(self, job: Job) -> list[int]:
        """The group of each of the store's speakers."""
        return [0] * len(job.speech.store.speakers)

    def wants_full_covariance(self) -> bool:
        return False

    def statistics(self, model: AcousticModel, phones: Phones, alignment: Alignment, job: Job) -> ContextStatistics:
        window, device, width = self.window, model.device, max(phones.states)
        seen = [pack(window.apply(batch.contexts)) for batch in alignment.batches]
        used = [
            own[(batch.origins // width).unique()].cpu() for own, batch in zip(seen, alignment.batches, strict=True)
        ]
        keys = (
            torch.cat(job.ranks.gather(torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *used]).unique()))
            .unique()
            .to(device)
        )
        groups = keys.new_tensor(self.speaker_groups(job))
        count = int(groups.max()) + 1
        moments = Moments.zeros(
            (len(keys), width, count), len(model.front_end.matrix), self.wants_full_covariance(), device
        )
        occurrences = moments.values.new_zeros(len(keys))
        for own, aligned, batch in zip(seen, alignment.batches, job.speech.read(model), strict=True):
            rows = torch.searchsorted(keys, own).clamp(max=len(keys) - 1)  # a context that is not there has no entries
            group = groups[batch.speakers][rows_of(batch.offsets)[aligned.frames]]
            cells = (rows[aligned.origins // width] * width + aligned.origins % width) * count + group
            moments.add_frames(cells, batch.features[aligned.frames], aligned.weights)
            occurrences.index_add_(0, rows, aligned.moves[:, 0, NEXT:].sum(1))
        job.ranks.add(moments.values, occurrences)
        # An utterance's last state is never left, so a one-state phone said only there would count as unsaid.
        return ContextStatistics(phones, window, unpack(keys, window.reach), occurrences.clamp(min=1e-3), moments)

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
            phones = replace(phones, states=phones.states[:FIRST_SPEECH] + [self.states] * (len(phones) - FIRST_SPEECH))
            alignment = replace(alignment, batches=[batch.recut(phones) for batch in alignment.batches])
        statistics = self.statistics(model, phones, alignment, job)
        if self.export_statistics and job.ranks.first:
            write_text(job.folder / "htk" / "stats", htk.occupancies(statistics))
            write_text(job.folder / "htk" / "models.mmf", htk.models(statistics))
        # One rank decides, because a GPU's sums can differ in their last bits, and so could the ranks' tyings.
        tied = self.tie(statistics, model.lexicon) if job.ranks.first else None
        tied = job.ranks.gather(tied and tied._replace(tying=tied.tying.cpu()))[0]
        assert tied
        tying, job.record.findings = tied.tying.to(model.device), tied.findings
        contexts = torch.cat([statistics.contexts, phone_patterns(phones, tying.window, model.device).clamp(min=0)])
        if self.sharing == "inherited":
            scorer = inherit(model, tying, alignment, job.ranks)
        else:
            scorer = self._scorer(statistics, tying, contexts)
        adaptation = model.adaptation and Adaptation(scorer, model.adaptation.fmllr)
        return model.replace(hmms=HMMs.initial(tying, contexts), scorer=scorer, adaptation=adaptation), alignment


@dataclass(kw_only=True)
class TreeStage(Retie, DecisionTrees):
    position: bool = True
    coupled_groups: bool = False  # each node holds one Gaussian per group of speakers, such as their sex
    full_covariance: bool = False

    def speaker_groups(self, job: Job) -> list[int]:
        if not self.coupled_groups:
            return super().speaker_groups(job)
        groups = [job.corpus.groups.get(speaker, "") for speaker in job.speech.store.speakers]
        require(
            any(groups),
            "coupled_groups needs the speakers' groups. Give corpus.groups=FILE, with `SPEAKER GROUP` lines.",
        )
        numbers = {group: number for number, group in enumerate(sorted(set(groups)))}
        return [numbers[group] for group in groups]

    def wants_full_covariance(self) -> bool:
        return self.full_covariance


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
