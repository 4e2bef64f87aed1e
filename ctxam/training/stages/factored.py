"""A hybrid with no tree and no tying."""

from dataclasses import dataclass, field

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.factored import FactoredNetwork, FactoredScorer
from ctxam.hmm.hmms import HMMs
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require
from ctxam.search.lattice import Weights
from ctxam.training.job import Job
from ctxam.training.network import normalisation, seeded, with_features
from ctxam.training.stages.hybrid import Network


@dataclass(kw_only=True)
class Factored(Network):
    """The factored hybrid, in which every state in every context has its own score. It has the keys of `Network`.

    Args:
        widths: the hidden units of the heads for the centre and for the right phone.
        prior_scales: of the priors of the left phone, of the centre given that, and of the right given the centre.
    """

    widths: list[int] = field(default_factory=lambda: [160, 48])
    prior_scales: list[float] = field(default_factory=lambda: [1.0, 1.0, 1.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_defaults("a factored network", "tying", "criterion", "prior_scale")
        require(len(self.widths) == 2 and min(self.widths) > 0, "widths takes two positive numbers.")
        require(
            len(self.prior_scales) == 3 and min(self.prior_scales) >= 0, "prior_scales takes three numbers from 0 up."
        )

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        if self.features:
            model = with_features(model, self.features, self.deltas, job)
        phones = model.hmms.phones.with_states(self.contexts.states, self.silence_states)
        moments = normalisation(model.front_end, job)
        with seeded(job, per_rank=False):
            encoder = Encoder.on(model.front_end.extractor, self.network, len(phones) + sum(self.widths), *moments)
            network = FactoredNetwork(encoder, phones, self.widths)
        hmms, scorer = FactoredScorer.untrained(
            network, self.prior_scales, HMMs.monophones(phones, job.device, by_state=True)
        )
        return model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight))
