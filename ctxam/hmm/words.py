"""Conversion of Viterbi paths into words and phones with their times."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.compiler import PhoneGraphs
from ctxam.hmm.contexts import centres
from ctxam.hmm.hmms import StateGraphs
from ctxam.hmm.phones import Phones, Position
from ctxam.kernels.backend import Posteriors
from ctxam.text.lexicon import GARBAGE, Lexicon, mapped_phones
from ctxam.text.readings import Reading
from ctxam.text.tokens import Token


@dataclass(frozen=True)
class Phone:
    """One aligned phone, with its start and end in seconds.

    An `Aligner` adds `confidence`, the probability that this phone is what was said. If the aligner refines boundaries,
    it also adds the uncertainties of the start and the end, as standard deviations in milliseconds.
    """

    text: str
    start: float
    end: float
    confidence: float | None = field(default=None, compare=False, repr=False)
    start_uncertainty: float | None = field(default=None, compare=False, repr=False)
    end_uncertainty: float | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Word:
    """One aligned word as the transcript writes it, with its start and end in seconds and its phones."""

    text: str
    start: float
    end: float
    phones: tuple[Phone, ...]
    spoken: tuple[str, ...] = ()  # the words as they were read aloud, such as a number spelled out
    confidence: float | None = field(default=None, compare=False, repr=False)  # the probability that the word was said
    # The word's character range in the transcript.
    span: tuple[int, int] | None = field(default=None, compare=False, repr=False)
    token: int = field(default=0, compare=False, repr=False)  # the word's index among the aligned transcript's tokens

    def with_phones(self, phones: Iterable[Phone]) -> "Word":
        """Return a copy of the word with these `phones`, lasting from the first phone's start to the last one's end."""
        phones = tuple(phones)
        return replace(self, start=phones[0].start, end=phones[-1].end, phones=phones)


class Segments(NamedTuple):
    """Runs of consecutive frames with the same label. Each end is exclusive."""

    labels: Tensor
    starts: Tensor
    ends: Tensor


class PhoneSegment(NamedTuple):
    """One phone on a best path, with its position in its word and its range of frames."""

    phone: int
    position: int
    start: int  # in frames from the start of the utterance
    end: int


def path_segments(best: Posteriors, labels: Tensor) -> Segments:
    """Group the P frames of the `best` paths into runs of frames with equal `labels` [P]."""
    visited, lengths = labels.unique_consecutive(return_counts=True)
    starts = best.frames[lengths.cumsum(0) - lengths]
    return Segments(visited, starts, starts + lengths)


def phone_segments(
    best: Posteriors, offsets: Tensor, phones: PhoneGraphs, states: StateGraphs
) -> list[list[PhoneSegment]]:
    """Return the phones and pauses on each utterance's best path, or an empty list if it has no path."""
    segments = path_segments(best, states.phones[best.states])
    contexts = phones.contexts[phones.graphs.emissions[segments.labels]]
    utterances = torch.searchsorted(offsets, segments.starts, right=True) - 1
    first = offsets[utterances]
    columns = utterances, centres(contexts), contexts[:, -1], segments.starts - first, segments.ends - first
    paths: list[list[PhoneSegment]] = [[] for _ in range(len(offsets) - 1)]
    for utterance, *segment in torch.stack(columns, dim=1).tolist():
        paths[utterance].append(PhoneSegment(*segment))
    return paths


def _readings_taken(tokens: Sequence[Token], said: Sequence[tuple[str, ...]], lexicon: Lexicon) -> list[Reading]:
    """Find which reading (spoken form) of each token the best path took.

    `said` has the phones of each word on the path.

    Graphs carry only phones, so the readings are parsed back from the phones. All parses that fit have the same score.
    The path may stop before the last token.
    """
    # For each token, maps the number of words said so far to the reading that leads there.
    steps: list[dict[int, Reading]] = []
    for token in tokens:
        step: dict[int, Reading] = {}
        for start, reading in itertools.product(steps[-1] if steps else [0], token.readings):
            spoken = said[start : start + len(reading)]
            fits = len(spoken) == len(reading) and all(
                any(variant.phones == phones for variant in lexicon.pronounce(word))
                for word, phones in zip(reading, spoken, strict=True)
            )
            if fits:
                step.setdefault(start + len(reading), reading)
        if not step:
            break
        steps.append(step)
    readings = []
    end = max(steps[-1]) if steps else 0
    for step in reversed(steps):
        readings.append(step[end])
        end -= len(step[end])
    return readings[::-1]


