"""EM training of mixtures. Every Gaussian stage is this one with another beginning."""

import copy
from dataclasses import dataclass, replace
from functools import partial

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.updates import MaximumLikelihood
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.hmm.tying import Tying
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.adapting import accumulate
from ctxam.kernels.backend import Occupancies
from ctxam.runtime.errors import require
from ctxam.runtime.settings import part
from ctxam.runtime.threads import parallel_map
from ctxam.search.forced import BEAM
from ctxam.training.gaussians import GaussianTrainer, MixingUp
from ctxam.training.released import ReestimateAliases
from ctxam.training.stage import Stage
from ctxam.training.state import State, TrainingData
from ctxam.tying.agglomeration import Agglomeration
from ctxam.tying.statistics import FIVE_HOURS

ALIGNMENT_MODEL_UPDATES = 3


@dataclass(kw_only=True)
class Reestimate(Stage, ReestimateAliases):
    """Each iteration aligns once, then updates the mixtures several times, since updates are the cheaper step.

    Args:
        updates: in each iteration.
        viterbi: false is Baum-Welch.
        beam: of the aligner, in log-likelihood.
        keep_counts: store the last pass's counts in the model, for agglomeration.
        schedule: How large the mixtures grow, and when.
        floors: The floors and the prior of the maximum-likelihood update.
    """

    iterations: int = 4
    updates: int = 6
    viterbi: bool = True
    beam: float = BEAM
    keep_counts: bool = False
    schedule: MixingUp = part(MixingUp())
    floors: MaximumLikelihood = part(MaximumLikelihood(variance_prior=10.0))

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

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        """Rebuild the model from the stage's first `alignment`, and return both as the updates are to use them."""
        return state, alignment

    def occupancies(self, aligned: BatchAlignment, tying: Tying) -> Occupancies:
        """The emissions of `tying` that each frame of an `aligned` batch trains."""
        return aligned.occupancies(tying)

    def _refine_features(self, state: State, alignment: StateAlignment, update: int) -> State:
        """Change the front end or the speakers' transforms by the `alignment`, before the update of that number."""
        return state

    def iterate(self, state: State) -> State:
        alignment = state.align(self.viterbi, self.beam, self.graph_context)
        iteration, ranks, generator = state.iteration, state.data.ranks, state.data.generator()
        if iteration == 0:
            state, alignment = self._rebuild_model(state, alignment)
        hmms = state.model.hmms.reestimated(alignment.transition_counts(state.model.hmms.transition_rows, ranks))
        state = replace(state, model=state.model.replace(hmms=hmms, agglomeration=None))  # any counts are now stale
        occupancies = list(parallel_map(partial(self.occupancies, tying=hmms.tying), alignment.batches))
        for update in range(iteration * self.updates, (iteration + 1) * self.updates):
            state = self._refine_features(state, alignment, update)
            model, scorer = state.model, state.model.mixture_scorer(type(self).__name__)
            statistics = accumulate(scorer, state.data.features, model.front_end, occupancies)
            model.scorer = ranks.from_first(partial(self.trainer.update, scorer, statistics, update, generator))
        if iteration == self.iterations - 1 and self.keep_counts:
            transitions = alignment.transition_counts(hmms.tying, ranks)
            model.agglomeration = ranks.from_first(
                partial(Agglomeration.of, hmms, scorer, statistics.counts, transitions)
            )
        if iteration == self.iterations - 1 and model.trained_adaptation:
            unadapted = self._alignment_mixtures(model, occupancies, state.data)
            model.adaptation = model.trained_adaptation.replace(unadapted=unadapted)
        return replace(state, alignment=alignment)

    def _alignment_mixtures(
        self, model: AcousticModel, occupancies: list[Occupancies], data: TrainingData
    ) -> MixtureScorer:
        """The model's mixtures, trained on the same alignment but with no speaker transforms."""
        mixtures = copy.deepcopy(model.mixture_scorer("fMLLR"))
        for _ in range(ALIGNMENT_MODEL_UPDATES):
            self.rule().update(
                mixtures, accumulate(mixtures, data.features.adapted(None), model.front_end, occupancies)
            )
        return mixtures
