"""Decoding the HMM state scores of a user's own network, without a ctxam model."""

import copy
import math
import os
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import torch
from torch import Tensor

from ctxam.decoders.base import AlignedReference, WordDecoder, warn_of_unknown_words
from ctxam.hmm.contexts import centres
from ctxam.hmm.functional import Lengths, search, uncompiled
from ctxam.hmm.hmms import HMMs, StateGraphs
from ctxam.hmm.spans import words_on_paths
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.transcripts import tokenised
from ctxam.hmm.tying import emission_phones, every_context
from ctxam.kernels.backend import Scores
from ctxam.kernels.ragged import rows_of, sum_by
from ctxam.kernels.select import select_backend
from ctxam.runtime.caches import user_cache
from ctxam.runtime.errors import require_type
from ctxam.runtime.files import file_digest
from ctxam.runtime.settings import with_overrides
from ctxam.search.beam_search import BeamSearch, Decoded, Pruning
from ctxam.search.graph import Vocabulary
from ctxam.search.language import GraphAndRescorer
from ctxam.search.lattice import NETWORK_WEIGHTS, Weights
from ctxam.search.results import Transcription, check_nbest
from ctxam.search.searchers import Searcher
from ctxam.search.word_model import WordModel
from ctxam.text.lexicon import is_audible


class _Search:
    """The decoding graph, searcher and vocabulary that a `Decoder` builds from its graphs and language model."""

    def __init__(self, graphs: TranscriptGraphs, lm: Path) -> None:
        self.tying, self.lexicon = graphs.hmms.tying, graphs.lexicon
        self.hmms = hmms = copy.deepcopy(graphs.hmms).cpu().float().requires_grad_(False)
        graph, self.rescorer = GraphAndRescorer.of(self.lexicon, lm, hmms.phones, hmms.graph_context, user_cache())
        self.lm, self.lm_checksum, self.loads = lm, file_digest(lm), graphs._loads
        self.searcher = Searcher(BeamSearch(graph, hmms))
        self.vocabulary = Vocabulary.of(graph, self.lexicon)

    @cached_property
    def word_model(self) -> WordModel:
        return WordModel(self.lm)

    @cached_property
    def phones(self) -> Tensor:
        """For each emission, the centre phone of a context that uses the emission, shape [E]."""
        return emission_phones(self.hmms.tying, torch.cat([*every_context(self.hmms.tying)]))


