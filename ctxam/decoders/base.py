"""The base class of the decoders, which provides lattices, scoring of reference transcripts, and weight tuning."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ctxam.decoders.lattice import Lattice, differentiable
from ctxam.evaluation.errors import score
from ctxam.evaluation.tuning import far_apart, pick_weights
from ctxam.hmm.functional import Lengths, lengths_of, require_columns, uncompiled
from ctxam.hmm.operator import check_lengths
from ctxam.kernels.ragged import runs
from ctxam.runtime.errors import CtxamError, require, require_type, some_of
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.settings import with_overrides
from ctxam.search import lattice as searched
from ctxam.search.beam_search import Decoded, Pruning
from ctxam.search.graph import Vocabulary
from ctxam.search.lattice import NETWORK_WEIGHTS, Hypothesis, LinkSegments, Weights
from ctxam.text.words import checked_sentences

Sentences = Sequence[str | Sequence[str]]
TUNING_PASSES = 6
TUNING_CELLS = 1 << 26  # the most score values in one padded batch during tuning
PENALTY_STEPS = np.arange(-2.0, 2.01, 0.5)


class AlignedReference(NamedTuple):
    """The best path through one transcript, with the scores that the decoder's search would give it."""

    words: list[str]
    acoustic: float  # −inf if there is no path
    language: float
    emissions: np.ndarray  # [T]

    def lattice(self, numbers: dict[str, int]) -> searched.Lattice:
        """Return the aligned reference as a linear lattice whose last link has all the scores.

        `numbers` maps words to their ids. Words that it lacks are added to `numbers`.
        """
        if self.acoustic == -math.inf:
            return searched.Lattice.of([])
        words = [numbers.setdefault(word, len(numbers)) for word in self.words]
        path = searched.Lattice.of([Hypothesis(words, self.acoustic, self.language)])
        frames = np.arange(len(self.emissions))
        path.frames[-1] = len(frames)
        last = np.full(len(frames), len(words))
        return path._replace(segments=LinkSegments(last, self.emissions, frames, frames + 1, 0.0 * frames))


def _error_rate(
    lattices: Mapping[str, searched.Lattice],
    references: Mapping[str, list[str]],
    vocabulary: Vocabulary,
    weights: Weights,
) -> float:
    hypotheses = {name: vocabulary.lookup(lattice.best(weights)[0]) for name, lattice in lattices.items()}
    return score(references, hypotheses).rate


