"""Forced alignment of features to HMM states.

Adaptation, segmentation, word timing and training all use this module.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ctxam.adaptation.transforms import log_jacobians
from ctxam.corpus.failures import Failure, FailureKind
from ctxam.emissions.frames import frame_edges
from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.features.store import FeatureStore
from ctxam.hmm.alignment import BatchAlignment, StateAlignment
from ctxam.hmm.compiler import PhoneGraphs, compile_transcripts
from ctxam.hmm.contexts import TRIPHONES, GraphContext
from ctxam.hmm.hmms import StateGraphs
from ctxam.hmm.phone_paths import PhonePaths
from ctxam.hmm.words import PhoneSegment, Word, phone_segments, word_alignment
from ctxam.inference.scoring import BatchScores, backend_for, batch_frames, model_for, scores_lazily_on_cpu
from ctxam.kernels.backend import Posteriors, Scores
from ctxam.model.model import Model
from ctxam.runtime.progress import track
from ctxam.runtime.threads import map_one_ahead
from ctxam.search.forced import BEAM, realign, search_with_retries
from ctxam.text.tokens import DEFAULT_NORMALISER, Normaliser, Token

T = TypeVar("T")


class CompiledTranscripts(NamedTuple):
    """The tokens of a batch's transcripts, with the phone graphs that were compiled from them."""

    tokens: list[list[Token]]  # of each utterance
    graphs: PhoneGraphs


class _Expanded(NamedTuple):
    transcripts: CompiledTranscripts
    model: Model
    states: StateGraphs


@dataclass(frozen=True)
class BatchSearch:
    """The result of aligning one batch to the graphs of its transcripts, by Viterbi or by forward-backward.

    Unless a method says otherwise, a "frame" is a frame of the scorer's output. A subsampling scorer gives fewer of
    these frames than the features have.
    """

    batch: Batch
    transcripts: CompiledTranscripts
    model: Model  # the model that scored this batch
    states: StateGraphs
    scores: Scores
    offsets: Tensor  # [B + 1]
    posteriors: Posteriors

    def frame_edges(self) -> list[np.ndarray]:
        """Return, for each utterance, the boundaries [T + 1] of the scorer's T output frames, in feature frames."""
        return list(map(frame_edges, self.batch.offsets.diff().tolist(), self.offsets.diff().tolist()))

    def by_utterance(self, values: Tensor) -> list[np.ndarray]:
        """Split `values` [N], which has an entry for each frame of the scores, into one array for each utterance."""
        return np.split(values.cpu().numpy(), self.offsets[1:-1].tolist())

    def frame_times(self, store: FeatureStore, indices: np.ndarray) -> list[np.ndarray]:
        """Return, for each utterance, the boundaries [T + 1] of the scorer's T output frames, in seconds.

        `indices` are the positions in `store` of the batch's utterances.
        """
        return [store.edges(index)[edges] for index, edges in zip(indices, self.frame_edges(), strict=True)]

    def alignment(self) -> BatchAlignment:
        """Return the batch's state alignment at the frame rate of the features."""
        aligned = BatchAlignment.of(
            self.transcripts.graphs.contexts, self.model.hmms.phones, self.states, self.posteriors
        )
        if len(self.scores.values) == len(self.batch.features):
            return aligned
        firsts = self.batch.offsets.tolist()
        starts = [first + edges[:-1] for first, edges in zip(firsts[:-1], self.frame_edges(), strict=True)]
        return aligned.upsampled(self.offsets.new_tensor(np.concatenate([*starts, firsts[-1:]])))

    def phone_paths(self) -> PhonePaths:
        """Return the phones on the best paths, around which the next alignment of the batch can restrict its search."""
        return PhonePaths.of(self.transcripts.graphs, len(self.scores.values), self.states, self.posteriors)

    def phones(self) -> list[list[PhoneSegment]]:
        """Return the phone segments on each utterance's best path."""
        return phone_segments(self.posteriors, self.offsets, self.transcripts.graphs, self.states)

    def words(self, as_spoken: bool = False) -> list[list[Word] | Failure]:
        """Return the words on each utterance's best path, timed in frames, or a failure if there is no path.

        The words are the transcript's tokens as written, or with `as_spoken` the words that they are read as.
        """
        lexicon = self.model.lexicon
        phones = self.model.hmms.phones
        return [
            word_alignment(path, self.transcripts.tokens[row], lexicon, phones, as_spoken)
            if path
            else self.failure(row)
            for row, path in enumerate(self.phones())
        ]

    def failure(self, row: int) -> Failure:
        """Return a failure that explains why the utterance in that `row` of the batch has no path."""
        utterance = self.batch.utterances[row]
        extractor = self.model.front_end.extractor
        frames = int(self.offsets.diff()[row])
        needed = _fewest_frames(self.model, self.transcripts.tokens[row])
        if needed >= frames and not extractor.even:
            cause = f"the transcript needs at least {needed + 1} landmarks; there are {frames}."
        elif needed > frames:
            seconds = int(self.batch.offsets.diff()[row]) * extractor.hop
            cause = (
                f"the transcript needs at least {needed * seconds / max(frames, 1):.2f} s; there are {seconds:.2f} s."
            )
        else:
            cause = "no path through the transcript stayed in the beam. Check its words, or widen the beam."
        return Failure(utterance.id, FailureKind.NO_PATH, f"{utterance.where}: {cause}")


