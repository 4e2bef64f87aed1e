"""EM training of mixture models, which the flat-start, tying and combination stages build on."""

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
from ctxam.runtime.errors import require_positive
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
    """This stage re-estimates a GMM-HMM by expectation maximisation (EM), and grows its mixtures.

    Each iteration aligns the speech once and then updates the mixtures several times, because an update costs less than
    an alignment.

    Args:
        updates: The number of EM updates of the mixtures in each iteration, all on the same alignment.
        viterbi: Whether to train on the Viterbi alignment. If false, the stage uses Baum-Welch training.
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
        keep_counts: Whether to store the last update's occupancy counts in the model. The `Agglomerate` and
            `Interpolate` stages need them.
        schedule: The mixing-up schedule, which says how large the mixtures grow, and when.
        floors: The settings of the maximum-likelihood update: its floors on occupancies, variances and mixture weights,
            and its variance prior.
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
        require_positive(updates=self.updates, beam=self.beam)

    @property
    def trainer(self) -> GaussianTrainer:
        """This property gives the object that updates and grows the mixtures.

        It applies the M step that `rule()` returns, and spreads the mixing-up `schedule` over all the stage's EM
        updates, of which there are `iterations` × `updates`.
        """
        return GaussianTrainer(self.rule(), self.schedule, self.iterations * self.updates, self.usual_gaussians)

    @property
    def graph_context(self) -> GraphContext:
        """This property gives the phonetic context that the stage's alignments must record for each phone.

        The default is triphones. A subclass that gathers statistics for other contexts overrides it.
        """
        return TRIPHONES

    def rule(self) -> MaximumLikelihood:
        """Return the update rule for the M step of EM.

        Returns:
            The maximum-likelihood update that the stage's `floors` setting holds. A subclass can override this method
            to use another rule.
        """
        return self.floors

    def usual_gaussians(self, frames: float) -> int:
        """Return the default total number of Gaussians, which applies if the schedule sets no size.

        Args:
            frames: The number of training frames.

        Returns:
            About 600 for ten minutes of speech, 18,000 for five hours, and 80,000 for a hundred hours.
        """
        return round(min(frames / 100, 18_000 * (frames / FIVE_HOURS) ** 0.5))

    def _rebuild_model(self, state: State, alignment: StateAlignment) -> tuple[State, StateAlignment]:
        """Rebuild the model from the stage's first `alignment`, and return the state and alignment to train on.

        By default, nothing changes. A subclass overrides this method, for example to tie the states anew.
        """
        return state, alignment

    def occupancies(self, aligned: BatchAlignment, tying: Tying) -> Occupancies:
        """Return the emissions (tied states) that each frame of a batch trains.

        Args:
            aligned: The alignment of one batch.
            tying: The model's mapping from context-dependent states to emissions.

        Returns:
            Parallel tensors of frame indices, emissions and posterior weights.
        """
        return aligned.occupancies(tying)

    def _refine_features(self, state: State, alignment: StateAlignment, update: int) -> State:
        """Re-estimate the front end or the speaker transforms before the EM update with the number `update`."""
        return state

    def iterate(self, state: State) -> State:
        """Align the speech, re-estimate the transition probabilities, and update the mixtures `updates` times.

        For a speaker-adaptive model, the last iteration also trains a copy of the mixtures on unadapted features. That
        copy is used for speech whose speaker has no fMLLR transform yet.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the updated model and the iteration's alignment.
        """
        alignment = state.align(self.viterbi, self.beam, self.graph_context)
        iteration, ranks, generator = state.iteration, state.data.ranks, state.data.generator()
        if iteration == 0:
            state, alignment = self._rebuild_model(state, alignment)
        hmms = state.model.hmms.reestimated(alignment.transition_counts(state.model.hmms.transition_rows, ranks))
        # Any occupancy counts stored in the model (`agglomeration`) are dropped, because the update makes them stale.
        state = replace(state, model=state.model.replace(hmms=hmms, agglomeration=None))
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
        """Return a copy of the model's mixtures, retrained on the same alignment without speaker transforms."""
        mixtures = copy.deepcopy(model.mixture_scorer("fMLLR"))
        for _ in range(ALIGNMENT_MODEL_UPDATES):
            self.rule().update(
                mixtures, accumulate(mixtures, data.features.adapted(None), model.front_end, occupancies)
            )
        return mixtures