class WordDecoder(Restorable, ABC):
    """The base class of beam searches from a network's scores to words.

    A subclass implements the search and the alignment of references. The state dict holds the language-model weight and
    the word penalty that `tune` found.
    """

    _extra_keys = ("saved_tuning",)
    _given_weights = NETWORK_WEIGHTS
    _tuned_weights: Weights | None = None
    # No attribute becomes a submodule, which would add its keys to the state dict of a user's model.
    __setattr__ = object.__setattr__  # type: ignore[assignment]

    def __init__(self, weights: Weights, pruning: Pruning) -> None:
        super().__init__()
        self._given_weights = weights
        self._pruning = pruning

    @property
    @abstractmethod
    def num_emissions(self) -> int:
        """The number of emissions is the size E that the last dimension of the scores must have.

        Scores of any other size are refused with a `CtxamError`.
        """

    @abstractmethod
    def _search(
        self, scores: Tensor, lengths: Tensor, weights: Weights, lattices: bool, tracing: bool
    ) -> tuple[list[Decoded], Vocabulary]:
        """Decode `scores` [B, T, E], and return each utterance's result and the vocabulary of the word ids.

        If `lattices` is false, only the best path is needed. If `tracing` is true, each lattice link also records the
        emission at each of its frames.
        """

    @abstractmethod
    def _align(self, scores: Tensor, lengths: Tensor, sentences: list[list[str]]) -> list[AlignedReference]:
        """Align each of `sentences` with its row of `scores` [B, T, E]."""

    @abstractmethod
    def _units(self) -> Tensor:
        """Return the phone or the token that each column of the scores belongs to, shape [E]."""

    def _for_training(self) -> nn.Module | None:
        """Prepare the decoder for use in a loss.

        This loads the data needed to score reference transcripts. It returns the module, such as `TranscriptGraphs`,
        that the loss must keep in its state dict, or None if there is no such module.
        """
        return None

    def _noises(self) -> set[str]:
        """Return the noise words, which the error rate ignores."""
        return set()

    @property
    def _weights(self) -> Weights:
        return self._tuned_weights or self._given_weights

    @property
    def lm_weight(self) -> float:
        """The language-model weight is the number by which the acoustic scores are divided.

        It is the tuned value after `tune`, and otherwise the value given to the constructor. The state dict saves only
        tuned values, and assigning to this property marks both `lm_weight` and `word_penalty` as untuned.
        """
        return self._weights.lm_weight

    @lm_weight.setter
    def lm_weight(self, value: float) -> None:
        self._given_weights, self._tuned_weights = with_overrides(self._weights, lm_weight=value), None

    @property
    def word_penalty(self) -> float:
        """The word penalty is subtracted from a path's score for each word.

        It is the tuned value after `tune`, and otherwise the value given to the constructor. The state dict saves only
        tuned values, and assigning to this property marks both `lm_weight` and `word_penalty` as untuned.
        """
        return self._weights.word_penalty

    @word_penalty.setter
    def word_penalty(self, value: float) -> None:
        self._given_weights, self._tuned_weights = with_overrides(self._weights, word_penalty=value), None

    def extra_repr(self) -> str:
        """Describe the decoder's weights for its printed form.

        Returns:
            The current `lm_weight` and `word_penalty` as text.
        """
        return f"lm_weight={self.lm_weight}, word_penalty={self.word_penalty}"

    def _extra_state(self) -> dict[str, Tensor]:
        # The last value is 1 if the weights are tuned, else 0. Dividing by it gives the mean tuned weights of averaged
        # checkpoints.
        values = [self.lm_weight, self.word_penalty, 1.0] if self._tuned_weights else [0.0] * 3
        return {"saved_tuning": torch.tensor(values, dtype=torch.float64, device="cpu")}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        lm_weight, word_penalty, share = state["saved_tuning"].tolist()
        self._tuned_weights = Weights(lm_weight / share, word_penalty / share) if share else None

    def _on_other_identity(self, names: list[str]) -> None:
        if "tokens" in names:
            super()._on_other_identity(["tokens"])
        warnings.warn(
            f"The state dict is from a decoder with another {' and '.join(names)}. This decoder keeps its own "
            f"{' and '.join(names)}, but loads any tuned lm_weight and word_penalty, so call tune again.",
            stacklevel=2,
        )

    def _prepared(self, scores: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """Validate `scores` [B, T, E], and return them together with `lengths` as a tensor [B].

        The returned scores are in float32, and their padding frames are set to zero.
        """
        lengths = lengths_of(scores, lengths)
        check_lengths(scores, lengths)
        require_columns(scores, self.num_emissions)
        is_padding = torch.arange(scores.shape[1], device=scores.device) >= lengths[:, None]
        scores = scores.float().masked_fill(is_padding[..., None], 0)
        require(
            not scores.numel() or scores.detach().max() < math.inf,
            "scores has NaN or +inf within the lengths of the utterances, that is, outside the padding.",
        )
        return scores, lengths.long()

    @uncompiled
    def lattices(self, scores: Tensor, lengths: Lengths = None) -> list[Lattice]:
        """Decode a batch into word lattices, whose acoustic scores are differentiable.

        Args:
            scores: The network's scores, shape [B, T, E].
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.

        Returns:
            One `Lattice` per utterance, with the paths that are within `lattice_beam` of the best.
        """
        scores, lengths = self._prepared(scores, lengths)
        decodings, vocabulary = self._search(scores.detach(), lengths, self._weights, lattices=True, tracing=True)
        return differentiable([decoded.lattice for decoded in decodings], scores, vocabulary.words, self._weights)

    @uncompiled
    def reference_lattices(self, scores: Tensor, lengths: Lengths, transcripts: Sentences) -> list[Lattice]:
        """Align each transcript, and score its best path as the decoder would, with the language model.

        A word that the language model lacks is scored as `<unk>`, or as the model's rarest word if there is no `<unk>`,
        and causes a warning. A `CTCDecoder` that can recognise such words gives no warning, and also subtracts its
        `unknown_penalty` for each of their letters.

        Args:
            scores: The network's scores, shape [B, T, E].
            lengths: Number of valid frames in each utterance, shape [B]. None means all T.
            transcripts: B strings, or B lists of words.

        Returns:
            One `Lattice` per utterance, with one path. Its `total()` can be compared with the path scores in the
            results of the method `lattices`, and `language.sum()` is its language score. If the utterance has too few
            frames for its transcript, the lattice has no links.
        """
        scores, lengths = self._prepared(scores, lengths)
        sentences = checked_sentences(transcripts, "transcripts")
        require(len(sentences) == len(scores), f"There are {len(sentences)} transcripts for {len(scores)} utterances.")
        numbers: dict[str, int] = {}
        with torch.no_grad():
            references = self._align(scores.detach(), lengths, sentences) if sentences else []
        lattices = [reference.lattice(numbers) for reference in references]
        return differentiable(lattices, scores, list(numbers), self._weights)

    def _tuning_batches(self, scores: Tensor | Sequence[Tensor], lengths: Lengths) -> list[slice]:
        if isinstance(scores, Tensor):
            return [slice(None)]
        require_type("scores", scores, Sequence, "a tensor [B, T, E], or a list of tensors [T, E]")
        require(lengths is None, "scores is a list of unpadded tensors, so remove the argument lengths.")
        for own in scores:
            is_matrix = isinstance(own, Tensor) and own.dim() == 2 and own.shape[1] == self.num_emissions
            require(is_matrix, f"Each item of the list scores must be a tensor [T, {self.num_emissions}].")
        longest = max((own.numel() for own in scores), default=0)
        return [slice(run.start, run.stop) for run in runs([longest] * len(scores), TUNING_CELLS)]

    @torch.no_grad()
    def tune(
        self, scores: Tensor | Sequence[Tensor], lengths: Lengths = None, transcripts: Sentences | None = None
    ) -> float:
        """Set `lm_weight` and `word_penalty` to the values that give the fewest errors on a development set.

        The set is decoded into lattices, on which a grid of weights is tried. If the best weights are far from the
        weights used for decoding, the set is decoded again, for as long as that lowers the error rate.

        Args:
            scores: The network's scores for the whole set, shape [B, T, E], or a list of B tensors [T, E].
            lengths: For padded scores, the number of valid frames in each utterance, shape [B].
            transcripts: The references, as B strings or B lists of words. They are required.

        Returns:
            The word error rate on the lattices with the new weights, in percent.
        """
        if transcripts is None:
            raise CtxamError("Tuning needs the transcripts of the development set. Give them as transcripts=.")
        sentences = checked_sentences(transcripts, "transcripts")
        batches = self._tuning_batches(scores, lengths)
        require(len(sentences) == len(scores), f"There are {len(sentences)} transcripts for {len(scores)} utterances.")
        require(any(sentences), "The transcripts have no words, so there is no error rate to tune the weights on.")
        references = {str(number): words for number, words in enumerate(sentences)}
        picked, lowest = self._weights, math.inf
        for _ in range(TUNING_PASSES):
            used = picked
            numbers: dict[str, int] = {}
            found = (self._tuning_lattices(scores[batch], lengths, used, numbers) for batch in batches)
            lattices = dict(zip(references, chain.from_iterable(found), strict=True))
            vocabulary = Vocabulary(list(numbers), self._noises())
            if (rate := _error_rate(lattices, references, vocabulary, used)) >= lowest:
                return lowest  # the weights picked on the previous lattices did not lower the error rate
            self._tuned_weights, lowest = used, rate
            penalties = used.word_penalty + PENALTY_STEPS
            picked = pick_weights(vocabulary, lattices, references, used, Ranks(), penalties, decimals=3)
            if not far_apart(picked, used) and abs(picked.word_penalty - used.word_penalty) < PENALTY_STEPS[-1]:
                self._tuned_weights = picked
                return _error_rate(lattices, references, vocabulary, picked)
        warnings.warn(
            f"The error rate was still falling when tuning stopped, at {self._weights}. Call tune again to continue.",
            stacklevel=3,
        )
        return lowest

    def _tuning_lattices(
        self, scores: Tensor | Sequence[Tensor], lengths: Lengths, weights: Weights, numbers: dict[str, int]
    ) -> list[searched.Lattice]:
        """Decode one batch into lattices for tuning.

        `numbers` maps words to the ids that the lattices use, and is extended with any new words.
        """
        if not isinstance(scores, Tensor):
            scores, lengths = pad_sequence(list(scores), batch_first=True), [len(own) for own in scores]
        decodings, vocabulary = self._search(*self._prepared(scores, lengths), weights, lattices=True, tracing=False)
        renumbered = np.array([*(numbers.setdefault(word, len(numbers)) for word in vocabulary.words), -1])
        return [decoded.lattice._replace(words=renumbered[decoded.lattice.words]) for decoded in decodings]


def warn_of_unknown_words(words: Sequence[str]) -> None:
    """Warn that the language model lacks these `words` of the reference transcripts, if there are any."""
    if words:
        warnings.warn(
            f"The language model lacks {some_of(sorted(set(words)))}, which the transcripts have. Each such word is "
            "scored as <unk>, or as the language model's rarest word if there is no <unk>. For training, use a "
            "language model of the training transcripts.",
            stacklevel=4,
        )