def word_alignment(
    path: Sequence[PhoneSegment], tokens: Sequence[Token], lexicon: Lexicon, phones: Phones, as_spoken: bool = False
) -> list[Word]:
    """Convert one utterance's best `path` of phones into words with times in frames.

    There is one word for each of the transcript's `tokens` (written words, numbers and so on) that the path covers to
    its end. A token that was not spoken is left out, and each word's `token` field is its index in `tokens`. With
    `as_spoken`, a token that is read as several words gives one result for each of those words.
    """
    spoken: list[list[Phone]] = []
    for segment in path:
        if segment.position in (Position.BEGIN, Position.ALONE):
            spoken.append([])
        if segment.position != Position.NONE:
            spoken[-1].append(Phone(phones.names[segment.phone], segment.start, segment.end))
    readings = _readings_taken(tokens, [tuple(phone.text for phone in word) for word in spoken], lexicon)
    coming = iter(spoken)
    words = []
    for number, (token, reading) in enumerate(zip(tokens, readings, strict=False)):
        for text, part in [(word, (word,)) for word in reading] if as_spoken else [(token.text, reading)]:
            if said := tuple(phone for word in islice(coming, len(part)) for phone in word):
                words.append(Word(text, said[0].start, said[-1].end, said, part, token=number))
    return words


def in_seconds(words: Sequence[Word], edges: np.ndarray) -> list[Word]:
    """Convert the times of `words` from frames to seconds, given the frames' boundary times `edges` [T + 1]."""
    times = edges.round(6).tolist()
    return [
        word.with_phones(
            replace(phone, start=times[int(phone.start)], end=times[int(phone.end)]) for phone in word.phones
        )
        for word in words
    ]


def _label_sizes(spoken: Sequence[str], phones: tuple[str, ...], lexicon: Lexicon) -> list[tuple[str, int]] | None:
    """Find the phone labels of the user's lexicon that `lexicon.phone_map` turned into the model's `phones`.

    `spoken` lists the words that those phones pronounce. Each label comes with the number of model phones that it maps
    to. The result is None if no pronunciations match.
    """
    if not spoken:
        return None if phones else []
    for variant in lexicon.written.pronounce(spoken[0]):
        said = mapped_phones(variant.phones, lexicon.phone_map)
        if phones[: len(said)] == said and (rest := _label_sizes(spoken[1:], phones[len(said) :], lexicon)) is not None:
            sizes = [(label, len(lexicon.phone_map.get(label, [label]))) for label in variant.phones]
            return ([(label, size) for label, size in sizes if size] or [(GARBAGE, 1)]) + rest
    return None


def in_own_labels(word: Word, lexicon: Lexicon) -> Word:
    """Return `word` with the phone labels of the user's lexicon, by undoing `lexicon.phone_map`.

    A label that maps to several of the model's phones lasts from the start of the first to the end of the last.
    """
    if not lexicon.phone_map:
        return word
    sizes = _label_sizes(word.spoken, tuple(phone.text for phone in word.phones), lexicon)
    assert sizes is not None
    coming = iter(word.phones)
    labelled = []
    for label, size in sizes:
        parts = list(islice(coming, size))
        confidence = min((part.confidence for part in parts if part.confidence is not None), default=None)
        first, last = parts[0], parts[-1]
        labelled.append(Phone(label, first.start, last.end, confidence, first.start_uncertainty, last.end_uncertainty))
    return word.with_phones(labelled)
