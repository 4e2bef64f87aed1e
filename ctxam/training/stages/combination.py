"""Training the mixtures of a back-off score combination."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.updates import MaximumPosterior
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.tying import ListTying
from ctxam.kernels.backend import Occupancies
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Aligned, Alignment
from ctxam.runtime.errors import require
from ctxam.training.stage import Job
from ctxam.training.stages.contexts import context_statistics
from ctxam.training.stages.flat_start import monophones
from ctxam.training.stages.inheritance import inherit
from ctxam.training.stages.reestimate import Density, Reestimate, gather, single_densities
from ctxam.tying.broad_classes import NAMED, broad_classes
from ctxam.tying.combination import NO_TERM, RULE_SHIFT, BackOffCombination, BackOffTerms
from ctxam.tying.shapes import WINDOWS, Form

BROAD_COMPONENTS = 4  # for the terms that serve only contexts with no data
INHERITED_FLOOR = 0.05  # of a mixture's largest weight; broad terms would otherwise hold most of the pool
SILENCE_FACTOR = 3  # on its cap, since silence and garbage have one term where speech has several
OWN_DENSITY_SETTINGS = (
    *("growing", "max_components", "back_off_components", "component_frames", "density"),
    *("min_occupancy", "variance_floor", "weight_floor", "variance_prior"),
)


def _terms_of(terms: BackOffTerms, contexts: Tensor) -> Tensor:
    """Every term that covers each state of `contexts`: [C, K, rules], or NO_TERM."""
    width = max(terms.phones.states)
    places = torch.arange(width, device=contexts.device).repeat(len(contexts))
    return terms.lookup(torch.cat([contexts.repeat_interleave(width, 0), places[:, None]], dim=1)).unflatten(
        0, (-1, width)
    )


def _covered(aligned: Aligned, terms: BackOffTerms) -> Occupancies:
    """Each frame counts in full for every term that covers it."""
    found = _terms_of(terms, aligned.contexts).flatten(0, 1)[aligned.origins]
    entries = (found != NO_TERM).nonzero()[:, 0]
    return Occupancies(aligned.frames[entries], found[found != NO_TERM], aligned.weights[entries])


@dataclass(kw_only=True)
class Combine(Reestimate):
    """One mixture for each term, trained by maximum likelihood on all the frames that the term covers."""

    iterations: int = 1
    updates: int = 7
    growing: float = 0.7
    variance_prior: float = 30.0
    form: Form = "triphone"
    position: bool = True  # terms also know the phone's place in its word
    classes: list[str] | None = None  # each one of NAMED or a file; unset, one `default` set if the form takes any
    min_count: int = 20  # a context seen more often keeps `own_weight` for its own term
    own_weight: float = 0.5
    # Low caps that most terms reach: a larger mixture scores higher everywhere, which favours frequent contexts.
    max_components: int | None = 8  # of the full contexts' mixtures
    back_off_components: int = 8  # of the others
    component_frames: float = 25.0
    density: Density = "gaussian"
    sharing: Literal["none", "inherited"] = "none"  # `inherited` terms only weigh the last model's densities
    prior_frames: float = 2.0  # with those, what each inherited weight counts for on average

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.max_components and self.back_off_components > 0, "the two caps on components must be positive.")
        require(self.min_count >= 0 and 0 < self.own_weight < 1, "min_count or own_weight is out of range.")
        require(not self.keep_counts, "these terms overlap, so their counts cannot be added. Drop keep_counts.")
        require(self.prior_frames > 0, "prior_frames must be positive.")
        if self.sharing == "inherited":
            self.require_defaults("sharing=inherited", *OWN_DENSITY_SETTINGS)
        else:
            self.require_defaults("sharing=none", "prior_frames")
        self.require_defaults("a cap on components", "power")
        require(self.form != "dropping" or not self.classes, "form=dropping uses no classes.")
        require(self.classes is None or 0 < len(self.classes) <= 3, "classes takes one to three sets.")
        for source in self.classes or ():
            require(
                source in NAMED or Path(source).is_file(),
                f'"{source}" is neither a file nor one of {", ".join(NAMED)}.',
            )

    def begin(self, model: AcousticModel, alignment: Alignment, job: Job) -> tuple[AcousticModel, Alignment]:
        phones = model.hmms.phones
        statistics = context_statistics(
            model, phones, replace(WINDOWS[self.form], position=self.position), alignment, job.speech
        )
        sources = [] if self.form == "dropping" else self.classes or ["default"]
        sets = job.ranks.from_first(lambda: [broad_classes(source, statistics).tolist() for source in sources])
        classes = statistics.contexts.new_tensor(sets).view(len(sets), len(phones))
        terms = BackOffTerms.of(statistics, self.form, classes, self.min_count, self.own_weight)
        if self.sharing == "inherited":
            base = inherit(model, partial(_terms_of, terms), len(terms.keys), alignment, job.ranks, INHERITED_FLOOR)
        else:
            base = single_densities(self.density, *terms.gaussians(statistics))
        reach = statistics.window.reach
        nearest = statistics.contexts[:, [reach - 1, reach, reach + 1, -1]]  # what a decoding graph has
        tying, scorer = BackOffCombination.for_contexts(base, terms, nearest)
        return model.with_scorer(scorer.phone_transitions(monophones(phones, model.device), tying), scorer), alignment

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        alignment, generator = (
            job.align(model, self.viterbi, self.beam, reach=WINDOWS[self.form].reach),
            job.generator(),
        )
        if iteration == 0:
            model, alignment = self.begin(model, alignment, job)
        scorer, tying, plain = model.scorer, model.hmms.tying, monophones(model.hmms.phones, model.device)
        assert isinstance(scorer, BackOffCombination) and isinstance(tying, ListTying)
        model.hmms = scorer.phone_transitions(plain.reestimated(alignment.moves(plain.tying, job.ranks)), tying)
        occupancies, rules = [_covered(batch, scorer.terms) for batch in alignment.batches], scorer.terms.rules
        caps = [
            BROAD_COMPONENTS if rule in rules.broad else self.back_off_components for rule in range(len(rules.rules))
        ]
        own = torch.tensor([self.max_components, *caps[1:]], device=model.device)[scorer.terms.keys >> RULE_SHIFT]
        silent = scorer.terms.phone_states()[: sum(tying.phones.states[:FIRST_SPEECH])]
        own[scorer.terms.lookup(silent)[:, -1]] *= SILENCE_FACTOR
        for update in range(iteration * self.updates, (iteration + 1) * self.updates):
            assert isinstance(scorer.base, MixtureScorer)
            statistics = gather(scorer.base, job.speech.read(model), occupancies, job)
            if self.sharing == "inherited":
                MaximumPosterior(self.prior_frames).update(scorer.base, statistics)
            else:
                scorer.base = self.update(scorer.base, statistics, update, generator, own)
        return model
