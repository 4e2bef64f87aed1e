"""Cutting aligned speech into short training segments that leave out the words that may be wrong."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ctxam.corpus.utterance import Utterance, identifier
from ctxam.inference.alignment import Alignment
from ctxam.inference.doubts import Cause
from ctxam.io.phrases import LONG_PAUSE, MARGIN, Phrase, WordRun, sentence_starts
from ctxam.io.recordings import AlignedRecording, audio_path
from ctxam.runtime.errors import require, require_setting

# A word's score is a logistic function of its confidence's log odds and of its frames' mean rank. The weight and the
# bias were chosen on LibriSpeech's development set and on accented English, so that a threshold of one half suits exact
# and faulty transcripts alike.
RANK_WEIGHT, BIAS = 15.0, 1.55
# A recogniser's wrong words sound like the right words, so they align well. Most wrong words have a recogniser
# probability under 0.7, and squaring it brings them under the score threshold of 0.5.
RECOGNISER_POWER = 2
# A generic speaker label, such as `speaker_1`, means a different person in each recording.
ANONYMOUS = re.compile(r"(?i:speaker|spk|s)_?(\d+|[A-Z])|[A-Z]{1,3}")
SENTENCE_BONUS = 0.3  # When a long stretch must be cut, a sentence boundary counts as this many extra seconds of pause.


@dataclass(frozen=True)
class Selection:
    """The rules by which aligned speech is selected and cut into training segments.

    Args:
        min_score: The least score of a segment, from 0 to 1. A word's score says how far its label and alignment can be
            trusted, and a segment's score is that of its worst word.
        min_seconds: The least length in seconds of a segment that is cut from an utterance. An utterance that is kept
            whole may be shorter.
        max_seconds: The greatest length of a segment, in seconds.
    """

    min_score: float = 0.5
    min_seconds: float = 0.5
    max_seconds: float = 15.0

    def __post_init__(self) -> None:
        require_setting(0 <= self.min_score <= 1, "min_score", self.min_score, "from 0 to 1")
        require_setting(self.max_seconds >= 1, "max_seconds", self.max_seconds, "at least 1")
        require(
            0 <= self.min_seconds <= self.max_seconds / 2,
            f"min_seconds must be from 0 to half of max_seconds={self.max_seconds}, not {self.min_seconds}.",
        )


class Segment(NamedTuple):
    """A stretch of aligned speech that was selected for a data set, with its text as written in the transcript.

    `score` says, from 0 to 1, how far the segment's worst word can be trusted.
    """

    id: str
    recording: str
    speaker: str
    phrase: Phrase
    written: str
    score: float

    @property
    def text(self) -> str:
        """The segment's words as they were spoken, which is the normalised text."""
        return " ".join(spoken for word in self.phrase.words for spoken in word.spoken)


class Dropped(NamedTuple):
    """Words that were aligned but left out of every segment, with the reason."""

    phrase: Phrase
    score: float
    reason: str


def recordings_of(aligned: AlignedRecording) -> dict[str, tuple[str, Utterance]]:
    """Map the path of each audio file of the recording `aligned` to an id for the file and one utterance in it.

    A recording from a Lhotse manifest may have a separate file for each channel.
    """
    by_file = {audio_path(result.utterance): result.utterance for result in aligned.results if result.words}
    name = identifier(aligned.name)
    return {
        file: (f"{name}~{number}" if number else name, by_file[file]) for number, file in enumerate(sorted(by_file))
    }


def _recognised(result: Alignment) -> np.ndarray:
    """Return the probability [W] that a speech recogniser gave each word, if a recogniser wrote the transcript.

    A word for which the transcript's file gives no probability gets 1.
    """
    parts = [(0, 1.0)]
    for cue in result.utterance.cues:
        parts += [(cue.span[0] + first, probability) for first, probability in ((0, 1.0), *cue.probabilities)]
    firsts, probabilities = np.array(parts).T
    spans = np.array([word.span or (0, 1) for word in result.words], int).reshape(-1, 2)
    lows, highs = np.searchsorted(firsts, spans[:, 0], "right") - 1, np.searchsorted(firsts, spans[:, 1])
    return np.array([probabilities[low:high].mean() for low, high in zip(lows, highs, strict=True)])


