"""Decoding a network's scores, with no ctxam model at hand."""

import os
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ctxam.hmm.functional import Lengths, lengths_of
from ctxam.hmm.operator import check_lengths
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.kernels.backend import Scores
from ctxam.kernels.select import select_backend
from ctxam.runtime.caches import user_cache
from ctxam.runtime.errors import require_type
from ctxam.runtime.settings import overridden
from ctxam.search.beam_search import BeamSearch, Pruning
from ctxam.search.graph import Vocabulary
from ctxam.search.language import Language
from ctxam.search.lattice import Weights
from ctxam.search.results import Transcription, check_nbest
from ctxam.search.searchers import Searcher

NETWORK_WEIGHTS = Weights(lm_weight=1.0)


class Decoder:
    """A beam search from scores to words. A path scores `acoustic / lm_weight + language − word_penalty · words`.

    It keeps the transitions that `graphs` has when it is made, and searches on the device of the scores.

    Args:
        graphs: those that the network was trained with, which have the lexicon and the states.
        lm: an ARPA file, plain or gzipped.
        lm_weight: unset, 1, which suits frames of 30 ms. Tune it on a development set: shorter frames need more.
        word_penalty: unset, 0.
        beam: in the language model's natural logarithms; unset, 14.
        max_active: the most states in the beam; unset, 5,000.
        lattice_beam: how far behind the best a hypothesis of an N-best list may be; unset, 6.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs("lexicon.txt", states=1)
        >>> said = [graphs.emissions.index((phone, 0)) for phone in ["M", "UW", "UW", "N"]]
        >>> scores = 50 * torch.eye(graphs.num_emissions)[said][None]
        >>> ctxam.Decoder(graphs, "lm.arpa")(scores)[0].words
        ['moon']
    """

    def __init__(
        self,
        graphs: TranscriptGraphs,
        lm: str | Path,
        *,
        lm_weight: float | None = None,
        word_penalty: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
    ) -> None:
        require_type("graphs", graphs, TranscriptGraphs, "a ctxam.TranscriptGraphs")
        require_type("lm", lm, str | os.PathLike, "the path of an ARPA file")
        self._weights = overridden(NETWORK_WEIGHTS, lm_weight=lm_weight, word_penalty=word_penalty)
        self._pruning = overridden(Pruning(), beam=beam, max_active=max_active, lattice_beam=lattice_beam)
        hmms = graphs.hmms
        graph, self._rescorer = Language.of(graphs.lexicon, Path(lm), hmms.phones, hmms.graph_context, user_cache())
        self._search = Searcher(BeamSearch(graph, hmms))
        self._vocabulary = Vocabulary(graph, graphs.lexicon)

    def __call__(self, scores: Tensor, lengths: Lengths = None, nbest: int = 0) -> list[Transcription]:
        """Each utterance's `words`, and up to `nbest` sentences, from `scores` [B, T, E] with `lengths` [B].

        For the words' frames, give them to `TranscriptGraphs.align`.
        """
        check_nbest(nbest)
        lengths = lengths_of(scores, lengths)
        check_lengths(scores, lengths)
        pruning = self._pruning.needing(lattices=nbest > 0, rescored=self._rescorer is not None)
        padding = torch.arange(scores.shape[1], device=scores.device) >= lengths[:, None]
        values = scores.detach().float().masked_fill(padding[..., None], 0).flatten(0, 1)
        spans = [(row * scores.shape[1], row * scores.shape[1] + length) for row, length in enumerate(lengths.tolist())]
        backend = select_backend("auto", scores.device)
        decodings = self._search([(Scores(values), spans)], backend, scores.device, self._weights, pruning)
        if self._rescorer:
            decodings = map(partial(self._rescorer.rescore, weights=self._weights), decodings)
        return [Transcription.of(decoded, self._vocabulary, self._weights, nbest) for decoded in decodings]