def _fewest_frames(model: Model, tokens: Sequence[Token]) -> int:
    phones = model.hmms.phones
    of_phone = {phones.names[phone]: phones.topology(phone).fewest_frames for phone in range(1, len(phones))}

    def of_word(word: str) -> int:
        return min(sum(of_phone[phone] for phone in variant.phones) for variant in model.lexicon.pronounce(word))

    return sum(min(sum(map(of_word, reading)) for reading in token.readings) for token in tokens)


def _within(tokens: list[Token], frames: int) -> list[Token]:
    """Return `tokens`, truncated if more of them must be spoken than the utterance has `frames`.

    Such a transcript cannot be aligned. The truncated one is still too long, so it fails in the same way, but its graph
    is small.
    """
    if len(tokens) <= frames:
        return tokens
    spoken = np.cumsum([all(token.readings) for token in tokens])
    return tokens[: int(np.searchsorted(spoken, frames + 1)) + 1]


class StateAligner:
    """A state aligner aligns batches of features to the HMM states of their transcripts.

    The graphs distinguish the phonetic contexts that `model` needs. The argument `context` can ask for more, such as
    triphones for a monophone model, so that the alignment can be used to build a new state tying. In a distributed run,
    every process must make the same calls.
    """

    def __init__(
        self,
        model: Model,
        beam: float = BEAM,
        context: GraphContext = TRIPHONES,
        normaliser: Normaliser = DEFAULT_NORMALISER,
    ) -> None:
        self.model = model
        self.beam = beam
        self.context = context | model.hmms.graph_context | GraphContext(model.context_width)
        if model.adaptation and model.adaptation.hmms:
            self.context |= model.adaptation.hmms.graph_context
        self.normaliser = normaliser

    def compile(self, tokens: list[list[Token]]) -> CompiledTranscripts:
        """Compile each utterance's `tokens` into a phone graph on the model's device."""
        graphs = compile_transcripts(tokens, self.model.lexicon, self.model.hmms.phones, self.context)
        return CompiledTranscripts(tokens, graphs.to(self.model.device))

    def transcripts(self, features: FeatureSet, number: int) -> CompiledTranscripts:
        """Return the tokens and phone graphs of the transcripts in the batch with the index `number`.

        The graphs do not depend on the state tying, so they are cached with `features`.
        """
        lexicon = self.model.lexicon
        texts = [utterance.text or "" for utterance in features.utterances(number)]
        key = self.context, self.normaliser, self.model.hmms.phones.symbols, texts, lexicon

        def compiled() -> CompiledTranscripts:
            tokens = [self.normaliser.tokens(text, lexicon) for text in texts]
            lengths = features.store.lengths[features.parts[number]].tolist()
            return self.compile(list(map(_within, tokens, lengths)))._replace(tokens=tokens)

        return features.derived(number, key, compiled)

    @torch.no_grad()
    def _expand(self, features: FeatureSet, transcripts: CompiledTranscripts) -> _Expanded:
        model = model_for(self.model, features).expand_contexts(transcripts.graphs.contexts)
        return _Expanded(transcripts, model, model.hmms.expand(transcripts.graphs))

    @torch.no_grad()
    def _search(
        self, features: FeatureSet, batch: Batch, expanded: _Expanded, viterbi: bool, previous: PhonePaths | None = None
    ) -> BatchSearch:
        transcripts, model, states = expanded
        scores, offsets = BatchScores.of(model, batch)
        backend = backend_for(model, features.resources)
        if viterbi and previous and previous.graphs is transcripts.graphs and previous.frames == len(scores.values):
            posteriors = realign(backend, scores, offsets, states, previous)
        else:
            posteriors = search_with_retries(backend, scores, offsets, states.graphs, viterbi, self.beam)
        return BatchSearch(batch, transcripts, model, states, scores, offsets, posteriors)

    def best_paths(self, features: FeatureSet, batch: Batch, transcripts: CompiledTranscripts) -> BatchSearch:
        """Run Viterbi on `batch` through the graphs of `transcripts`.

        The batch need not be one of the batches of `features`, but it must be speaker-adapted if and only if `features`
        are.
        """
        return self._search(features, batch, self._expand(features, transcripts), viterbi=True)

    def _searched(
        self, features: FeatureSet, viterbi: bool, previous: Sequence[PhonePaths], then: Callable[[BatchSearch], T]
    ) -> Iterator[T]:
        """Search each batch, and yield the result of calling `then` on that search."""

        def expanded(number: int) -> _Expanded:
            return self._expand(features, self.transcripts(features, number))

        def search(number: int, batch: Batch, graphs: _Expanded | None = None) -> T:
            guide = previous[number] if number < len(previous) else None
            return then(self._search(features, batch, graphs or expanded(number), viterbi, guide))

        if scores_lazily_on_cpu(self.model):
            searches = features.mapped(search, self.model.front_end)
        else:  # a network or a GPU takes one batch at a time, while the next batch's graphs are expanded
            numbers = range(len(features))
            searches = map(search, numbers, features.batches(self.model.front_end), map_one_ahead(expanded, numbers))
        return track(searches, "Aligning", len(features))

    def search(
        self, features: FeatureSet, viterbi: bool = True, previous: Sequence[PhonePaths] = ()
    ) -> Iterator[BatchSearch]:
        """Search each batch of `features` by Viterbi or by forward-backward, and yield the results.

        `previous` may hold each batch's best paths from an earlier alignment. Viterbi then searches only a band around
        those paths, provided that they belong to the same speech and transcripts.
        """
        return self._searched(features, viterbi, previous, lambda search: search)

    def search_store(self, store: FeatureStore) -> Iterator[BatchSearch]:
        """Yield the Viterbi search of each batch of the utterances in `store`, with no speaker transforms."""
        return self.search(FeatureSet.of(store, frames=batch_frames(self.model)))

    def align(self, features: FeatureSet, viterbi: bool = True, previous: Sequence[PhonePaths] = ()) -> StateAlignment:
        """Align all batches of `features` to the HMM states of their transcripts.

        `previous` may hold the best paths of an earlier alignment, around which Viterbi then restricts its search.
        """
        # A resumed run has no previous paths, so a deterministic run must do without them throughout.
        keeps_paths = viterbi and not torch.are_deterministic_algorithms_enabled()
        keeps_paths = keeps_paths and backend_for(self.model, features.resources).uses_bands
        paths = []
        batches = []
        failures = []
        total = frames = 0.0
        # Without the Jacobian, a transform could raise the likelihood just by shrinking the features.
        jacobians = log_jacobians(features.transforms) if features.transforms else [0.0] * len(features.store.speakers)
        for search, aligned in self._searched(features, viterbi, previous, lambda one: (one, one.alignment())):
            batches.append(aligned)
            if keeps_paths:
                paths.append(search.phone_paths())
            lengths = search.batch.offsets.diff().tolist()
            for row, score in enumerate(search.posteriors.totals.tolist()):
                if score == -math.inf:
                    failures.append(search.failure(row))
                else:
                    total += score + lengths[row] * jacobians[search.batch.speakers[row]]
                    frames += lengths[row]
        ranks = features.resources.ranks
        total, frames = ranks.total(total, frames)
        return StateAlignment(batches, total / max(frames, 1), frames, ranks.join(failures), paths)
