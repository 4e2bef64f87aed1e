"""The scorer for a network that was trained by lattice-free MMI."""

from torch import Tensor

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.scorer import Scorer


class ChainScorer(Scorer):
    """The scorer of a lattice-free MMI model, which uses the outputs of `encoder` as scores with no softmax or prior.

    It scores every `subsampling`-th frame. `emissions` is the number of emissions, whose scores are the encoder's first
    outputs. Any further outputs belong to the head for cross-entropy regularisation, and are not used for scoring.
    """

    _decoding_beam = 12.0  # On LibriSpeech, a beam of 14 takes twice as long and lowers the WER by at most 0.3 points.

    def __init__(self, encoder: Encoder, emissions: int, subsampling: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.emissions = emissions
        self.subsampling = subsampling
        self.eval()

    @property
    def num_emissions(self) -> int:
        """The number of scores for each output frame."""
        return self.emissions

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` [B, T, D] to unnormalised scores [B, ⌈T / subsampling⌉, E]."""
        return self.encoder(features, stride=self.subsampling)[0][..., : self.emissions]