def word_scores(result: Alignment) -> np.ndarray:
    """Return a score [W] from 0 to 1 of how far each aligned word of `result` can be trusted for training."""
    if result.doubt and result.doubt.cause == Cause.LANGUAGE:
        return np.zeros(len(result.words))
    confidences = np.array([word.confidence or 0.0 for word in result.words]).clip(1e-4, 1 - 1e-4)
    odds = np.log(confidences / (1 - confidences)) - RANK_WEIGHT * np.array(result.word_ranks) + BIAS
    return np.minimum(1 / (1 + np.exp(-odds)), _recognised(result) ** RECOGNISER_POWER)


def _divided(
    run: WordRun, first: int, end: int, sentences: set[int], selection: Selection
) -> Iterator[tuple[int, int]]:
    """Split `run.words[first:end]` at pauses and sentence boundaries, and yield each part's range of word indices.

    `sentences` has the indices of the words that begin a sentence. Parts are split until they last at most
    `selection.max_seconds`, or hold a single word.
    """
    waiting = [(first, end)]
    while waiting:
        first, end = waiting.pop()
        start, stop = run.words[first].start, run.words[end - 1].end
        cuts = [
            cut
            for cut in range(first + 1, end)
            if min(run.words[cut - 1].end - start, stop - run.words[cut].start) >= selection.min_seconds
        ]
        if stop - start + 2 * MARGIN <= selection.max_seconds:
            cuts = [cut for cut in cuts if run.pause(cut) >= LONG_PAUSE]
        elif not cuts:
            cuts = list(range(first + 1, end))
        if cuts:
            best = max(
                cuts,
                key=lambda cut: (
                    round(run.pause(cut) + SENTENCE_BONUS * (cut in sentences), 2),
                    min(cut - first, end - cut),
                ),
            )
            waiting += [(best, end), (first, best)]
        else:
            yield first, end


def _parts(run: WordRun, scores: np.ndarray, is_whole: bool, selection: Selection) -> Iterator[tuple[int, int, str]]:
    """Divide `run` into candidate segments, and yield each one's range of word indices and the reason to drop it.

    The reason is `low_score`, `too_short` or `too_long`, or an empty string for a segment that is kept.
    """
    first, sentences = 0, set(sentence_starts(run))
    for is_good, group in groupby(scores >= selection.min_score):
        end = first + len(list(group))
        if not is_good:
            yield first, end, "low_score"
        elif run.words[end - 1].end - run.words[first].start < selection.min_seconds and not (
            is_whole and end - first == len(scores)
        ):
            yield first, end, "too_short"
        else:
            for low, high in _divided(run, first, end, sentences, selection):
                phrase = run.phrase(low, high)
                yield low, high, "too_long" if phrase.end - phrase.start > selection.max_seconds else ""
        first = end


def segments_of(
    aligned_recordings: Sequence[AlignedRecording], selection: Selection
) -> tuple[list[Segment], list[Dropped]]:
    """Cut `aligned_recordings` into training segments, and return the segments and the dropped words."""
    segments, dropped = [], []
    for aligned in aligned_recordings:
        recordings, number = recordings_of(aligned), 0
        results = {result.utterance.id: (result, word_scores(result)) for result in aligned.results}
        for run in aligned.runs():
            result, scores = results[run.utterance.id]
            scores = scores[run.first : run.first + len(run.words)]
            for first, end, reason in _parts(run, scores, len(run.words) == len(result.words), selection):
                phrase, score = run.phrase(first, end), math.floor(1000 * scores[first:end].min()) / 1000
                if reason:
                    dropped.append(Dropped(phrase, score, reason))
                    continue
                number += 1
                recording, speaker = recordings[audio_path(run.utterance)][0], identifier(run.speaker)
                if run.speaker != run.utterance.speaker and ANONYMOUS.fullmatch(speaker):
                    speaker = f"{recording}-{speaker}"
                name = f"{speaker}-{recording}-{number:05}"
                segments.append(Segment(name, recording, speaker, phrase, run.text(first, end), score))
    return segments, dropped
