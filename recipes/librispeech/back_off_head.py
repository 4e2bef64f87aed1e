"""A tying method and a network with which `experiment=chain` trains a `BackOffHead` by lattice-free MMI."""

from dataclasses import dataclass
from typing import Any

import ctxam
from ctxam.hmm.lattice_free import chain_phones, left_biphones
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import as_lexicon
from ctxam.tying.method import Tied, TyingMethod
from ctxam.tying.statistics import ContextStatistics


@dataclass(kw_only=True)
class EveryBiphone(TyingMethod):
    """Ties nothing: each left biphone has its own emissions, whether the training speech has the biphone or not."""

    def tie(self, statistics: ContextStatistics, lexicon: Lexicon | None = None) -> Tied:
        return Tied(left_biphones(statistics.phones).to(statistics.contexts.device), {})


class BackOffTDNN(ctxam.TDNN):
    """A TDNN whose output layer is a `BackOffHead` over every left biphone.

    Args:
        inputs: The number of values in a frame.
        outputs: The number of emissions that `EveryBiphone` gives.
        lexicon: The path of the corpus's lexicon, which gives the phones.
        settings: The other arguments of `ctxam.TDNN`.
    """

    def __init__(self, inputs: int, outputs: int, lexicon: str, **settings: Any) -> None:
        super().__init__(inputs, outputs, **settings)
        words = as_lexicon(lexicon)
        graphs = ctxam.TranscriptGraphs(words, tying=left_biphones(chain_phones(words.phones)))
        self.output = ctxam.BackOffHead(self.output.in_features, graphs)  # type: ignore[assignment]
