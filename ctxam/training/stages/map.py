"""Adapting a model to new speech."""

from dataclasses import dataclass

from ctxam.emissions.updates import MaximumPosterior
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.settings import Part
from ctxam.search.forced import BEAM
from ctxam.training.gaussians import accumulate
from ctxam.training.job import Job
from ctxam.training.stage import Stage


@dataclass(kw_only=True)
class Map(Stage):
    """MAP adaptation of the means and weights. Each iteration takes the last one's result as its prior.

    Args:
        prior_frames: the observations that the present means and weights count for.
        beam: of the aligner, in log-likelihood.
    """

    beam: float = BEAM
    rule = Part(MaximumPosterior)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.beam > 0, "beam must be positive.")

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        scorer = model.mixture_scorer("MAP")
        occupancies = [aligned.occupancies(model.hmms.tying) for aligned in job.align(model, beam=self.beam).batches]
        self.rule.update(scorer, accumulate(scorer, job.features, model.front_end, occupancies))
        if model.trained_adaptation:
            unadapted = model.trained_adaptation.unadapted
            self.rule.update(unadapted, accumulate(unadapted, job.features.adapted(None), model.front_end, occupancies))
        return model
