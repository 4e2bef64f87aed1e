"""The stage that trains a factored hybrid, which needs no decision tree and no state tying."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from torch import Tensor, nn

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.factored import FactoredNetwork, FactoredScorer
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import require_setting
from ctxam.search.lattice import Weights
from ctxam.training.fine_tuning import continued_encoder, has_features, report_dropped
from ctxam.training.stages.hybrid import HybridState, Network
from ctxam.training.stages.network_stage import normalisation, with_features
from ctxam.training.trainer import seeded


class _FactoredCrossEntropy(nn.Module):
    """The cross-entropy loss of a factored hybrid, which predicts the left phone, centre state and right phone.

    The loss runs the network's output heads itself, because each head is conditioned on the true labels of the earlier
    heads.
    """

    def __init__(self, network: FactoredNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, outputs: Tensor, lengths: Tensor, targets: Tensor) -> Tensor:
        return -self.network(outputs, targets).mean()


@dataclass(kw_only=True)
class Factored(Network):
    """This stage trains a factored hybrid network, which scores every state in every context without state tying.

    The network has three output heads: for the left phone, for the centre state and for the right phone.

    Args:
        widths: The numbers of hidden units in the head for the centre state and in the head for the right phone.
        prior_scales: The weights of three log priors: that of the left phone, that of the centre state given the left
            phone, and that of the right phone given the centre state.
    """

    _fine_tunes: ClassVar[type | None] = FactoredScorer
    widths: list[int] = field(default_factory=lambda: [160, 48])
    prior_scales: list[float] = field(default_factory=lambda: [1.0, 1.0, 1.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_defaults("a factored network", "tying", "criterion", "prior_scale")
        require_setting(len(self.widths) == 2 and min(self.widths) > 0, "widths", self.widths, "two positive numbers")
        are_valid = len(self.prior_scales) == 3 and min(self.prior_scales) >= 0
        require_setting(are_valid, "prior_scales", self.prior_scales, "three numbers of at least 0")

    def _continued(self, state: HybridState, phones: Phones) -> AcousticModel | None:
        """Return the previous model with a copy of its factored network, for the stage to fine-tune.

        The result is None if the model has no factored network with the stage's features, HMM states, `widths` and
        architecture.
        """
        scorer = state.model.scorer
        if not isinstance(scorer, FactoredScorer):
            report_dropped(scorer, "a factored hybrid has other outputs")
        elif not has_features(state, self.features, self.deltas):
            report_dropped(scorer, "the stage has other features")
        elif (phones, list(self.widths)) != (scorer.posteriors.phones, scorer.posteriors.widths):
            report_dropped(scorer, "the stage has other states or widths")
        elif encoder := continued_encoder(scorer, self.network):
            network = scorer.posteriors.replace(encoder=encoder).eval()
            changes = {"log_priors": scorer.log_priors.clone(), "prior_scales": self.prior_scales}
            return self._fine_tuned(state.model, scorer.replace(posteriors=network, **changes))
        return None

    def _start_network(self, state: HybridState) -> HybridState:
        phones = state.model.hmms.phones.with_states(self.contexts.states, self.silence_states)
        if continued := self._continued(state, phones):
            return replace(state, model=continued)
        state = with_features(state, self.features, self.deltas) if self.features else state
        model = state.model
        moments = normalisation(model.front_end, state.data)
        with seeded(state.data, per_rank=False):
            encoder = Encoder.on(model.front_end.extractor, self.network, len(phones) + sum(self.widths), *moments)
            network = FactoredNetwork(encoder, phones, self.widths)
        hmms, scorer = FactoredScorer.untrained(
            network, self.prior_scales, HMMs.monophones(phones, model.device, by_state=True)
        )
        return replace(state, model=model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight)))

    def _criterion(self, state: HybridState) -> nn.Module:
        assert isinstance(state.model.scorer, FactoredScorer)
        return _FactoredCrossEntropy(state.model.scorer.posteriors)