def _transition_scores(hmms: HMMs, contexts: Tensor, states: StateGraphs) -> tuple[Tensor, Tensor]:
    """Return two tensors of HMM transition log-probabilities for the graphs `states`.

    The first [A] has the log-probability of each arc. The second [S] has that of leaving the phone from each state, or
    0 if the state has no such transition.
    """
    table = hmms.log_transitions[hmms.transition_rows(contexts).flatten()]
    width = max(hmms.phones.states)
    remaining = (
        contexts.new_tensor(hmms.phones.states)[centres(contexts)][states.origins // width] - states.origins % width
    )
    is_exit = remaining[:, None] == contexts.new_tensor(hmms.phones.jumps)
    exits = table[states.origins].masked_fill(~is_exit, -math.inf).amax(1).nan_to_num(neginf=0.0)
    return table.flatten()[states.transitions], exits


class Decoder(WordDecoder):
    """This decoder finds the words in a network's HMM state scores, by beam search with a language model.

    A path scores `acoustic / lm_weight + language − word_penalty · words`. The search runs on the device of the scores.
    The decoder copies the transition probabilities of `graphs` when it is created. If loading a state dict gives
    `graphs` other transitions, another tying or another lexicon, the decoding graph is built again.

    Args:
        graphs: The `TranscriptGraphs` that the network was trained with, which hold the lexicon and the HMMs.
        lm: The language model, as an ARPA file, plain or gzipped.
        lm_weight: Language-model weight, by which the acoustic scores are divided. The default of 1 suits frames of 30
            ms. Shorter frames need a higher weight, and `tune` finds the best.
        word_penalty: Penalty that is subtracted for each word. The default is 0.
        beam: How far a path's score (defined above) may fall below the best score, in natural-log units. The default is
            14.
        max_active: Maximum number of states in the beam. The default is 5,000.
        lattice_beam: How far a path's score may fall below the best score for the path to be kept in a lattice or an
            N-best list, in the units of `beam`. The default is 6.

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
        super().__init__(
            with_overrides(NETWORK_WEIGHTS, lm_weight=lm_weight, word_penalty=word_penalty),
            with_overrides(Pruning(), beam=beam, max_active=max_active, lattice_beam=lattice_beam),
        )
        self._graphs = graphs
        self._built = _Search(graphs, Path(lm).absolute())

    @property
    def _current(self) -> _Search:
        graphs, built = self._graphs, self._built
        if graphs._loads != built.loads:
            is_same = graphs.hmms.tying is built.tying and graphs.lexicon is built.lexicon
            if is_same and torch.equal(graphs.hmms.log_transitions.cpu().float(), built.hmms.log_transitions):
                built.loads = graphs._loads
            else:
                self._built = _Search(graphs, built.lm)
        return self._built

    def _identity(self) -> dict[str, str]:
        return {"language model": self._built.lm_checksum}

    def _for_training(self) -> TranscriptGraphs:
        _ = self._current.word_model  # load it here, so that a pickled loss does not need the ARPA file
        return self._graphs

    @property
    def num_emissions(self) -> int:
        """The number of emissions is the size E that the last dimension of the scores must have.

        It equals the number of tied states in the decoder's `TranscriptGraphs`.
        """
        return self._graphs.num_emissions

    def _units(self) -> Tensor:
        return self._current.phones

    def _noises(self) -> set[str]:
        return self._current.vocabulary.noises

    def _search(
        self, scores: Tensor, lengths: Tensor, weights: Weights, lattices: bool, tracing: bool
    ) -> tuple[list[Decoded], Vocabulary]:
        built = self._current
        pruning = self._pruning.needing(lattices, rescored=built.rescorer is not None)
        spans = [(row * scores.shape[1], row * scores.shape[1] + length) for row, length in enumerate(lengths.tolist())]
        batches = [(Scores(scores.flatten(0, 1)), spans)]
        backend = select_backend("auto", scores.device)
        with torch.autocast(scores.device.type, enabled=False):
            decodings = built.searcher(batches, backend, scores.device, weights, pruning, tracing)
            if built.rescorer:
                decodings = map(partial(built.rescorer.rescore, weights=weights), decodings)
            return list(decodings), built.vocabulary

    def _align(self, scores: Tensor, lengths: Tensor, sentences: list[list[str]]) -> list[AlignedReference]:
        built = self._current
        hmms, lexicon = built.hmms, built.lexicon
        tokens = tokenised([" ".join(words) for words in sentences], None, lexicon, self._graphs.unknown)
        units = hmms.phone_graphs(tokens, lexicon)
        # Scale the weights of pronunciations and pauses by the LM weight, as the beam search does.
        states = hmms.replace(graph_scale=self.lm_weight).expand(units)
        transitions, exits = _transition_scores(hmms, units.contexts, states)
        graphs = replace(states.graphs, log_final=states.graphs.log_final + exits)
        best = search(scores, graphs.to(scores.device), lengths, best=True)
        totals, arcs, initial, final, visited = (
            part.cpu() for part in (best.totals, best.arcs, best.initial, best.final, best.states)
        )
        owners = rows_of(graphs.state_offsets)
        lexical = [
            (arcs, graphs.log_weights - transitions, owners[graphs.sources]),
            (initial, graphs.log_initial, owners),
            (final, states.graphs.log_final, owners),
        ]
        scaled = sum(
            (
                sum_by(torch.where(counts > 0, counts * weights, 0).double(), rows, len(scores))
                for counts, weights, rows in lexical
            ),
            totals.new_zeros(len(scores), dtype=torch.float64),
        )
        references = []
        for row, aligned in enumerate(words_on_paths(visited, totals, tokens, units, states, lexicon, hmms.phones)):
            words = [word for token in aligned for word in token.spoken if is_audible(word, lexicon)]
            words = [word if built.word_model.knows(word) else lexicon.headword(word) or word for word in words]
            language = built.word_model.sentence_score(words) + float(scaled[row]) / self.lm_weight
            emissions = graphs.emissions[visited[row][visited[row] >= 0]].numpy()
            references.append(AlignedReference(words, float(totals[row] - scaled[row]), language, emissions))
        warn_of_unknown_words([word for one in references for word in one.words if not built.word_model.knows(word)])
        return references

    @uncompiled
    def forward(self, scores: Tensor, lengths: Lengths = None, nbest: int = 0) -> list[Transcription]:
        """Decode a batch of scores into words.

        To find the frames of the words, give the results' words to `TranscriptGraphs.align`.

        Args:
            scores: The network's scores, shape [B, T, E].
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            nbest: Maximum number of sentences to list in each result's `nbest`.

        Returns:
            One result per utterance, with its `words` and `text`.
        """
        check_nbest(nbest)
        with torch.no_grad():
            decodings, vocabulary = self._search(*self._prepared(scores, lengths), self._weights, nbest > 0, False)
        return [Transcription.of(decoded, vocabulary, self._weights, nbest) for decoded in decodings]
