"""A network that was trained by lattice-free MMI, as a scorer."""

from torch import Tensor

from ctxam.emissions.encoder import Encoder
from ctxam.emissions.scorer import Scorer


class ChainScorer(Scorer):
    """The first `emissions` raw outputs of `encoder`, at each `subsampling`-th frame. Any others are a second head."""

    _decoding_beam = 12.0  # on LibriSpeech, 14 takes twice as long and gains up to 0.3 points of WER

    def __init__(self, encoder: Encoder, emissions: int, subsampling: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.emissions = emissions
        self.subsampling = subsampling
        self.eval()

    @property
    def num_emissions(self) -> int:
        return self.emissions

    def forward(self, features: Tensor) -> Tensor:
        """[B, T, D] -> [B, ⌈T / subsampling⌉, E]."""
        return self.encoder(features, stride=self.subsampling)[0][..., : self.emissions]
