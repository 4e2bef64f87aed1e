"""Judging whether an alignment can be trusted, and naming the likely cause if it cannot."""

from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ctxam.corpus.audio import read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.features.sounds import is_clipped, is_music
from ctxam.inference.fit import Fit, stretches
from ctxam.runtime.errors import CtxamError

UNHEARD_WORDS, UNHEARD_SHARE = 3, 0.1  # a transcript with fewer words missing, or a smaller share, is as usual
EXCERPT_SECONDS = 20.0  # of the audio that is examined for the cause
NEAR_SECONDS = 2.0  # stretches that are closer are reported as one


class Cause(StrEnum):
    """Why an alignment is doubtful."""

    TEXT = "another text"
    LANGUAGE = "another language"
    UNTRANSCRIBED = "speech with no text"
    UNSPOKEN = "text with no speech"
    MUSIC = "music"
    CLIPPING = "clipping"


@dataclass(frozen=True)
class Doubt:
    """A reason to check an alignment by ear.

    Attributes:
        cause: The likely cause, which is a string: `another text`, `another language`, `speech with no text`,
            `text with no speech`, `music` or `clipping`.
        finding: A sentence that says what was found, and where. Its times are those of the audio file.
    """

    cause: Cause
    finding: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.finding}"


class WordCounts(NamedTuple):
    """How many of a transcript's words were given times, and how many were not, apart from optional ones."""

    timed: int
    missing: int


def _longest(fit: Fit, mask: np.ndarray) -> tuple[float, float]:
    """Return the start and the end in seconds of the longest stretch of the frames that `mask` [T] marks."""
    times = fit.edges[stretches(mask)]
    firsts = np.flatnonzero(np.append(True, times[1:, 0] - times[:-1, 1] > NEAR_SECONDS))
    starts, ends = times[firsts, 0], times[np.append(firsts[1:], len(times)) - 1, 1]
    longest = int(np.argmax(ends - starts))
    return float(starts[longest]), float(ends[longest])


def _cause_in_sound(utterance: Utterance, start: float, end: float) -> Cause | None:
    with suppress(CtxamError):  # there may be only features
        samples, rate = read_audio(utterance, start, min(end - start, EXCERPT_SECONDS))
        return Cause.CLIPPING if is_clipped(samples) else Cause.MUSIC if is_music(samples, rate) else None
    return None


def _where(utterance: Utterance, start: float, end: float) -> str:
    return f"above all from {utterance.start + start:.1f} to {utterance.start + end:.1f} s"


def doubt_about(utterance: Utterance, fit: Fit, counts: WordCounts, language: str | None) -> Doubt | None:
    """Return the doubt about an utterance's alignment, or None if there is none.

    Args:
        utterance: The whole utterance, whose audio is read again only if there is a doubt.
        fit: How its frames fit the alignment.
        counts: How much of its transcript has times.
        language: The language that the transcript seems to be in, if that is not the lexicon's.
    """
    if language:
        return Doubt(Cause.LANGUAGE, f"the words are not the lexicon's, and may need language={language}.")
    if not counts.timed:
        cause = _cause_in_sound(utterance, 0.0, float(fit.edges[-1]))
        return Doubt(cause or Cause.TEXT, "the words could not be fitted to the sound.")
    speech, poor, stray = map(fit.seconds, (fit.speech, fit.poor, fit.stray))
    is_poor = poor > min(fit.tolerance, speech / 2) or (poor >= stray and poor + stray > fit.tolerance)
    is_stray = stray > fit.tolerance or (stray > poor and poor + stray > fit.tolerance)
    total = counts.timed + counts.missing
    lacks_words = counts.missing >= min(max(UNHEARD_WORDS, min(UNHEARD_SHARE * total, 2 * total**0.5)), total / 3)
    missing = f"{counts.missing} of {total} words were not heard"
    if is_poor and (poor > speech / 2 or not is_stray):
        start, end = _longest(fit, fit.poor)
        finding = f"the words do not fit {poor:.1f} s of the sound, {_where(utterance, start, end)}."
        return Doubt(_cause_in_sound(utterance, start, end) or Cause.TEXT, finding)
    if is_stray:
        start, end = _longest(fit, fit.stray)
        finding = f"{stray:.1f} s of sound have no words, {_where(utterance, start, end)}"
        cause = _cause_in_sound(utterance, start, end)
        if cause == Cause.CLIPPING and not lacks_words:
            cause = None
        if lacks_words:
            return Doubt(cause or Cause.TEXT, f"{finding}, and {missing}.")
        return Doubt(cause or Cause.UNTRANSCRIBED, f"{finding}.")
    return Doubt(Cause.UNSPOKEN, f"{missing}.") if lacks_words else None
