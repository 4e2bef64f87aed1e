"""Adapting a model to new speech."""

from dataclasses import dataclass, replace

from ctxam.emissions.updates import MaximumPosterior
from ctxam.inference.adapting import accumulate
from ctxam.runtime.errors import require
from ctxam.runtime.settings import part
from ctxam.search.forced import BEAM
from ctxam.training.stage import Stage
from ctxam.training.state import State


@dataclass(kw_only=True)
class Map(Stage):
    """MAP adaptation of the means and weights. Each iteration takes the last one's result as its prior.

    Args:
        rule: The weight of the prior.
        beam: of the aligner, in log-likelihood.
    """

    beam: float = BEAM
    rule: MaximumPosterior = part(MaximumPosterior())

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.beam > 0, "beam must be positive.")

    def iterate(self, state: State) -> State:
        model, data = state.model, state.data
        scorer = model.mixture_scorer("MAP")
        alignment = state.align(beam=self.beam)
        occupancies = [aligned.occupancies(model.hmms.tying) for aligned in alignment.batches]
        self.rule.update(scorer, accumulate(scorer, data.features, model.front_end, occupancies))
        if model.trained_adaptation:
            unadapted = model.trained_adaptation.unadapted
            self.rule.update(
                unadapted, accumulate(unadapted, data.features.adapted(None), model.front_end, occupancies)
            )
        return replace(state, alignment=alignment)
