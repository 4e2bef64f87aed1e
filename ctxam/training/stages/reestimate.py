"""EM training of mixtures. Every Gaussian stage is this one with another beginning."""

import copy
from dataclasses import dataclass
from functools import partial

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.updates import MaximumLikelihood
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.kernels.backend import Occupancies
from ctxam.runtime.errors import require
from ctxam.runtime.released import keeps_released_names
from ctxam.runtime.settings import Part
from ctxam.runtime.threads import parallel_map
from ctxam.search.forced import BEAM
from ctxam.training.gaussians import GaussianTrainer, MixingUp, accumulate
from ctxam.training.job import Job
from ctxam.training.stage import Stage
from ctxam.tying.agglomeration import Agglomeration
from ctxam.tying.statistics import FIVE_HOURS

ALIGNMENT_MODEL_UPDATES = 3


@keeps_released_names
@dataclass(kw_only=True)
class Reestimate(Stage):
    """Each iteration aligns once, then updates the mixtures several times, since updates are the cheaper step.

    It also takes the keys of its `schedule`, a `MixingUp`, and of its `floors`, a `MaximumLikelihood`.

    Args:
        updates: in each iteration.
        viterbi: false is Baum-Welch.
        beam: of the aligner, in log-likelihood.
        keep_counts: store the last pass's counts in the model, for agglomeration.
    """

    iterations: int = 4
    updates: int = 6
    viterbi: bool = True
    beam: float = BEAM
    keep_counts: bool = False
    schedule = Part(MixingUp)
    floors = Part(MaximumLikelihood, variance_prior=10.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(min(self.updates, self.beam) > 0, "updates and beam must be positive.")

    @property
    def trainer(self) -> GaussianTrainer:
        """What updates and grows the mixtures."""
        return GaussianTrainer(self.rule(), self.schedule, self.iterations * self.updates, self.usual_gaussians)

    @property
    def graph_context(self) -> GraphContext:
        """What the stage's alignments must tell apart."""
        return TRIPHONES

    def rule(self) -> MaximumLikelihood:
        """The M step."""
        return self.floors

    def usual_gaussians(self, frames: float) -> int:
        """For so many `frames`: 600 for ten minutes, 18,000 for five hours, 80,000 for a hundred."""
        return round(min(frames / 100, 18_000 * (frames / FIVE_HOURS) ** 0.5))

    def begin(self, model: AcousticModel, alignment: StateAlignment, job: Job) -> tuple[AcousticModel, StateAlignment]:
        """Rebuild `model` from the first `alignment` of `job`. Returns both, as the updates are to use them."""
        return model, alignment

    def occupancies(self, aligned: BatchAlignment, tying: Tying) -> Occupancies:
        """The emissions of `tying` that each frame of an `aligned` batch trains."""
        return aligned.occupancies(tying)

    def before_update(self, model: AcousticModel, alignment: StateAlignment, job: Job, update: int) -> AcousticModel:
        """Change the features of `model` or of `job` by the `alignment`, before the stage's `update`-th update."""
        return model

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        alignment = job.align(model, self.viterbi, self.beam, context=self.graph_context)
        generator = job.generator()
        if iteration == 0:
            model, alignment = self.begin(model, alignment, job)
        model.hmms = model.hmms.reestimated(alignment.transition_counts(model.hmms.transition_rows, job.ranks))
        model.agglomeration = None  # its counts would now be stale
        occupancies = list(parallel_map(partial(self.occupancies, tying=model.hmms.tying), alignment.batches))
        for update in range(iteration * self.updates, (iteration + 1) * self.updates):
            model = self.before_update(model, alignment, job, update)
            scorer = model.mixture_scorer(type(self).__name__)
            statistics = accumulate(scorer, job.features, model.front_end, occupancies)
            model.scorer = job.ranks.from_first(partial(self.trainer.update, scorer, statistics, update, generator))
        if iteration < self.iterations - 1:
            return model
        if self.keep_counts:
            transitions = alignment.transition_counts(model.hmms.tying, job.ranks)
            model.agglomeration = job.ranks.from_first(
                partial(Agglomeration.of, model.hmms, scorer, statistics.counts, transitions)
            )
        if model.trained_adaptation:
            model.trained_adaptation.unadapted = self._alignment_mixtures(model, occupancies, job)
        return model

    def _alignment_mixtures(self, model: AcousticModel, occupancies: list[Occupancies], job: Job) -> MixtureScorer:
        """The model's mixtures, trained on the same alignment but with no speaker transforms."""
        mixtures = copy.deepcopy(model.mixture_scorer("fMLLR"))
        for _ in range(ALIGNMENT_MODEL_UPDATES):
            self.rule().update(mixtures, accumulate(mixtures, job.features.adapted(None), model.front_end, occupancies))
        return mixtures
